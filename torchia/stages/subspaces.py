"""The matrices Φ whose minor subspace an outer beamformer tracks, and where it starts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.network import blocks, error, links
from torchia.network.csi import CSI, live_antennas, without_band_axis
from torchia.network.groups import Groups
from torchia.network.records import Design, State, state_of, stream_count, stream_mean
from torchia.stages.priced_beams import priced_beams
from torchia.stages.prices import interference_prices, present_power_price

Dimension = int | Sequence[int] | None
ANALOG_STEPS = 10


def leakage_matrix(csi: CSI, state: State | None = None) -> Tensor:
    """The paper's Φ for each station, ``[..., B, M, M]``."""
    return over_band(csi, links.robust_gram(csi, victims(csi, state)))


def priced_leakage_matrix(csi: CSI, design: Design, signal_weight: Tensor | float) -> Tensor:
    """Φ = Σ_others ω·hᴴh − w·Σ_own ω·hᴴh, with h = uᴴĤ."""
    _, combiner, price = interference_prices(csi, design)
    heard = links.heard_channels(csi.h, combiner)
    own = linalg.eye(csi.h.shape[-3], price)[..., None, None]
    weight = (1 - own - signal_weight * own) * price[..., None, :, :, :]
    matrix = heard.mH @ (weight.flatten(-3)[..., None] * heard)
    return over_band(csi, error.add_covariances(matrix, csi, weight.sum(-1).movedim(-3, -1), None))


def beam_matrix(csi: CSI, design: Design, spread: Tensor | float) -> Tensor:
    """Φ = −Σ P·vvᴴ, over the priced beams v that there would be without an outer beamformer.

    Each power is raised by ``spread`` times the mean, so that a silent stream can return.
    """
    _, combiner, price = interference_prices(csi, design)
    power_price = present_power_price(csi, design, price)
    beams = links.side_by_side(priced_beams(csi, design, combiner, price, power_price, None))
    mean = csi.band_mean(stream_mean(state_of(design), design.power))
    power = (design.power + spread * mean) * state_of(design).served
    return -_band_gram(csi, beams.mH, power.flatten(-2))


def statistical_matrix(csi: CSI, design: Design, *, priced: bool) -> Tensor:
    """Φ from the covariances R alone: the paper's sum, or if ``priced`` −Σ_own C⁻¹RC⁻¹.

    There C = I + (P_T/Kd)·Σ_others R, and each user's term is scaled to a trace of its weight.
    """
    if csi.covariance is None:
        raise ValueError(
            "a statistical outer stage needs CSI(h, covariance=...), or an array named covariance "
            "in the channel's file"
        )
    covariance, state = blocks.dense(blocks.of(csi.covariance, csi.h.shape[-1])), state_of(design)
    if csi.antennas is not None:
        live = live_antennas(csi)[..., None, None, :, :]
        covariance = covariance * live[..., None] * live[..., None, :]
    if not priced:
        weight = without_band_axis(csi, csi.band_mean(victims(csi, state)))
        return (covariance * weight[..., None, None]).sum((-5, -4))
    others = without_band_axis(csi, csi.band_mean(other_cells(csi, state)))
    each = without_band_axis(csi, state.budget / csi.band_sum(stream_count(state)[..., 0, 0]))
    leakage = (covariance * others[..., None, None]).sum((-5, -4)) * each[..., None, None]
    leakage = linalg.rescale(linalg.add_identity(leakage, 1.0))[..., None, :, :]
    signal = linalg.rescale(linalg.solve(leakage, linalg.rescale(links.own_links(covariance))))
    signal = linalg.solve(leakage, signal.mH)
    share = linalg.divide(without_band_axis(csi, state.weight), linalg.trace(signal))
    return -(signal * share[..., None, None]).sum(-3)


def victims(csi: CSI, state: State | None) -> Tensor:
    """The weight of each link in Φ. A lone cell has no victims, and seeks its own users."""
    return other_cells(csi, state) if csi.h.shape[-3] > 1 else -own_users(csi, state)


def other_cells(csi: CSI, state: State | None) -> Tensor:
    """One for each link to a user whom another station serves, else zero, ``[..., B, K, B]``."""
    return (1 - links.own_cell(csi.h, csi.h.shape[-3])) * _served(state)


def own_users(csi: CSI, state: State | None) -> Tensor:
    return links.own_cell(csi.h, csi.h.shape[-3]) * _served(state)


def _served(state: State | None) -> Tensor | float:
    return 1.0 if state is None else state.served[..., :1]


def over_band(csi: CSI, x: Tensor) -> Tensor:
    return without_band_axis(csi, csi.band_sum(x))


