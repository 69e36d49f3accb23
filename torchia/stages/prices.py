"""The prices by which the stages weigh interference and power."""

import torch
from torch import Tensor

from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design, GivenPrices, state_of
from torchia.problem import saturation
from torchia.problem.gains import gains_through, price_per_watt


def interference_prices(csi: CSI, design: Design) -> tuple[Design, Tensor, Tensor]:
    """The MMSE combiners and ω: those that the receiver left, or else computed afresh."""
    state = state_of(design)
    if state.mmse_combiner is not None and state.price is not None:
        return design, state.mmse_combiner, as_given(design, state.price)
    design = links.with_arrivals(csi, design)
    combiner = links.mmse_combiner(csi, design)
    return design, combiner, price_through(csi, design, combiner)[1]


def price_through(csi: CSI, design: Design, combiner: Tensor) -> tuple[Tensor, Tensor]:
    """The SINR per watt through the given combiners, and ω there times each user's worth."""
    gain, price = gains_through(csi, design, combiner).at(design.power)
    return gain, as_given(design, saturation.stream_worth(design) * price)


def as_given(design: Design, price: Tensor) -> Tensor:
    """The ω that a user's stage has set, in the networks where it has, and else ``price``."""
    given = design.recall(GivenPrices)
    return price if given is None else torch.where(given.changed > 0, given.price, price)


def present_power_price(csi: CSI, design: Design, price: Tensor) -> Tensor:
    """ρQ + ν as the allocator left it, or else Σω/ΣP, which it equals at a fixed point."""
    known = state_of(design).power_price
    return price_per_watt(csi, price, design.power) if known is None else known
