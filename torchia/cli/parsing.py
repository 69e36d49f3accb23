"""What the commands share in reading their flags and configs."""

import itertools
from collections.abc import Sequence
from typing import Any

import jsonargparse
import yaml

from torchia.files import configs


def new_parser(command: str, description: str | None) -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(
        prog=f"torchia {command}", description=description, exit_on_error=False
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML file of these flags.")
    return parser


def values_of(
    parser: jsonargparse.ArgumentParser, parsed: jsonargparse.Namespace
) -> dict[str, Any]:
    """The settings as objects. The parser lets any key be empty, even one that needs a value."""
    defaults = parser.get_defaults()
    for key, value in parsed.items():
        if value is None and defaults.get(key) is not None:
            raise ValueError(f"{key} has no value")
    values = parser.instantiate(parsed).as_dict()
    values.pop("config", None)
    return values


def split_flags(arguments: Sequence[str]) -> list[str]:
    """Write every config flag as the two words ``--config PATH``, and fill in a bare --fuse."""
    words: list[str] = []
    for argument, following in itertools.pairwise([*arguments, "-"]):
        flag, equals, value = argument.partition("=")
        words += ["--config", *[value] * bool(equals)] if flag in ("-c", "--config") else [argument]
        if argument == "--fuse" and following.startswith("-"):
            words.append("true")
    return words


def inline_configs(arguments: Sequence[str]) -> list[str]:
    """Replace the path of each config by its clean text, which the parser takes as well."""
    words, inlined = iter(split_flags(arguments)), []
    for word in words:
        path = next(words, None) if word == "--config" else None
        if path is None:
            inlined.append(word)
            continue
        layers = configs.read_config(configs.locate(path))
        inlined += [
            f"--config={yaml.safe_dump(layer, sort_keys=False)}" for layer in layers if layer
        ]
    return inlined
