"""The prices by which stages weigh interference and power."""

from torch import Tensor

from torchia.algebra import linalg
from torchia.network import links
from torchia.network.records import CSI, Design, state_of


def interference_prices(csi: CSI, design: Design) -> tuple[Tensor, Tensor]:
    """The MMSE combiners and ω: those that the receiver left, or else computed afresh."""
    state = state_of(design)
    if state.mmse_combiner is not None and state.price is not None:
        return state.mmse_combiner, state.price
    arrived = links.arrivals(csi.h, design.directions)
    combiner = links.mmse_combiner(csi, arrived, design.power)
    return combiner, price_through(csi, design, arrived, combiner)


def price_through(csi: CSI, design: Design, arrived: Tensor, combiner: Tensor) -> Tensor:
    """ω as seen through the given combiners, times each user's weight."""
    _, price = links.gains(csi, arrived, combiner).at(design.power)
    return state_of(design).weight[..., None] * price


def power_price(design: Design, price: Tensor) -> Tensor:
    """ρQ + ν as the allocator left it, or else Σω/ΣP, which it equals at a fixed point."""
    known = state_of(design).power_price
    if known is not None:
        return known
    return linalg.divide(price.sum((-2, -1)), design.power.sum((-2, -1)))
