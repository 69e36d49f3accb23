"""What the commands share in reading their flags and configs."""

import argparse
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jsonargparse
import yaml

from torchia.cli import mistakes, spelling
from torchia.cli.spelling import Hint
from torchia.files import configs
from torchia.files.formats.text import decode

FLAG = re.compile(r"--?[A-Za-z]")
SHORT_FLAGS = {"-c": "--config", "-h": "--help"}
SETTING = re.compile(r"""(?:\s|#.*\n|---|```.*\n)*+(?:\{\s*)?["']?[a-z_-]+["']?:\s""")
CONFIG_SUFFIXES = (".yaml", ".yml")

Flag = tuple[str | None, str | None]
"""A flag and its value. A word on its own has no flag, and --help has no value."""


def new_parser(command: str, description: str | None) -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(
        prog=f"torchia {command}", description=description, exit_on_error=False
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML file of these flags.")
    return parser


def parse(
    parser: jsonargparse.ArgumentParser, arguments: Sequence[str], more: list[str] | None = None
) -> jsonargparse.Namespace:
    """Parse flags and configs however they are spelt. A mistake raises one line with its fix.

    A command that takes several files gets all but the first in ``more``.
    """
    settings, words = _settings(parser), []
    for flag, value in read_flags(parser, arguments, more):
        if flag == "--config":
            layers = configs.read_config(configs.locate(str(value)))
            words += [
                f"{flag}={_dump(spelling.tidy(layer, settings))}" for layer in layers if layer
            ]
        elif flag is None or value is None:
            words.append(str(flag or value))
        else:
            hint = mistakes.hint_at(settings, flag.strip("-+"))
            tidied, owner = spelling.from_text(value, hint), flag.removesuffix(".class_path")
            if "." in owner and (named := spelling.with_own_defaults(tidied, hint)) is not tidied:
                flag, tidied = owner, named
            words.append(f"{flag}={tidied if isinstance(tidied, str) else _dump(tidied)}")
    try:
        with warnings.catch_warnings():  # It warns of the very defaults that are replaced next.
            warnings.filterwarnings("ignore", r"\s*(Changing class_path|By default only one)")
            parsed = parser.parse_args(words)
            own = _own_defaults(parser, parsed)
            return parser.parse_args([*own, *words]) if own else parsed
    except argparse.ArgumentError as error:
        raise mistakes.explain(str(error), settings) from error


def read_flags(
    parser: jsonargparse.ArgumentParser, arguments: Sequence[str], more: list[str] | None = None
) -> list[Flag]:
    """Each flag in its full name, with its value as one text. A config needs no flag."""
    settings, flags = _settings(parser), []
    places = sum(not action.option_strings for action in parser._actions)
    for flag, value in _grouped(parser, settings, list(arguments)):
        if flag is None and (Path(str(value)).suffix.lower() in CONFIG_SUFFIXES or not places):
            if not Path(str(value)).suffix and not configs.locate(str(value)).exists():
                raise ValueError(f"{value!r} belongs to no flag, and is no config")
            if more is not None and not _is_config(Path(str(value))):
                more.append(str(value))
                continue
            flag = "--config"
        elif flag is None:
            places -= 1
        flags.append((flag, value))
    return flags


def as_words(flags: Sequence[Flag]) -> list[str]:
    return ["=".join(part for part in flag if part is not None) for flag in flags]


def values_of(
    parser: jsonargparse.ArgumentParser, parsed: jsonargparse.Namespace
) -> dict[str, Any]:
    """The settings as objects. The parser lets any key be empty, even one that needs a value."""
    defaults = parser.get_defaults()
    for key, value in parsed.items():
        if (
            value is None
            and defaults.get(key) is not None
            and not _may_be_none(parser, parsed, key)
        ):
            raise ValueError(f"{key} has no value")
    values = parser.instantiate(parsed).as_dict()
    values.pop("config", None)
    return values


def _may_be_none(
    parser: jsonargparse.ArgumentParser, parsed: jsonargparse.Namespace, key: str
) -> bool:
    """Whether a named class has None for its own default, unlike the default class."""
    owner, _, name = key.rpartition(".init_args.")
    path = parsed.get(f"{owner}.class_path") if owner else None
    return spelling.own_defaults(path, _settings(parser).get(owner)).get(name, "") is None


def _own_defaults(parser: jsonargparse.ArgumentParser, parsed: jsonargparse.Namespace) -> list[str]:
    """Flags that give a named class its defaults, where it would inherit the default class's."""
    words = []
    for name, hint in _settings(parser).items():
        path = getattr(parsed.get(name), "class_path", None)
        if own := spelling.own_defaults(path, hint):
            words.append(f"--{name}={_dump({'class_path': path, 'init_args': own})}")
    return words


def _grouped(
    parser: jsonargparse.ArgumentParser, settings: dict[str, Hint], words: list[str]
) -> Iterator[Flag]:
    while words:
        word = words.pop(0)
        if word == "--":
            continue
        if not FLAG.match(word):
            yield None, word
            continue
        typed, equals, value = word.partition("=")
        flag = _full_name(parser, settings, typed)
        hint = mistakes.hint_at(settings, flag.strip("-+"))
        values = [value] * bool(equals)
        has_value = bool(words) and not FLAG.match(words[0])
        if equals:
            pass
        elif flag in ("--help", "--print_config") or (flag.endswith(".help") and not has_value):
            yield flag, None
            continue
        elif spelling.alternatives(hint) == [bool]:
            given = has_value and words[0].lower() in (*spelling.BOOLEANS, "null")
            values.append(words.pop(0) if given else "true")
        elif has_value:
            values.append(words.pop(0))
        else:
            raise ValueError(f"{flag} needs a value")
        is_list = spelling.item_hint(hint) is not None and str not in spelling.alternatives(hint)
        if is_list or spelling.takes(hint, dict) or flag.endswith("axes"):
            while words and not FLAG.match(words[0]) and not _is_path(words[0]):
                values.append(words.pop(0))
        yield flag, " ".join(values)


def _full_name(parser: jsonargparse.ArgumentParser, settings: dict[str, Hint], typed: str) -> str:
    """No abbreviation is taken: --max_power would be in dBm, and --error a variance."""
    flag = SHORT_FLAGS.get(typed) or typed[:2] + typed[2:].replace("-", "_")
    known = [name for action in parser._actions for name in action.option_strings]
    parents = (name for name in known if flag.startswith(f"{name}."))
    leaves = (
        name for name in parents if not isinstance(mistakes.hint_at(settings, name[2:]), dict)
    )
    if flag in (*known, "--print_config") or any(leaves):
        return flag
    for name in list(known):
        inner = spelling.fields_of(mistakes.hint_at(settings, name[2:]))
        known += [f"{name}.{field}" for field in inner]
    raise mistakes.unknown("flag", typed, known, f"{parser.prog} --help lists the flags")


def _settings(parser: jsonargparse.ArgumentParser) -> dict[str, Hint]:
    """The type of each of the parser's settings, in nested groups."""
    settings: dict[str, Hint] = {}
    for action in parser._actions:
        if (hint := getattr(action, "_typehint", None)) is not None:
            *parents, name = action.dest.split(".")
            group = settings
            for parent in parents:
                group = group.setdefault(parent, {})
            group[name] = hint
    if not settings:  # It has no public way to tell a flag's type.
        raise ImportError(
            f"torchia cannot read the flags' types from jsonargparse {jsonargparse.__version__}: "
            'pip install "jsonargparse[signatures]==4.54.*"'
        )
    return settings


def _is_config(path: Path) -> bool:
    """Under any other name, a config shows by a line such as ``axes: user tx``."""
    if path.suffix.lower() in CONFIG_SUFFIXES or not path.is_file():
        return path.suffix.lower() in CONFIG_SUFFIXES
    with path.open("rb") as file:
        return bool(SETTING.match(decode(file.read(4096))))


def _is_path(word: str) -> bool:
    return (
        "/" in word
        or "*" in word
        or word.lower().endswith(CONFIG_SUFFIXES)
        or Path(word[:255]).is_file()
    )


def _dump(value: Any) -> str:
    text = yaml.safe_dump(value, sort_keys=False, default_flow_style=True, width=2**30)
    return text.removesuffix("...\n").strip()
