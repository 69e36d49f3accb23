"""Runs a sweep, alone or across processes, and keeps its folder."""

import dataclasses
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from tqdm import tqdm

from torchia import checks
from torchia.channels import Scenario
from torchia.estimation import FrontEnd
from torchia.experiments import devices, latex, plots, tables
from torchia.experiments.plan import Sweep, warn_of_idle_settings
from torchia.experiments.sources import Recording
from torchia.experiments.tally import DISTRIBUTION, Tally
from torchia.experiments.trials import Trials
from torchia.files import atomic, configs
from torchia.files.descriptions import kept_arguments
from torchia.network.tree import unexpanded
from torchia.problem import Limit, Objective

CONFIG, PROGRESS, DRAWS = "config.yaml", "progress.npz", "draws.csv"
FREE_ON_RESUME = {"device", "output", "relative_to"}
HOMES: dict[Any, str] = {
    Scenario: "torchia.channels",
    FrontEnd: "torchia.estimation",
    Objective: "torchia.problem",
    Limit: "torchia.problem",
}
"""The classes that a config names by their path, and where the built-in ones are public."""


def run_sweep(sweep: Sweep, *, resume: str | Path | None = None) -> Path:
    """Run a sweep into a new folder, or finish the one in ``resume``, and return that folder.

    The folder holds the results as results.csv, results.tex, plot.png and plot.pdf, the curves for
    TensorBoard, and the settings as config.yaml. Under ``torchrun`` the processes share the work,
    and only the first one writes.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as output:
        ...     (run_sweep(Sweep(methods=["rzf"], draws=4, output=output)) / "plot.pdf").exists()
        True
    """
    warn_of_idle_settings(sweep)
    built: dict[str, Any] = {}
    files: dict[str, Recording] = {}
    trials = [Trials(sweep, point, built, files) for point in sweep.points]
    tally = Tally(len(trials), len(sweep.methods), sweep.metrics, _checksum(sweep, files))
    with devices.team() as team:
        folder = _open_folder(sweep, resume) if team.leads else Path()
        if team.leads and (folder / PROGRESS).exists():
            in_order = all(trial.source.in_order for trial in trials)
            each_counts = in_order and "time" not in sweep.metrics
            tally.restore(folder / PROGRESS, each_counts, sweep.relative_to is not None)
        # The first process decides, since the others' devices may differ.
        together = [trial.together for trial in trials]
        folder, done, together = team.gather((folder, tally.pieces, together))[0]
        work = _remaining(trials, together, done)
        total = sum(trial.source.chunks for trial in trials)
        quiet = None if team.leads else True
        with tqdm(desc=str(folder), total=total, initial=done, disable=quiet, delay=1) as bar:
            while wave := list(itertools.islice(work, team.size)):
                mine = [trials[p].run(chunks) for p, chunks in wave[team.rank : team.rank + 1]]
                results = itertools.chain(*team.gather(mine))
                if team.leads:
                    for (point, _), pieces in zip(wave, results, strict=True):
                        for piece in pieces:
                            if sweep.save_draws:
                                tables.append_draws(sweep, tally, point, piece, folder / DRAWS)
                            tally.add(point, piece)
                    tally.save(folder / PROGRESS)
                bar.update(sum(len(chunks) for _, chunks in wave))
        if team.leads:
            _write(sweep, tally, folder)
    return folder


def _checksum(sweep: Sweep, files: dict[str, Recording]) -> int:
    """Of what the sweep has read from files, which its config knows only by name."""
    total, stored = 0, (x.options.get("weights") for x in sweep.contenders)
    for path in (x for x in stored if isinstance(x, str)):
        total = zlib.crc32(checks.existing_file(path).read_bytes(), total)
    for tensor in pytree.tree_leaves([x.csi for x in files.values()]):
        for slot in unexpanded(tensor, tensor.ndim):
            total = zlib.crc32(slot.contiguous().numpy(force=True), total)
    return total


