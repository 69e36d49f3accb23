"""What reaches whom: the quantities that stages, comparison schemes and metrics all share.

Channels are whitened, so the noise power is 1. S = BKd counts the streams of the whole network.
Interference is always summed directly: total minus wanted loses it to rounding at high SNR.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.records import CSI, Design

__all__ = ["arrivals", "disturbance", "heard_channels", "own_links", "wanted"]


def own_links(h: Tensor) -> Tensor:
    """Each user's channel from its own station, ``[..., B, K, N, M]``.

    Example:
        >>> own_links(torch.ones(3, 4, 3, 2, 8)).shape
        torch.Size([3, 4, 2, 8])
    """
    return h.diagonal(dim1=-5, dim2=-3).movedim(-1, -4)


def own_gain(h: Tensor) -> Tensor:
    """‖H‖² of each user's own link, ``[..., B, K]``. The same in any basis of the antennas."""
    return linalg.abs2(own_links(h)).sum((-2, -1))


def reachable(h: Tensor) -> Tensor:
    """Whether each user has a channel from its own station, ``[..., B, K]``."""
    return own_gain(h) != 0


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


def arrivals_of(csi: CSI, design: Design) -> Tensor:
    """The arrivals of a design's unit beams: those that its round shares, or else afresh."""
    known = None if design.state is None else design.state.arrived
    return arrivals(csi.h, design.directions) if known is None else known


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


def noise_and_error(csi: CSI, power: Tensor) -> Tensor:
    """δ² + Σ_c σ²P_c, the white part of each user's covariance, ``[..., B, K]``."""
    sent = power.flatten(-2)[..., None, None, :, :]
    return 1 + (csi.error_variance[..., None] * sent).sum((-2, -1))


def interference_covariance(arrived: Tensor, noise: Tensor | float = 1.0) -> Tensor:
    """The covariance of other users' streams plus white noise, ``[..., B, K, N, N]``."""
    interference = unwanted(arrived)
    return linalg.add_identity(interference @ interference.mH, noise)


def disturbance(csi: CSI, arrived: Tensor, power: Tensor) -> Tensor:
    """J: other users' streams, noise and error, ``[..., B, K, N, N]``, from unit beams.

    Example:
        >>> csi = CSI(torch.ones(1, 2, 1, 1, 1))
        >>> disturbance(csi, torch.ones(1, 2, 1, 2), torch.full((1, 2, 1), 3.0)).flatten()
        tensor([4., 4.])
    """
    sent = power.flatten(-3)[..., None, None, None, :]
    covariance = (arrived * unwanted(sent.expand(*power.shape[:-1], 1, -1))) @ arrived.mH
    return linalg.add_identity(covariance, noise_and_error(csi, power))


def rates(covariance: Tensor, signal: Tensor) -> Tensor:
    """ln det(I + SᴴJ⁻¹S) for each user, ``[..., B, K]``."""
    signal = linalg.whiten(linalg.cholesky(covariance), signal)
    return linalg.log_det_1p(signal.mH @ signal)


def mmse_combiner(csi: CSI, arrived: Tensor, power: Tensor) -> Tensor:
    """Unit MMSE combiners ``[..., B, K, N, d]``, from the arrivals of unit beams.

    A stream's own signal does not turn its combiner, so it is left out of the covariance, where at
    high SNR it would drown the interference.
    """
    streams, own = power.shape[-1], wanted(arrived)
    covariance = disturbance(csi, arrived, power)[..., None, :, :]
    if streams > 1:
        siblings = ((1 - linalg.eye(streams, power)) * power[..., None, :])[..., None, :]
        covariance = covariance + (own[..., None, :, :] * siblings) @ own[..., None, :, :].mH
    return linalg.solve_directions(covariance, own.mT[..., None]).squeeze(-1).mT


def with_mmse_combiner(csi: CSI, design: Design) -> Design:
    return design.replace(combiner=mmse_combiner(csi, arrivals_of(csi, design), design.power))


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


def robust_gram(csi: CSI, weight: Tensor) -> Tensor:
    """Σ weight · (ĤᴴĤ + Nσ²I) over the users, for each station, ``[..., B, M, M]``."""
    error = csi.h.shape[-2] * (weight * csi.error_variance).sum((-3, -2))
    return linalg.add_identity(weighted_gram(csi.h, weight), error)


class Gains(NamedTuple):
    """The scalar network that fixed beams and combiners leave.

    Attributes:
        own: g_i, the gain of stream i, ``[..., S]``.
        cross: x_ij, the gain from stream j into stream i, error included, ``[..., S, S]``.
    """

    own: Tensor
    cross: Tensor

    def at(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """Each stream's SINR per watt g/z, and its price ω, both in the shape of ``power``.

        z_i = δ² + Σ_j x_ij P_j and s = gP/z. The price ω = s / ((1 + s)z) is the rate that a stream
        loses to a unit of interference.
        """
        disturbance = 1 + (self.cross @ power.flatten(-3)[..., None]).view(power.shape)
        own = self.own.reshape(power.shape)
        gain = own / disturbance
        return gain, gain * power / torch.addcmul(disturbance, own, power)

    def harm(self, price: Tensor) -> Tensor:
        """Σ_i ω_i x_ij: what a watt on each stream costs the others, in the shape of ``price``."""
        return (price.flatten(-3)[..., None, :] @ self.cross).view(price.shape)


def gains(csi: CSI, arrived: Tensor, combiner: Tensor) -> Gains:
    """The gains between all streams, from the arrivals of unit beams and unit combiners."""
    coupling = linalg.abs2(combiner.mH @ arrived)
    cells, streams = coupling.shape[-4], coupling.shape[-1]
    itself = torch.eye(streams, dtype=torch.bool, device=coupling.device).view(coupling.shape[-4:])
    cross = coupling.masked_fill(itself, 0.0).unflatten(-1, (cells, streams // cells))
    cross = cross + csi.error_variance[..., None, :, None]
    own = coupling.flatten(-4, -2).diagonal(dim1=-2, dim2=-1)
    return Gains(own, cross.flatten(-2).flatten(-4, -2))
