"""The scalar network that fixed beams and combiners leave, and the prices in it."""

from typing import NamedTuple

from torch import Tensor

from torchia.algebra import linalg
from torchia.network import error, fading, links
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.problem import minimum_rates, rate


class Gains(NamedTuple):
    """The gains between all streams.

    Attributes:
        own: g_i, the gain of stream i over the rate model's gap, ``[..., S]``.
        cross: x_ij, the gain from stream j into stream i, error included, ``[..., S, S]``.
    """

    own: Tensor
    cross: Tensor

    def disturbance(self, power: Tensor) -> Tensor:
        """z_i = δ² + Σ_j x_ij P_j, in the shape of ``power``."""
        return 1 + (self.cross @ power.flatten(-3)[..., None]).view(power.shape)

    def per_watt(self, power: Tensor) -> Tensor:
        """Each stream's SINR per watt g/z, in the shape of ``power``."""
        return self.own.reshape(power.shape) / self.disturbance(power)

    def at(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """`per_watt`, and each stream's price ω for a worth of w = 1, in the same shape.

        The price ω = s·R′(s)/z is the rate that a stream of SINR s loses to a unit of interference.
        """
        disturbance = self.disturbance(power)
        gain = self.own.reshape(power.shape) / disturbance
        return gain, rate.slope_in_log(gain * power) / disturbance

    def interference_cost(self, price: Tensor) -> Tensor:
        """Σ_i ω_i x_ij: what a watt on each stream costs the others, in the shape of ``price``."""
        return (price.flatten(-3)[..., None, :] @ self.cross).view(price.shape)


def gains_through(
    csi: CSI, design: Design, combiner: Tensor, noise_share: Tensor | float | None = None
) -> Gains:
    """The gains of a design's unit beams through unit combiners.

    White error is noise. With a covariance, what a user's own beams send through the error is
    signal, but for its ``noise_share`` ``[..., B, K]``, which by default its minimum rate sets.
    """
    own, cross = links.couplings(links.arrivals_of(csi, design), combiner)
    if fading.is_fading(csi):
        own, cross = _mean_gains(csi, design, combiner, cross)
    elif error.is_white(csi):
        by_station = cross.unflatten(-1, (csi.h.shape[-3], -1))
        cross = (by_station + error.variance(csi)[..., None, :, None]).flatten(-2)
    else:
        error_power = links.error_gains(csi, design)[..., None, :]
        noise_share = minimum_rates.noise_share(design) if noise_share is None else noise_share
        share = noise_share[..., None, None] if isinstance(noise_share, Tensor) else noise_share
        own = own + ((1 - share) * links.wanted(error_power)).flatten(-4)
        cross = cross + (1 - share) * links.unwanted(error_power) + share * error_power
    gap = rate.curve_of(design).gap
    return Gains(own if gap == 1 else own / gap, cross.flatten(-4, -2))


def _mean_gains(csi: CSI, design: Design, combiner: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """g = |E hv|². The variance of hv and all the error disturb the stream itself."""
    signal = (combiner.conj() * links.wanted(links.arrivals_of(csi, design))).sum(-2)
    known, count = fading.mean(csi, signal), cross.shape[-1]
    swing = linalg.abs2(signal - known)[..., None] * linalg.eye(count, cross).view(cross.shape[-4:])
    cross = cross + swing + links.error_gains(csi, design)[..., None, :]
    return linalg.abs2(known).flatten(-3), fading.mean(csi, cross)


def price_per_watt(csi: CSI, price: Tensor, power: Tensor) -> Tensor:
    """Σω/ΣP, which the price of a watt equals at a fixed point."""
    return linalg.divide(csi.band_sum(price.sum((-2, -1))), csi.band_sum(power.sum((-2, -1))))
