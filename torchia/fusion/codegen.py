"""Prints a program as C++ kernels, and a schedule that calls them.

Loops that differ only in their buffers share a kernel, so more rounds cost no more compiling.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchia.fusion.loops import (
    Access,
    Expression,
    Formula,
    Loop,
    Op,
    Program,
    Routine,
    hermitian_axes,
)
from torchia.fusion.once import block_work, lane_axis
from torchia.fusion.placement import Space, place
from torchia.fusion.tiling import Tiling, choose_tiling

_ARITHMETIC = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/"}
_COMPARISONS = {Op.EQ: "==", Op.NE: "!=", Op.LT: "<", Op.LE: "<="}
_FIRST = {Op.ADD: "ZERO", Op.MAX: "-HUGE_R", Op.MIN: "HUGE_R"}
_MARKS = {None: -1, Op.ADD: -2, Op.MAX: -3, Op.MIN: -4}
"""What ends a run of kernels in the schedule: the program's end, or a reduction over the band."""


class Port(NamedTuple):
    """A lane's slots for an input or output.

    In the tensor, ``run`` of them lie in a row. A band has ``subbands`` such runs side by side,
    and a lane takes ``group`` of those.
    """

    address: int
    size: int
    run: int
    group: int
    subbands: int


class Code(NamedTuple):
    """All that running a program takes. ``schedule`` lists each kernel and its operands' places.

    ``scratch``, ``block`` and ``exchange`` count slots, and ``work`` is a rough count of the vector
    operations in one block. With ``once``, a band must have all the lanes to itself.
    """

    source: str
    schedule: np.ndarray
    constants: np.ndarray
    band_constants: list[np.ndarray]
    inputs: list[Port]
    outputs: list[Port]
    scratch: int
    block: int
    exchange: int
    subbands: int
    work: int
    eager_calls: int
    once: bool


