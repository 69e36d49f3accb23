"""A method as plain JSON values: its class and arguments, and those of its parts.

A class keeps each constructor argument as an attribute of the same name. A description only ever
selects among the public classes of torchia and those that the caller hands over, so nothing that a
file names is imported.
"""

import dataclasses
import functools
import inspect
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import nn

import torchia
from torchia import baselines, estimation, metrics, problem
from torchia import settings as table
from torchia.methods.method import Method
from torchia.network.records import Record
from torchia.pipeline import OF_THE_ALLOCATOR

Description = dict[str, Any]
GIVEN = "_given_arguments"
"""Where an object made from a config holds its arguments, in case it has no such attributes."""


class NeedsClass(ValueError):
    """A description names a class that is neither built in nor handed over."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"the class {name} is not built in, and is never imported from a file: pass it as "
            "classes= or into=, or name it on the command line"
        )


def describe(part: object) -> Description:
    """The class of ``part`` and its arguments. A user's own class may leave some unrecorded."""
    cls = type(part)
    built_in = is_built_in(cls)
    arguments, unrecorded = {}, []
    for name in parameters_of(cls) + _inherited_settings(cls):
        try:
            value = argument_of(part, name)
            # In a user's class, an attribute such as `layers` is often what its argument built.
            if not built_in and type(value).__module__.startswith("torch."):
                raise TypeError
            arguments[name] = encode(value)
        except (AttributeError, TypeError) as error:
            if built_in:
                raise TypeError(f"cannot store {name} of {cls.__name__}: {error}") from error
            unrecorded.append(name)
    if type(part) is torchia.Pipeline:  # With a power stage of the user's, it holds these itself.
        own = (x for x in OF_THE_ALLOCATOR if not hasattr(part.power, x))
        arguments |= {name: encode(getattr(part, name)) for name in own}
    name = cls.__name__ if built_in else f"{cls.__module__}.{cls.__qualname__}"
    described = {"class": name, "arguments": arguments}
    return described | {"unrecorded": unrecorded} if unrecorded else described


def argument_of(part: object, name: str) -> Any:
    """An argument that shares its name with a function is kept with an underscore before it."""
    if name in (given := getattr(part, GIVEN, {})):
        return given[name]
    value = getattr(part, name)
    return getattr(part, f"_{name}") if inspect.ismethod(value) else value


def kept_arguments(part: object) -> dict[str, Any]:
    """Those of the constructor's arguments that an object still has."""
    given, names = getattr(part, GIVEN, {}), inspect.signature(type(part)).parameters
    return {name: argument_of(part, name) for name in names if name in given or hasattr(part, name)}


def build(description: Description, classes: Sequence[type] = ()) -> Any:
    """The object that was described, with fresh parameters."""
    cls = _class_of(description, classes)
    if unrecorded := description.get("unrecorded"):
        warnings.warn(
            f"{cls.__name__} kept no attribute for {', '.join(unrecorded)}, so the stored method "
            "is rebuilt with the default: build it yourself and pass it as into= for another value",
            stacklevel=2,
        )
    arguments = {key: decode(x, classes) for key, x in description["arguments"].items()}
    inherited = {
        name: arguments.pop(name) for name in _inherited_settings(cls) if name in arguments
    }
    built = constructed(cls, arguments)
    if inherited:
        checked = Method(**inherited)
        vars(built).update({name: getattr(checked, name) for name in inherited})
    return built


def constructed(cls: type, arguments: dict[str, Any]) -> Any:
    """A constructor may let one switch imply another, which was then set apart by hand."""
    built = cls(**arguments)
    if is_built_in(cls):
        vars(built).update({name: x for name, x in arguments.items() if isinstance(x, bool)})
    return built


def with_settings(description: Description, settings: dict[str, Any]) -> Description:
    """A copy in which each setting replaces the argument of its name, in every part."""
    taken: set[str] = set()

    def replace(part: Description, offered: dict[str, Any]) -> Description:
        built_in = _built_in_classes().get(part["class"])
        unrecorded = part.get("unrecorded", [])
        names = [*part["arguments"], *unrecorded] if built_in is None else parameters_of(built_in)
        changes = {name: _Live(offered[name]) for name in names if name in offered}
        taken.update(changes)
        arguments = part["arguments"] | changes
        for name, value in arguments.items():
            if _is_part(value):
                arguments[name] = replace(value, for_part(name, offered))
        unrecorded = [name for name in unrecorded if name not in changes]
        return part | {"arguments": arguments, "unrecorded": unrecorded}

    changed = replace(description, settings)
    require_taken(settings, taken, "the stored method")
    return changed


