"""How a design is scored on its true channel, by every command and in training."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia import metrics, settings
from torchia.algebra import linalg
from torchia.channels import Draw, search_worst_case
from torchia.checks import TensorLike
from torchia.methods.calls import Call, unwrapped
from torchia.methods.method import Method
from torchia.metrics import PowerModel
from torchia.network import error, fading, links
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.problem import EnergyEfficiency, Objective, RateModel, SumRate
from torchia.problem.minimum_rates import TOLERANCE
from torchia.problem.objectives import as_objective
from torchia.problem.problem import Problem
from torchia.sample_average import OnDraws
from torchia.scheduler import Scheduler

SOME_RATE = 0.01
"""The bit/s/Hz from which a user counts as served."""
NO_RATE = 1e-9
"""What a user without a rate counts as in a geometric mean."""


class Users(NamedTuple):
    """Each user's rate ``[..., B, K]``, and whether it exists and has a channel."""

    rates: Tensor
    present: Tensor

    def over_time(self, axis: int) -> "Users":
        """Each user's long-term throughput: its mean rate in the slots where it was present."""
        slots = self.present.sum(axis)
        return Users(self.rates.sum(axis) / slots.clamp(min=1), slots > 0)

    def mean(self) -> Tensor:
        return self.mean_of(self.rates, empty=0.0)

    def served_share(self) -> Tensor:
        return self.mean_of(self.rates >= SOME_RATE, empty=1.0)

    def geometric_mean(self) -> Tensor:
        return self.mean_of(self.rates.clamp(min=NO_RATE).log(), -torch.inf).exp()

    def least_rate(self) -> Tensor:
        least = self.rates.where(self.present, torch.inf).amin((-2, -1))
        return least.where(self.present.flatten(-2).any(-1), 0.0)

    def share_below(self, levels: Tensor) -> Tensor:
        """The users' distribution function at each of the rates ``levels``, ``[level, n]``."""
        ordered = self.rates.where(self.present, torch.inf).flatten(-2).sort().values
        below = torch.searchsorted(ordered, levels.to(ordered).repeat(len(ordered), 1))
        return below.mT / self.present.sum((-2, -1)).clamp(min=1).double()

    def mean_of(self, values: Tensor, empty: float) -> Tensor:
        """The mean over the users that are present."""
        total = values.double().where(self.present, 0.0).sum((-2, -1))
        users = self.present.sum((-2, -1))
        return torch.where(users > 0, total / users, empty)


class Models(NamedTuple):
    """What turns a design into rates and into consumed power."""

    rate: RateModel | None = None
    power: PowerModel | None = None
    hardening: bool = False
    outage: float | None = None


def models_of(method: Call, given: Mapping[str, Any]) -> Models:
    """Those among the ``given`` settings, or else the ones that the method has itself."""
    inner = unwrapped(method)
    inner = unwrapped(inner.method) if isinstance(inner, Scheduler) else inner
    own = {}
    if isinstance(inner, Method):
        own = {name: getattr(inner, name) for name in settings.names("goal")}
    power = _power_model_in(given) or _power_model_in(own) or PowerModel()
    rate, hardening = (given.get(name) or own.get(name) for name in ("rate_model", "hardening"))
    return Models(rate, power, bool(hardening), given.get("outage"))


def _power_model_in(settings: Mapping[str, Any]) -> PowerModel | None:
    if isinstance(objective := settings.get("objective"), EnergyEfficiency):
        return objective.power_model
    return settings.get("power_model")


def true_rates(truth: CSI, precoder: Tensor, combiner: Tensor | None, models: Models) -> Tensor:
    """`metrics.rate` of a record, in which `fuse` can see a band."""
    model: dict[str, Any] = {"rate_model": models.rate, "hardening": models.hardening}
    link = truth.h, precoder, truth.noise_power
    return metrics.rate(*link, combiner=combiner, band=truth.band, **model)


