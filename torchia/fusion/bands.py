"""Moves a network's subbands into the lanes, so that even a batch of one fills them.

The program was traced with the whole band. From one input whose band axis is known, strides show
which axis of each loop is the band. That axis is dropped, and a reduction over it becomes one over
lanes. What a band has only once, such as its outer beamformer, every lane computes alike.
"""

import dataclasses
from collections import defaultdict

import numpy as np

from torchia.fusion.loops import Access, Loop, Program, simplify


class _Coupled(Exception):
    """The parts of the band meet in some other way than by a reduction over all of them."""


def spread_band(program: Program, buffer: int, stride: int, subbands: int) -> Program:
    """Give a lane to each subband, or else to each of the smallest groups that stay apart."""
    for group in range(1, subbands):
        if subbands % group == 0:
            try:
                return _Spreader(program, subbands // group).spread(buffer, stride * group)
            except _Coupled:
                continue
    return program


class _Spreader:
    def __init__(self, program: Program, parts: int) -> None:
        self.program, self.parts = program, parts
        self.strides: dict[int, int] = {}
        self.sizes = list(program.buffer_sizes)
        self.constants: dict[int, np.ndarray] = {}

    def spread(self, buffer: int, stride: int) -> Program:
        program, loops = self.program, list(self.program.loops)
        touching: dict[int, list[int]] = defaultdict(list)
        for index, loop in enumerate(loops):
            for access in loop.accesses:
                touching[access.buffer].append(index)

        self.strides[buffer] = stride
        axes: dict[int, int] = {}
        pending = [buffer]
        while pending:
            buffer = pending.pop()
            for index in touching[buffer]:
                if index not in axes:
                    loops[index], axes[index] = self._isolate(loops[index], buffer)
                    pending += self._follow(loops[index], axes[index])

        for index, axis in axes.items():
            loops[index] = self._drop(loops[index], axis)
        for buffer in self.strides:
            self.sizes[buffer] //= self.parts
        return dataclasses.replace(
            program,
            loops=loops,
            buffer_sizes=self.sizes,
            subbands=self.parts,
            band_strides=self.strides,
            band_constants=self.constants,
        )

    def _isolate(self, loop: Loop, buffer: int) -> tuple[Loop, int]:
        """The loop with the band as an axis of its own, and that axis."""
        step = self.strides[buffer]
        access = next(access for access in loop.accesses if access.buffer == buffer)
        for axis, (stride, size) in enumerate(zip(access.strides, loop.sizes, strict=True)):
            if stride > 0 and step % stride == 0 and stride * size % (step * self.parts) == 0:
                inner = step // stride
                return loop.split(axis, inner).split(axis, self.parts), axis + 1
        raise _Coupled

    def _follow(self, loop: Loop, axis: int) -> list[int]:
        """Note, and return, the buffers that this loop newly shows to have a band axis."""
        found = []
        for access in loop.accesses:
            buffer, stride = access.buffer, access.strides[axis]
            if stride and buffer not in self.strides and buffer not in self.program.constants:
                uneven = self.program.buffer_sizes[buffer] % (stride * self.parts)
                if stride < 0 or uneven or buffer in self.program.shared:
                    raise _Coupled
                self.strides[buffer] = stride
                found.append(buffer)
        return found

    def _drop(self, loop: Loop, axis: int) -> Loop:
        sizes = (*loop.sizes[:axis], 1, *loop.sizes[axis + 1 :])
        across = not loop.targets[0].strides[axis]
        if across and loop.reduction is None:
            raise _Coupled

        def within_lane(access: Access) -> Access:
            if access.buffer in self.strides:
                return self._compact(access, axis, sizes)
            return self._constant(access, axis, loop.sizes) if access.strides[axis] else access

        return simplify(loop.map_accesses(within_lane)._replace(sizes=sizes, across_band=across))

    def _compact(self, access: Access, axis: int, sizes: tuple[int, ...]) -> Access:
        """The access to one part's own copy of the buffer, which it must never leave."""
        step = self.strides[access.buffer]
        high, low = divmod(access.offset, step * self.parts)
        offset, first, last, strides = high * step + low, low, low + access.is_complex, []
        for stride, size in zip(access.strides, sizes, strict=True):
            sign = -1 if stride < 0 else 1
            high, low = divmod(abs(stride), step * self.parts)
            strides.append(sign * (high * step + low))
            reach = sign * low * (size - 1)
            first, last = first + min(reach, 0), last + max(reach, 0)
        if access.strides[axis] != step or first < 0 or last >= step:
            raise _Coupled
        return Access(access.buffer, offset, tuple(strides), access.is_complex)

    def _constant(self, access: Access, axis: int, sizes: tuple[int, ...]) -> Access:
        """The access as it is if every part reads the same, and else one to a row for each part."""
        axes = [axis, *(a for a, stride in enumerate(access.strides) if stride and a != axis)]
        steps = [np.arange(sizes[a]) * access.strides[a] for a in axes]
        places = sum(np.ix_(*steps, np.arange(1 + access.is_complex)))
        values = self.program.constants[access.buffer][access.offset + places]
        if (values == values[0]).all():
            return access
        buffer = len(self.sizes)
        self.sizes.append(values.size)
        self.strides[buffer], self.constants[buffer] = values[0].size, values
        strides = {a: values.strides[n] // values.itemsize for n, a in enumerate(axes)}
        return Access(
            buffer, 0, tuple(strides.get(a, 0) for a in range(len(sizes))), access.is_complex
        )
