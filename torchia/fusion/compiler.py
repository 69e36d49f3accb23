"""Builds generated C++ into a cached library."""

import contextlib
import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from torchia.fusion import cache
from torchia.fusion.loops import Unsupported

FLAGS = (
    *("-std=c++17", "-O2", "-pthread", "-w"),
    # Some compilers have fast-math on by default. Turning it off resets the two flags after it.
    *("-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno"),
    *("-fno-strict-aliasing", "-fno-exceptions", "-fno-tree-slp-vectorize"),
)
NATIVE = ("-march=native", "-mcpu=native")
"""Ways to ask for this processor's instructions. Clang 14 on ARM knows only the second."""
FAST_MATH = ("__FAST_MATH__ 1", "__FINITE_MATH_ONLY__ 1", "__ASSOCIATIVE_MATH__ 1")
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
    command, macros = _for_this_processor((*shlex.split(compiler), *FLAGS))
    if any(macro in macros for macro in FAST_MATH):
        raise Unsupported(f"the C++ compiler {command[0]!r} keeps fast-math on; set CXX to another")
    identity = hashlib.sha256(f"{command}{sorted(macros.splitlines())}".encode()).hexdigest()
    if "__AVX512VL__" in macros:
        return Target(command, identity, 64, 32)
    wide, many = "__AVX__" in macros, "__aarch64__" in macros
    return Target(command, identity, 32 if wide else 16, 32 if many else 16)


def _for_this_processor(command: tuple[str, ...]) -> tuple[tuple[str, ...], str]:
    """The command with the first of `NATIVE` that it takes, or with none, and its macros."""
    list_macros = ("-dM", "-E", "-x", "c++", "-")
    for flag in NATIVE:
        with contextlib.suppress(Unsupported):
            return (*command, flag), _call((*command, flag, *list_macros), "")
    return command, _call((*command, *list_macros), "")


def build(source: str, parts: int = 1) -> ctypes.CDLL:
    """Compile ``source``, unless the cache holds it for this compiler and processor.

    It is compiled in ``parts`` at once, which the macros ``PART`` and ``PARTS`` tell apart.
    """
    command, identity, *_ = target()
    path = cache.path_for(identity + source, ".so")
    with contextlib.suppress(OSError):  # Loading a damaged library can end the process.
        if cache.load(path.name, ".digest") == _digest(path):
            return ctypes.CDLL(str(path))
    try:
        with cache.writing(path) as built:
            objects = [f"{built}{part}.o" for part in range(parts)]
            compiling = (*command, "-c", "-fPIC", f"-DPARTS={parts}", "-x", "c++", "-")
            calls = [(*compiling, f"-DPART={n}", "-o", name) for n, name in enumerate(objects)]
            with ThreadPoolExecutor(parts) as pool:
                list(pool.map(_call, calls, [source] * parts))
            _call((*command, "-shared", *objects, "-o", str(built)), "")
            cache.store(path.name, _digest(built), ".digest")
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Unsupported(f"its cache is not usable ({error}); set TORCHIA_CACHE") from error


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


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
