"""A method's score on a batch: it designs on the estimate, and is judged on the truth."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchia import checks, metrics
from torchia.algebra import linalg
from torchia.channels import Draw
from torchia.checks import TensorLike
from torchia.experiments.figures_of_merit import Models, Outcome
from torchia.fusion.vectorize import Vectorizer
from torchia.methods import calls
from torchia.methods.method import Method
from torchia.network import error
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.problem import Limit, Objective, Performance, ProportionalFair
from torchia.problem.draws import SMOOTH, quantile
from torchia.problem.objectives import mean_one, value_of
from torchia.scheduler import Averages, Scheduler
from torchia.training.tasks import Batch, in_precision

SHORTFALL_PENALTY = 4.0


class Scores(NamedTuple):
    """For each network and scored round, ``[n, rounds]``."""

    objective: Tensor
    shortfall: Tensor
    """The share of the minimum rate that a user lacks, averaged over the users."""

    def loss(self) -> Tensor:
        """−ln(mean objective) for each round, so that tasks of very different rates count alike."""
        mean, size = self.objective.mean(0), self.objective.detach().abs().mean(0)
        # In this form it also rises with an objective that is negative, or of both signs.
        logarithm = mean.detach().sign() * size.log() + (mean - mean.detach()) / size
        return SHORTFALL_PENALTY * self.shortfall.mean(0) - logarithm


class Judge(nn.Module):
    """Scores a design on the true channel."""

    def __init__(
        self, objective: Objective, min_rate: Any, after_combiner: bool, models: Models
    ) -> None:
        super().__init__()
        self.objective, self.min_rate, self.after_combiner = objective, min_rate, after_combiner
        self.models = models

    def forward(self, draw: Draw, design: Design, weights: TensorLike) -> tuple[Tensor, Tensor]:
        outcome, outage = self.outcome(draw, design, weights), self.models.outage
        rate, score = self._kept(outcome, weights) if outage else (None, outcome.objective_value())
        if self.after_combiner and not outage:  # The log-det rate does not depend on the combiner.
            score = (score + outcome.objective_value(after_combiner=True)) / 2
        if not self.min_rate:
            return score, torch.zeros_like(score)
        rate = outcome.user_rates if rate is None else rate
        least = checks.expand_real(self.min_rate, rate.shape, rate, "min_rate")
        lacking = (least - rate).relu() / torch.where(least > 0, least, 1)
        return score, lacking.mean((-2, -1))

    def _kept(self, outcome: Outcome, weights: TensorLike) -> tuple[Tensor, Tensor]:
        """The outage rates and their objective. One true channel would not show them."""
        csi, precoder = outcome.draw.csi, outcome.design.precoder[:, None]
        outage = cast(float, self.models.outage)
        link = error.draws(csi, math.ceil(25 / outage), 1), precoder, csi.noise_power[:, None]
        rates = metrics.rate(*link, band=csi.band, rate_model=self.models.rate)
        rates = quantile(rates, outage, SMOOTH)[0][:, 0]
        weights = checks.expand_real(weights, rates.shape, rates, "weights")
        antennas = csi.h.shape[-1] if csi.antennas is None else csi.antennas
        rest = outcome.antenna_power().sum(-1), mean_one(weights * outcome.present), antennas
        return rates, value_of(self.objective, Performance(rates, *rest))

    def outcome(self, draw: Draw, design: Design, weights: TensorLike | None = None) -> Outcome:
        return Outcome(draw, design, self.models, self.objective, weights)


class Slot(nn.Module):
    """Designs and scores one slot, so that both fuse into one program."""

    def __init__(
        self, method: nn.Module, judge: Judge, limits: Sequence[Limit], window: int | None
    ) -> None:
        super().__init__()
        self.method, self.judge, self.limits, self.window = method, judge, limits, window

    @property
    def own_weights(self) -> TensorLike:
        return method.weights if isinstance(method := calls.unwrapped(self.method), Method) else 1.0

    def forward(
        self,
        draw: Draw,
        design: Design | None,
        max_power: Tensor,
        weights: Tensor | None,
        *,
        every_round: bool = False,
        keep_design: bool = True,
    ) -> tuple[Any, ...]:
        designs = self._design(draw, design, max_power, weights, every_round)
        own = self.own_weights if weights is None else weights
        held = [self.within_limits(draw.csi, design, max_power) for design in designs]
        scores = [self.judge(draw, design, own) for design in held]
        objective, shortfall = (torch.stack(part, -1) for part in zip(*scores, strict=True))
        return (objective, shortfall, designs[-1]) if keep_design else (objective, shortfall)

    def _design(
        self,
        draw: Draw,
        previous: Design | None,
        max_power: Tensor,
        weights: Tensor | None,
        every_round: bool,
    ) -> list[Design]:
        method: Any = self.method
        if weights is not None and not calls.takes(method, "weights"):
            raise TypeError(
                f"a task has user weights or a scheduler, but {calls.name_of(method)}.forward "
                "takes no weights="
            )
        keywords = {"weights": weights, "channel": calls.shown(method, draw.channel)}
        keywords["max_power"] = max_power if calls.takes(method, "max_power") else None
        if every_round:
            return calls.ready(method.history, draw.csi, previous, **keywords)()
        return [calls.call(method, draw.csi, previous, **keywords)]

    def within_limits(self, csi: CSI, design: Design, max_power: Tensor) -> Design:
        """A plain module may radiate what it likes, and would learn to."""
        if isinstance(calls.unwrapped(self.method), Method):
            return design
        count = csi.subbands if self.judge.models.hardening else 1  # The limits are on the mean.
        design = design.replace(power=design.power / count)
        design = calls.within_limits(design, csi, max_power, self.limits)
        return design.replace(power=design.power * count)


def run(
    slot: Slot,
    batch: Batch,
    like: Tensor,
    truncation: int,
    every_round: bool = False,
    vectorize: Vectorizer | None = None,
    long_term: bool = True,
) -> Scores:
    """The scores, averaged over a trajectory's slots, in the precision and place of ``like``.

    Under a scheduler the ``long_term`` objective is the geometric mean of the users' throughputs.
    Its gradient is that of each slot's weighted sum rate, which is what the scheduler asks for.
    """
    *_, max_power, weights = first_slot(batch, like)
    draws, scores = [in_precision(draw, like) for draw in batch.slots], list[Any]()
    if slot.judge.models.outage and draws[0].csi.h.requires_grad:
        raise ValueError("outage trusts the error that a front end states, so freeze the front end")
    networks = draws[0].csi.batch_shape
    call = slot if vectorize is None else functools.partial(vectorize, slot, networks)

    def scored(last: Design | None, weights: Tensor | None, keep: bool) -> Any:
        """Design and score the next slot."""
        options = {"every_round": every_round, "keep_design": keep}
        draw = draws[len(scores)]
        objective, shortfall, *rest = call(draw, last, max_power, weights, **options)
        scores.append((objective, shortfall))
        return slot.within_limits(draw.csi, rest[0], max_power) if keep else None

    def held(csi: CSI, last: Design | None = None, *, weights: Tensor) -> Design:
        return scored(last, weights, True).detach()

    design, fair = None, None
    if slot.window is not None:
        own = slot.own_weights if weights is None else weights
        fair = _long_term(Scheduler(held, slot.window), draws, own, slot.judge)
    for index in range(len(scores), len(draws)):
        if design is not None and index % truncation == 0:
            design = design.detach()
        design = scored(design, weights, keep=index < len(draws) - 1)
    objective, shortfall = (torch.stack(part).mean(0) for part in zip(*scores, strict=True))
    if fair is not None and long_term:
        objective = objective * linalg.divide(fair[:, None], objective[:, -1:].detach())
    return Scores(objective, shortfall)


def _long_term(
    scheduler: Scheduler, draws: list[Draw], weights: TensorLike, judge: Judge
) -> Tensor:
    """Schedule the slots, and return the geometric mean of the users' throughputs, ``[n]``."""
    design, rates, waiting = None, list[Tensor](), list[Tensor]()
    for draw in draws:
        delivered = rates[-1] if rates else None
        design = scheduler(draw.csi.detach(), design, delivered=delivered, weights=weights)
        rates.append(judge.outcome(draw, design).user_rates.detach())
        waiting.append(cast(Averages, design.recall(Averages)).waiting)
    throughput, present = torch.stack(rates).mean(0), torch.stack(waiting).amax(0)
    counted = mean_one(present * checks.expand_real(weights, present.shape, present, "weights"))
    return ProportionalFair().value(Performance(throughput, throughput[..., 0], counted, 0))


def first_slot(batch: Batch, like: Tensor) -> tuple[Draw, None, Tensor, Tensor | None]:
    """The arguments of a `Slot` for a cold start."""
    weights = None if batch.weights is None else batch.weights.to(like)
    return in_precision(batch.slots[0], like), None, batch.max_power.to(like), weights


def warn_of_excess(method: nn.Module, design: Design, draw: Draw, max_power: Tensor) -> None:
    radiated = metrics.radiated_power(design.precoder, band=draw.csi.band)
    if (excess := float((radiated / max_power).max())) > 1.001:
        warnings.warn(
            f"{type(method).__name__} radiates up to {excess:.3g} times the budget, so training "
            "scores it scaled down: let its forward take max_power=, and keep to that",
            stacklevel=2,
        )
