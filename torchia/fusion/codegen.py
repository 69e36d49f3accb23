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
    Factorisation,
    Formula,
    Loop,
    Op,
    Program,
    Routine,
    hermitian_axes,
)
from torchia.fusion.placement import Space, place
from torchia.fusion.tiling import Tiling, choose_tiling

_ARITHMETIC = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/"}
_COMPARISONS = {Op.EQ: "==", Op.NE: "!=", Op.LT: "<", Op.LE: "<="}
_FIRST = {Op.ADD: "ZERO", Op.MAX: "-HUGE_R", Op.MIN: "HUGE_R"}
_MARKS = {None: -1, Op.ADD: -2, Op.MAX: -3, Op.MIN: -4}
"""What ends a run of kernels in the schedule: the program's end, or a reduction over the band."""


class Port(NamedTuple):
    """A lane's slots for an input or output. In the tensor, ``run`` of them lie in a row."""

    address: int
    size: int
    run: int
    per_subband: bool
    per_network: bool


class Code(NamedTuple):
    """All that running a program takes. ``schedule`` lists each kernel and its operands' places.

    ``scratch``, ``block`` and ``exchange`` count slots, and ``work`` is a rough count of the vector
    operations in one block.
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


def generate(program: Program, registers: int) -> Code:
    placement = place(program)
    numbers: dict[tuple[Loop, tuple[bool, ...], bool], int] = {}
    schedule, lines, exchange = [], [], 0
    for loop in program.loops:
        operands = {access: number for number, access in enumerate(dict.fromkeys(loop.accesses))}
        pattern = loop.map_accesses(lambda a, n=operands: Access(n[a], 0, *a[2:]))  # type: ignore[misc]
        uniform = tuple(placement.places[a.buffer][0] is Space.UNIFORM for a in operands)
        key = pattern, uniform, hermitian_axes(loop) is not None
        if key not in numbers:
            numbers[key] = len(numbers)
            sums = loop.reduction and 0 in loop.targets[0].strides
            kernel = _Kernel(pattern, uniform, choose_tiling(loop, registers) if sums else None)
            lines.append(f"KERNEL(k{numbers[key]}) {{\n{kernel.body()}\n}}")
        schedule.append(numbers[key])
        schedule.extend(placement.address(a.buffer, a.offset) for a in operands)
        if loop.across_band:
            buffer = loop.targets[0].buffer
            size = program.buffer_sizes[buffer]
            schedule += (_MARKS[loop.reduction], placement.address(buffer), size)
            exchange = max(exchange, size)
    lines.append(f"const Kernel KERNELS[] = {{{''.join(f'k{n}, ' for n in numbers.values())}0}};")

    def port(buffer: int) -> Port:
        if buffer not in placement.places:
            return Port(0, 0, 0, False, False)
        size, run = program.buffer_sizes[buffer], program.band_strides.get(buffer)
        per_network = buffer not in program.band_constants
        return Port(placement.address(buffer), size, run or size, run is not None, per_network)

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
        sum(map(work, program.loops)),
        program.eager_calls,
    )


def work(loop: Loop) -> int:
    each = 1
    if loop.routine:
        kind, (size, *rest) = loop.routine
        sides = {Factorisation.CHOLESKY: size // 2, Factorisation.EIGH: 5 * size}
        each = size**2 * sides.get(kind, sum(rest[:1])) // 2
    return loop.iterations * each * (4 if loop.value.is_complex else 2)


class _Kernel:
    """Prints one loop, whose buffers are numbered by their place among the kernel's operands."""

    def __init__(self, loop: Loop, uniform: Sequence[bool], tiling: Tiling | None) -> None:
        self.loop, self.uniform, self.tiling = loop, uniform, tiling

    def body(self) -> str:
        loop = self.loop
        pointers = " ".join(
            f"{'UNIFORM' if uniform else 'OPERAND'}({number});"
            for number, uniform in enumerate(self.uniform)
        )
        nest = self._nest(range(len(loop.sizes)))
        if isinstance(loop.value, Formula) and isinstance(loop.value.op, Routine):
            kind, form = loop.value.op
            places = ", ".join("&" + self._text(a, {}) for a in (*loop.reads, *loop.targets))
            work = f"{nest}{kind}<{', '.join(map(str, form))}>({places});"
        elif self.tiling is None:
            work = f"{nest}{self._text(loop.targets[0], {})} = {self._text(loop.value, {})};"
        else:
            work = self._reduction(self.tiling)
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
            if mirror and on_diagonal and shift[mirror[0]] == shift[mirror[1]]:
                stores.append(f"{self._text(target, shift)} = real({names[0]});")
                continue
            stores.append(f"{self._text(target, shift)} = {names[0]};")
            if mirror:
                strides, (i, j) = list(target.strides), mirror
                strides[i], strides[j] = strides[j], strides[i]
                stores.append(f"{self._text(target.along(strides), shift)} = conj({names[0]});")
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

    def _text(self, value: Expression, shift: dict[int, int]) -> str:
        """The value at the loop's indices, each moved on by its ``shift``."""
        if isinstance(value, Access):
            terms = [f"i{axis} * {stride}" for axis, stride in enumerate(value.strides) if stride]
            moved = sum(value.strides[axis] * count for axis, count in shift.items())
            place = " + ".join([f"p{value.buffer}", *terms, str(moved)])
            return f"{'complex_at' if value.is_complex else 'real_at'}({place})"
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
