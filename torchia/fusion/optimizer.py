"""Shortens a traced program: no dead loops, no loop twice, and no value stored for a single use."""

import functools
import operator
from collections import Counter
from collections.abc import Sequence

from torchia.fusion.loops import (
    Access,
    Expression,
    Formula,
    Loop,
    Op,
    Program,
    apply,
    hermitian_axes,
    map_leaves,
    simplify,
)

MAX_OPERANDS = 32
"""Longer expressions spill registers, and compile slowly."""
SHORT_SUM = 4
"""The most operands in a sum that is written out."""
LARGE = 128
"""From this many slots, it matters how long a buffer is kept."""
NEAR = 50
"""After so many loops, a value has likely left the first cache."""


def optimize(program: Program) -> None:
    outputs = program.outputs
    loops = drop_dead(program.loops, outputs)
    loops = drop_dead(inline(loops, program, copies_only=True), outputs)
    loops = share_repeats(loops, outputs)
    for _ in range(2):  # Merged readers, as those of a real and an imaginary part, count as one.
        loops = drop_dead(inline(loops, program, copies_only=False), outputs)
    loops = drop_dead(expose_symmetry(loops), outputs)
    program.loops = [simplify(loop) for loop in loops]


def drop_dead(loops: list[Loop], outputs: Sequence[int]) -> list[Loop]:
    needed, kept = set(outputs), []
    for loop in reversed(loops):
        if any(target.buffer in needed for target in loop.targets):
            needed.update(access.buffer for access in loop.reads)
            kept.append(loop)
    return kept[::-1]


def _settled(loops: list[Loop]) -> list[bool]:
    """Whether each loop alone writes its targets, from operands that never change afterwards."""
    writes = Counter(target.buffer for loop in loops for target in loop.targets)
    last = {target.buffer: index for index, loop in enumerate(loops) for target in loop.targets}
    return [
        all(writes[target.buffer] == 1 for target in loop.targets)
        and all(last.get(access.buffer, -1) < index for access in loop.reads)
        for index, loop in enumerate(loops)
    ]


def share_repeats(loops: list[Loop], outputs: Sequence[int]) -> list[Loop]:
    """Stages compute some things twice so as to stay independent. Keep the first."""
    renamed: dict[int, int] = {}
    seen: dict[Loop, Loop] = {}
    kept = []

    def rename(access: Access) -> Access:
        return Access(renamed[access.buffer], *access[1:]) if access.buffer in renamed else access

    for loop, settled in zip(loops, _settled(loops), strict=True):
        if any(access.buffer in renamed for access in loop.reads):
            loop = loop.map_accesses(rename)
        if settled and loop.targets[0].buffer not in outputs:
            anonymous = loop._replace(targets=tuple(Access(0, *t[1:]) for t in loop.targets))
            first = seen.setdefault(anonymous, loop)
            if first is not loop:
                pairs = zip(loop.targets, first.targets, strict=True)
                renamed.update((mine.buffer, theirs.buffer) for mine, theirs in pairs)
                continue
        kept.append(loop)
    return kept


def inline(loops: list[Loop], program: Program, *, copies_only: bool) -> list[Loop]:
    """Move entry-by-entry loops into their readers: copies always, others into a sole reader."""
    readers = Counter(buffer for loop in loops for buffer in {a.buffer for a in loop.reads})
    producers: dict[int, Loop] = {}
    last = {access.buffer: index for index, loop in enumerate(loops) for access in loop.reads}
    sizes, result = program.buffer_sizes, []
    for loop, settled in zip(loops, _settled(loops), strict=True):
        if not loop.routine:
            loop = _absorb(loop, producers, may_repeat=copies_only)
            target = loop.targets[0].buffer
            movable = _is_copy(loop.value) if copies_only else readers[target] == 1
            if movable and not copies_only and sizes[target] >= LARGE:
                # A sum of gradients over the rounds would keep all its terms until its end.
                waiting = {a.buffer for a in loop.reads if last[a.buffer] < last[target] - NEAR}
                movable = sum(sizes[x] for x in waiting) < 2 * sizes[target]
            if settled and movable and target not in program.outputs:
                entrywise = loop if copies_only else _write_out_short_sum(loop)
                if entrywise.reduction is None:
                    producers[target] = simplify(entrywise)
        result.append(loop)
    return result


def _write_out_short_sum(loop: Loop) -> Loop:
    """A reduction over a few terms as one expression, which a reader can then take in."""
    summed = [axis for axis, stride in enumerate(loop.targets[0].strides) if not stride]
    if loop.reduction is None or len(summed) != 1:
        return loop
    (axis,), op = summed, loop.reduction
    if loop.sizes[axis] * len(set(loop.reads)) > SHORT_SUM or hermitian_axes(loop):
        return loop
    terms = (
        map_leaves(loop.value, lambda a, n=n: a._replace(offset=a.offset + n * a.strides[axis]))  # type: ignore[misc]
        for n in range(loop.sizes[axis])
    )
    value = functools.reduce(functools.partial(apply, op), terms)
    return Loop(loop.resize(axis, 1).sizes, loop.targets, value)


