"""Limited feedback: from the users' reports to a CSI, and a front end that simulates both ends."""

import math

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.checks import TensorLike
from torchia.estimation.front_ends import FrontEnd, as_csi, as_past, for_each_link
from torchia.estimation.reports import Report, as_vectors, overlap, unit
from torchia.network import blocks
from torchia.network.csi import CSI

WHITE_SHARE = 1e-3
"""Added to a covariance, so that a report which spans all of it leaves the error a direction."""


def csi_from_report(
    report: Report | TensorLike,
    gain: TensorLike,
    sgcs: TensorLike,
    noise_power: TensorLike = 1.0,
    *,
    covariance: TensorLike | None = None,
    receive_antennas: int = 1,
) -> CSI:
    """What the stations know from their users' reports, as a band that any method can design on.

    Each reported layer becomes one receive antenna, with the estimate √(gain·sgcs)·wᴴ for the
    reported direction w. The rest of the gain is quantisation error, orthogonal to w. Links from
    other cells are not reported: their estimate is zero, and all their power is error.

    Args:
        report: A `Report`, or the directions of a network of your own, ``[..., B, K, F, M,
            layers]``. They stand for the right singular vectors of each user's own channel.
        gain: The squared singular values. Broadcasts to ``[..., B, K, F, layers]``.
        sgcs: How good the reports are, from 0 to 1, such as their mean `sgcs` on other channels.
            Broadcasts as ``gain`` does.
        noise_power: δ² in watts, for one subband, as for `CSI`.
        covariance: Each link's long-term E[HᴴH], ``[..., B, K, B, M, M]``. It also says where the
            quantisation error lies. A single cell can go without, and then has an even spread.
        receive_antennas: N, the number of antennas that ``covariance`` sums over.

    Example:
        >>> from torchia.estimation import TypeI
        >>> report = TypeI(ports=(4, 1))(torch.randn(1, 3, 13, 8, 1))
        >>> csi_from_report(report, gain=2.0, sgcs=0.6).h.shape
        torch.Size([13, 1, 3, 1, 1, 8])
    """
    directions = unit(_directions(report))
    if directions.ndim < 5:
        raise ValueError(
            "the report must have shape [..., B, K, F, M, layers], with an axis each for cells "
            f"and users, but has shape {list(directions.shape)}"
        )
    *batch, cells, users, subbands, size, layers = directions.shape
    checks.require_positive(gain, "gain", or_zero=True)
    checks.require_count(receive_antennas, "receive_antennas")
    if not isinstance(sgcs, Tensor):
        given = checks.as_tensor(sgcs)
        checks.require_all((given >= 0) & (given <= 1), given, "sgcs", "from 0 to 1")
    shape = (*batch, cells, users, subbands, layers)
    gain = checks.expand_real(gain, shape, directions, "gain")[..., None, :]
    share = checks.expand_real(sgcs, shape, directions, "sgcs")[..., None, :].clamp(0, 1)

    shape = (*batch, cells, users, cells, size, size)
    if covariance is None and cells > 1:
        raise ValueError(
            f"no user reports the links from other cells, so {cells} cells need covariance=, "
            f"each link's long-term E[HᴴH] {list(shape)}. Zeros ignore those links"
        )
    covariance = linalg.eye(size, directions) if covariance is None else covariance
    covariance = checks.as_complex(covariance, "covariance").to(directions)
    if blocks.are_blocks(covariance, size):
        covariance = blocks.dense(blocks.of(covariance, size))
    if covariance.shape[-2:] != (size, size):
        raise ValueError(f"covariance must have shape {list(shape)}, ending in [M, M]")
    spread = checks.expand(covariance / receive_antennas, shape, "covariance")

    missed = _error(directions, gain * (1 - share), _own(spread))
    own = torch.eye(cells, dtype=torch.bool, device=spread.device)[:, None, :, None, None]
    rows = (directions * _root(gain) * linalg.sqrt(share)).mH.movedim(-3, -5)
    error = torch.where(own, missed[..., None, :, :], spread)
    return as_csi(rows[..., None, :, :] * own, noise_power, True, error)


