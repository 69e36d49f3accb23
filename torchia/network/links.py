"""What reaches whom: the quantities that stages, comparison schemes and metrics all share.

Channels are whitened, so the noise power is 1. S = BKd counts the streams of the whole network.
Interference is always summed directly: total minus wanted loses it to rounding at high SNR.
"""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import clusters, error, fading
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, forget, state_of, with_state

__all__ = ["arrivals", "disturbance", "heard_channels", "own_links", "wanted"]


def own_links(h: Tensor) -> Tensor:
    """Each user's channel from its own station, ``[..., B, K, N, M]``.

    Example:
        >>> own_links(torch.ones(3, 4, 3, 2, 8)).shape
        torch.Size([3, 4, 2, 8])
    """
    return h.diagonal(dim1=-5, dim2=-3).movedim(-1, -4)


def serving_links(csi: CSI) -> Tensor:
    """`own_links`, with zeros for the antennas outside each user's cluster."""
    own = own_links(csi.h)
    return own if csi.serves is None else own * clusters.mask(csi)[..., None, :]


def estimated_gain(csi: CSI) -> Tensor:
    """‖Ĥ‖² of each user's own link, ``[..., B, K]``. The same in any basis of the antennas."""
    return linalg.abs2(serving_links(csi)).sum((-2, -1))


def own_gain(csi: CSI) -> Tensor:
    """`estimated_gain`, and with a covariance the error's too, which can then carry signal."""
    if error.is_white(csi):
        return estimated_gain(csi)
    if csi.serves is None:
        spread = csi.h.shape[-1] * error.of_own_links(error.variance(csi))
    else:
        spread = (error.own_variances(csi) * clusters.mask(csi)).sum(-1)
    return estimated_gain(csi) + csi.h.shape[-2] * spread


def reachable(csi: CSI) -> Tensor:
    """Whether each user has a channel from its own station, ``[..., B, K]``."""
    return own_gain(csi) != 0


def own_cell(like: Tensor, cells: int) -> Tensor:
    """One where station c serves the users of cell b, else zero, ``[B, 1, B]``."""
    return linalg.eye(cells, like.real)[:, None, :]


def arrivals(h: Tensor, beams: Tensor) -> Tensor:
    """Every beam ``[..., B, K, M, d]`` at every user's antennas, ``[..., B, K, N, S]``.

    Example:
        >>> arrivals(torch.ones(3, 4, 3, 2, 8), torch.ones(3, 4, 8, 1)).shape
        torch.Size([3, 4, 2, 12])
    """
    return torch.einsum("...bkcnm,...cjms->...bkncjs", h, beams).flatten(-3)


class _Source(Memory):
    """The very tensors that ``State.arrived`` came from, so that it cannot go stale."""

    h: Tensor
    inner: Tensor
    outer: Tensor | None
    error_power: Tensor | None


def has_arrivals(csi: CSI, design: Design) -> bool:
    known = design.recall(_Source)
    if known is None:
        return False
    return known.h is csi.h and known.inner is design.inner and known.outer is design.outer


def arrivals_of(csi: CSI, design: Design) -> Tensor:
    """The arrivals of a design's unit beams: those that its round shares, or else afresh."""
    known = state_of(design).arrived if has_arrivals(csi, design) else None
    return arrivals(csi.h, design.directions) if known is None else known


def with_arrivals(csi: CSI, design: Design, arrived: Tensor | None = None) -> Design:
    """Share the arrivals with the rest of the round, for as long as the beams stay."""
    arrived = arrivals_of(csi, design) if arrived is None else arrived
    error_power = None if error.is_white(csi) else error_gains(csi, design)
    source = _Source(csi.h, design.inner, design.outer, error_power)
    return with_state(design, arrived=arrived).remember(source)


def with_amplitudes(csi: CSI, design: Design, amplitude: Tensor) -> Design:
    """With each beam times its ``amplitude`` ``[..., B, K, d]``, and its arrivals to match."""
    each = amplitude.flatten(-3)[..., None, None, :]
    arrived = arrivals_of(csi, design) * each[..., None, :]
    error_power = error_gains(csi, design) * linalg.abs2(each)
    design = design.replace(inner=design.inner * amplitude[..., None, :])
    source = _Source(csi.h, design.inner, design.outer, error_power)
    return with_state(design, arrived=arrived).remember(source)


def error_gains(csi: CSI, design: Design) -> Tensor:
    """The error power that a watt on each beam sends through a covariance, ``[..., B, K, S]``."""
    known = design.recall(_Source)
    if known is not None and known.error_power is not None and has_arrivals(csi, design):
        return known.error_power
    return error.power(csi, design.directions)


def without_caches(design: Design) -> Design:
    return with_state(forget(design, _Source), arrived=None, gain=None)


