"""Minimum rates: the multipliers that win them, and who is given up when not all can be met."""

import math

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, with_state
from torchia.problem import draws, rate
from torchia.problem.least_rates import Multipliers, Scarcity

MARGIN = 1.02
"""Methods aim this far above a minimum rate, since they near it from both sides."""
TOLERANCE = 0.995
"""The share of its minimum rate from which a user counts as feasible."""
MOST_WORTH = 1e5
"""The largest multiplier. Rates that cannot all be met would drive them up without end."""
KEPT = 0.3
"""The share of a user's worth, in the logarithm, that a step keeps."""
URGENCY = 2.0
"""The factor on the multipliers for each round in which minimum rates stay unmet."""
RETRY = 7
"""The rounds, counted over warm calls, after which a user who was given up is tried again."""


class PowerOnly(Memory):
    """Marks an objective that ignores the rates, so that the multipliers are the only weights."""


def is_power_only(design: Design) -> bool:
    return design.recall(PowerOnly) is not None


def opened(csi: CSI, design: Design, rounds: int) -> Design:
    """Give a multiplier to each user that could get its rate if it were alone in the network.

    A warm start keeps its multipliers. Short calls together count as one search.
    """
    state = state_of(design)
    assert state.min_rate is not None
    gain = csi.band_max(links.estimated_gain(csi)) / rate.curve_of(design).gap
    streams = state.served.shape[-1]
    snr = gain * state.budget[..., None] / (csi.subbands * streams)
    attainable = (state.min_rate > 0) & (streams * rate.value(snr) >= math.log(2) * state.min_rate)
    zero, one = torch.zeros_like(state.weight), torch.ones_like(state.budget)
    attainable = _within_cap(design, attainable).to(zero)
    multipliers, known = design.recall(Multipliers), design.recall(Scarcity)
    if multipliers is None or known is None:
        multipliers = Multipliers(zero, state.weight, attainable, zero[..., :1, :1])
        return design.remember(multipliers).remember(
            Scarcity(one, one, multipliers.strikes + rounds)
        )
    goes_on = known.age + rounds <= RETRY
    now_open = torch.where(goes_on, multipliers.open * attainable, attainable)
    multipliers = Multipliers(
        multipliers.extra * now_open, multipliers.base, now_open, multipliers.strikes * goes_on
    )
    return design.remember(multipliers).remember(known.replace(age=known.age * goes_on + rounds))


def multipliers_of(design: Design) -> Multipliers:
    multipliers = design.recall(Multipliers)
    assert multipliers is not None
    return multipliers


def scarcity_of(design: Design) -> Scarcity:
    known = design.recall(Scarcity)
    assert known is not None
    return known


def noise_share(design: Design) -> Tensor | float:
    """The share of a user's own error that counts as noise: that of its multiplier in its worth."""
    if (multipliers := design.recall(Multipliers)) is None or is_power_only(design):
        return float(multipliers is not None)
    return linalg.divide(multipliers.extra, multipliers.base + multipliers.extra)


def is_met(design: Design, rates: Tensor) -> Tensor:
    minimum = state_of(design).min_rate
    assert minimum is not None
    return _within_cap(design, rates >= TOLERANCE * minimum)


def _within_cap(design: Design, users: Tensor) -> Tensor:
    """Those of the ``users`` whose streams could carry their minimum rate at all."""
    state, bits = state_of(design), rate.curve_of(design).cap / math.log(2)
    assert state.min_rate is not None
    if not bits:
        return users
    streams = state.served.to(state.weight.dtype).sum(-1)
    if streams.shape != state.weight.shape:
        streams = streams.amax(-3, keepdim=True)
    return users & (state.min_rate <= (1 + 1e-6) * bits * streams)


def wanted(design: Design) -> Tensor:
    """The rate in bit/s/Hz that a method aims at for each user, zero once it is given up."""
    state = state_of(design)
    assert state.min_rate is not None
    # Newton's method needs a margin for rounding alone, unless rates move after its steps.
    moves = design.recall(draws.Tail) or (rate.curve_of(design).cap and state.served.shape[-1] > 1)
    margin = 1.000005 if is_power_only(design) and not moves else MARGIN
    return margin * state.min_rate * multipliers_of(design).open


def lifted(design: Design, level: Tensor, demand: Tensor) -> Design:
    """Move the multipliers to those that lift each user's worth to ``level``."""
    multipliers, design = (
        multipliers_of(design),
        design.remember(scarcity_of(design).replace(demand=demand)),
    )
    level = (
        level * linalg.divide(multipliers.base + multipliers.extra, level).clamp(1e-3, 1e3) ** KEPT
    )
    extra = (level - multipliers.base).clamp(min=0) * multipliers.open
    # Scaled together, they still say whose minimum rate costs most.
    extra = extra / (extra.amax((-2, -1), keepdim=True) / MOST_WORTH).clamp(min=1)
    return with_state(
        design.remember(multipliers.replace(extra=extra)), worth=multipliers.base + extra
    )


def review(design: Design, rates: Tensor, patience: int) -> Design:
    """After ``patience`` rounds with minimum rates unmet, give up the costliest, and then more."""
    multipliers = multipliers_of(design)
    short = multipliers.open * ~is_met(design, rates)
    strikes = (multipliers.strikes + 1) * short.amax((-2, -1), keepdim=True)
    # The users' order breaks ties, so that equal users are not all given up at once.
    order = torch.arange(rates.shape[-2:].numel(), dtype=rates.dtype, device=rates.device)
    burden = multipliers.open * (multipliers.extra + 1) * (1 + 1e-5 * order.view(rates.shape[-2:]))
    # In a large network one a round would be too slow, so the costliest eighth go together.
    costlier = (burden.flatten(-2)[..., None, None, :] > burden[..., None]).to(burden).sum(-1)
    due = strikes >= patience
    kept = multipliers.open * ~(
        due & (8 * (costlier + 1) <= multipliers.open.sum((-2, -1), keepdim=True).clamp(min=8))
    )
    strikes = torch.where(due, strikes - (patience + 2) // 4, strikes)
    extra = multipliers.extra * kept
    extra = torch.where(strikes > 1, URGENCY * extra, extra)
    known = scarcity_of(design)
    shares = known.shares * known.demand.clamp(0.25, 4).sqrt()
    shares = linalg.divide(shares, shares.amax(-1, keepdim=True)).clamp(min=1e-3)
    design = design.remember(known.replace(shares=shares))
    return design.remember(multipliers.replace(extra=extra, open=kept, strikes=strikes))
