"""Bounds on a stream's power: a floor from its minimum rate, and a ceiling at the cap."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.algebra.roots import rising_root
from torchia.network.groups import group_max
from torchia.network.records import Design, state_of
from torchia.problem import limits, minimum_rates, rate, saturation
from torchia.problem.objectives import nats_per_bit
from torchia.stages.cells import Cells
from torchia.steps.powers import PowerStep

MOST_NATS = 30.0
"""A rate beyond any budget, at which the power that it would need still fits the precision."""


class Floors(NamedTuple):
    """The lowest powers p, the worth of what is above them, and ν if it follows from them."""

    power: Tensor | None
    worth: Tensor
    nu: Tensor | None


def floors(
    cells: Cells, design: Design, gain: Tensor, sure_gain: Tensor, terms: PowerStep
) -> tuple[Design, Floors]:
    """The powers of the SLNR target, and the cheapest that meet the minimum rates at ``sure_gain``.

    A multiplier lifts its user's worth to that water level, so that others pay for disturbing it.
    """
    state, budget = cells.state, cells.state.budget
    if state.min_rate is None:
        return design, Floors(state.floor, terms.worth, None)
    nu = _earnings(cells, design, gain, terms.cost)
    multipliers = minimum_rates.multipliers_of(design)
    cost, gain = terms.cost + nu[..., None, None] * cells.usage, sure_gain
    if state.antenna_cost is not None:  # The result is scaled down into its limits.
        gain = gain / limits.overload(design)
    wanted = minimum_rates.wanted(design) * nats_per_bit(cells.csi)
    floor, level = cheapest_powers(cells, gain, cost, design.power, wanted)
    floor = floor if state.floor is None else torch.maximum(floor, state.floor)
    # No stream gets more than the budget over the band, or it would crowd out the others.
    most = budget[..., None, None]
    floor = floor * linalg.divide(most, cells.csi.band_sum(floor * cells.usage).maximum(most))
    base = linalg.divide(multipliers.base, multipliers.base + multipliers.extra)
    worth = terms.worth * base[..., None]
    sinr = (linalg.divide(worth * gain, cost) - 1).clamp(0, cells.curve.top or None)
    demand = linalg.divide(cells.used(torch.maximum(floor, linalg.divide(sinr, gain))), budget)
    floor = floor * linalg.divide(budget, cells.used(floor).maximum(budget))[..., None, None]
    return minimum_rates.lifted(design, level, demand), Floors(floor, worth, nu)


def cheapest_powers(
    cells: Cells, gain: Tensor, cost: Tensor, power: Tensor, nats: Tensor
) -> tuple[Tensor, Tensor]:
    """The powers of least cost that give each user its ``nats``, and its water level w."""
    csi, alone = cells.csi, gain
    gain, cost = cells.group_gain(gain, power) * cells.state.served, cells.shared(cost)
    if cells.state.group_size > 1:
        as_one = csi.band_sum(cells.curve.value(gain * power).sum(-1))
        nats = (nats + (as_one - cells.rates(alone, power))).clamp(min=0) * (nats > 0)
    quality = (linalg.divide(gain, cost) + linalg.negligible(gain)).log()
    best = csi.band_max(quality.amax(-1))
    quality = quality - best[..., None]
    level = _level(cells, quality, nats, gain > 0)
    most = math.log1p(cells.curve.top) if cells.curve.cap else MOST_NATS
    depth = (level[..., None] + quality).clamp(0, most)
    return linalg.divide(rate.inverse(depth), gain), (level - best).clamp(max=MOST_NATS).exp()


def _level(cells: Cells, quality: Tensor, nats: Tensor, live: Tensor) -> Tensor:
    """The x at which a user's depths x + quality, within 0 and the cap, sum to ``nats``."""
    csi, cap = cells.csi, math.log1p(cells.curve.top) if cells.curve.cap else math.inf

    def excess(level: Tensor) -> Tensor:
        return csi.band_sum((level[..., None] + quality).clamp(0, cap).sum(-1)) - nats

    def rising(level: Tensor) -> Tensor:
        depth = level[..., None] + quality
        return csi.band_sum(((depth > 0) & (depth < cap)).to(depth.dtype).sum(-1))

    if cells.curve.cap:
        all_full = cap + csi.band_max((-quality * live).amax(-1))
        return rising_root(excess, rising, torch.zeros_like(all_full), all_full) * (nats > 0)
    level = nats  # With no cap the sum is convex, so Newton's steps fall to it from above.
    for _ in range(math.ceil(math.log2(csi.subbands * quality.shape[-1])) + 1):
        level = level - excess(level) / rising(level).clamp(min=1)
    return level


def ceiling_at_cap(
    cells: Cells, design: Design, own: Tensor, gain: Tensor, cost: Tensor, worth: Tensor
) -> Tensor | None:
    """The power at which a stream reaches its cap, if it has one.

    A group goes beyond its mean ceiling as far as its weakest subband alone still pays.
    """
    if not cells.curve.cap:
        return None
    size, nu = cells.state.group_size, state_of(design).budget_price
    most = cells.over_usage(cells.state.budget[..., None, None].expand_as(gain))
    ceiling, each = (cells.curve.top / (x + linalg.negligible(x)) for x in (gain, own))
    if size > 1 and nu is not None:
        level = linalg.divide(worth, cost + nu[..., None, None] * cells.usage) / size
        ceiling = torch.maximum(ceiling, torch.minimum(level, group_max(cells.csi, each, size)))
    return torch.minimum(ceiling, 2 * most)


def _earnings(cells: Cells, design: Design, gain: Tensor, cost: Tensor) -> Tensor:
    """ν, as what the present powers earn for each watt of the budgets, ``[..., B]``.

    At an optimum this is the water-filling's ν. But that one tells nothing once the floors take
    the whole budget, while this one rises with the multipliers.
    """
    sinr, shares = gain * design.power, minimum_rates.scarcity_of(design).shares
    earned = saturation.stream_worth(design) * sinr * rate.slope(sinr)
    gross, net = (
        cells.csi.band_sum(x.sum((-3, -2, -1)))[..., None]
        for x in (earned, earned - cost * design.power)
    )
    budgets = (shares * cells.state.budget).sum(-1, keepdim=True)
    # A watt that cost nothing would have no water level.
    return shares * linalg.divide(net.clamp(min=0) + 1e-4 * gross, budgets)
