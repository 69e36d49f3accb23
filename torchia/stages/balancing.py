"""Power control for an objective that equalises rates, by duality of uplink and downlink.

Raising the worth of users who are behind would not do: where interference dominates, the best
weighted sum rate switches users off, and the rates swing for ever.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, with_state, worth_of
from torchia.problem import minimum_rates, saturation
from torchia.problem.gains import Gains
from torchia.problem.objectives import mean_one, nats_per_bit
from torchia.stages.bounds import cheapest_powers
from torchia.stages.cells import Cells
from torchia.stages.prices import as_given

STEPS = 6
KEPT = 0.3
"""The share of the old powers and worths that a step keeps."""
LEAST_SHARE = 1e-4


class _Bottlenecks(Memory):
    """Each station's ν relative to the others', ``[..., B]``. It fades with power to spare."""

    outlives_slot = True
    shares: Tensor


def balance(csi: CSI, design: Design, gains: Gains, counted: Gains, *, cooperative: bool) -> Design:
    """Give all users one rate for each unit of weight, and leave the prices at which that is best.

    Each step finds the cheapest powers for the present mean rate, and scales them to the fullest
    station's budget. A user's water level is its next worth.
    """
    state, cells, known = state_of(design), Cells(csi, design), design.recall(_Bottlenecks)
    shares = torch.ones_like(state.budget) if known is None else known.shares
    power, worth = design.power, worth_of(state)

    def pooled(x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True) if cooperative else x

    def fullest(load: Tensor) -> Tensor:
        return load.amax(-1, keepdim=True) if cooperative else load

    def budget_price(shares: Tensor, price: Tensor, power: Tensor) -> Tensor:
        """At the optimum the noise costs as much as the budgets: Σω = Σ ν·P."""
        paid = pooled(csi.band_sum(price.sum((-2, -1))))
        return shares * linalg.divide(paid, pooled(shares * cells.used(power)))

    for _ in range(STEPS):
        gain, price = gains.at(power)
        price = as_given(design, saturation.stream_worth(design, worth) * price)
        nu = budget_price(shares, price, power)
        cost = counted.interference_cost(price) + nu[..., None, None] * cells.usage
        target = _targets(csi, design, cells.rates(gain, power), pooled)
        cheapest, level = cheapest_powers(cells, gain, cost, power, target)
        power = _blend(csi, power, cheapest)
        load = linalg.divide(cells.used(power), state.budget)
        power = linalg.divide(power, fullest(load)[..., None, None])
        worth = mean_one(_geometric(worth, mean_one(level * (state.weight > 0))))
        design = saturation.updated(design, gain, cost, level)

    shares = shares * linalg.divide(load, fullest(load)).clamp(min=0.1).sqrt()
    shares = linalg.divide(shares, fullest(shares)).clamp(min=LEAST_SHARE)
    nu = budget_price(shares, saturation.stream_worth(design, worth) * gains.at(power)[1], power)
    if state.min_rate is not None:
        multipliers = minimum_rates.multipliers_of(design)
        design = design.remember(multipliers.replace(extra=worth * multipliers.open))
    design = design.replace(power=power).remember(_Bottlenecks(shares))
    return with_state(design, worth=worth, power_price=nu, budget_price=nu)


def _targets(csi: CSI, design: Design, rates: Tensor, pooled: Callable[[Tensor], Tensor]) -> Tensor:
    """The mean rate for each unit of weight, times the weight; or a minimum rate, if higher."""
    state = state_of(design)

    def level(counted: Tensor | float) -> Tensor:
        total, weight = (pooled((x * counted).sum(-1)) for x in (rates, state.weight))
        return linalg.divide(total, weight)[..., None] * state.weight

    target = level(state.weight > 0)
    if state.min_rate is None:
        return target
    minimum = minimum_rates.wanted(design) * nats_per_bit(csi)
    # The others yield to the users whom a minimum rate holds up.
    return torch.maximum(level((target > minimum) & (state.weight > 0)), minimum)


def _blend(csi: CSI, old: Tensor, new: Tensor) -> Tensor:
    """A damped step: geometric in a user's total, since totals differ by decades."""
    before, after = (csi.band_sum(x.sum(-1, keepdim=True)) for x in (old, new))
    split = KEPT * linalg.divide(old, before) + (1 - KEPT) * linalg.divide(new, after)
    return split * _geometric(before, after)


def _geometric(old: Tensor, new: Tensor) -> Tensor:
    return new * linalg.divide(old, new).clamp(1e-6, 1e6) ** KEPT
