"""Settings as people type them, rewritten by their type into the one form that the parser takes."""

import dataclasses
import inspect
import pkgutil
import types
import typing
from typing import Any, Literal

import yaml

from torchia.estimation import FrontEnd

Hint = Any
"""A type, or for a group of settings a dict of each one's hint."""

BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def tidy(value: Any, hint: Hint) -> Any:
    """Mend hyphens in keys, the case of choices and lists without brackets. The rest is kept."""
    if isinstance(value, dict):
        return _tidy_keys(value, hint)
    item, text = item_hint(hint), str in alternatives(hint)
    if isinstance(value, list):
        if item is None and text and all(isinstance(word, str) for word in value):
            return " ".join(value)
        return [_with_own_defaults(tidy(entry, item), fields_of(item)) for entry in value]
    if isinstance(value, str) and not text:
        if "=" in value and takes(hint, dict):
            pairs = (pair.partition("=") for pair in _items(value))
            return {key: from_text(entry, Any) for key, _, entry in pairs}
        if item is not None and len(_items(value)) > 1:
            return [from_text(entry, item) for entry in _items(value)]
    if item is not None and value is not None and len(alternatives(hint)) == 1:
        return [tidy(value, item)]
    if isinstance(value, str | int) and alternatives(hint) == [bool]:
        return BOOLEANS.get(str(value).lower(), value)
    if isinstance(value, int) and not isinstance(value, bool) and alternatives(hint) == [str]:
        return str(value)
    return choices(hint).get(value.lower(), value) if isinstance(value, str) else value


def from_text(text: str, hint: Hint) -> Any:
    """A value as it was typed after a flag."""
    if hint is None or (str in alternatives(hint) and not text.startswith(("[", "{"))):
        return text
    try:
        return tidy(yaml.safe_load(text), hint)
    except yaml.YAMLError:
        return text  # The parser says what it expected.


def alternatives(hint: Hint) -> list[Hint]:
    """The members of a union, but for None."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return [member for member in typing.get_args(hint) if member is not type(None)]
    return [hint]


def takes(hint: Hint, container: type) -> bool:
    return any(typing.get_origin(member) is container for member in alternatives(hint))


def item_hint(hint: Hint) -> Hint:
    """The type of a list's items, or None if the setting takes no list."""
    for member in alternatives(hint):
        if typing.get_origin(member) in (list, tuple):
            return typing.get_args(member)[0]
    return None


def fields_of(hint: Hint) -> dict[str, Hint]:
    """The settings inside a group, a class, any of its subclasses, or a list of those."""
    if isinstance(hint, dict):
        return hint
    hint = item_hint(hint) or hint
    fields: dict[str, Hint] = {}
    for kind in _classes(hint):
        fields |= {field.name: field.type for field in dataclasses.fields(kind)}
    return fields and fields | {"init_args": dict(fields), "class_path": hint}


def own_defaults(class_path: Any, hint: Hint) -> dict[str, Any]:
    """Where a named class's defaults differ from its base's, which the parser would keep."""
    if not isinstance(class_path, str) or not dataclasses.is_dataclass(hint):
        return {}
    by_name = {kind.__name__: kind for kind in _classes(hint)}
    try:
        named = by_name.get(class_path) or pkgutil.resolve_name(class_path)
        own = inspect.signature(named).parameters
    except (ImportError, AttributeError, ValueError):
        return {}  # A mistake that the parser will name.
    base = {field.name: field.default for field in dataclasses.fields(hint)}
    return {
        name: parameter.default
        for name, parameter in own.items()
        if isinstance(parameter.default, int | float | str | None)
        and base.get(name, parameter.default) != parameter.default
    }


def with_own_defaults(value: Any, hint: Hint) -> Any:
    """A class that is named in an item of a list, where no other flag can come before it."""
    named = value if isinstance(value, dict) else {"class_path": value}
    own = own_defaults(named.get("class_path"), hint)
    return named | {"init_args": own | named.get("init_args", {})} if own else value


def _with_own_defaults(item: Any, fields: dict[str, Hint]) -> Any:
    if not isinstance(item, dict):
        return item
    return {name: with_own_defaults(value, fields.get(name)) for name, value in item.items()}


def _tidy_keys(settings: dict[Any, Any], hint: Hint) -> dict[Any, Any]:
    fields = fields_of(hint)
    if not fields and not takes(hint, dict):
        return settings
    tidied = {}
    for key, value in settings.items():
        name = key.replace("-", "_") if isinstance(key, str) else key
        if name in tidied:
            raise ValueError(f"{name} is given twice, once with hyphens")
        tidied[name] = tidy(value, fields.get(name))
    return tidied


def choices(hint: Hint) -> dict[str, str]:
    """The words and the names of classes that a setting takes, by their lower case."""
    literals = [member for member in alternatives(hint) if typing.get_origin(member) is Literal]
    names = [word for member in literals for word in typing.get_args(member)]
    if str not in alternatives(hint):
        names += _class_names(hint)
    return {name.lower(): name for name in names if isinstance(name, str)}


def _class_names(hint: Hint) -> list[str]:
    kinds = _classes(hint) + FrontEnd.__subclasses__() * (FrontEnd in alternatives(hint))
    return [kind.__name__ for kind in kinds if not inspect.isabstract(kind)]


def _classes(hint: Hint) -> list[type]:
    """The dataclasses that fit."""
    found = [x for x in alternatives(hint) if isinstance(x, type) and dataclasses.is_dataclass(x)]
    return found + [
        kind for base in found for sub in base.__subclasses__() for kind in _classes(sub)
    ]


def _items(text: str) -> list[str]:
    return text.replace(",", " ").split()
