"""A mixture is fitted on the tasks' true channels, before training tunes it."""

import itertools

import lightning
import torch
from torch import Tensor
from tqdm import tqdm

from torchia.estimation import MixtureEstimator
from torchia.estimation.mixture_prior import as_real
from torchia.estimation.observing import pilot_noise
from torchia.training.data import TRAINING, ChannelData

ROWS_PER_COMPONENT, LEAST_ROWS = 64, 4096


def fit_mixtures(front_ends: dict[str, torch.nn.Module], trainer: lightning.Trainer) -> None:
    """Those that no file has filled. Each process fits the same, from the same seed."""
    mixtures = {name: x for name, x in front_ends.items() if isinstance(x, MixtureEstimator)}
    if all(x.is_fitted for x in mixtures.values()):
        return
    if not isinstance(data := getattr(trainer, "datamodule", None), ChannelData):
        raise ValueError("fit the MixtureEstimator first, or give the trainer the ChannelData")
    components = max(x.components for x in mixtures.values())
    rows, noise = _rows(data, max(LEAST_ROWS, ROWS_PER_COMPONENT * components))
    for name, mixture in mixtures.items():
        if not mixture.is_fitted:
            _fit(mixture, rows, noise, "fit" if name == "learned" else "fit_rival", trainer)


def _fit(
    mixture: MixtureEstimator, rows: Tensor, noise: Tensor, tag: str, trainer: lightning.Trainer
) -> None:
    quiet = trainer.progress_bar_callback is None or not trainer.is_global_zero
    title = f"Fitting {mixture.components} components to {len(rows):,} rows"
    with tqdm(desc=title, unit=" steps", disable=quiet) as bar:

        def progress(curve: str, step: int, value: float) -> None:
            bar.set_postfix({curve: value}, refresh=False)
            bar.update()
            for logger in trainer.loggers:
                logger.log_metrics({f"{tag}/{curve}": value}, step)

        mixture.fit(rows, noise, seed=trainer.datamodule.seed, progress=progress)  # type: ignore[attr-defined]


def _rows(data: ChannelData, count: int) -> tuple[Tensor, Tensor]:
    """The different ones of ``count`` rows of the training drops, and their pilots' noise."""
    tasks = [index for index, task in enumerate(data.tasks) if task.front_end is None]
    rows: list[Tensor] = []
    noise = []
    for step in itertools.count():
        for batch in data._batches(tasks or [0], TRAINING, data.seed, step):
            rows += [draw.channel.flatten(0, -2) for draw in batch.slots]
            noise.append(pilot_noise(batch.slots[0].csi, batch.pilot_power).flatten())
        if len(sizes := {x.shape[1] for x in rows}) > 1:
            raise ValueError(f"a MixtureEstimator suits one array, not {sorted(sizes)} antennas")
        if sum(map(len, rows)) >= count:
            break
    # A file or a pool of drops repeats itself.
    different = as_real(torch.cat(rows)).unique(dim=0)
    return torch.view_as_complex(different.unflatten(1, (-1, 2))), torch.cat(noise)
