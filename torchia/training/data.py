"""Training data, simulated afresh for each step or drawn from the user's files."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field

import lightning
import torch
from torch import Tensor

from torchia import checks
from torchia.channels import Draw, Rayleigh, Scenario
from torchia.channels.recorded import as_trajectories, replay
from torchia.files.reader import FileOptions
from torchia.metrics import dbm_to_watts
from torchia.network.records import CSI
from torchia.seeding import generator_for

TRAINING, VALIDATION = 0, 1
VALIDATION_SEED = 0
HELD_OUT = 0.2

Range = float | tuple[float, float]


@dataclass
class Task(FileOptions):
    """One kind of network to train on. Every step takes a batch of each task.

    Args:
        scenario: What to simulate, unless there is a ``file``.
        file: A file of channel estimates. The true channel is the estimate plus an error of the
            file's variance. Its last fifth is kept for validation, and a time axis gives
            trajectories. ``key``, ``axes`` and the like say how to read it.
        max_power_dbm: Each network's budget, or the range from which it is drawn.
        error: ε, or the range from which each batch's is drawn; by default the scenario's own. With
            a file, its channels then count as true, and estimates are drawn from them.
        streams: d.
        slots: The length of a trajectory. Each slot after the first starts warm.
        batch_size: Networks in each step.
        weight: The task's share of the loss.

    Example:
        >>> Task(Rayleigh(cells=7), max_power_dbm=(26, 46), error=(0.0, 0.2)).scenario.cells
        7
    """

    scenario: Scenario = field(default_factory=Rayleigh)
    file: str | None = None
    max_power_dbm: Range = (42.0, 42.0)
    error: Range | None = None
    streams: int = 1
    slots: int = 1
    batch_size: int = 64
    weight: float = 1.0

    def __post_init__(self) -> None:
        for name in ("streams", "slots", "batch_size"):
            checks.require_count(getattr(self, name), name)
        checks.require_positive(self.weight, "weight")
        if self.file is None:
            checks.networks_per_chunk(self.scenario.shape)
        elif self.scenario != Rayleigh():
            raise ValueError("give a file or a scenario, not both")
        low, high = _ends(self.max_power_dbm)
        if not -100 <= low <= high <= 100:
            raise ValueError(
                f"max_power_dbm must be a rising pair within ±100: {self.max_power_dbm}"
            )
        low, high = _ends(self.error or 0.0)
        if not 0 <= low <= high < 1:
            raise ValueError(f"error must be a rising pair in [0, 1), but is {self.error}")


class Batch:
    """One task's networks. It is no container, since Lightning cannot convert frozen records."""

    def __init__(self, slots: list[Draw], max_power: Tensor, task: Task) -> None:
        self.slots, self.max_power = slots, max_power
        self.streams, self.weight = task.streams, task.weight


class ChannelData(lightning.LightningDataModule):
    """Batches of channels ``[n, B, K, B, N, M]``, one for each task in every step.

    A batch depends only on the seed, the process and the step, so processes see different data and
    a resumed run sees what an unbroken one would. Validation has a fixed stream of its own.

    Args:
        tasks: What to train on; by default the paper's network.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: Networks of each task to validate on.
        seed: Seeds the training data.

    Example:
        >>> data = ChannelData([Task(batch_size=8)])
        >>> next(iter(data.train_dataloader()))[0].slots[0].channel.shape
        torch.Size([8, 3, 4, 3, 2, 8])
    """

    def __init__(
        self,
        tasks: list[Task] | None = None,
        steps_per_epoch: int = 100,
        validation_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__()
        checks.require_count(steps_per_epoch, "steps_per_epoch")
        checks.require_count(validation_size, "validation_size")
        checks.require_count(seed, "seed", minimum=0)
        self.tasks = tasks or [Task()]
        self.steps_per_epoch, self.validation_size = steps_per_epoch, validation_size
        self.seed = seed
        self._files = [None if task.file is None else _read(task, task.file) for task in self.tasks]

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)

    def val_dataloader(self) -> "_Once":
        return _Once(self._batches(VALIDATION, VALIDATION_SEED))

    def _batches(self, use: int, *key: int) -> list[Batch]:
        batches = []
        for index, (task, file) in enumerate(zip(self.tasks, self._files, strict=True)):
            generator = generator_for(use, index, *key)
            count = task.batch_size if use == TRAINING else self.validation_size
            error = None if task.error is None else float(_uniform(task.error, 1, generator))
            if file is not None:
                slots = _from_file(file, task.slots, count, error, use, generator)
            else:
                scenario = task.scenario
                scenario = scenario if error is None else dataclasses.replace(scenario, error=error)
                slots = list(scenario.trajectory(count, task.slots, generator))
            watts = dbm_to_watts(_uniform(task.max_power_dbm, len(slots[0].channel), generator))
            batches.append(Batch(slots, watts[:, None], task))
        return batches


class _Steps:
    """An epoch of batches, each made only when the trainer asks, from its count of steps."""

    def __init__(self, data: ChannelData) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[list[Batch]]:
        trainer, last_step, repeat = self.data.trainer, -1, 0
        for index in range(len(self)):
            rank, step = (trainer.global_rank, trainer.global_step) if trainer else (0, index)
            # Accumulated batches share a step.
            last_step, repeat = step, repeat + 1 if step == last_step else 0
            yield self.data._batches(TRAINING, self.data.seed, rank, step, repeat)


class _Once:
    """One step of batches. Lightning would take a plain list for several loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[list[Batch]]:
        yield self.batches


def _ends(bounds: Range) -> tuple[float, float]:
    return (bounds, bounds) if isinstance(bounds, int | float) else bounds


def _uniform(bounds: Range, count: int, generator: torch.Generator) -> Tensor:
    low, high = _ends(bounds)
    return low + (high - low) * torch.rand(count, generator=generator)


def _read(task: Task, path: str) -> CSI:
    csi, _, time_axis = task.read(path)
    return as_trajectories(csi, time_axis, task.slots, path)


def _from_file(
    csi: CSI, slots: int, count: int, error: float | None, use: int, generator: torch.Generator
) -> list[Draw]:
    times, networks = csi.batch_shape
    split = networks - max(1, round(HELD_OUT * networks))
    chosen = torch.arange(split, networks)[:count]
    if use == TRAINING:
        chosen = torch.randint(split, (count,), generator=generator)
    first = int(torch.randint(times - slots + 1, (), generator=generator))
    return list(replay(csi[first : first + slots, chosen], error, generator))
