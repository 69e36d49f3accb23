"""MMSE estimation from uplink pilots that several users share."""

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.estimation import front_ends
from torchia.estimation.front_ends import FrontEnd, Reuse
from torchia.network import blocks
from torchia.network.csi import CSI


class PilotEstimator(FrontEnd):
    """The MMSE estimate of each link from uplink pilots, with pilot contamination.

    A station hears the users who share a pilot as one sum, y = Σh + noise of variance s. It tells
    them apart by their covariances R = E[hᴴh]. With Ψ = ΣR + s·I, the estimate is ĥ = yΨ⁻¹R and
    the error covariance is C = R − RΨ⁻¹R. Each receive antenna of a user has a pilot of its own.

    The module is given what was heard. To simulate that from true channels, use `observe`.

    Args:
        reuse: Who shares a pilot. With a number r, user k of cell b has the pilot of user k of
            cell b + r, so 1 reuses all pilots in every cell. A nested list ``[B, K]`` gives each
            user's pilot by number. With ``None``, nobody shares one.
        pilot_power: The power at which `observe` sends the pilots: watts over the whole band,
            times the processing gain. By default it is that of the experiment.

    Example:
        >>> from torchia import channels, estimation
        >>> draw = channels.Rayleigh(angular_spread_deg=10, covariance=True).draw(5, seed=0)
        >>> [(channel, csi)] = estimation.observe(PilotEstimator(reuse=1, pilot_power=10), [draw])
        >>> csi.error_covariance.shape
        torch.Size([5, 3, 4, 3, 8, 8])
    """

    def __init__(self, reuse: Reuse = 1, pilot_power: float | None = None) -> None:
        super().__init__()
        self.reuse, self.pilot_power = checks.as_plain(reuse, "reuse"), pilot_power
        if reuse is not None and not isinstance(self.reuse, list | tuple):
            checks.require_count(self.reuse, "reuse")
        front_ends.sounding_of(self)

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike,
        noise_power: TensorLike = 1.0,
        band: bool = False,
        covariance: TensorLike | None = None,
    ) -> CSI:
        """Estimate the last slot of ``past``.

        Args:
            past: What station c heard on the pilot of user k of cell b, ``[..., T, B, K, B, N, M]``
                or for a band ``[..., T, F, B, K, B, N, M]``. One slot is enough.
            observation_noise: s. It broadcasts to ``[..., B, K, B]``.
            noise_power: The users' noise in the downlink, as for `CSI`.
            band: Whether ``past`` has an axis of subbands.
            covariance: Each link's long-term E[HᴴH] = N·R, ``[..., B, K, B, M, M]``. Given a block
                for each access point, ``[..., B, K, B, L, A, A]``, the CSI has ``error_blocks``.
        """
        past = front_ends.as_past(past, band)
        noise = front_ends.for_each_link(observation_noise, past).double().unsqueeze(-4)
        # The error of a strong link is a small difference of large numbers.
        spread = front_ends.row_covariance(covariance, past, self).to(torch.complex128)
        # Each access point estimates alone, so the blocks are a batch axis.
        spread = blocks.of(spread, past.shape[-1]).movedim(-3, -6)
        heard = past.select(-7, -1).unflatten(-1, (-1, spread.shape[-1])).movedim(-2, -7)
        # Rounding may have left R with negative eigenvalues as large as that error.
        spread = linalg.add_identity(spread, linalg.epsilon(past) * linalg.trace(spread))
        shared = sharing(self.reuse, spread)
        others = on_each_pilot(shared - linalg.eye(len(shared), shared), spread)
        others = linalg.add_identity(others, noise)
        gain = linalg.solve(spread + others, spread)
        error = gain.mH @ others  # R − RΨ⁻¹R
        estimate = (heard @ gain.to(past.dtype).unsqueeze(-6)).movedim(-7, -2).flatten(-2)
        error = ((error + error.mH).to(past.dtype) / 2).movedim(-6, -3).squeeze(-3)
        return front_ends.as_csi(estimate, noise_power, band, error)


def sharing(reuse: Reuse, like: Tensor) -> Tensor:
    """1 for each pair of users on one pilot, ``[BK, BK]``, in links ``[..., B, K, B, ·, ·]``."""
    cells, users = like.shape[-5:-3]
    pilot = torch.arange(cells * users, device=like.device)
    if isinstance(reuse, list | tuple):
        pilot = checks.expand_real(reuse, (cells, users), like, "reuse").flatten()
    elif reuse is not None:
        checks.require_count(reuse, "reuse")
        pilot = pilot % (reuse * users)
    return (pilot[:, None] == pilot).to(like.dtype)


def on_each_pilot(shared: Tensor, links: Tensor) -> Tensor:
    """For each user, the sum of ``[..., B, K, B, ·, ·]`` over the users that ``shared`` marks."""
    return (shared @ links.flatten(-5, -4).flatten(-3)).reshape(links.shape)
