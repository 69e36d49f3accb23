"""Runs a program's code on tensors, and shares the batch out among lanes and threads."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia.fusion import compiler
from torchia.fusion.codegen import Code

HEAVY = 2_000_000
"""From this much work in a block, a library for narrower registers is worth compiling."""
THREAD_WORK = 200_000
"""The work that takes about as long as starting a thread."""
CALL_WORK = 10_000
"""The work that takes about as long as an eager call on small tensors."""
MAX_WORKSPACE = 2**32
KEPT_WORKSPACE = 2**28
"""A workspace of up to this many bytes is kept for the next call, since fresh pages are slow."""

_BLOCK_TIME = {64: 1.0, 32: 0.6, 16: 0.45}
"""How long a block takes in registers of so many bytes."""


class _Spare:
    """Holds no data that means anything between calls."""

    def __init__(self) -> None:
        self.workspaces: list[np.ndarray] = []

    def take(self, size: int) -> np.ndarray:
        try:
            workspace = self.workspaces.pop()
        except IndexError:
            return np.empty(size, np.uint8)
        return workspace if len(workspace) >= size else np.empty(size, np.uint8)

    def give(self, workspace: np.ndarray) -> None:
        if len(workspace) <= KEPT_WORKSPACE:
            self.workspaces[:] = [workspace]


_SPARE = _Spare()


class Layout(NamedTuple):
    """A block has ``width`` subbands of each of ``lanes / width`` networks."""

    lanes: int
    width: int
    threads: int
    together: bool
    workspace_bytes: int
    time: float


class Executable:
    """A program's code, ready for any count of networks."""

    def __init__(self, code: Code, dtype: torch.dtype) -> None:
        self.code, self._dtype = code, dtype
        self._constants = torch.from_numpy(code.constants).to(dtype)
        self._register_bytes = compiler.target().register_bytes
        self._layouts: dict[tuple[int, int], Layout | None] = {}
        self._entries: dict[int, Any] = {}

    def prepare(self, networks: int) -> Layout | None:
        """Compile for this batch if need be. ``None`` means that the eager path suits it better."""
        key = networks, torch.get_num_threads()
        if key not in self._layouts:
            layout = self._choose_layout(*key)
            if layout and layout.lanes not in self._entries:
                self._entries[layout.lanes] = self._build(layout.lanes)
            self._layouts[key] = layout
        return self._layouts[key]

    def __call__(
        self,
        layout: Layout,
        networks: int,
        shared: Sequence[Tensor],
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
    ) -> None:
        """Fill ``outputs``. All tensors are dense, and all but the ``shared`` ones are batched."""
        code, uniform = self.code, self._constants
        inputs = [*map(torch.from_numpy, code.band_constants), *inputs]
        if shared:
            uniform = torch.cat([uniform, *(x.view(-1).view(self._dtype) for x in shared)])
        workspace = _SPARE.take(layout.workspace_bytes + 64)
        aligned = -(-workspace.ctypes.data // 64) * 64
        job = [code.schedule.ctypes.data, uniform.data_ptr(), aligned]
        job += (code.scratch, code.block, code.exchange, networks, code.subbands)
        job += (layout.width, layout.threads, layout.together, len(inputs), len(outputs))
        for tensor, port in zip((*inputs, *outputs), (*code.inputs, *code.outputs), strict=True):
            job += (tensor.data_ptr(), *port)
        self._entries[layout.lanes]((ctypes.c_int64 * len(job))(*job))
        _SPARE.give(workspace)

    def _build(self, lanes: int) -> Any:
        scalar = "float" if self._dtype == torch.float32 else "double"
        heading = f"typedef {scalar} Scalar;\nconstexpr int LANES = {lanes};\n"
        entry = compiler.build(f"{heading}{compiler.RUNTIME}\n{self.code.source}\n").run
        entry.argtypes, entry.restype = [ctypes.c_void_p], None
        return entry

    def _choose_layout(self, networks: int, threads: int) -> Layout | None:
        code = self.code
        if networks * code.subbands < 3 and code.work > CALL_WORK * code.eager_calls:
            return None  # Most lanes would be empty, while BLAS fills them from one matrix.
        sizes = [size for size in _BLOCK_TIME if size <= self._register_bytes]
        layouts = [
            self._layout(networks, threads, size, 2**bits, together)
            for size in (sizes if code.work > HEAVY else sizes[:1])
            for bits in range((size // self._dtype.itemsize).bit_length())
            for together in (False, True)
            if 2**bits < 2 * code.subbands
        ]
        layouts = [layout for layout in layouts if layout.workspace_bytes <= MAX_WORKSPACE]
        if not layouts or max(code.scratch, code.block) >= 2**29:
            return None
        quickest = min(layout.time for layout in layouts)
        close = [layout for layout in layouts if layout.time <= 1.1 * quickest]
        return min(close, key=lambda layout: (-layout.lanes, layout.workspace_bytes))

    def _layout(self, networks: int, threads: int, size: int, width: int, together: bool) -> Layout:
        code, lanes = self.code, size // self._dtype.itemsize
        teams, blocks = math.ceil(networks * width / lanes), math.ceil(code.subbands / width)
        worthwhile = teams * blocks * code.work // THREAD_WORK
        threads = max(1, min(threads, worthwhile, blocks if together else teams))
        if together:  # Its threads wait for each other, so it must gain to be chosen.
            turns, at_once = 1.15 * teams * math.ceil(blocks / threads), 1
        else:
            turns, at_once = math.ceil(teams / threads) * blocks, threads
        slots = threads * (code.scratch + 2 * code.exchange) + at_once * blocks * code.block
        return Layout(lanes, width, threads, together, slots * size, turns * _BLOCK_TIME[size])