def for_part(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """A method's settings as a part knows them. A part's ``rounds`` counts learned values."""
    inner = {key: value for key, value in settings.items() if key != "rounds" or name == "method"}
    return (
        inner | {"dim": inner["outer_dim"]} if name == "outer" and "outer_dim" in inner else inner
    )


def require_taken(settings: dict[str, Any], taken: set[str], owner: str) -> None:
    for name, value in settings.items():
        if not (name in taken or value is False or (name == "outer_dim" and "dim" in taken)):
            lacks = "outer stage" if name in table.names("outer") else "such setting"
            raise ValueError(f"{owner} has no {lacks}, so {name} does not apply")


def differences(stored: Description, other: Description) -> dict[str, tuple[Any, Any]]:
    """The classes and arguments that both record and that differ, by their dotted paths."""
    old, new = dict(_entries(stored)), dict(_entries(other))
    return {path: (old[path], new[path]) for path in old if new.get(path, old[path]) != old[path]}


def class_names(description: Description) -> list[str]:
    """The bare name of the method's class, and then those of its parts."""
    return [name for path, name in _entries(description) if path.split(".")[-1] == "class"]


def argument_names(description: Description) -> set[str]:
    """The arguments of the method and of its parts."""
    recorded = {name for path, _ in _entries(description) for name in path.split(".")}
    return recorded | {*description.get("unrecorded", ())}


def classes_beside(named: Any) -> list[type]:
    """A class that the user has named, and the others that its module defines."""
    if named is None:
        return []
    home = inspect.getmodule(named)
    members = inspect.getmembers(home, inspect.isclass)
    return [named, *(cls for _, cls in members if inspect.getmodule(cls) is home)]


@dataclasses.dataclass
class _Live:
    """A caller's own value, which needs no decoding."""

    value: Any


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, nn.Module | problem.Objective | problem.Limit) or _is_settings(
        type(value)
    ):
        return describe(value)
    raise TypeError(f"a {type(value).__name__} is neither a plain value nor a module")


def decode(value: Any, classes: Sequence[type]) -> Any:
    match value:
        case _Live():
            return value.value
        case list():
            return [decode(item, classes) for item in value]
        case {"class": _}:
            return build(value, classes)
        case {"tuple": items}:
            return tuple(decode(item, classes) for item in items)
        case {"dict": items}:
            return {key: decode(item, classes) for key, item in items.items()}
        case {"float": text}:
            return float(text)
    return value


def _entries(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if _is_part(value):
        yield f"{path}class", _bare(value["class"])
        for name, argument in value["arguments"].items():
            yield from _entries(argument, f"{path}{name}.")
        return
    items = value.get("tuple") if isinstance(value, dict) else value
    if isinstance(items, list) and any(map(_is_part, items)):
        for index, item in enumerate(items):
            yield from _entries(item, f"{path}{index}.")
    else:
        yield path.removesuffix("."), value if items is None else items


def _class_of(description: Description, classes: Sequence[type]) -> type:
    name = description["class"]
    if name in (built_in := _built_in_classes()):
        return built_in[name]
    # The module is not compared: a class that was trained in a script is stored under __main__.
    for cls in classes:
        if cls.__name__ == _bare(name):
            return cls
    raise NeedsClass(name)


def is_built_in(cls: type) -> bool:
    return _built_in_classes().get(cls.__name__) is cls


@functools.cache
def _built_in_classes() -> dict[str, type]:
    """The public ones, whose names are a promise."""
    homes = (torchia, baselines, estimation, metrics, problem)
    found = {name: getattr(home, name) for home in homes for name in home.__all__}
    return {
        name: cls
        for name, cls in found.items()
        if inspect.isclass(cls) and (issubclass(cls, nn.Module) or _is_settings(cls))
    }


def parameters_of(cls: type) -> list[str]:
    """The constructor's arguments, with those that ``**kwargs`` hands on to a base class."""
    names: list[str] = []
    for base in cls.__mro__:
        if "__init__" not in vars(base) or base in (nn.Module, object):
            continue
        _, *found = inspect.signature(vars(base)["__init__"]).parameters.values()
        names += [p.name for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if not any(p.kind is p.VAR_KEYWORD for p in found):
            break
        if issubclass(base, Method) and is_built_in(base):
            names += table.by_keyword({})
            break
    return list(dict.fromkeys(names))


def _inherited_settings(cls: type) -> list[str]:
    """What a user's `Method` has from its base, though its own constructor does not take it."""
    if is_built_in(cls) or not issubclass(cls, Method):
        return []
    return [name for name in parameters_of(Method) if name not in parameters_of(cls)]


def _is_settings(cls: type) -> bool:
    return dataclasses.is_dataclass(cls) and not issubclass(cls, Record)


def _is_part(value: Any) -> bool:
    return isinstance(value, dict) and "class" in value


def _bare(name: str) -> str:
    return name.rpartition(".")[2]
