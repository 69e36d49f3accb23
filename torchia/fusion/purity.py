"""Decides whether a module may be traced, and lists all that its trace would freeze.

A trace sees one call on one network. It stands for every call only if the code is pure, and Python
cannot prove that. So code is trusted by its origin: torchia, PyTorch, or its author's word.
"""

import abc
import dataclasses
import enum
import functools
import hashlib
import itertools
import operator
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchia.fusion import internals
from torchia.fusion.loops import Unsupported

Code = TypeVar("Code", bound=Callable[..., Any])

_MARK = "__torchia_pure__"
_PLAIN = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, type(...), torch.dtype, torch.device}
)
_NO_SETTINGS = internals.MODULE_FIELDS | {"_vectorize", "_adapter"}  # Of a fused part.
_CONTAINERS = ("builtins", "collections", "torch")
_METHODS = (property, classmethod, functools.cached_property)
_INERT_BASES = (object, tuple, abc.ABC, typing.Generic, types.SimpleNamespace)
_NOT_IN_A_CALL = frozenset(
    {"__init__", "__new__", "__post_init__", "__repr__", "extra_repr", "__eq__", "__hash__"}
    | {"__setattr__", "__delattr__", "__getstate__", "__setstate__", "__replace__", "_abc_impl"}
)


def pure(code: Code) -> Code:
    """Vouch for a class or function of your own, so that `fuse` compiles it.

    You promise that a call's result depends only on its arguments and the object's attributes,
    that it changes nothing else, and that it treats each item of a batch by itself. So there is
    no global or closure that changes, no counter, no stored loss and no mean over the batch. The
    attributes may change between calls. A subclass needs its own decorator.

    Example:
        >>> import torchia
        >>> @pure
        ... class Halve(nn.Module):
        ...     def forward(self, csi, design):
        ...         return design.replace(power=design.power / 2)
        >>> fast = torchia.fuse(torchia.Pipeline(power=Halve(), rounds=1, max_power=3.0))
        >>> fast(torchia.CSI(torch.ones(1, 1, 1, 1, 1))).power
        tensor([[[1.5000]]])
    """
    if not isinstance(code, type | types.FunctionType):
        raise TypeError(f"pure decorates a class or a function, not a {type(code).__name__}")
    setattr(code, _MARK, True)
    return code


def plain(argument: Any) -> str:
    """Stands for an argument that is no tensor, and that a trace therefore freezes."""
    if type(argument) in _PLAIN:
        return repr(argument)
    described = Description(nn.Module(), argument)
    if described._is_opaque:
        raise Unsupported(f"an argument is a {type(argument).__name__}: pass tensors in its place")
    return described.settings