def _remaining(trials: list[Trials], together: list[int], done: int) -> Iterator[tuple[int, range]]:
    """Each point's chunks after the first ``done`` of all, in the groups that run together."""
    for point, (trial, step) in enumerate(zip(trials, together, strict=True)):
        chunks = range(trial.source.chunks)
        for first in chunks[done::step]:
            yield point, chunks[first : first + step]
        done = max(0, done - len(chunks))


def _write(sweep: Sweep, tally: Tally, folder: Path) -> None:
    rows = tables.rows_of(sweep, tally)
    tables.write_results(rows, folder / "results.csv")
    ratios = []
    if sweep.relative_to is not None:
        ratios = tables.rows_of(sweep, tally, sweep.relative_to)
        tables.write_results(ratios, folder / "relative.csv")
        plots.write_plots(sweep, ratios, folder / "relative", relative=True)
    atomic.write_text(folder / "results.tex", latex.as_latex(sweep, rows, ratios))
    plots.write_plots(sweep, rows, folder / "plot")
    if "time" in sweep.metrics and len(sweep.metrics) > 1:
        plots.write_plots(sweep, rows, folder / "against_time", by_time=True)
    plots.write_curves(sweep, rows, folder)
    if DISTRIBUTION in tally.columns:
        plots.write_distribution(sweep, tally, folder)


def _open_folder(sweep: Sweep, resume: str | Path | None) -> Path:
    sweep = dataclasses.replace(sweep, methods=[*sweep.contenders])
    settings = _plain(sweep)
    if resume is None:
        text = configs.versioned(yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        folder = atomic.new_folder(Path(sweep.output, atomic.safe_name(sweep.name)))
        atomic.write_text(folder / CONFIG, text)
        return folder
    # A setting that the stored config does not know must be at its default.
    stored, chosen = configs.read_config(Path(resume, CONFIG))[-1], _plain(sweep, defaults=False)
    changed = {key for key in stored if not _within(stored[key], settings.get(key))}
    changed |= {key for key in chosen if not _within(chosen[key], stored.get(key))}
    if names := ", ".join(sorted(changed - FREE_ON_RESUME)):
        raise ValueError(f"cannot resume {resume}, which ran with other {names}")
    return Path(resume)


def _within(part: Any, whole: Any) -> bool:
    """Whether two settings are equal, but for keys that only ``whole`` has."""
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(_within(value, whole.get(key)) for key, value in part.items())
    if isinstance(part, list) and isinstance(whole, list):
        return len(part) == len(whole) and all(map(_within, part, whole))
    return bool(part == whole)


def _plain(value: Any, defaults: bool = True, homes: dict[Any, str] = HOMES) -> Any:
    """Settings as plain values, in the form that ``torchia sweep --config`` reads."""
    if dataclasses.is_dataclass(value) or isinstance(value, tuple(homes)):
        fields = _fields(value, defaults)
        for base, home in homes.items():
            if isinstance(value, base):
                kind = type(value)
                module = home if kind.__module__.startswith("torchia.") else kind.__module__
                return {"class_path": f"{module}.{kind.__qualname__}", "init_args": fields}
        return fields
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(x, homes=homes | {nn.Module: "torchia"}) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, defaults) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _fields(value: Any, defaults: bool) -> dict[str, Any]:
    """An object's arguments, which it keeps as attributes of the same names."""
    if not dataclasses.is_dataclass(value):
        # Any module may be a part of a front end, as a codebook is.
        homes = HOMES | {nn.Module: HOMES[FrontEnd]} if isinstance(value, FrontEnd) else HOMES
        return {name: _plain(x, homes=homes) for name, x in kept_arguments(value).items()}
    return {
        item.name: _plain(getattr(value, item.name), defaults)
        for item in dataclasses.fields(value)
        if item.init and (defaults or not _is_default(item, _plain(getattr(value, item.name))))
    }


def _is_default(item: dataclasses.Field[Any], value: Any) -> bool:
    made = item.default_factory
    return bool(value == _plain(item.default if made is dataclasses.MISSING else made()))
