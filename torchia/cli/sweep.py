"""Compare methods while one setting varies. Name a config, or a folder of configs to run all."""

from collections.abc import Sequence
from pathlib import Path

import jsonargparse

from torchia.cli import parsing
from torchia.experiments import Sweep, knowledge, read_results, run_sweep
from torchia.experiments.devices import team
from torchia.experiments.runner import CONFIG
from torchia.experiments.tables import as_text
from torchia.files import configs


def run(arguments: Sequence[str]) -> None:
    # A mistake in the last config should not wait for the first to finish.
    jobs = [parse(words) for words in _each_config(arguments)]
    with team() as processes:
        for sweep, resume in jobs:
            folder = run_sweep(sweep, resume=resume)
            if processes.leads:
                print(as_text(read_results(folder / "results.csv")))
                if sweep.relative_to is not None:
                    print(as_text(read_results(folder / "relative.csv"), sweep.relative_to))
                print(f"Wrote {folder}: {', '.join(sorted(x.name for x in folder.iterdir()))}")


def parse(arguments: Sequence[str]) -> tuple[Sweep, str | None]:
    parser = _parser()
    settings = parsing.parse(parser, arguments)
    if settings.resume is not None:
        stored = f"--config={Path(settings.resume, CONFIG)}"
        settings = parsing.parse(parser, [stored, *arguments])
    fields = parsing.values_of(parser, settings)
    resume = fields.pop("resume")
    sweep = Sweep(**fields)
    for contender in sweep.contenders:
        knowledge.warn_if_untrained(sweep.front_end_of(contender), contender.options.get("weights"))
    return sweep, resume


def _parser() -> jsonargparse.ArgumentParser:
    parser = parsing.new_parser("sweep", __doc__)
    parser.add_argument("--resume", type=str | None, help="The folder of an interrupted run.")
    parser.add_class_arguments(Sweep, as_group=False)
    return parser


def _each_config(arguments: Sequence[str]) -> list[list[str]]:
    """The arguments once for each config of a folder. Files that start with _ are only extended."""
    flags = parsing.read_flags(_parser(), arguments)
    words = parsing.as_words(flags)
    for index, (flag, value) in enumerate(flags):
        if flag == "--config" and (folder := configs.locate(str(value))).is_dir():
            files = sorted(x for x in folder.glob("[!_]*") if x.suffix in parsing.CONFIG_SUFFIXES)
            if not files:
                raise ValueError(f"{folder} holds no .yaml config")
            return [[*words[:index], f"--config={file}", *words[index + 1 :]] for file in files]
    return [words]
