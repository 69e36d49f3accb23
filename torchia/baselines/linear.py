"""Closed-form precoders, with which each station sends at full power."""

import torch
from torch import Tensor

from torchia.algebra import eigen, linalg
from torchia.algebra.derivatives import in_precision
from torchia.algebra.ridge import ridge_directions
from torchia.checks import TensorLike
from torchia.methods.method import DEFAULT_MAX_POWER, Method
from torchia.network import clusters, error, fading, links
from torchia.network.csi import CSI, with_band_axis
from torchia.network.records import Design, State, state_of
from torchia.problem.limits import Limits
from torchia.stages.cluster_solver import ClusterSolver
from torchia.stages.starts import cold, equal_power, shared_combiners


class FullPower(Method):
    """A scheme that takes the estimate as exact, and splits the budget by the users' weights."""

    def __init__(
        self, max_power: TensorLike, rounds: int, streams: TensorLike, limits: Limits
    ) -> None:
        super().__init__(max_power, rounds, streams=streams, objective="rate", limits=limits)

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        state = state_of(design)
        return design.replace(power=equal_power(csi, state, state.weight[..., None]))

    def finish(self, csi: CSI, design: Design) -> Design:
        return super().finish(csi if self.uses_error_covariance else csi.exact(), design)

    def _received(self, csi: CSI) -> CSI:
        csi = super()._received(csi)
        return csi if error.is_white(csi) or self.uses_error_covariance else csi.exact()


class _Linear(FullPower):
    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        *,
        streams: TensorLike = 1,
        equal_power: bool = False,
        limits: Limits = (),
    ) -> None:
        super().__init__(max_power, 1, streams, limits)
        self.equal_power = equal_power

    def _beams(self, csi: CSI, rows: Tensor, state: State) -> Tensor:
        raise NotImplementedError

    def step(self, csi: CSI, design: Design) -> Design:
        state = state_of(design)
        beams = self._beams(csi, stream_channels(links.own_links(csi.h), state), state)
        beams, power = links.by_user(linalg.rescale(beams), design.power), design.power
        if not self.equal_power:
            share = linalg.abs2(beams).sum(-2) * state.served * state.weight[..., None]
            share = linalg.divide(share, share.sum((-2, -1), keepdim=True))
            power = equal_power(csi, state, share)
        return design.replace(outer=None, inner=linalg.normalize(beams), power=power, analog=None)


class MRT(_Linear):
    """Maximum-ratio transmission: W ∝ Gᴴ, ``[..., B, K, M, d]``.

    G stacks, for each user of the cell, its d dominant left singular vectors times its channel.
    W is scaled as a whole to the budget, or column by column with ``equal_power``. A user's weight
    multiplies its power, and subbands get equal shares. ``limits`` are met by scaling.

    Example:
        >>> import torch
        >>> h = torch.tensor([1.0, 2.0]).reshape(1, 2, 1, 1, 1)
        >>> MRT(5.0)(CSI(h)).power.flatten().round()
        tensor([1., 4.])
    """

    def _beams(self, csi: CSI, rows: Tensor, state: State) -> Tensor:
        return rows.mH


class ZF(_Linear):
    """Zero-forcing: W ∝ Gᴴ(GGᴴ)⁻¹, ``[..., B, K, M, d]``, with G and the scaling as in `MRT`.

    Example:
        >>> import torch
        >>> h = torch.diag(torch.tensor([1.0, 2.0])).reshape(1, 2, 1, 1, 2)
        >>> ZF(5.0)(CSI(h)).power.flatten().round()
        tensor([4., 1.])
    """

    def _beams(self, csi: CSI, rows: Tensor, state: State) -> Tensor:
        return zero_forcing(csi, rows, state, regularised=False)


class RZF(_Linear):
    """Regularised zero-forcing: W ∝ Gᴴ(GGᴴ + (Kd·δ²/P_T)·I)⁻¹, with G and the scaling as in `MRT`.

    Example:
        >>> import torch
        >>> RZF(4.0, equal_power=True)(CSI(torch.ones(1, 2, 1, 1, 3))).power.flatten()
        tensor([2., 2.])
    """

    def _beams(self, csi: CSI, rows: Tensor, state: State) -> Tensor:
        return zero_forcing(csi, rows, state, regularised=True)


class MultiCellMMSE(FullPower):
    """Multi-cell MMSE precoding (Björnson, Hoydis and Sanguinetti, Massive MIMO Networks, 2017).

    The beams are v ∝ (Σ (hᴴh + σ²I + C) + (Kd·δ²/P_T)·I)⁻¹hᴴ, at equal powers. The sum is over the
    streams of all cells, and h is a link seen through its user's dominant singular vector. A user
    with no estimate gets Cv in place of hᴴ, with v the dominant eigenvector of its C. Weights,
    subbands and ``limits`` are as in `MRT`.

    With ``csi.serves`` it is P-MMSE (Demir, Björnson and Sanguinetti, Foundations of User-Centric
    Cell-Free Massive MIMO, 2021). Each user solves on its own access points, and of its cell's
    users it counts those with whom it shares one. With ``hardening``, as in `Method`, its beams
    have a unit energy in the mean over the realisations.

    Example:
        >>> import torch
        >>> MultiCellMMSE(4.0)(CSI(torch.ones(1, 2, 1, 1, 3), 0.1)).power.flatten()
        tensor([2., 2.])
    """

    uses_error_covariance = uses_clusters = True

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        *,
        streams: TensorLike = 1,
        limits: Limits = (),
        hardening: bool | None = None,
    ) -> None:
        super().__init__(max_power, 1, streams, limits)
        self.hardening = hardening

    def step(self, csi: CSI, design: Design) -> Design:
        state, streams = state_of(design), design.power.shape[-1]
        if fading.is_fading(csi):
            left = shared_combiners(csi, streams)
        else:
            left, _ = eigen.singular_vectors(links.serving_links(csi), streams)
        return design.replace(outer=None, inner=multi_cell_beams(csi, state, left), analog=None)

    def _precise(self, csi: CSI, max_power: TensorLike | None) -> CSI:
        by_clusters = clusters.has_access_points(csi) or self.hardening
        return in_precision(csi, torch.complex128) if by_clusters else csi


