"""Power control for an objective that ignores the rates: the least power for the minimum rates.

Water-filling takes the interference as fixed, and needs hundreds of steps where that dominates. So
here it only splits each user's power among its streams. Newton's method finds the users' totals,
and the transposed system, which is the dual uplink, gives their multipliers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, with_state, worth_of
from torchia.problem import draws, limits, minimum_rates, rate, saturation
from torchia.problem.gains import Gains
from torchia.problem.objectives import mean_one, nats_per_bit
from torchia.stages.bounds import cheapest_powers
from torchia.stages.cells import Cells

STEPS = 3
SQUARINGS = 12
LONGEST_STEP = 3.0
"""In nepers. Newton's step has no bound where the beams cannot carry the rates at any power."""
FULL = 0.995
"""The share of its budget that ν leaves a station, since the load nears it from both sides."""
MOST_MARKUP = 9.0
"""In nepers. Rates that cannot be met would drive the multipliers up without end."""


class Markup(Memory):
    """What a watt costs at each station, ``[..., B]``.

    Attributes:
        price: The objective's own price, over the highest.
        factor: ν over that price.
        shortfall: The share by which all rates yielded to the budgets, ``[..., 1]``.
        overload: The logarithm of the load that meeting them would take, if above one, likewise.
    """

    outlives_slot = True
    price: Tensor
    factor: Tensor
    shortfall: Tensor
    overload: Tensor


class _Ascent(Memory):
    """The multipliers of the budget and the limits as ln(1 + markup), and their last steps."""

    outlives_slot = True
    log: Tensor
    move: Tensor
    stride: Tensor


class _Step(NamedTuple):
    power: Tensor
    worth: Tensor
    shortfall: Tensor
    overload: Tensor


def least_power(cells: Cells, design: Design, gains: Gains, paid: Gains, price: Tensor) -> Design:
    """Meet the minimum rates at the least cost, if a station's watt has that ``price``."""
    csi, state, zero = cells.csi, cells.state, torch.zeros_like(cells.state.budget)
    price = linalg.divide(price, price.amax(-1, keepdim=True)).clamp(min=1e-3)
    known = design.recall(Markup) or Markup(price, zero, zero[..., :1], zero[..., :1])
    price = known.price * (price / known.price).clamp(0.25, 4) ** 0.3  # It may follow the powers.
    nu = price * known.factor
    own_cost = price[..., None, None] + nu[..., None, None] * cells.usage
    target = minimum_rates.wanted(design) * nats_per_bit(csi)

    def unit(step: _Step) -> Tensor:
        """The scale of the prices of power: at the optimum, Σ ω = Σ price·P."""
        omega = saturation.stream_worth(design, step.worth) * gains.at(step.power)[1]
        totals = (csi.band_sum(x).sum((-3, -2, -1)) for x in (omega, own_cost * step.power))
        return linalg.divide(*totals)[..., None]

    step = _Step(design.power, worth_of(state), zero, zero)
    for _ in range(STEPS):
        gain, omega = gains.at(step.power)
        cost = paid.interference_cost(saturation.stream_worth(design, step.worth) * omega)
        cost = cost + unit(step)[..., None, None] * own_cost
        power, level = _split(cells, gain, cost, step.power, target)
        design = saturation.updated(design, gain, cost, level)
        step = _newton(cells, design, gains, power, own_cost, target)
        if cells.curve.cap:  # A stream at its cap is worth less than Newton's step takes it for.
            step = step._replace(worth=mean_one(level * (target > 0)))

    # Waiting for the usual count of rounds would not help rates that stay far short.
    progress = (step.shortfall - known.shortfall).abs()
    stalled = (step.shortfall > 0.05) & (progress < step.shortfall / 10)
    multipliers = minimum_rates.multipliers_of(design)
    strikes = multipliers.strikes + 4 * stalled[..., None]
    design = design.remember(multipliers.replace(extra=step.worth, strikes=strikes))
    design = design.remember(Markup(price, known.factor, step.shortfall, step.overload))
    scale = unit(step)
    prices = {"power_price": scale * (price + nu), "budget_price": scale * nu}
    return with_state(design.replace(power=step.power), worth=step.worth, **prices)


