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
        self._digests: dict[int, str] = {}

    def namespace(self, names: Mapping[str, Any], module: str | None = None) -> list[Any]:
        """Python itself adds data under double underscores as a process runs."""
        return [
            (name, self._content(value, module, 0))
            for name, value in names.items()
            if callable(value) or not name.startswith("__")
        ]

    def _content(self, value: Any, module: str | None, depth: int) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, types.CodeType):
            return self._digest(value)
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
        contents = [self._content(part, None, depth + 1) for part in parts]
        unordered = isinstance(value, set | frozenset)
        return type(value).__name__, sorted(map(repr, contents)) if unordered else contents

    def _digest(self, code: types.CodeType) -> str:
        """Read once, though many modules import its function."""
        if id(code) not in self._digests:
            constants = [self._content(value, None, 1) for value in code.co_consts]
            text = repr((code.co_names, constants)).encode(errors="backslashreplace")
            self._digests[id(code)] = hashlib.sha256(code.co_code + text).hexdigest()
        return self._digests[id(code)]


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