def multi_cell_beams(csi: CSI, state: State, left: Tensor) -> Tensor:
    """The unit beams of `MultiCellMMSE`, for users who listen along ``[..., B, K, N, d]``."""
    own = links.own_links(csi.h)
    served = state.served.to(state.budget.dtype)
    heard = links.heard_channels(csi.h, left * served[..., None, :])
    count, target = served.sum(-1, keepdim=True), own.mH @ left
    load = linalg.divide(csi.band_sum(served.sum((-2, -1))), state.budget)
    if not error.is_white(csi):
        blind = links.estimated_gain(csi)[..., None, None] == 0
        target = torch.where(blind, error.through_own(csi, cold(csi, state).inner), target)
    if clusters.has_access_points(csi) or fading.is_fading(csi):
        beams = _partial_beams(csi, heard, count, load, target)
        return (
            fading.split(csi, beams)[0]
            if fading.is_fading(csi)
            else clusters.unit_beams(csi, beams)
        )
    load = load + error.load(csi, count)
    if error.is_white(csi):  # A large array then solves in the streams' few dimensions.
        rows, weight = links.heard_channels(csi.h, left), served.flatten(-3)[..., None, :]
        return links.by_user(ridge_directions(rows, weight, load, links.own_streams), served)
    matrix = error.add_covariances(linalg.add_identity(heard.mH @ heard, load), csi, count, None)
    beams = linalg.solve_directions(matrix, links.side_by_side(linalg.rescale(target)))
    return links.by_user(beams, served)


def _partial_beams(csi: CSI, heard: Tensor, count: Tensor, load: Tensor, target: Tensor) -> Tensor:
    """One user of each cell at a time, since each counts its own neighbours."""

    def solved(counted: Tensor, users: slice) -> Tensor:
        weight, rows = count * counted, counted.movedim(-1, -3)[..., None]
        rows = heard * rows.expand(*rows.shape[:-1], target.shape[-1]).flatten(-3)[..., None]
        loading = (load + error.load(csi, weight))[..., None]
        solve = ClusterSolver(csi, rows, weight, loading, users=users)
        return solve(target[..., users, :, :] * loading[..., None, None])

    if csi.serves is None:
        return solved(torch.ones_like(count), slice(None))
    serves = with_band_axis(csi, csi.serves).to(load)
    elsewhere = 1 - links.own_cell(load, serves.shape[-3])
    shared = (serves @ serves.mT).clamp(max=1).split(1, -1)
    beams = [solved(x.maximum(elsewhere), slice(k, k + 1)) for k, x in enumerate(shared)]
    return torch.cat(beams, -3)


def stream_channels(own: Tensor, state: State) -> Tensor:
    """Reduce each user of ``[..., B, K, N, m]`` to its dominant directions, ``[..., B, Kd, m]``."""
    scaled = linalg.rescale(own)
    left = eigen.dominant(scaled @ scaled.mH, state.served.shape[-1])
    return ((left.mH @ own) * state.served[..., None]).flatten(-3, -2)


def zero_forcing(csi: CSI, rows: Tensor, state: State, *, regularised: bool) -> Tensor:
    """Gᴴ(GGᴴ + rI)⁻¹, ``[..., B, m, Kd]``. With more streams than dimensions, least squares."""
    served = state.served.flatten(-2).to(state.budget.dtype)
    load = linalg.divide(csi.band_sum(served.sum(-1)), state.budget) * regularised
    if not regularised:  # Scale is then free, and weak links would overflow the inverse.
        rows = linalg.rescale(rows)

    def solve(x: Tensor) -> Tensor:
        """Padding leaves a row of zeros, which would make the matrix singular."""
        gram = linalg.add_identity(x @ x.mH, load)
        unused = linalg.diagonal(gram) == 0
        return linalg.solve(gram + unused[..., None] * linalg.eye(x.shape[-2], served), x)

    is_tall = rows.shape[-2] > rows.shape[-1]
    if regularised or not (is_tall or csi.antennas is not None):
        return solve(rows.mH) if is_tall else solve(rows).mH
    streams, dimensions = ((linalg.abs2(rows).sum(x) > 0).to(served).sum(-1) for x in (-1, -2))
    return torch.where((streams > dimensions)[..., None, None], solve(rows.mH), solve(rows).mH)
