"""The problem as a whole: what it tells the stages, and how it judges and bounds a design."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network import error, fading, links
from torchia.network.csi import CSI, antenna_count, live_antennas, with_band_axis, without_band_axis
from torchia.network.rate_model import RateModel
from torchia.network.records import Design, State, state_of, with_state, worth_of
from torchia.network.tree import choose
from torchia.problem import draws, limits, minimum_rates, rate
from torchia.problem.gains import gains_through
from torchia.problem.limits import Limit
from torchia.problem.objectives import (
    MinPower,
    Objective,
    Performance,
    ignores_rates,
    mean_one,
    nats_per_bit,
    performance_of,
    value_of,
)

NOTHING_TO_SEND = (
    "the objective only saves power, so it needs a min_rate above zero: without one, the best "
    "design sends nothing"
)


class Candidate(NamedTuple):
    """A design, its value on the estimate ``[...]``, and how many minimum rates it meets."""

    design: Design
    value: Tensor
    met: Tensor | None

    def beats(self, other: "Candidate") -> Tensor:
        """Whether it meets more minimum rates, or as many at a higher value, ``[...]``."""
        wins = self.value > other.value
        if self.met is None or other.met is None:
            return wins
        return (self.met > other.met) | ((self.met == other.met) & wins)

    def or_better(self, other: "Candidate") -> "Candidate":
        return choose(other.beats(self), other, self)


@dataclass(frozen=True)
class Problem:
    """Maximise an objective within a budget and limits. `Method` documents the fields."""

    objective: Objective
    max_power: Any
    streams: Any = 1
    weights: Any = 1.0
    limits: Sequence[Limit] = ()
    min_rate: Any = 0.0
    group_size: int = 1
    rate_model: RateModel | None = None
    hardening: bool | None = None

    def validate(self) -> None:
        checks.require_positive(self.max_power, "max_power", or_zero=True)
        if not any(checks.entries(self.max_power)):
            raise ValueError(f"max_power must be finite and positive, but is {self.max_power}")
        for name in ("weights", "streams", "min_rate"):
            checks.require_positive(getattr(self, name), name, or_zero=True)
        for count in checks.entries(self.streams):
            checks.require_count(count, "streams", minimum=0)
        checks.require_count(max(checks.entries(self.streams)), "the largest count of streams")
        checks.require_count(self.group_size, "group_size")
        if self.hardening and self.group_size > 1:
            raise ValueError("with hardening each realisation has its own beams: drop group_size")
        rate.curve(self.rate_model)
        if isinstance(self.objective, MinPower):
            self._require_minimum_rate()
        for limit in self.limits:
            if not isinstance(limit, Limit):
                raise TypeError(f"limits must hold instances of Limit, not {limit!r}")

    def _require_minimum_rate(self) -> None:
        if not any(checks.entries(self.min_rate)):
            raise ValueError(NOTHING_TO_SEND)

    def require_band(self, csi: CSI) -> None:
        if self.group_size > 1 and not csi.band:
            raise ValueError("group_size counts subbands, but the CSI has none: pass band=True")
        if self.hardening and not csi.band:
            raise ValueError(
                "hardening needs the realisations of the fading as a band: pass band=True, or name "
                "their axis freq"
            )

    def state(self, csi: CSI, max_power: TensorLike | None, weights: TensorLike | None) -> State:
        """The problem as tensors, with what one call gives in place of the settings."""
        h, most = csi.h, max(checks.entries(self.streams))
        for antennas, side in ((h.shape[-2], "receive"), (h.shape[-1], "transmit")):
            if most > antennas:
                raise ValueError(f"streams is {most}, more than the {antennas} {side} antennas")
        self.require_band(csi)

        def spread(name: str, given: TensorLike | None, axes: int) -> Tensor:
            value = getattr(self, name) if given is None else given
            checks.require_positive(value, name, or_zero=True)
            shape = (*csi.batch_shape, *h.shape[-5:][:axes])
            tensor = checks.expand_real(value, shape, h, name)
            if isinstance(value, Tensor):  # Unread, so a bad entry spoils its network's design.
                tensor = tensor.masked_fill(tensor < 0, math.nan)
            return with_band_axis(csi, tensor)

        streams, weight, min_rate = spread("streams", None, 2), spread("weights", weights, 2), None
        if any(checks.entries(self.min_rate)):
            min_rate = spread("min_rate", None, 2) * (streams > 0)
        streams = streams * ((weight if min_rate is None else weight + min_rate) != 0)
        budget = spread("max_power", max_power, 1)
        streams = streams * (csi.band_max(links.reachable(csi)) & (budget != 0)[..., None])
        served = torch.arange(most, device=h.device) < streams[..., None]
        curve = rate.curve(self.rate_model)
        state = State(
            budget=budget,
            served=served.expand(*h.shape[:-3], most),
            weight=mean_one(weight * served[..., 0]),
            min_rate=min_rate,
            group_size=self.group_size * draws.count_of(csi),
            memory=() if curve.is_shannon else (curve,),
        )
        trial = Performance(state.weight, budget, state.weight, antenna_count(csi))
        if not ignores_rates(self.objective, trial):
            return state
        self._require_minimum_rate()
        return state.remember(minimum_rates.PowerOnly())

    def judge(self, csi: CSI, design: Design, gain: Tensor | None = None) -> Candidate:
        """The objective on the estimate, and the minimum rates with all error counted as noise.

        ``gain``, the SINR per watt through MMSE combiners, gives a lone stream's rate at once.
        """
        state = state_of(design)
        needs_bound = state.min_rate is not None and not error.is_white(csi)
        gain = None if fading.is_fading(csi) else gain
        if gain is None or needs_bound or (gain.shape[-1] > 1 and has_log_det(csi, design)):
            design = links.with_arrivals(csi, design)
            performance = performance_on(csi, design)
        else:
            nats = rate.curve_of(design).value(gain * design.power).sum(-1)
            performance = performance_of(csi, design, nats)
        value = without_band_axis(csi, value_of(self.objective, performance))
        if state.min_rate is None:
            return Candidate(links.without_caches(design), value, None)
        rates = (
            performance_on(csi, design, error_as_noise=True) if needs_bound else performance
        ).rates
        met = without_band_axis(csi, minimum_rates.is_met(design, rates))
        design = links.without_caches(design)
        feasible = met if design.feasible is None else met & design.feasible
        count = met.to(value).sum((-2, -1))
        if minimum_rates.is_power_only(design):  # Else a round would win by just missing a rate.
            exact = without_band_axis(csi, rates >= 0.9999 * state.min_rate)
            count = count + (exact >= met).to(value).amin((-2, -1)) / 2
        return Candidate(design.replace(feasible=feasible), value, count)

    def enforce(self, csi: CSI, design: Design) -> Design:
        """Hold any design to the budget and the limits, as measured at the antennas."""
        options = self._within_limits(csi, design)
        if len(options) == 1:
            return options[0]
        return self._best_of(csi, options).design.replace(feasible=design.feasible)

    def judge_enforced(self, csi: CSI, design: Design) -> Candidate:
        """What `enforce` makes of a design, with its value."""
        return self._best_of(csi, self._within_limits(csi, design))

    def _best_of(self, csi: CSI, designs: list[Design]) -> Candidate:
        return functools.reduce(Candidate.or_better, (self.judge(csi, x) for x in designs))

    def _within_limits(self, csi: CSI, design: Design) -> list[Design]:
        """The design scaled as a whole, and if it can be, only on its overloaded antennas."""
        if csi.antennas is not None:
            live = live_antennas(csi)
            if design.outer is None:
                design = limits.with_gains(csi, design, with_band_axis(csi, live)[..., None, :])
            else:
                design = design.replace(outer=design.outer * live[..., None])
        whole = limits.scaled_as_a_whole(self.limits, csi, design)
        if len(self.limits) == 0 or design.outer is not None:
            return [whole]
        return [whole, limits.scaled_by_antenna(self.limits, csi, design)]


def has_log_det(csi: CSI, design: Design) -> bool:
    """Whether a user's rate is the log-det. Otherwise it is the sum of its streams' rates."""
    return error.is_white(csi) and rate.curve_of(design).is_shannon and not fading.is_fading(csi)


def performance_on(csi: CSI, design: Design, *, error_as_noise: bool = False) -> Performance:
    """The rates on the estimate. ``error_as_noise`` gives the usual lower bound."""
    curve, power = rate.curve_of(design), design.power
    design = links.with_arrivals(csi, design)
    arrived = links.arrivals_of(csi, design)
    if fading.is_fading(csi):
        sent = arrived * linalg.sqrt(power).flatten(-3)[..., None, None, None, :]
        known = links.hardened(sent, links.noise_and_error(csi, design))
        nats = curve.of_users(known).expand(power.shape[:-1])
    elif curve.is_shannon and (error_as_noise or error.is_white(csi)):
        signal = links.wanted(arrived) * linalg.sqrt(power)[..., None, :]
        nats = links.rates(links.disturbance_of(csi, design, error_as_noise=True), signal)
    else:
        noise = links.noise_and_error(csi, design, error_as_noise=error_as_noise)
        combiner = links.combiner_for(arrived, power, noise)
        gain, _ = gains_through(csi, design, combiner, float(error_as_noise)).at(power)
        nats = curve.value(gain * power).sum(-1)
    return performance_of(csi, design, nats)


def appraise(
    objective: Objective, csi: CSI, design: Design, performance: Performance
) -> tuple[Design, Tensor]:
    """Set each user's worth w, and return the objective's price ρQ of a watt, in nats."""
    state = state_of(design)
    if state.min_rate is None:
        worth, power_price = objective.marginals(performance, worth_of(state))
    else:
        multipliers = minimum_rates.multipliers_of(design)
        base, power_price = objective.marginals(performance, multipliers.base)
        design, worth = design.remember(multipliers.replace(base=base)), base + multipliers.extra
    return with_state(design, worth=worth), power_price * nats_per_bit(csi)