class Description:
    """What a module's trace depends on. It raises `Unsupported` if that cannot be known.

    Attributes:
        settings: Every class and plain value. Equal settings give equal traces.
        live: The parameters and buffers by name, which are inputs and so may change.
        classes: Those of the modules and of their attributes.
        origins: The Python modules that define the code.
    """

    def __init__(self, module: nn.Module, arguments: Any = None) -> None:
        self.live: dict[str, Tensor] = {}
        self.classes: set[type] = set()
        self.origins: set[str] = set()
        self._seen: dict[int, str] = {}
        self._objects: list[object] = []
        self._root, self._is_opaque = module, False
        self._watched: list[Iterable[Any]] = [hooks.values() for hooks in internals.global_hooks()]
        if any(self._watched):
            raise Unsupported("a hook is registered for all modules")
        self.settings = repr((self._module(module, ""), self._value(arguments, "an argument")))
        self._contents, self._kinds = self._look()

    def still_describes(self, module: nn.Module) -> bool:
        """Whether every attribute is the very object that it was. That is quick to see."""
        if module is not self._root or self._is_opaque:
            return False
        contents, kinds = self._look()
        same = len(contents) == len(self._contents) and kinds == self._kinds
        return same and all(map(operator.is_, contents, self._contents))

    def _look(self) -> tuple[list[Any], list[Any]]:
        kinds = [*map(type, self._objects), *[(x.shape, x.dtype) for x in self.live.values()]]
        return [*itertools.chain.from_iterable(self._watched)], kinds

    @property
    def is_foreign(self) -> bool:
        """Whether some of the code is the user's, whose later edits nothing here would notice."""
        return not all(map(_is_known, self.origins))

    def _module(self, module: nn.Module, path: str) -> Any:
        if id(module) in self._seen:
            return self._seen[id(module)]
        self._seen[id(module)], name = path, type(module).__name__
        if internals.has_hooks(module):
            raise Unsupported(f"{name} has a hook")
        self._objects.append(module)
        self._watched += [table.values() for table in (vars(module), *internals.tables(module))]
        parts: list[Any] = [self._class(type(module))]
        for key, value in vars(module).items():
            if key not in _NO_SETTINGS:
                is_plain = type(value) in _PLAIN
                parts += key, value if is_plain else self._value(value, f"{name}.{key}")
        tensors, children = internals.members(module)
        for key, tensor in tensors.items():
            if tensor is not None:
                if self._seen.setdefault(id(tensor), path + key) == path + key:
                    self.live[path + key] = tensor
                parts.append((key, self._seen[id(tensor)], tensor.shape, tensor.dtype))
        for key, child in children.items():
            parts.append((key, child if child is None else self._module(child, f"{path}{key}.")))
        return parts

    def _value(self, value: Any, place: str) -> Any:
        kind = type(value)
        if kind in _PLAIN or isinstance(value, enum.Enum | np.generic):
            return value
        if isinstance(value, list | tuple | set | frozenset | dict):
            name = self._class(kind) if kind.__module__ not in _CONTAINERS else kind.__name__
            items = value.items() if isinstance(value, dict) else value
            self._watched += (value, value.values()) if isinstance(value, dict) else (value,)
            return name, [self._value(item, place) for item in items]
        if isinstance(value, Tensor | np.ndarray):
            self._is_opaque = True  # Its entries can change unseen.
            return self._array(value, place)
        if isinstance(value, nn.Module):
            if id(value) not in self._seen:
                raise Unsupported(f"{place} holds a module that is not registered as a child")
            return self._seen[id(value)]
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.FunctionType | types.BuiltinFunctionType):
            return self._function(value, place)
        names = [*getattr(value, "__dict__", ())]
        if dataclasses.is_dataclass(value):
            names += (field.name for field in dataclasses.fields(value) if field.name not in names)
        elif not hasattr(value, "__dict__") or vars(kind).get("__slots__"):
            raise Unsupported(f"{place} is a {kind.__name__}, whose state it cannot see")
        self._objects.append(value)
        self._watched.append(getattr(value, "__dict__", {}).values())
        self._is_opaque |= any(name not in getattr(value, "__dict__", ()) for name in names)
        return self._class(kind), [(key, self._value(getattr(value, key), place)) for key in names]

    def _array(self, value: Tensor | np.ndarray, place: str) -> Any:
        if isinstance(value, Tensor):
            if value.requires_grad:
                raise Unsupported(f"{place} needs a gradient, but is not a parameter")
            value = value.numpy(force=True)
        if value.dtype.hasobject:
            raise Unsupported(f"{place} is an array of objects")
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()

    def _function(self, function: Any, place: str) -> Any:
        origin = function.__module__ or ""
        self.origins.add(origin)
        if getattr(function, _MARK, False):
            return function.__qualname__, function  # Its address tells two closures apart.
        if not _is_known(origin) or getattr(function, "__closure__", None):
            raise Unsupported(f"{place} is a function that is not marked with @torchia.pure")
        return origin, function.__qualname__

    def _class(self, kind: type) -> Any:
        self.classes.add(kind)
        self.origins.add(kind.__module__)
        if kind.__module__.startswith(("torchia.", "torch.nn.modules.")):
            return kind.__module__, kind.__qualname__
        parts: list[Any] = [id(kind)]
        self._watched.append(vars(kind).values())
        for name, value in vars(kind).items():
            if name in _NOT_IN_A_CALL or isinstance(value, types.MemberDescriptorType):
                continue
            if isinstance(value, _METHODS) or (callable(value) and not isinstance(value, type)):
                if not vars(kind).get(_MARK):
                    raise Unsupported(
                        f"it cannot tell whether {kind.__name__} is pure; if it is, decorate the "
                        "class with @torchia.pure"
                    )
                parts.append(id(value))
            elif not name.startswith("__"):
                parts.append(self._value(value, f"{kind.__name__}.{name}"))
        return parts, [self._class(base) for base in kind.__bases__ if base not in _INERT_BASES]


def _is_known(module: str) -> bool:
    return module.partition(".")[0] in ("torchia", "torch")