def wanted(arrived: Tensor) -> Tensor:
    """Each user's own columns of ``[..., B, K, N, S]``, as ``[..., B, K, N, d]``.

    Example:
        >>> wanted(torch.tensor([[1.0, 2.0], [3.0, 4.0]]).reshape(1, 2, 1, 2)).flatten()
        tensor([1., 4.])
    """
    cells, users = arrived.shape[-4:-2]
    by_user = arrived.unflatten(-1, (cells, users, arrived.shape[-1] // (cells * users)))
    return by_user.diagonal(dim1=-6, dim2=-3).diagonal(dim1=-5, dim2=-3).movedim((-2, -1), (-4, -3))


def unwanted(arrived: Tensor) -> Tensor:
    """``[..., B, K, N, S]`` with each user's own columns set to zero."""
    cells, users = arrived.shape[-4:-2]
    own = torch.eye(cells * users, dtype=torch.bool, device=arrived.device)
    by_user = arrived.unflatten(-1, (cells * users, arrived.shape[-1] // (cells * users)))
    return by_user.masked_fill(own.view(cells, users, 1, -1, 1), 0.0).flatten(-2)


def noise_and_error(csi: CSI, design: Design, *, error_as_noise: bool = False) -> Tensor:
    """The white part of each user's covariance, ``[..., B, K]``.

    With a covariance, what a user's own beams send through the error is by default signal.
    """
    if fading.is_fading(csi):
        error_as_noise = True
    elif error.is_white(csi):
        return 1 + error.white_power(csi, design.power).sum(-1)
    error_power = (error_gains(csi, design) * design.power.flatten(-3)[..., None, None, :])[
        ..., None, :
    ]
    return 1 + (error_power if error_as_noise else unwanted(error_power)).sum((-2, -1))


def interference_covariance(arrived: Tensor, noise: Tensor | float = 1.0) -> Tensor:
    """The covariance of other users' streams plus white noise, ``[..., B, K, N, N]``."""
    interference = unwanted(arrived)
    return linalg.add_identity(interference @ interference.mH, noise)


def disturbance(csi: CSI, arrived: Tensor, power: Tensor, beams: Tensor | None = None) -> Tensor:
    """J: other users' streams, noise and all error, ``[..., B, K, N, N]``, from unit beams.

    With an error covariance it also needs those ``beams``, ``[..., B, K, M, d]``.

    Example:
        >>> csi = CSI(torch.ones(1, 2, 1, 1, 1))
        >>> disturbance(csi, torch.ones(1, 2, 1, 2), torch.full((1, 2, 1), 3.0)).flatten()
        tensor([4., 4.])
    """
    if beams is not None:
        error_power = error.power(csi, beams) * power.flatten(-3)[..., None, None, :]
    elif error.is_white(csi):
        error_power = error.white_power(csi, power)
    else:
        raise ValueError("the CSI has an error_covariance, so pass beams=design.directions")
    return _disturbance(arrived, power, 1 + error_power.sum(-1))


def disturbance_of(csi: CSI, design: Design, *, error_as_noise: bool = False) -> Tensor:
    noise = noise_and_error(csi, design, error_as_noise=error_as_noise)
    return _disturbance(arrivals_of(csi, design), design.power, noise)


def _disturbance(arrived: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    sent = power.flatten(-3)[..., None, None, None, :]
    covariance = linalg.gram(arrived, unwanted(sent.expand(*power.shape[:-1], 1, -1)), -1)
    return linalg.add_identity(covariance, noise)


def rates(covariance: Tensor, signal: Tensor) -> Tensor:
    """ln det(I + SᴴJ⁻¹S) for each user, ``[..., B, K]``."""
    signal = linalg.whiten(linalg.cholesky(covariance), signal)
    return linalg.log_det_1p(signal.mH @ signal)


def mmse_combiner(csi: CSI, design: Design) -> Tensor:
    """Unit MMSE combiners ``[..., B, K, N, d]``.

    A stream's own signal does not turn its combiner, so it is left out of the covariance, where at
    high SNR it would drown the interference.
    """
    arrived = arrivals_of(csi, design)
    noise = noise_and_error(csi, design)
    if not fading.is_fading(csi):
        return combiner_for(arrived, design.power, noise)
    sent = arrived * linalg.sqrt(design.power).flatten(-3)[..., None, None, None, :]
    own, power = csi.band_mean(wanted(arrived)), csi.band_mean(design.power)
    shared = _mmse_directions(own, power, _unknown(sent, noise))
    return shared.expand(*arrived.shape[:-1], power.shape[-1])


def hardened(arrived: Tensor, noise: Tensor | float = 1.0) -> Tensor:
    """``[..., F, B, K, N, S]`` as one realisation without fading that has the hardening bound.

    In it each user hears its own mean signal alone, in units of all that it does not know.
    """
    known = (arrived - unwanted(arrived)).mean(-5, keepdim=True)
    return linalg.whiten(linalg.cholesky(_unknown(arrived, noise)), known)


def _unknown(arrived: Tensor, noise: Tensor | float) -> Tensor:
    """The covariance over the realisations of all but a user's mean signal."""
    swing = wanted(arrived) - wanted(arrived).mean(-5, keepdim=True)
    return (interference_covariance(arrived, noise) + swing @ swing.mH).mean(-5, keepdim=True)


def combiner_for(arrived: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    return _mmse_directions(wanted(arrived), power, _disturbance(arrived, power, noise))


def _mmse_directions(own: Tensor, power: Tensor, covariance: Tensor) -> Tensor:
    streams, covariance = power.shape[-1], covariance[..., None, :, :]
    if streams > 1:
        siblings = ((1 - linalg.eye(streams, power)) * power[..., None, :])[..., None, :]
        covariance = covariance + (own[..., None, :, :] * siblings) @ own[..., None, :, :].mH
    return linalg.solve_directions(covariance, own.mT[..., None]).squeeze(-1).mT


def heard_channels(h: Tensor, combiner: Tensor) -> Tensor:
    """uᴴH: the channel from each station to each stream's combiner, ``[..., B, S, M]``.

    Example:
        >>> heard_channels(torch.ones(3, 4, 3, 2, 8), torch.ones(3, 4, 2, 1)).shape
        torch.Size([3, 12, 8])
    """
    heard = torch.einsum("...bkns,...bkcnm->...cbksm", combiner.conj(), h)
    return heard.contiguous().flatten(-4, -2)  # One copy here spares each later product its own.


def own_streams(heard: Tensor) -> Tensor:
    """The rows of ``[..., B, S, M]`` of each station's own cell, ``[..., B, Kd, M]``."""
    cells = heard.shape[-3]
    by_cell = heard.unflatten(-2, (cells, heard.shape[-2] // cells))
    return by_cell.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)


def side_by_side(beams: Tensor) -> Tensor:
    """A cell's beams ``[..., B, K, M, d]`` as the columns of one matrix, ``[..., B, M, Kd]``."""
    return beams.movedim(-3, -2).flatten(-2)


def by_user(columns: Tensor, power: Tensor) -> Tensor:
    """The inverse of `side_by_side`, for the users and streams that ``power`` has."""
    return columns.unflatten(-1, power.shape[-2:]).movedim(-2, -3)


def weighted_gram(h: Tensor, weight: Tensor) -> Tensor:
    """Σ weight · HᴴH over the users, for each station, ``[..., B, M, M]``.

    ``weight`` broadcasts to ``[..., B, K, B]``. No M×M matrix is built for a single link.
    """
    return torch.einsum("...bkcnm,...bkcnp->...cmp", h.conj() * weight[..., None, None], h)


def robust_gram(csi: CSI, weight: Tensor, basis: Tensor | None = None) -> Tensor:
    """Σ weight · FᴴE[HᴴH]F for each station, ``[..., B, m, m]``, with F the ``basis`` or I."""
    gram, rows = weighted_gram(inside(csi.h, basis), weight), csi.h.shape[-2]
    gram = linalg.add_identity(gram, rows * error.load(csi, weight))
    return error.add_covariances(gram, csi, rows * weight, basis)


def inside(h: Tensor, basis: Tensor | None) -> Tensor:
    """ĤF for each link."""
    return h if basis is None else torch.einsum("...bkcnm,...cma->...bkcna", h, basis)


def couplings(arrived: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor]:
    """Each stream's own gain ``[..., S]``, and that from stream j ``[..., B, K, d, S]``."""
    coupling = linalg.abs2(combiner.mH @ arrived)
    streams = coupling.shape[-1]
    itself = torch.eye(streams, dtype=torch.bool, device=coupling.device).view(coupling.shape[-4:])
    return coupling.flatten(-4, -2).diagonal(dim1=-2, dim2=-1), coupling.masked_fill(itself, 0.0)


def sinr(arrived: Tensor, combiner: Tensor) -> Tensor:
    """Each stream's SINR ``[..., B, K, d]`` behind a unit combiner, from beams with their power."""
    own, cross = couplings(arrived, combiner)
    return own.unflatten(-1, cross.shape[-4:-1]) / (1 + cross.sum(-1))


def mmse_sinr(arrived: Tensor) -> Tensor:
    unit = torch.ones_like(wanted(arrived).real[..., 0, :])
    return sinr(arrived, combiner_for(arrived, unit, unit[..., 0]))