def generate(program: Program, registers: int, lanes: int) -> Code:
    placement = place(program, lanes)
    numbers: dict[tuple[Loop, tuple[bool, ...], bool], int] = {}
    lines: list[str] = []
    schedule, exchange = [], 0
    for loop in program.loops:
        source, target = loop.value, loop.targets[0]
        if isinstance(source, Access) and not loop.reduction:
            here, there = ((placement.places[a.buffer], *a[1:]) for a in (source, target))
            if here == there:
                continue  # A copy onto itself.
        operands = {access: number for number, access in enumerate(dict.fromkeys(loop.accesses))}
        pattern = loop.map_accesses(lambda a, n=operands: Access(n[a], 0, *a[2:]))  # type: ignore[misc]
        uniform = tuple(placement.places[a.buffer][0] >= Space.UNIFORM for a in operands)
        key = pattern, uniform, hermitian_axes(loop) is not None
        if key not in numbers:
            numbers[key] = len(numbers)
            kernel = _Kernel(loop, operands, uniform, registers, lanes)
            head = f"KERNEL(k{numbers[key]})"
            lines += f"{head};", f"#if PART == {len(numbers)} % PARTS"
            lines += f"{head} {{\n{kernel.body()}\n}}", "#endif"
        schedule.append(numbers[key])
        schedule.extend(placement.address(a.buffer, a.offset) for a in operands)
        if loop.across_band:
            buffer = loop.targets[0].buffer
            size = program.buffer_sizes[buffer]
            schedule += (_MARKS[loop.reduction], placement.address(buffer), size)
            exchange = max(exchange, math.ceil(size / lanes) if program.once else size)
    names = "".join(f"k{number}, " for number in numbers.values())
    lines += "#if PART == 0", f"const Kernel KERNELS[] = {{{names}0}};", "#endif"

    def port(buffer: int) -> Port:
        if buffer not in placement.places:
            return Port(0, 0, 1, 1, 1)
        size = program.buffer_sizes[buffer]
        part, whole = program.band_axes.get(buffer, (size or 1, size or 1))
        run = math.gcd(part, whole)
        return Port(placement.address(buffer), size, run, part // run, whole // run)

    return Code(
        "\n".join(lines),
        np.array([*schedule, _MARKS[None]], dtype=np.int32),
        placement.constants,
        list(program.band_constants.values()),
        [port(buffer) for buffer in (*program.band_constants, *program.inputs)],
        [port(buffer) for buffer in program.outputs],
        placement.scratch,
        placement.block,
        exchange,
        program.subbands,
        block_work(program, lanes),
        program.eager_calls,
        bool(program.once),
    )


class _Kernel:
    """Prints one loop, whose buffers are numbered by their place among the kernel's operands."""

    def __init__(
        self,
        loop: Loop,
        operands: dict[Access, int],
        uniform: Sequence[bool],
        registers: int,
        lanes: int,
    ) -> None:
        self.once, self.axis, self.count = uniform[0] and not loop.across_band, None, 1
        numbered = loop.map_accesses(lambda a: Access(operands[a], 0, *a[2:]))
        sums = loop.reduction and 0 in loop.targets[0].strides
        if self.once and loop.sizes and not loop.routine:
            self.axis, self.count = lane_axis(loop, lanes)
            loop, numbered = (x.every(self.axis, self.count) for x in (loop, numbered))
        self.loop, self.uniform = numbered, uniform
        self.tiling = choose_tiling(loop, registers) if sums else None

    def body(self) -> str:
        loop = self.loop
        pointers = " ".join(
            f"{'UNIFORM' if uniform else 'OPERAND'}({number});"
            for number, uniform in enumerate(self.uniform)
        )
        nest = self._nest(range(len(loop.sizes)))
        if isinstance(loop.value, Formula) and isinstance(loop.value.op, Routine):
            kind, form = loop.value.op
            scope, places = "one_lane::" * self.once, []
            for a in (*loop.reads, *loop.targets):
                places.append(f"({scope}{'C' if a.is_complex else 'R'}*)({self._place(a, {})})")
            work = f"{nest}{scope}{kind}<{', '.join(map(str, form))}>({', '.join(places)});"
        elif self.tiling is None:
            work = nest + self._store(loop.targets[0], {}, self._folded(self._text(loop.value, {})))
        else:
            work = self._reduction(self.tiling)
        work = f"if (block.first) {{ {work} }}" if self.once else work
        return f"  {pointers}\n  {work}\n  return at + {len(self.uniform)};"

    def _reduction(self, tiling: Tiling) -> str:
        tiles, sizes = tiling.tiles, self.loop.sizes
        ranges = (range(count) for count in tiles.values())
        shifts = [dict(zip(tiles, shift, strict=True)) for shift in itertools.product(*ranges)]

        def opening(axis: int, stop: object) -> str:
            n, last = f"n{axis}", sizes[axis] - tiles[axis]
            index = f"{n} < {last} ? {n} : {last}" if sizes[axis] % tiles[axis] else n
            head = f"for (long {n} = 0; {n} < {stop}; {n} += {tiles[axis]})"
            return f"{head} {{ long i{axis} = {index}; "

        nest = [opening(axis, sizes[axis]) for axis in tiles]
        if not tiling.mirrored:
            return f"{''.join(nest)}{{\n{self._sums(shifts)}  }}{'}' * len(nest)}"
        row, column = list(tiles)[-2:]
        below = ""
        if sizes[row] > tiles[row]:
            below = f"{opening(column, f'n{row}')}\n{self._sums(shifts, (row, column))}  }}"
        lower = [shift for shift in shifts if shift[column] <= shift[row]]
        diagonal = f"long i{column} = i{row};\n{self._sums(lower, (row, column), on_diagonal=True)}"
        return f"{''.join(nest[:-1])}{below} {diagonal}  {'}' * len(nest[:-1])}"

    def _sums(
        self,
        shifts: list[dict[int, int]],
        mirror: tuple[int, int] | None = None,
        on_diagonal: bool = False,
    ) -> str:
        """One tile: a sum in registers for each of ``shifts``, and then their stores."""
        loop, target = self.loop, self.loop.targets[0]
        assert loop.reduction is not None
        summed = [axis for axis, stride in enumerate(target.strides) if not stride]
        # With too few sums to hide the latency of adding, each takes its terms in strands.
        wanted = 4 // (len(shifts) * (1 + target.is_complex)) if loop.sizes[summed[-1]] > 4 else 1
        strands = math.gcd(loop.sizes[summed[-1]], max(wanted, 1))
        starts, updates, stores = [], [], []
        for number, shift in enumerate(shifts):
            names = [f"t{number}_{strand}" for strand in range(strands)]
            for strand, name in enumerate(names):
                starts.append(
                    f"{'C' if target.is_complex else 'R'} {name} = {_FIRST[loop.reduction]};"
                )
                updates.append(self._update(name, shift | {summed[-1]: strand}))
            stores += [f"{names[0]} = {loop.reduction}({names[0]}, {x});" for x in names[1:]]
            if self.uniform[0]:
                stores.append(f"{names[0]} = {self._folded(names[0])};")
            if mirror and on_diagonal and shift[mirror[0]] == shift[mirror[1]]:
                stores.append(self._store(target, shift, f"real({names[0]})"))
                continue
            stores.append(self._store(target, shift, names[0]))
            if mirror:
                strides, (i, j) = list(target.strides), mirror
                strides[i], strides[j] = strides[j], strides[i]
                stores.append(self._store(target.along(strides), shift, f"conj({names[0]})"))
        nest = self._nest(summed[:-1]) + self._nest(summed[-1:], strands)
        lines = (" ".join(starts), f"{nest}{{", *updates, "}", " ".join(stores))
        return "".join(f"    {line}\n" for line in lines)

    def _update(self, total: str, shift: dict[int, int]) -> str:
        value = self.loop.value
        if self.loop.reduction is Op.ADD and isinstance(value, Formula) and value.op is Op.MUL:
            left, right = (self._text(operand, shift) for operand in value.operands)
            return f"add_product({total}, {left}, {right});"
        return f"{total} = {self.loop.reduction}({total}, {self._text(value, shift)});"

    def _nest(self, axes: Sequence[int], step: int = 1) -> str:
        sizes = self.loop.sizes
        return "".join(f"for (long i{a} = 0; i{a} < {sizes[a]}; i{a} += {step}) " for a in axes)

    def _place(self, access: Access, shift: dict[int, int]) -> str:
        terms = [f"i{axis} * {stride}" for axis, stride in enumerate(access.strides) if stride]
        moved = sum(access.strides[axis] * count for axis, count in shift.items())
        return " + ".join([f"p{access.buffer}", *terms, str(moved)])

    def _lane_stride(self, access: Access) -> int:
        return 0 if self.axis is None else access.strides[self.axis] // self.count

    def _folded(self, text: str) -> str:
        """The reduction over the lanes, if they all hold terms of one plain number."""
        if (
            not self.uniform[0]
            or not self.loop.reduction
            or self._lane_stride(self.loop.targets[0])
        ):
            return text
        count = self.count if self.once else "block.used"
        return f"folded<{_MARKS[self.loop.reduction]}>({text}, {count})"

    def _store(self, target: Access, shift: dict[int, int], text: str) -> str:
        if not self.uniform[0]:
            return f"{self._text(target, shift)} = {text};"
        stride = self._lane_stride(target)
        count = self.count if stride else 1
        kind = "complex" if target.is_complex else "real"
        return f"put_{kind}<{stride}, {count}>({self._place(target, shift)}, {text});"

    def _text(self, value: Expression, shift: dict[int, int]) -> str:
        """The value at the loop's indices, each moved on by its ``shift``."""
        if isinstance(value, Access):
            kind, stride = "complex" if value.is_complex else "real", self._lane_stride(value)
            how = f"along<{stride}, {self.count}>" if stride else "at"
            return f"{kind}_{how}({self._place(value, shift)})"
        if value.op in _COMPARISONS:
            return f"truth({self._condition(value, shift)})"
        if value.op is Op.SELECT:
            condition, *branches = value.operands
            texts = [self._condition(condition, shift), *(self._text(x, shift) for x in branches)]
        else:
            texts = [self._text(operand, shift) for operand in value.operands]
        if isinstance(value.op, Op) and value.op in _ARITHMETIC:
            return f"({texts[0]} {_ARITHMETIC[value.op]} {texts[1]})"
        return f"{value.op}({', '.join(texts)})"

    def _condition(self, value: Expression, shift: dict[int, int]) -> str:
        if isinstance(value, Formula) and isinstance(value.op, Op) and value.op in _COMPARISONS:
            left, right = (self._text(operand, shift) for operand in value.operands)
            return f"{left} {_COMPARISONS[value.op]} {right}"
        return f"{self._text(value, shift)} != ZERO"
