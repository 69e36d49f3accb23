"""Builds generated C++ into a cached library."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchia.fusion import cache
from torchia.fusion.loops import Unsupported

FLAGS = (
    *("-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-pthread"),
    *(
        "-fno-math-errno",
        "-fno-strict-aliasing",
        "-fno-exceptions",
        "-fno-tree-slp-vectorize",
        "-w",
    ),
)
RUNTIME = "".join(
    Path(__file__).with_name(f"{name}.hpp").read_text(encoding="utf-8")
    for name in ("arithmetic", "routines", "driver")
)


class Target(NamedTuple):
    """A compiler and this processor. ``identity`` changes with either."""

    command: tuple[str, ...]
    identity: str
    register_bytes: int
    registers: int


def target() -> Target:
    return _target(os.environ.get("CXX") or "c++")


@functools.cache
def _target(compiler: str) -> Target:
    """From the compiler's own macros, which name its version and the processor's instructions."""
    command = (*shlex.split(compiler), *FLAGS)
    macros = _call((*command, "-dM", "-E", "-x", "c++", "-"), "")
    identity = hashlib.sha256(f"{command}{sorted(macros.splitlines())}".encode()).hexdigest()
    if "__AVX512VL__" in macros:
        return Target(command, identity, 64, 32)
    wide, many = "__AVX__" in macros, "__aarch64__" in macros
    return Target(command, identity, 32 if wide else 16, 32 if many else 16)


def build(source: str) -> ctypes.CDLL:
    """Compile ``source``, unless the cache holds it for this compiler and processor."""
    command, identity, *_ = target()
    path = cache.path_for(identity + source, ".so")
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        pass  # Not built yet, or damaged.
    try:
        with cache.writing(path) as built:
            _call((*command, "-shared", "-fPIC", "-x", "c++", "-", "-o", str(built)), source)
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Unsupported(f"its cache is not usable ({error}); set TORCHIA_CACHE") from error


def _call(command: Sequence[str], source: str) -> str:
    try:
        done = subprocess.run(
            command, input=source, capture_output=True, encoding="utf-8", errors="replace"
        )
    except OSError as error:
        message = f"there is no C++ compiler {command[0]!r}; install GCC or Clang, or set CXX"
        raise Unsupported(message) from error
    if done.returncode:
        raise Unsupported(f"the C++ compiler {command[0]!r} failed: {done.stderr[:500]}")
    return done.stdout
