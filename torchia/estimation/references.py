"""The simplest kinds of knowledge: the last pilots, the truth, and covariances alone."""

import math

import torch

from torchia import checks
from torchia.checks import TensorLike
from torchia.estimation.front_ends import (
    FrontEnd,
    Sounding,
    as_csi,
    as_past,
    call,
    row_covariance,
    sounding_of,
)
from torchia.network import blocks
from torchia.network.csi import CSI


class LastPilots(FrontEnd):
    """Takes the latest pilots as the exact channel. It shows what ignoring the error costs.

    Args:
        horizon: The age of those pilots, in slots.

    Example:
        >>> past = torch.arange(3.0).view(3, 1, 1, 1, 1, 1)
        >>> LastPilots()(past, observation_noise=0.1).h.flatten()
        tensor([2.+0.j])
    """

    def __init__(self, horizon: int = 1) -> None:
        super().__init__()
        checks.require_count(horizon, "horizon", minimum=0)
        self.horizon = horizon

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike = 0.0,
        noise_power: TensorLike = 1.0,
        band: bool = False,
    ) -> CSI:
        """The last slot of ``past``, with no error."""
        return as_csi(as_past(past, band).select(-7, -1), noise_power, band)


class Perfect(LastPilots):
    """Knows the true channel. It asks for pilots of the present slot that are free of noise.

    Example:
        >>> from torchia import channels, estimation
        >>> [(channel, csi)] = estimation.observe(Perfect(), [channels.Rayleigh().draw(2, seed=0)])
        >>> torch.equal(channel, csi.h)
        True
    """

    pilot_power = math.inf

    def __init__(self) -> None:
        super().__init__(horizon=0)


class Statistical(FrontEnd):
    """Knows links by their long-term covariance alone, as a station knows other cells' users.

    Such a link has the estimate zero, and its whole covariance is error.

    Args:
        own: The front end for the links from each station to its own users. Without one, those
            are known by their covariance too.

    Example:
        >>> past, covariance = torch.ones(1, 2, 1, 2, 1, 4), torch.eye(4)
        >>> Statistical(own=Perfect())(past, 0.0, covariance=covariance).h[:, 0, :, 0, 0].real
        tensor([[1., 0.],
                [0., 1.]])
    """

    def __init__(self, own: FrontEnd | None = None) -> None:
        super().__init__()
        self.own = own
        vars(self).update((Sounding() if own is None else sounding_of(own))._asdict())

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike = 0.0,
        noise_power: TensorLike = 1.0,
        band: bool = False,
        covariance: TensorLike | None = None,
    ) -> CSI:
        """``covariance`` is each link's long-term E[HᴴH], ``[..., B, K, B, M, M]``."""
        pilots = as_past(past, band)
        spread = row_covariance(covariance, pilots, self)
        if self.own is None:
            return as_csi(torch.zeros_like(pilots.select(-7, -1)), noise_power, band, spread)
        csi = call(self.own, past, observation_noise, noise_power, band=band, covariance=covariance)
        own = torch.eye(pilots.shape[-3], dtype=torch.bool, device=pilots.device)[:, None]
        known = csi.error_covariance if csi.error_blocks is None else csi.error_blocks
        size = pilots.shape[-1]
        if known is not None and known.shape[-1] != spread.shape[-1]:
            known, spread = (blocks.dense(blocks.of(x, size)) for x in (known, spread))
        error = blocks.times(spread, ~own, size)
        error = error if known is None else error + blocks.times(known, own, size)
        return csi.replace(
            h=csi.h * own[..., None, None],
            error_variance=csi.error_variance * own,
            error_covariance=error if error.shape[-1] == size else None,
            error_blocks=None if error.shape[-1] == size else error,
        )
