"""What a training step is made of: a kind of network, and the problem to solve in it."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchia import checks, settings
from torchia.channels import TR38901, Draw, Rayleigh, Scenario
from torchia.estimation import FrontEnd, observe
from torchia.estimation.front_ends import for_evaluation, sounding_of, takes_covariance
from torchia.estimation.observing import PILOT_POWER_DBM, lead_of
from torchia.files.reader import FileOptions
from torchia.metrics import dbm_to_watts
from torchia.network.error import scaled
from torchia.problem import AntennaLimit, Objective
from torchia.problem.objectives import ObjectiveName, as_objective

Range = float | tuple[float, float]
POOL = 256


@dataclass
class Task(FileOptions, settings.Flags):
    """One kind of channel and problem to train on. A training may mix several.

    The objective, and the flags that it shares with the model, replace the model's own for this
    task. The weights are shared. An ``outer_dim`` of 0 leaves the model's outer stage out.

    Args:
        scenario: What to simulate, unless there is a ``file``.
        file: A file of channel estimates. The true channel is the estimate plus an error of the
            file's variance. A fifth of its drops is kept for validation, and a time axis gives
            trajectories. ``key``, ``axes`` and the like say how to read it.
        max_power_dbm: The budget, or the range from which each realisation's is drawn.
        error: ε, or the range from which each batch's is drawn; by default the scenario's own. With
            a file, its channels then count as true, and estimates are drawn from them.
        streams: The streams of each user; by default the model's own, which for a preset is 1.
        slots: The length of a trajectory. Each slot after the first starts warm.
        batch_size: Channel realisations in each step.
        weight: The task's share of the loss.
        vary: Settings of the scenario, each with the values from which a batch's is drawn.
        gain_spread_db: The standard deviation of a log-normal factor on each link's gain.
        weight_spread_db: The standard deviation of the users' log-normal weights.
        objective: ee, rate, pf, maxmin, power, or an `Objective`.
        user_weights: Fixed weights for the users of each cell.
        front_end: Simulate pilots on the true channels, and design on what this module makes of
            them. It is not trained, and for this task it replaces the model's own.
        pilot_power_dbm: The power of those pilots, or the range from which each batch's is drawn.
        keep_best: Set it to false to score each round's own design. With an error covariance, the
            best round is chosen by an approximate rate, which would hold learning back.
        pool: How many drops of a `channels.TR38901` training draws its batches from; by default
            256. Their estimates are drawn afresh. Validation has other drops.

    Example:
        >>> Task(Rayleigh(cells=7), max_power_dbm=(26, 46), error=(0.0, 0.2)).scenario.cells
        7
    """

    scenario: Scenario = field(default_factory=Rayleigh)
    file: str | None = None
    max_power_dbm: Range = (42.0, 42.0)
    error: Range | None = None
    streams: int | None = None
    slots: int = 1
    batch_size: int = 64
    weight: float = 1.0
    _: KW_ONLY
    vary: dict[str, list[Any]] = field(default_factory=dict)
    gain_spread_db: float = 0.0
    weight_spread_db: float = 0.0
    objective: ObjectiveName | Objective | None = None
    user_weights: list[float] | None = None
    front_end: FrontEnd | None = None
    pilot_power_dbm: Range = PILOT_POWER_DBM
    keep_best: bool | None = None
    pool: int | None = None

    def __post_init__(self) -> None:
        for name in ("slots", "batch_size"):
            checks.require_count(getattr(self, name), name)
        if self.streams is not None:
            checks.require_count(self.streams, "streams")
        checks.require_positive(self.weight, "weight")
        for name in ("gain_spread_db", "weight_spread_db"):
            checks.require_positive(getattr(self, name), name, or_zero=True)
        if self.file is None:
            self._check_scenarios()
        elif self.scenario != Rayleigh() or self.vary:
            raise ValueError("give a file or a scenario, not both")
        if self.pool is not None:
            checks.require_count(self.pool, "pool")
            if not isinstance(self.scenario, TR38901):
                raise ValueError("pool is for TR38901 alone: other channels are drawn afresh")
        problem_of(self)
        if self.scheduler_window is not None:
            checks.require_count(self.scheduler_window, "scheduler_window")
        if self.user_weights is not None and self.weight_spread_db:
            raise ValueError("give user_weights or weight_spread_db, not both")
        checks.require_positive(self.user_weights or 1.0, "user_weights", or_zero=True)
        if self.objective is not None:
            as_objective(self.objective)
        if self.front_end is not None:
            sounding_of(self.front_end)
        for name in ("max_power_dbm", "pilot_power_dbm"):
            low, high = _ends(bounds := getattr(self, name))
            if not -100 <= low <= high <= 100:
                raise ValueError(f"{name} must be a rising pair within ±100: {bounds}")
        low, high = _ends(self.error or 0.0)
        if not 0 <= low <= high < 1:
            raise ValueError(f"error must be a rising pair in [0, 1), but is {self.error}")

    def _check_scenarios(self) -> None:
        for name, default in vars(FileOptions()).items():
            if getattr(self, name) != default:
                raise ValueError(f"{name} belongs to a file; a scenario has settings of its own")
        checks.networks_per_chunk(self.scenario.shape)
        site_limits(self)
        known = [setting.name for setting in dataclasses.fields(self.scenario) if setting.init]
        for name, values in self.vary.items():
            checks.require_choice(name, known, "setting to vary")
            checks.require_count(len(values), f"the count of values for {name}")
            for value in values:
                dataclasses.replace(self.scenario, **{name: value})


def problem_of(task: Task) -> dict[str, Any]:
    """The method's arguments that a task asks for."""
    asked = {"objective": task.objective, "streams": task.streams, "keep_best": task.keep_best}
    return settings.from_flags(task) | {name: x for name, x in asked.items() if x is not None}