def expose_symmetry(loops: list[Loop]) -> list[Loop]:
    """Move the weights of Xᴴ(wX) into the product, which then needs only one triangle."""
    producers: dict[int, Loop] = {}
    result = []
    for loop, settled in zip(loops, _settled(loops), strict=True):
        if loop.reduction is Op.ADD and loop.value.is_complex and not hermitian_axes(loop):
            sources = [a.buffer for a in loop.reads if a.buffer in producers]
            merged = (_absorb(loop, {x: producers[x]}, may_repeat=True) for x in sources)
            loop = next(filter(hermitian_axes, merged), loop)
        elif settled and loop.reduction is None and not loop.routine and loop.value.is_complex:
            producers[loop.targets[0].buffer] = simplify(loop)
        result.append(loop)
    return result


def _is_copy(value: Expression) -> bool:
    while isinstance(value, Formula) and value.op in (Op.CONJ, Op.NEG, Op.REAL, Op.IMAG):
        value = value.operands[0]
    return isinstance(value, Access)


def _absorb(loop: Loop, producers: dict[int, Loop], *, may_repeat: bool) -> Loop:
    if not any(access.buffer in producers for access in loop.reads):
        return loop
    loop = _align(loop, producers)
    reads = loop.reads
    room = MAX_OPERANDS - len(reads)
    values: dict[Access, Expression] = {}
    for access in dict.fromkeys(reads):
        producer = producers.get(access.buffer)
        if producer is None or (0 in access.strides and not may_repeat):
            continue
        if isinstance(producer.value, Access) and not access.is_complex:
            producer = _by_slots(producer)
        growth = (len(producer.reads) - 1) * reads.count(access)
        value = _value_at(producer, access, loop.sizes) if growth <= max(room, 0) else None
        if value is not None:
            values[access], room = value, room - growth
    if not values:
        return loop
    return loop._replace(value=_tidy(map_leaves(loop.value, lambda a: values.get(a, a))))


def _by_slots(copy: Loop) -> Loop:
    """A copy of complex entries as one of their planes, which a real view can follow."""
    if not copy.value.is_complex:
        return copy
    planes = copy.map_accesses(lambda a: Access(a.buffer, a.offset, (*a.strides, 1), False))
    return simplify(planes._replace(sizes=(*copy.sizes, 2)))


def _align(loop: Loop, producers: dict[int, Loop]) -> Loop:
    """Split each axis that runs across several axes of a producer, as after a ``flatten``."""
    for access in loop.reads:
        bounds = producers[access.buffer].targets[0].strides if access.buffer in producers else ()
        for bound in bounds[:-1]:
            for axis, (stride, size) in enumerate(zip(access.strides, loop.sizes, strict=True)):
                spans = 0 < stride < bound < stride * size
                if spans and not bound % stride and not stride * size % bound:
                    return _align(loop.split(axis, bound // stride), producers)
    return loop


def _tidy(value: Expression) -> Expression:
    """Cancel double conjugates, and read a complex entry's real or imaginary plane directly."""
    if isinstance(value, Access):
        return value
    first, *rest = map(_tidy, value.operands)
    if isinstance(first, Access):
        if first.is_complex and value.op in (Op.REAL, Op.IMAG):
            return Access(first.buffer, first.offset + (value.op is Op.IMAG), first.strides, False)
    elif first.op is value.op and value.op in (Op.CONJ, Op.NEG):
        return first.operands[0]
    return Formula(value.op, (first, *rest), value.is_complex)


def _value_at(producer: Loop, access: Access, sizes: tuple[int, ...]) -> Expression | None:
    """The producer's value in its reader's indices, if those map onto the producer's own axes."""
    target = producer.targets[0]
    plane = None
    if access.is_complex and not target.is_complex:
        return None
    if target.is_complex and not access.is_complex:
        plane = (Op.REAL, Op.IMAG)[access.offset % 2]
        access = access._replace(offset=access.offset - access.offset % 2)

    def digits(position: int) -> list[int] | None:
        index = []
        for stride in target.strides:
            digit, position = divmod(position, stride)
            index.append(digit)
        return None if position or any(digit < 0 for digit in index) else index

    origin, *steps = map(digits, (access.offset - target.offset, *access.strides))
    moves = [step for step in steps if step is not None]
    if origin is None or len(moves) < len(steps):
        return None
    for axis, size in enumerate(producer.sizes):
        reach = sum(move[axis] * (count - 1) for move, count in zip(moves, sizes, strict=True))
        if origin[axis] + reach >= size:
            return None

    def reindex(source: Access) -> Access:
        start, *strides = [sum(map(operator.mul, x, source.strides)) for x in (origin, *moves)]
        return Access(source.buffer, source.offset + start, tuple(strides), source.is_complex)

    value = map_leaves(producer.value, reindex)
    return value if plane is None else apply(plane, value)
