"""The folder that keeps traced programs and compiled libraries from one process to the next."""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

_OUTSIDE_A_CALL = {"adapters", "channels", "cli", "experiments", "files", "training", "__main__"}
"""Parts of the package that a method does not use, and that one process loads and another not."""


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("TORCHIA_CACHE") or Path(home, "torchia")).absolute()


def path_for(key: str, suffix: str) -> Path:
    return cache_folder() / (hashlib.sha256(key.encode()).hexdigest()[:32] + suffix)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A place to write, which becomes ``path`` only when whole: other processes may be reading."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        yield Path(scratch, path.name)
        Path(scratch, path.name).replace(path)


def load(key: str) -> Any:
    """What was stored under ``key``, or ``None`` if that is missing or damaged."""
    try:
        content = path_for(key, ".trace").read_bytes()
    except OSError:
        return None
    digest, body = content[:32], content[32:]
    # Unpickling asks no more trust of this folder than loading its libraries does.
    return pickle.loads(body) if digest == hashlib.sha256(key.encode() + body).digest() else None


def store(key: str, value: object) -> None:
    """A cache that cannot be written only costs time."""
    with contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
        body = pickle.dumps(value)
        with writing(path_for(key, ".trace")) as path:
            path.write_bytes(hashlib.sha256(key.encode() + body).digest() + body)


def code_fingerprint(also: Iterable[str]) -> str:
    """Changes with PyTorch, and with any function or constant of torchia that a call can reach.

    It reads the loaded modules and not their files, which may have been edited or patched since.
    ``also`` names modules whose part of the package counts in any case.
    """
    skipped = _OUTSIDE_A_CALL - {name.split(".")[1] for name in also if "." in name}
    parts: list[Any] = [sys.version, torch.__version__, torch.version.git_version]
    for name, module in sorted(sys.modules.copy().items()):
        if name.startswith("torchia.") and name.split(".")[1] not in skipped:
            parts.append((name, _namespace(vars(module), name)))
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _namespace(names: Any, module: str) -> list[Any]:
    """Python itself adds data under double underscores, and submodules, as a process runs."""
    return [
        (name, _content(value, module))
        for name, value in names.items()
        if not isinstance(value, types.ModuleType) and (callable(value) or name[:2] != "__")
    ]


def _content(value: Any, module: str, depth: int = 0) -> Any:
    if isinstance(value, int | float | complex | str | bytes | torch.dtype | None):
        return value
    if isinstance(value, type):
        mine = value.__module__ == module and not depth
        return value.__qualname__, _namespace(vars(value), "") if mine else value.__module__
    inner = functools.partial(_content, module=module, depth=depth + 1)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, list(map(inner, value.co_consts))
    if depth > 12:
        return None
    if isinstance(value, set | frozenset):
        return sorted(repr(inner(item)) for item in value)
    if isinstance(value, dict):
        return inner(list(value.items()))
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, torch.Tensor):
        return value.tolist()
    return type(value).__name__, [inner(getattr(value, name, None)) for name in _parts_of(value)]


def _parts_of(value: Any) -> tuple[str, ...]:
    if isinstance(value, types.FunctionType):
        return "__code__", "__defaults__", "__kwdefaults__", "__wrapped__"
    if isinstance(value, functools.partial):
        return "func", "args", "keywords"
    if callable(value) or isinstance(value, property | classmethod):
        return "__name__", "__wrapped__", "fget"
    return tuple(getattr(type(value), "__dataclass_fields__", ()))
