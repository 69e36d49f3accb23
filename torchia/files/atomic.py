"""Writing that leaves either the old file or the whole new one, whatever happens."""

import contextlib
import itertools
import os
import re
import sys
import unicodedata
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place if the block succeeds."""
    path = Path(path).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def safe_name(label: str) -> str:
    """A label as one harmless part of a path. Letters and digits of any script stay."""
    encoding = sys.getfilesystemencoding()  # Unless the locale cannot spell them.
    label = label.encode(encoding, "replace").decode(encoding)
    kept = (x if x in "_-" or unicodedata.category(x)[0] in "LMN" else " " for x in label)
    return re.sub(" +", "_", "".join(kept)).strip("_-")[:60] or "run"


def new_folder(wanted: Path) -> Path:
    """Make ``wanted``, or ``wanted-2``, ``wanted-3``, ... so that no run overwrites another."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = wanted if number == 1 else wanted.with_name(f"{wanted.name}-{number}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
