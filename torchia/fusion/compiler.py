"""Builds generated C++ into a cached library, and runs it on tensors."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchia.fusion.codegen import generate
from torchia.fusion.loops import Program, Unsupported

FLAGS = (
    *("-std=c++17", "-O2", "-ftree-vectorize", "-march=native", "-ffp-contract=fast"),
    *("-fno-math-errno", "-fno-strict-aliasing", "-fno-exceptions", "-w"),
)


class Executable:
    """A compiled program, ready for any count of networks."""

    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        code = generate(program)
        scalar = "float" if dtype == torch.float32 else "double"
        runtime = Path(__file__).with_name("runtime.hpp").read_text()
        library = build(f"typedef {scalar} Scalar;\n{runtime}\n{code.source}\n")
        self._run, self.lanes = library.run, int(library.lanes())
        self._run.argtypes, self._run.restype = [ctypes.c_void_p] * 8, None
        self._schedule = torch.tensor(code.schedule, dtype=torch.int32)
        used = [values for buffer, values in program.constants.items() if buffer in code.addresses]
        self._constants = torch.cat([*used, torch.zeros(0, dtype=dtype)])
        self._places = [
            (code.addresses[buffer], program.buffer_sizes[buffer])
            for buffer in (*program.inputs, *program.outputs)
        ]
        self._workspace = code.workspace * self.lanes

    def __call__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], networks: int, shared: int
    ) -> None:
        """Fill ``outputs``. Tensors are dense; the first ``shared`` inputs have no batch axis."""
        ports = [self._constants.data_ptr(), 0, len(self._constants), 0]
        for index, tensor in enumerate((*inputs, *outputs)):
            address, size = self._places[index]
            ports += (tensor.data_ptr(), address, size, 0 if index < shared else size)
        table, next_network = (ctypes.c_long * len(ports))(*ports), ctypes.c_long(0)
        threads = max(1, min(torch.get_num_threads(), networks // (2 * self.lanes)))
        workspaces = [self._constants.new_empty(self._workspace) for _ in range(threads)]

        def work(workspace: Tensor) -> None:
            schedule = self._schedule.data_ptr(), len(self._schedule)
            counter = networks, ctypes.byref(next_network)
            self._run(*schedule, table, len(inputs), len(outputs), workspace.data_ptr(), *counter)

        helpers = [threading.Thread(target=work, args=(space,)) for space in workspaces[1:]]
        for helper in helpers:
            helper.start()
        try:
            work(workspaces[0])
        finally:
            for helper in helpers:  # They write to the outputs, which must outlive them.
                helper.join()


def build(source: str) -> ctypes.CDLL:
    """Compile ``source``, unless the cache holds it for this compiler and processor."""
    command = (*shlex.split(os.environ.get("CXX") or "c++"), *FLAGS)
    key = hashlib.sha256(f"{command}{_target(command)}{source}".encode()).hexdigest()[:32]
    folder = cache_folder()
    path = folder / f"{key}.so"
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        pass  # Not built yet, or damaged.
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, path.name)
            _call((*command, "-shared", "-fPIC", "-x", "c++", "-", "-o", str(built)), source)
            built.replace(path)
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Unsupported(f"its cache is not usable ({error}); set TORCHIA_CACHE") from error


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("TORCHIA_CACHE") or Path(home, "torchia"))


@functools.cache
def _target(command: tuple[str, ...]) -> str:
    """The compiler's own macros, which name its version and the processor's instructions."""
    return _call((*command, "-dM", "-E", "-x", "c++", "-"), "")


def _call(command: Sequence[str], source: str) -> str:
    try:
        done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    except OSError as error:
        message = f"there is no C++ compiler {command[0]!r}; install GCC or Clang, or set CXX"
        raise Unsupported(message) from error
    if done.returncode:
        raise Unsupported(f"the C++ compiler {command[0]!r} failed: {done.stderr[:500]}")
    return done.stdout
