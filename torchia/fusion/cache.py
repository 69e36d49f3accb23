"""The folder that keeps traced programs and compiled libraries from one process to the next."""

import contextlib
import hashlib
import os
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any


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


def load(key: str, suffix: str = ".trace") -> Any:
    """What was stored under ``key``, or ``None`` if that is missing or damaged."""
    try:
        content = path_for(key, suffix).read_bytes()
    except OSError:
        return None
    digest, body = content[:32], content[32:]
    # Unpickling asks no more trust of this folder than loading its libraries does.
    return pickle.loads(body) if digest == hashlib.sha256(key.encode() + body).digest() else None


def store(key: str, value: object, suffix: str = ".trace") -> None:
    """A cache that cannot be written only costs time."""
    with contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
        body = pickle.dumps(value)
        with writing(path_for(key, suffix)) as path:
            path.write_bytes(hashlib.sha256(key.encode() + body).digest() + body)