def site_limits(task: Task) -> tuple[AntennaLimit, ...]:
    """The access points of a cell-free network share the budget equally."""
    sites, (low, high) = task.scenario.sites, _ends(task.max_power_dbm)
    if sites == 1:
        return ()
    if low != high or task.vary.keys() & {"access_points", "transmit_antennas"}:
        raise ValueError("a cell-free task needs one max_power_dbm, and one size of site")
    return (AntennaLimit(dbm_to_watts(low) / sites, task.scenario.transmit_antennas // sites),)


def draw_error(task: Task, generator: torch.Generator) -> float | None:
    return None if task.error is None else float(_uniform(task.error, 1, generator))


def simulate(
    task: Task,
    count: int,
    generator: torch.Generator,
    front_ends: Sequence[nn.Module] = (),
    training: bool = False,
) -> list[Draw]:
    """A task's slots, after those that its front ends must observe."""
    error = draw_error(task, generator)
    changes: dict[str, Any] = {} if error is None else {"error": error}
    changes |= {"covariance": True} if any(map(takes_covariance, front_ends)) else {}
    if training and isinstance(task.scenario, TR38901):
        changes["_pool"] = task.pool or POOL
    for name, values in task.vary.items():
        changes[name] = values[int(torch.randint(len(values), (), generator=generator))]
    scenario = dataclasses.replace(task.scenario, **changes) if changes else task.scenario
    lead = max(map(lead_of, front_ends), default=0)
    return list(scenario.trajectory(count, lead + task.slots, generator))


class Batch:
    """One task's networks, with each one's budget ``[n, 1]`` and users' weights ``[n, B, K]``.

    It is no container, so that Lightning leaves its precision and device to the module. ``slots``
    are designed and scored. ``past`` holds the slots before them, for a front end to observe.
    """

    def __init__(
        self, task: Task, index: int, slots: list[Draw], generator: torch.Generator
    ) -> None:
        count, (cells, users) = len(slots[0].channel), slots[0].channel.shape[-5:-3]
        self.task, self.index, self.slots = task, index, slots
        self.max_power = dbm_to_watts(_uniform(task.max_power_dbm, count, generator))[:, None]
        self.weights: Tensor | None = None
        if task.user_weights is not None:
            shape = (count, cells, users)
            self.weights = checks.expand_real(
                task.user_weights, shape, self.max_power, "user_weights"
            )
        if task.weight_spread_db:
            weights = _log_normal(task.weight_spread_db, (count, cells, users), generator)
            self.weights = weights / weights.mean((-2, -1), keepdim=True)
        if task.gain_spread_db:
            gain = _log_normal(task.gain_spread_db, (count, cells, users, cells), generator)
            self.slots = [_shadowed(draw, gain) for draw in slots]
        self.seed = generator.initial_seed()
        self.pilot_power = dbm_to_watts(float(_uniform(task.pilot_power_dbm, 1, generator)))
        self.past, self.slots = self.slots[: -task.slots], self.slots[-task.slots :]
        if task.front_end is not None:
            fixed = for_evaluation(task.front_end, slots[0].channel.device, slots[0].channel.dtype)
            self.past, self.slots = [], self._observed(fixed, self.past + self.slots)

    def through(self, front_end: nn.Module | None, like: Tensor) -> "Batch":
        """As the model's front end knows it, in the precision and place of ``like``."""
        if self.task.front_end is not None:
            return self
        if front_end is None:
            if self.task.pilot_power_dbm != PILOT_POWER_DBM:
                warnings.warn("pilot_power_dbm does nothing without a front_end", stacklevel=1)
            return self
        if len(self.past) < lead_of(front_end):
            raise ValueError(
                f"{type(front_end).__name__} needs {lead_of(front_end)} earlier slots, but the "
                f"batch has {len(self.past)}: give the trainer the ChannelData, not its loaders"
            )
        known = copy.copy(self)
        draws = [in_precision(draw, like) for draw in self.past + self.slots]
        known.slots = self._observed(front_end, draws)
        return known

    def _observed(self, front_end: nn.Module, draws: list[Draw]) -> list[Draw]:
        power, start = self.pilot_power, len(self.past)
        return list(observe(front_end, draws, pilot_power=power, seed=self.seed, start=start))


def in_precision(draw: Draw, like: Tensor) -> Draw:
    csi = draw.csi.to(like.device, like.dtype)
    return Draw(draw.channel.to(csi.h), csi)


def _shadowed(draw: Draw, gain: Tensor) -> Draw:
    amplitude = (gain[:, None] if draw.csi.band else gain).sqrt()[..., None, None]
    return Draw(draw.channel * amplitude, scaled(draw.csi, gain))


def _ends(bounds: Range) -> tuple[float, float]:
    return (bounds, bounds) if isinstance(bounds, int | float) else bounds


def _uniform(bounds: Range, count: int, generator: torch.Generator) -> Tensor:
    low, high = _ends(bounds)
    return low + (high - low) * torch.rand(count, generator=generator)


def _log_normal(spread_db: float, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return 10 ** (spread_db / 10 * torch.randn(shape, generator=generator))
