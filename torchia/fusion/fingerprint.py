"""Names the code behind a trace, so that a stored trace is never used after a change to it."""

import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

import torch

MAX_DEPTH = 12
_PLAIN = (str, int, float, complex, bytes, type(None), torch.dtype)


def code_fingerprint(roots: Iterable[str]) -> str:
    """Changes with PyTorch, and with any function or constant of torchia that ``roots`` import.

    It reads the loaded modules and not their files, which may have been edited or patched since.
    """
    reader, found = _Reader(roots), {}
    for name in reader.modules:
        if name.startswith("torchia.") and name not in found:
            found[name] = reader.namespace(vars(sys.modules[name]), name)
    parts = sys.version, torch.__version__, torch.version.git_version, sorted(found.items())
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class _Reader:
    """Turns objects into plain values. It adds the home of each that it meets to ``modules``."""

    def __init__(self, roots: Iterable[str]) -> None:
        self.modules = list(roots)
        self._functions: dict[Any, Any] = {}

    def namespace(self, names: Mapping[str, Any], module: str | None = None) -> list[Any]:
        """Python itself adds data under double underscores as a process runs."""
        return [
            (name, self._member(value, module))
            for name, value in names.items()
            if callable(value) or not name.startswith("__")
        ]

    def _member(self, value: Any, module: str | None) -> Any:
        """A function is read once, though many modules import it."""
        if not isinstance(value, types.FunctionType):
            return self.content(value, module)
        if value not in self._functions:
            self._functions[value] = self.content(value)
        return self._functions[value]

    def content(self, value: Any, module: str | None = None, depth: int = 0) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, types.CodeType):
            return _digest(value)
        if isinstance(value, types.ModuleType):
            self.modules.append(value.__name__)
            return value.__name__
        home = str(getattr(value, "__module__", None))
        self.modules.append(home)
        if isinstance(value, type):
            return value.__qualname__, self.namespace(vars(value)) if home == module else home
        if isinstance(value, torch.Tensor):
            return value.tolist()
        parts = [] if depth > MAX_DEPTH else _parts(value)
        contents = [self.content(part, None, depth + 1) for part in parts]
        unordered = isinstance(value, set | frozenset)
        return type(value).__name__, sorted(map(repr, contents)) if unordered else contents


@functools.cache
def _digest(code: types.CodeType) -> str:
    text = repr((code.co_names, _Reader(()).content(code.co_consts)))
    return hashlib.sha256(code.co_code + text.encode(errors="backslashreplace")).hexdigest()


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    names: Iterable[str] = getattr(type(value), "__dataclass_fields__", ())
    if isinstance(value, types.FunctionType):
        names = "__code__", "__defaults__", "__kwdefaults__", "__wrapped__"
    elif callable(value) or isinstance(value, property | classmethod):
        names = "__name__", "__wrapped__", "fget"
    return [getattr(value, name, None) for name in names]
