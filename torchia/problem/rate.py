"""The rate of a stream in nats, as a function of its SINR s: value, slope and inverse.

A round divides each stream's own gain by the gap Γ, so the functions here take s/Γ.
"""

import math

from torch import Tensor

from torchia.network import links
from torchia.network.rate_model import RateModel, is_shannon
from torchia.network.records import Design, Memory

HEADROOM = 1.02
"""The multiple of the cap's SINR at which a stream's power ends, since SINRs move between steps."""
MOST_BITS = 40.0


class Curve(Memory):
    """A rate model as the stages read it: Γ as a ratio, and the cap in nats or 0 for none."""

    gap: float = 1.0
    cap: float = 0.0

    @property
    def is_shannon(self) -> bool:
        return self.gap == 1 and not self.cap

    @property
    def top(self) -> float:
        """The s/Γ above which no power is spent."""
        return HEADROOM * math.expm1(self.cap)

    def capped(self, nats: Tensor) -> Tensor:
        return nats.clamp(max=self.cap) if self.cap else nats

    def value(self, sinr: Tensor) -> Tensor:
        return self.capped(value(sinr))

    def of_users(self, arrived: Tensor) -> Tensor:
        """Each user's rate on a true channel, from the arrivals of beams with their power."""
        if self.is_shannon:
            return links.rates(links.interference_covariance(arrived), links.wanted(arrived))
        return self.value(links.mmse_sinr(arrived) / self.gap).sum(-1)


def curve(model: RateModel | None) -> Curve:
    if model is None or is_shannon(model):
        return Curve()
    cap = min(model.max_stream_rate or 0.0, MOST_BITS)
    return Curve(10 ** (model.gap_db / 10), math.log(2) * cap)


def curve_of(design: Design) -> Curve:
    return design.recall(Curve) or Curve()


def value(sinr: Tensor) -> Tensor:
    return sinr.log1p()


def slope(sinr: Tensor) -> Tensor:
    return (1 + sinr).reciprocal()


def slope_in_log(sinr: Tensor) -> Tensor:
    """s·R′(s), the slope in ln s."""
    return sinr / (1 + sinr)


def inverse(nats: Tensor) -> Tensor:
    return nats.expm1()
