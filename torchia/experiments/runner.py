"""Runs a sweep, alone or across processes, and keeps its folder."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from tqdm import tqdm

from torchia.experiments import devices, plots, tables
from torchia.experiments.plan import Sweep
from torchia.experiments.tally import Tally
from torchia.experiments.trials import Trials
from torchia.files import atomic, configs

CONFIG, PROGRESS = "config.yaml", "progress.npz"
FREE_ON_RESUME = ("device", "output")


def run_sweep(sweep: Sweep, *, resume: str | Path | None = None) -> Path:
    """Run a sweep into a new folder, or finish the one in ``resume``, and return that folder.

    It then holds results.csv, plot.png, plot.pdf, tensorboard/ and config.yaml. Under ``torchrun``
    the processes share the work, and only the first one writes.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as output:
        ...     (run_sweep(Sweep(methods=["rzf"], draws=4, output=output)) / "plot.pdf").exists()
        True
    """
    built: dict[str, Any] = {}
    files: dict[str, Any] = {}
    trials = [Trials(sweep, point, built, files) for point in sweep.points]
    tally = Tally((len(trials), len(sweep.methods), len(sweep.metrics)))
    with devices.team() as team:
        folder = _open_folder(sweep, tally, resume) if team.leads else Path()
        folder, done = team.gather((folder, tally.pieces))[0]
        work = ((p, chunk) for p, trial in enumerate(trials) for chunk in range(trial.chunks))
        pieces = itertools.islice(work, done, None)
        total = sum(trial.chunks for trial in trials)
        with tqdm(
            desc=str(folder), total=total, initial=done, disable=not team.leads, delay=1
        ) as bar:
            while wave := list(itertools.islice(pieces, team.size)):
                mine = [trials[p].run(chunk) for p, chunk in wave[team.rank : team.rank + 1]]
                results = itertools.chain(*team.gather(mine))
                if team.leads:
                    for (point, _), figures in zip(wave, results, strict=True):
                        tally.add(point, figures)
                    tally.save(folder / PROGRESS)
                bar.update(len(wave))
        if team.leads:
            rows = tables.rows_of(sweep, tally)
            tables.write_results(rows, folder / "results.csv")
            plots.write_plots(sweep, rows, folder)
            plots.write_curves(sweep, rows, folder)
    return folder


def _open_folder(sweep: Sweep, tally: Tally, resume: str | Path | None) -> Path:
    settings = _resolved(sweep)
    if resume is None:
        text = configs.versioned(yaml.safe_dump(settings, sort_keys=False))
        folder = atomic.new_folder(Path(sweep.output, atomic.safe_name(sweep.name)))
        atomic.write_text(folder / CONFIG, text)
        return folder
    folder = Path(resume)
    stored = configs.read_config(folder / CONFIG)[-1]
    changed = [
        key for key in stored if key not in FREE_ON_RESUME and stored[key] != settings.get(key)
    ]
    if changed:
        raise ValueError(f"cannot resume {folder}, which ran with other {', '.join(changed)}")
    if (folder / PROGRESS).exists():
        tally.restore(folder / PROGRESS)
    return folder


def _resolved(sweep: Sweep) -> dict[str, Any]:
    """Every setting as plain values, in the form that ``torchia sweep --config`` reads."""
    settings = _plain(dataclasses.asdict(dataclasses.replace(sweep, methods=[*sweep.contenders])))
    kind = type(sweep.scenario)
    module = "torchia.channels" if kind.__module__.startswith("torchia.") else kind.__module__
    scenario = {"class_path": f"{module}.{kind.__qualname__}", "init_args": settings["scenario"]}
    return settings | {"scenario": scenario}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)
