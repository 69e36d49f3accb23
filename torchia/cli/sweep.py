"""Compare methods against one setting. --config may name a folder, to run every config in it."""

from collections.abc import Sequence
from pathlib import Path

from torchia.cli.parsing import inline_configs, new_parser, split_flags, values_of
from torchia.experiments import Sweep, read_results, run_sweep
from torchia.experiments.devices import team
from torchia.experiments.runner import CONFIG
from torchia.experiments.tables import as_text
from torchia.files import configs


def run(arguments: Sequence[str]) -> None:
    # A mistake in the last config should not wait for the first to finish.
    jobs = [parse(words) for words in _each_config(split_flags(arguments))]
    with team() as processes:
        for sweep, resume in jobs:
            folder = run_sweep(sweep, resume=resume)
            if processes.leads:
                print(as_text(read_results(folder / "results.csv")))
                print(f"Wrote {folder}: results.csv, plot.png, plot.pdf, tensorboard, {CONFIG}")


def parse(arguments: Sequence[str]) -> tuple[Sweep, str | None]:
    parser = new_parser("sweep", __doc__)
    parser.add_argument("--resume", type=str | None, help="The folder of a run to finish.")
    parser.add_class_arguments(Sweep, as_group=False)
    settings = parser.parse_args(inline_configs(arguments))
    if settings.resume is not None:
        stored = ["--config", str(Path(settings.resume, CONFIG))]
        settings = parser.parse_args(inline_configs([*stored, *arguments]))
    fields = values_of(parser, settings)
    resume = fields.pop("resume")
    return Sweep(**fields), resume


def _each_config(words: list[str]) -> list[list[str]]:
    """The arguments once for each config of a folder. Files that start with _ are only extended."""
    for index, word in enumerate(words[1:], start=1):
        if words[index - 1] == "--config" and (folder := configs.locate(word)).is_dir():
            files = sorted(folder.glob("[!_]*.yaml"))
            if not files:
                raise ValueError(f"{folder} holds no .yaml config")
            return [[*words[:index], str(file), *words[index + 1 :]] for file in files]
    return [words]