def _band_gram(csi: CSI, rows: Tensor, weight: Tensor | None = None) -> Tensor:
    """Σ weight·xᴴx over the rows x ``[..., B, S, M]`` of all subbands, in one product."""
    band = Groups(csi, csi.subbands)
    rows = band.stacked(rows)
    weighted = rows if weight is None else band.stacked(weight[..., None]) * rows
    return without_band_axis(csi, rows.mH @ weighted)


def outer_dim(dim: Dimension, design: Design, *, per_stream: int = 1) -> int:
    """The largest m, checked against the sizes of a design; min(Kd, M) if not given."""
    antennas = (design.inner if design.outer is None else design.outer).shape[-2]
    cells, users, streams = design.power.shape[-3:]
    if dim is None:
        return min(per_stream * users * streams, antennas)
    dims = checks.entries(dim)
    if not isinstance(dim, int) and len(dims) != cells:
        raise ValueError(f"outer_dim has {len(dims)} entries, but there are {cells} cells")
    if not streams <= min(dims) <= max(dims) <= antennas:
        raise ValueError(
            f"outer_dim is {dim}, but must lie between the {streams} streams of a user and the "
            f"{antennas} transmit antennas"
        )
    return max(dims)


def span_of_beams(csi: CSI, design: Design, dim: int) -> Tensor:
    """An orthonormal basis of each cell's beams, cut down or filled up to ``dim`` columns."""
    beams = links.side_by_side(design.directions * state_of(design).served[..., None, :])
    if csi.band:
        gram = _band_gram(csi, beams.mH)
        span = leading_span(gram, dim)
        if dim >= beams.shape[-1]:
            return span
        crowded = without_band_axis(csi, csi.band_max(stream_count(state_of(design)))) > dim
        return torch.where(crowded, eigen.principal(gram, dim), span)
    if dim < beams.shape[-1]:
        beams = beams @ eigen.principal(beams.mH @ beams, dim)
    blank = beams.new_zeros(*beams.shape[:-1], dim - beams.shape[-1])
    return linalg.orthonormalize(torch.cat([beams, blank], -1))


def leading_span(matrix: Tensor, dim: int) -> Tensor:
    """A basis near the dominant subspace of a semidefinite matrix."""
    basis = linalg.generic_columns(matrix[..., :dim])
    for _ in range(4):
        basis = power_step(matrix, basis)
    return basis


def power_step(matrix: Tensor, basis: Tensor) -> Tensor:
    """orth((A + δI)F), which is exact at once if A has no higher rank than F. δ keeps F's rank."""
    matrix = linalg.divide(matrix, linalg.trace(matrix)[..., None, None])
    basis = matrix @ basis + 1e-3 * basis
    unused = (linalg.abs2(basis).sum(-2) == 0)[..., None] * linalg.eye(basis.shape[-1], matrix.real)
    for _ in range(2):  # One pass loses orthogonality by the square of the condition.
        basis = linalg.whiten(linalg.cholesky(basis.mH @ basis + unused), basis.mH).mH
    return basis


def confined(csi: CSI, basis: Tensor, dim: Dimension) -> Tensor:
    """A basis on the antennas that each station has, with zeros beyond its own dimension."""
    if csi.antennas is None and (dim is None or isinstance(dim, int)):
        return basis
    if csi.antennas is not None:
        basis = basis * live_antennas(csi)[..., None]
    if dim is not None:
        dims = checks.expand_real(dim, basis.shape[-3:-2], basis, "outer_dim")
        basis = basis * (torch.arange(basis.shape[-1], device=basis.device) < dims[:, None, None])
    return linalg.orthonormalize(basis, complete=False)


def along_beams(csi: CSI, design: Design, basis: Tensor) -> Tensor:
    """The same span, with columns that follow the beams from the strongest user down.

    Phase shifters depend on the columns and not only on the span, but must not depend on the
    users' order. In a band, `span_of_beams` knows no such order.
    """
    if csi.band:
        return basis
    served, dim = state_of(design).served, basis.shape[-1]
    beams = links.side_by_side(design.directions * served[..., None, :])
    gain = (links.own_gain(csi).detach()[..., None] * served).flatten(-2)
    place = linalg.ranks(gain)[..., None] == torch.arange(dim, device=gain.device)
    return basis @ linalg.orthonormalize(basis.mH @ beams @ place.to(beams.dtype))


def phase_shifters(basis: Tensor) -> Tensor:
    """Columns of one modulus near the span of T: repeat A ← sgn(TTᴴA), from A = sgn(T)."""
    energy = linalg.abs2(basis)
    used = (energy.sum(-1, keepdim=True) > 0) & (energy.sum(-2, keepdim=True) > 0)

    def sign(x: Tensor) -> Tensor:
        return linalg.normalize(x[..., None, :])[..., 0, :] * used

    analog = sign(basis)
    for _ in range(ANALOG_STEPS):
        analog = sign(basis @ (basis.mH @ analog))
    return analog * basis.shape[-2] ** -0.5