def _split(
    cells: Cells, gain: Tensor, cost: Tensor, power: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """Water-fill each user's streams to about its present rate, and return the water level too."""
    nats, sinr = cells.rates(gain, power).clamp(target / 10, target), gain * power
    if cells.curve.cap:  # Scaling cannot open another stream. The headroom counts as rate here.
        headroom = rate.value(sinr.clamp(max=cells.curve.top)) - cells.curve.value(sinr)
        nats = target + cells.csi.band_sum(headroom.sum(-1)) * (target > 0)
    cheapest, level = cheapest_powers(cells, gain, cost, power, nats)
    after, before = (cells.csi.band_sum(x.sum(-1, keepdim=True)) for x in (cheapest, power))
    return torch.lerp(cheapest, power * linalg.divide(after, before), 0.3), level


def _newton(
    cells: Cells, design: Design, gains: Gains, power: Tensor, cost: Tensor, target: Tensor
) -> _Step:
    """A step on ln R in the logarithms of the users' powers. All rates yield to a full budget."""
    csi, budget, tiny = cells.csi, cells.state.budget, linalg.negligible(power)
    gain, omega = gains.at(power)
    weight = draws.weighted(design, torch.ones_like(target)[..., None])
    rates = cells.rates(gain, power)
    slope = csi.band_sum((weight * rate.slope_in_log(gain * power)).sum(-1))
    lost = (weight * omega).flatten(-3)[..., None] * gains.cross * power.flatten(-3)[..., None, :]
    lost = lost.unflatten(-1, (-1, power.shape[-1])).sum(-1)
    lost = csi.band_sum(lost.unflatten(-2, (-1, power.shape[-1])).sum(-2))
    inverse = _inverse(slope.flatten(-2), lost)

    def solved(matrix: Tensor, x: Tensor) -> Tensor:
        return (matrix @ x.flatten(-2)[..., None]).view_as(x)

    # The changes in ln P that reach the targets, and that change every rate by the same share.
    rise = solved(inverse, rates * ((target + tiny) / (rates + tiny)).log())
    fall, used = solved(inverse, rates), csi.band_sum(cells.times_usage(power).sum(-1))
    shares = linalg.divide(used, used.sum(-1, keepdim=True))
    excess = (linalg.divide(used.sum(-1), budget) + tiny).log() + (shares * rise).sum(-1)
    shortfall = linalg.divide(excess.relu(), (shares * fall).sum(-1)).amax(-1, keepdim=True)
    worth = mean_one(solved(inverse.mT, csi.band_sum((cost * power).sum(-1))))
    too_long = linalg.divide(rise - LONGEST_STEP, fall).amax((-2, -1), keepdim=True)
    rise = rise - torch.maximum(shortfall[..., None], too_long) * fall
    power = power * rise.clamp(min=-LONGEST_STEP).exp()[..., None]
    power = power * linalg.divide(budget, cells.used(power).maximum(budget))[..., None, None]
    return _Step(power, worth, shortfall, excess.amax(-1, keepdim=True).clamp(0, 0.5))


def _inverse(diagonal: Tensor, rest: Tensor) -> Tensor:
    """(D − C)⁻¹ = (I + A)(I + A²)(I + A⁴)⋯D⁻¹, with A = D⁻¹C.

    The noise keeps each row of A below a sum of one. No term is negative, so none cancels.
    """
    term = linalg.divide(rest, diagonal[..., None]) * (1 - 4 * linalg.epsilon(rest))
    inverse = linalg.add_identity(term, 1.0)
    for _ in range(SQUARINGS):
        term = term @ term
        inverse = inverse + inverse @ term
    return linalg.divide(inverse, diagonal[..., None, :])


def reprice(bounds: Sequence[limits.Limit], csi: CSI, design: Design) -> Design:
    """Raise the multiplier of each budget and limit that is overloaded, and lower the others."""
    state, known = state_of(design), design.recall(Markup)
    assert known is not None and state.power_price is not None
    power, budget = limits.at_antennas(csi, design), state.budget[..., None]
    move = (limits.loads(bounds, power, budget) / FULL).clamp(min=0.3).log()
    move, last = move + known.overload[..., None], design.recall(_Ascent)
    if last is None or last.log.shape != move.shape:
        last = _Ascent(0 * move, 0 * move, 1 + 0 * move)
    # A stride grows while its multiplier keeps going one way, and shrinks when it turns.
    stride = (last.stride * torch.where(move * last.move > 0, 1.4, 0.4)).clamp(0.1, 30)
    log = (last.log + (stride * move).clamp(-1.5, 1.5)).relu()
    move = move * (log > 0)
    log = log if bounds else log - log.amin(-2, keepdim=True)  # A common markup does nothing.
    log = (log - (log.amax((-2, -1), keepdim=True) - MOST_MARKUP).relu()).relu()
    each = linalg.divide(log.expm1() + 1e-4, limits.steepness(bounds, power, budget))
    factor = each.sum(-1)
    if bounds:
        design = limits.merged(bounds, design, power, linalg.divide(each, factor[..., None]))
    price = state.power_price / (1 + known.factor)
    design = design.remember(known.replace(factor=factor)).remember(_Ascent(log, move, stride))
    return with_state(design, power_price=price * (1 + factor), budget_price=price * factor)