@dataclass
class Outcome:
    """One method's design for one slot of ``[n]`` networks."""

    draw: Draw
    design: Design
    models: Models
    objective: str | Objective = "ee"
    weights: TensorLike | None = None
    min_rate: float | None = None
    error_radius: float = 0.0
    score: Callable[..., Tensor] = true_rates

    @functools.cached_property
    def user_rates(self) -> Tensor:
        """``[n, B, K]``."""
        return self._rates(None)

    @functools.cached_property
    def present(self) -> Tensor:
        """Which seats have a user with a channel, ``[n, B, K]``."""
        csi = self.draw.csi
        heard = (links.own_links(csi.h) != 0).flatten(-2).any(-1)
        if not error.is_white(csi):  # A user may be known by its covariance alone.
            heard = heard | (error.of_own_links(error.variance(csi) - csi.error_variance) > 0)
        return heard.any(-3) if csi.band else heard

    @property
    def users(self) -> Users:
        return Users(self.user_rates, self.present)

    def rate(self) -> Tensor:
        return self.user_rates.sum(-1).mean(-1)

    def rate_after_combiner(self) -> Tensor:
        return self._rates(self.design.combiner).sum(-1).mean(-1)

    def outage_rates(self) -> Tensor:
        """``[n, B, K]``, over the error that the estimate states."""
        link = self.draw.csi, self.design.precoder, self.models.outage or 0.05
        return metrics.outage_rate(*link, rate_model=self.models.rate)

    def outage_probability(self) -> Tensor:
        return self.users.mean_of(self.user_rates < TOLERANCE * (self.min_rate or 0.0), empty=0.0)

    def efficiency(self, channel: Tensor | None = None) -> Tensor:
        csi, rates = self.draw.csi, self.user_rates
        if channel is not None:
            rates = true_rates(self._truth(channel), self.design.precoder, None, self.models)
        antennas = csi.h.shape[-1] if csi.antennas is None else csi.antennas
        watts = (self.models.power or PowerModel()).consumed(self.antenna_power().sum(-1), antennas)
        return rates.sum((-2, -1)) / watts.sum(-1)

    def worst_efficiency(self) -> Tensor:
        estimate = self.draw.csi.h
        radius = self.error_radius * linalg.abs2(estimate).sum((-2, -1))
        return search_worst_case(self.efficiency, estimate, radius)[0]

    def antenna_power(self) -> Tensor:
        """``[n, B, M]``."""
        power = metrics.antenna_power(self.design.precoder, band=self.draw.csi.band)
        return power / self.draw.csi.subbands if self.models.hardening else power

    def power(self) -> Tensor:
        return self.antenna_power().sum(-1).mean(-1)

    def objective_value(self, after_combiner: bool = False) -> Tensor:
        truth = self.draw.csi.exact().replace(h=self.draw.channel)
        objective, weights = self.objective, 1.0 if self.weights is None else self.weights
        if isinstance(objective, str):
            objective = as_objective(objective, self.models.power)
        # A user's subclass may define `measure` without these arguments.
        more: dict[str, Any] = {"combiner": self.design.combiner} if after_combiner else {}
        more |= {} if self.models.rate is None else {"rate_model": self.models.rate}
        more |= {"hardening": True} if self.models.hardening else {}
        return objective.measure(truth, self.design.precoder, weights, **more)

    def feasible(self) -> Tensor | None:
        """Who meets ``min_rate`` and the method's own targets, by the rule that methods follow."""
        if not self.min_rate or self.design.recall(OnDraws) is not None:
            return self.design.feasible
        csi, streams = self.draw.csi.whitened(), self.design.power.shape[-1]
        if self.models.hardening:
            csi = fading.whitened(fading.as_a_band(self.draw.csi))
        asked = Problem(
            SumRate(), 1.0, streams, min_rate=self.min_rate, rate_model=self.models.rate
        )
        design = self.design.replace(state=asked.state(csi, None, None))
        return asked.judge(csi, fading.joined(csi, design)).design.feasible

    def feasible_share(self) -> Tensor:
        """A method's own verdict counts, since it may have been told less, or another target."""
        feasible = self.feasible() if self.design.feasible is None else self.design.feasible
        if feasible is None:
            return torch.full((len(self.draw.channel),), 1.0 if self.min_rate == 0 else torch.nan)
        return self.users.mean_of(feasible, empty=1.0)

    def updated(self) -> Tensor:
        """Whether each cell's outer beamformer moved, ``[n, B]``. With no gate, always."""
        cells, state = self.present.shape[:-1], self.design.state
        if state is None or state.updated is None:
            return self.present.new_ones(cells)
        return state.updated.reshape(cells)

    def _rates(self, combiner: Tensor | None) -> Tensor:
        return self.score(
            self._truth(self.draw.channel), self.design.precoder, combiner, self.models
        )

    def _truth(self, channel: Tensor) -> CSI:
        return CSI(channel, noise_power=self.draw.csi.noise_power, band=self.draw.csi.band)


class Figure(NamedTuple):
    title: str
    measure: Callable[[Outcome], Tensor] | None
    """None for a time, and for the figures of the users' rates."""

    @property
    def name(self) -> str:
        """The title without its unit."""
        return self.title.partition(" (")[0]


FIGURES = {
    "rate": Figure("Rate per cell (bit/s/Hz)", Outcome.rate),
    "rate_after_combiner": Figure(
        "Rate after the combiner (bit/s/Hz)", Outcome.rate_after_combiner
    ),
    "outage_rate": Figure(
        "Outage rate per cell (bit/s/Hz)", lambda o: o.outage_rates().sum(-1).mean(-1)
    ),
    "outage_probability": Figure("Share of users below min_rate", Outcome.outage_probability),
    "ee": Figure("Energy efficiency (bit/J/Hz)", Outcome.efficiency),
    "worst_case_ee": Figure("Worst-case efficiency, upper bound", Outcome.worst_efficiency),
    "pf": Figure("Geometric mean of rates (bit/s/Hz)", None),
    "maxmin": Figure("Minimum rate (bit/s/Hz)", None),
    "served": Figure("Share of users with a rate", None),
    "percentile_5": Figure("5th percentile of rates (bit/s/Hz)", None),
    "throughput": Figure("Mean throughput of a user (bit/s/Hz)", None),
    "objective": Figure("Objective", Outcome.objective_value),
    "power": Figure("Radiated power per cell (W)", Outcome.power),
    "feasible": Figure("Share of users that meet the target", Outcome.feasible_share),
    "updates": Figure("Share of slots that update", lambda o: o.updated().double().mean(-1)),
    "time": Figure("Time per realisation (ms)", None),
}
OF_USERS: dict[str, Callable[[Users], Tensor] | None] = {
    "pf": Users.geometric_mean,
    "maxmin": Users.least_rate,
    "served": Users.served_share,
    "throughput": Users.mean,
    "percentile_5": None,
}
"""With any of these, a sweep keeps the distribution of the users' rates."""