class LimitedFeedback(FrontEnd):
    """Users quantise their channels, and the stations know only the reports.

    Each user measures its own link exactly, and takes the strongest right singular vectors in each
    subband. The quantiser makes a report of them, and `csi_from_report` makes the `CSI`. The user
    also sends its gain in each subband, and its `sgcs` over the band. These are taken as exact,
    and are not counted in the report's bits.

    Args:
        quantiser: `TypeI`, `ETypeII`, `WithinBits` or a module of your own. It takes vectors
            ``[..., F, M, layers]``, and returns a `Report` or vectors of the same shape.
        layers: How many directions each user reports.
        horizon: The age of the report, in slots. The CSI's error does not cover that ageing.
        uses_covariance: The stations know each link's long-term covariance. Otherwise they know
            only each link's mean gain, which a file of single slots can supply too.

    Example:
        >>> from torchia.estimation import ETypeII
        >>> front_end = LimitedFeedback(ETypeII(ports=(4, 1), combination=3))
        >>> front_end(torch.randn(1, 13, 3, 4, 3, 2, 8), band=True).h.shape
        torch.Size([13, 3, 4, 3, 2, 8])
    """

    pilot_power = math.inf

    def __init__(
        self, quantiser: nn.Module, layers: int = 1, horizon: int = 0, uses_covariance: bool = True
    ) -> None:
        super().__init__()
        if not isinstance(quantiser, nn.Module):
            raise TypeError(f"quantiser must be a module that you have built, not {quantiser!r}")
        checks.require_count(layers, "layers")
        checks.require_count(horizon, "horizon", minimum=0)
        self.quantiser, self.layers, self.horizon = quantiser, layers, horizon
        self.uses_covariance = uses_covariance

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike = 0.0,
        noise_power: TensorLike = 1.0,
        band: bool = False,
        covariance: TensorLike | None = None,
    ) -> CSI:
        """Report the last slot of ``past``. Any ``observation_noise`` adds to the CSI's error."""
        past = as_past(past, band)
        channel = past.select(-7, -1)
        receive, size = channel.shape[-2:]
        if self.layers > min(receive, size):
            raise ValueError(
                f"layers is {self.layers}, but a link of {receive} receive and {size} transmit "
                f"antennas has only {min(receive, size)}"
            )
        if covariance is None or not self.uses_covariance:
            power = linalg.abs2(channel).sum(-2).mean((-5, -1))
            covariance = power[..., None, None] * linalg.eye(size, power)
        own = _own(channel).movedim(-5, -3)
        left, right = eigen.singular_vectors(own, self.layers)
        reported = unit(_directions(self.quantiser(right)))
        if reported.shape != right.shape:
            raise ValueError(
                f"{type(self.quantiser).__name__} must return vectors of shape "
                f"{list(right.shape)}, but returned {list(reported.shape)}"
            )
        match = overlap(right, reported)
        quality = linalg.abs2(match).mean(-3)
        gain = linalg.abs2(left.mH @ own).sum(-1)
        csi = csi_from_report(
            reported, gain, quality, covariance=covariance, receive_antennas=receive
        )
        # Turning a user's antennas changes no precoder, and lets the combiners fit the truth.
        turn = (left * linalg.normalize(match)).movedim(-3, -5)[..., None, :, :]
        csi = as_csi(turn @ csi.h, noise_power, band, csi.error_covariance)
        noise = for_each_link(observation_noise, past) * linalg.eye(own.shape[-5], gain)[:, None]
        return csi.replace(error_variance=noise.unsqueeze(-4) if band else noise)


def _directions(report: Report | TensorLike) -> Tensor:
    return as_vectors(report.vectors if isinstance(report, Report) else report, "the report")


def _own(links: Tensor) -> Tensor:
    """``[..., B, K, B, rows, columns]`` to ``[..., B, K, rows, columns]``."""
    return links.diagonal(dim1=-5, dim2=-3).movedim(-1, -4)


def _root(gain: Tensor) -> Tensor:
    """`linalg.sqrt` for physical units, which it might take for zero in single precision."""
    scale = gain.detach().clamp(min=torch.finfo(gain.dtype).tiny)
    return linalg.sqrt(gain / scale) * scale.sqrt()


def _error(directions: Tensor, power: Tensor, spread: Tensor) -> Tensor:
    """The mean over subbands and layers of power·PRP/tr(PRP), where P projects off a direction."""
    w, power = (x.movedim(-3, -2).flatten(-2) for x in (directions, power))
    spread = linalg.rescale(spread)
    spread = linalg.add_identity(spread, WHITE_SHARE * linalg.trace(spread).clamp(min=1))
    mapped = spread @ w
    along = overlap(w, mapped).real
    weight = linalg.divide(power, linalg.trace(spread)[..., None, None] - along) / w.shape[-1]
    half = (weight * (mapped - along / 2 * w)) @ w.mH
    return weight.sum(-1, keepdim=True) * spread - half - half.mH
