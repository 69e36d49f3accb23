"""Training data, simulated afresh for each step or drawn from the user's files."""

import os
from collections.abc import Iterable, Iterator

import lightning
import torch
from torch import nn

from torchia import checks
from torchia.channels import Draw
from torchia.channels.recorded import as_trajectories, find_drops, replay, split_drops
from torchia.channels.scenario import on_cpu
from torchia.estimation.observing import lead_of, warn_if_unaligned
from torchia.experiments.sources import cut_if_alone
from torchia.seeding import generator_for
from torchia.training.tasks import Batch, Task, draw_error, simulate

TRAINING, VALIDATION = 0, 1
VALIDATION_SEED = 0
HELD_OUT = 0.2


class ChannelData(lightning.LightningDataModule):
    """The Lightning data module. Every step gets a fresh batch of channels for each task.

    A batch depends only on the seed, the process and the step, so processes see different data and
    a resumed run sees what an unbroken one would. Validation has a fixed stream of its own.

    Args:
        tasks: What to train on; by default the paper's network.
        steps_per_epoch: Steps between validations and checkpoints.
        validation_size: Channel realisations of each task to validate on.
        seed: Seeds the training data. By default it is that of Lightning's `seed_everything`, or 0.
        tasks_per_step: Each step takes this many of the tasks, in turn; by default all.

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
        seed: int | None = None,
        tasks_per_step: int | None = None,
    ) -> None:
        super().__init__()
        self.tasks = tasks or [Task()]
        self.steps_per_epoch, self.validation_size = steps_per_epoch, validation_size
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.tasks_per_step = len(self.tasks) if tasks_per_step is None else tasks_per_step
        for name in ("steps_per_epoch", "validation_size", "tasks_per_step"):
            checks.require_count(getattr(self, name), name)
        checks.require_count(self.seed, "seed", minimum=0)
        self._files = [None if task.file is None else _File(task, task.file) for task in self.tasks]

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)

    def val_dataloader(self) -> "_Once":
        return _Once(self._batches(range(len(self.tasks)), VALIDATION, VALIDATION_SEED))

    def _in_turn(self, step: int) -> list[int]:
        count = min(self.tasks_per_step, len(self.tasks))
        return [(step * count + offset) % len(self.tasks) for offset in range(count)]

    def _front_ends(self, task: Task) -> list[nn.Module]:
        """Those that will observe a task's channels."""
        if task.front_end is not None:
            return [task.front_end]
        module = self.trainer and self.trainer.lightning_module
        return list(getattr(module, "front_ends", {}).values())

    @on_cpu()
    def _batches(self, indices: Iterable[int], use: int, *key: int) -> list[Batch]:
        batches = []
        for index in indices:
            task, file = self.tasks[index], self._files[index]
            generator = generator_for(use, index, *key)
            count = task.batch_size if use == TRAINING else self.validation_size
            if file is None:
                slots = simulate(task, count, generator, self._front_ends(task), use == TRAINING)
            else:
                slots = file.draw(count, use, generator, self._front_ends(task))
            batches.append(Batch(task, index, slots, generator))
        return batches


class _File:
    """A task's recorded networks, split so that no drop serves both training and validation."""

    def __init__(self, task: Task, path: str) -> None:
        channels = task.read(path)
        length = max(task.slots, int(HELD_OUT * channels.csi.batch_shape.numel()))
        csi, _, time_axis = cut_if_alone(channels, length, path)
        self.task, self.csi = task, as_trajectories(csi, time_axis, task.slots, path)
        self.training, self.validation = split_drops(find_drops(csi, time_axis), HELD_OUT)

    def draw(
        self, count: int, use: int, generator: torch.Generator, front_ends: list[nn.Module]
    ) -> list[Draw]:
        error, slots = draw_error(self.task, generator), self.task.slots
        slots += max((lead_of(x, self.csi, slots) for x in front_ends), default=0)
        chosen = self.validation[:count]
        for front_end in front_ends if use != TRAINING else ():
            warn_if_unaligned(front_end, self.csi)
        if use == TRAINING:
            chosen = self.training[torch.randint(len(self.training), (count,), generator=generator)]
        first = int(torch.randint(len(self.csi.h) - slots + 1, (), generator=generator))
        return list(replay(self.csi[first : first + slots, chosen], error, generator))


class _Steps:
    """An epoch of batches, each made only when the trainer asks, from its count of steps."""

    def __init__(self, data: ChannelData) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[list[Batch]]:
        data, last_step, repeat = self.data, -1, 0
        for index in range(len(self)):
            trainer = data.trainer
            rank, step = (trainer.global_rank, trainer.global_step) if trainer else (0, index)
            # Accumulated batches share a step.
            last_step, repeat = step, repeat + 1 if step == last_step else 0
            place = (step, repeat)
            if trainer and trainer.overfit_batches:  # type: ignore[attr-defined]
                # The first few batches, over and over.
                seen = step * trainer.accumulate_grad_batches + repeat
                place = (seen % int(trainer.num_training_batches), 0)
            yield data._batches(data._in_turn(place[0]), TRAINING, data.seed, rank, *place)


class _Once:
    """One step of batches. Lightning would take a plain list for several loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[list[Batch]]:
        yield self.batches
