"""Prints a program as C++ kernels, and a schedule that calls them on a shared workspace.

Loops that differ only in their buffers share a kernel, so more rounds cost no more compiling.
"""

from collections import defaultdict
from typing import NamedTuple

from torchia.fusion.loops import Access, Expression, Formula, Loop, Program
from torchia.fusion.operations import PRODUCT

TILE = 4
"""How many sums run side by side, to share their loads and hide the latency of adding."""


class Code(NamedTuple):
    """``schedule`` lists, for each loop, its kernel and then where each of its operands lies."""

    source: str
    schedule: list[int]
    addresses: dict[int, int]
    workspace: int


def generate(program: Program) -> Code:
    addresses, workspace = _place(program)
    kernels: dict[Loop, int] = {}
    schedule = []
    for loop in program.loops:
        operands = {a: n for n, a in enumerate(dict.fromkeys([*loop.targets, *loop.reads]))}
        pattern = loop.map_accesses(lambda a, n=operands: Access(n[a], 0, *a[2:]))  # type: ignore[misc]
        schedule.append(kernels.setdefault(pattern, len(kernels)))
        schedule.extend(addresses[access.buffer] + access.offset for access in operands)
    bodies = [_kernel(loop) for loop in kernels]
    lines = [f"KERNEL(k{number}) {{\n{body}}}" for number, body in enumerate(bodies)]
    table = ", ".join(f"k{number}" for number in range(len(kernels)))
    lines.append(f"const Kernel KERNELS[] = {{{table}}};")
    return Code("\n".join(lines), schedule, addresses, workspace)


def _place(program: Program) -> tuple[dict[int, int], int]:
    """Lay buffers out, reusing the most recently freed place so that the work stays in cache."""
    touched = [[a.buffer for a in (*loop.targets, *loop.reads)] for loop in program.loops]
    last_use = {buffer: index for index, buffers in enumerate(touched) for buffer in buffers}
    lasting = {*program.constants, *program.outputs}
    addresses: dict[int, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    end = 0

    def place(buffer: int) -> None:
        nonlocal end
        size = program.buffer_sizes[buffer]
        if free[size]:
            addresses[buffer] = free[size].pop()
        else:
            addresses[buffer], end = end, end + size

    for buffer in (*(c for c in program.constants if c in last_use), *program.inputs):
        place(buffer)
    for index, buffers in enumerate(touched):
        for buffer in buffers:
            if buffer not in addresses:
                place(buffer)
        for buffer in dict.fromkeys(buffers):
            if last_use[buffer] == index and buffer not in lasting:
                free[program.buffer_sizes[buffer]].append(addresses[buffer])
    for buffer in program.outputs:
        addresses.setdefault(buffer, 0)  # An empty output is never written.
    return addresses, end


def _kernel(loop: Loop) -> str:
    count = len({*loop.targets, *loop.reads})
    pointers = " ".join(f"R* p{n} = w + at[{n}];" for n in range(count))
    indices = [f"i{axis}" for axis in range(len(loop.sizes))]
    axes = list(range(len(loop.sizes)))
    if loop.routine:
        assert isinstance(loop.value, Formula)
        places = ", ".join("&" + _text(a, indices) for a in (*loop.reads, *loop.targets))
        body = f"{_nest(loop, axes)}{loop.value.template}({places});"
    elif loop.reduction is None:
        body = (
            f"{_nest(loop, axes)}{_text(loop.targets[0], indices)} = {_text(loop.value, indices)};"
        )
    else:
        body = _reduction(loop, indices)
    return f"  {pointers}\n  {body}\n  return at + {count};\n"


def _reduction(loop: Loop, indices: list[str]) -> str:
    target = loop.targets[0]
    kept = [axis for axis, stride in enumerate(target.strides) if stride]
    summed = [axis for axis, stride in enumerate(target.strides) if not stride]

    def tile_of(axis: int) -> int:
        return max(n for n in range(1, TILE + 1) if loop.sizes[axis] % n == 0)

    tile = 1
    if kept:
        axis = max(kept, key=lambda a: (any(not r.strides[a] for r in loop.reads), tile_of(a), a))
        tile, indices[axis] = tile_of(axis), f"(i{axis} * {tile_of(axis)} + t)"
        sizes = tuple(n // tile if a == axis else n for a, n in enumerate(loop.sizes))
        loop = loop._replace(sizes=sizes)

    value = loop.value
    if loop.reduction != "sum":
        update = f"total[t] = {loop.reduction}(total[t], {_text(value, indices)});"
    elif isinstance(value, Formula) and value.template == PRODUCT:
        left, right = (_text(operand, indices) for operand in value.operands)
        update = f"add_product(total[t], {left}, {right});"
    else:
        update = f"total[t] = total[t] + {_text(value, indices)};"
    first = {"sum": "ZERO", "max": "-HUGE_R", "min": "HUGE_R"}[str(loop.reduction)]
    each = f"UNROLLED for (int t = 0; t < {tile}; ++t)"
    return (
        f"{_nest(loop, kept)}{{\n    {'C' if target.is_complex else 'R'} total[{tile}];\n"
        f"    {each} total[t] = {first};\n"
        f"    {_nest(loop, summed)}{each} {update}\n"
        f"    {each} {_text(target, indices)} = total[t];\n  }}"
    )


def _nest(loop: Loop, axes: list[int]) -> str:
    return "".join(f"for (long i{a} = 0; i{a} < {loop.sizes[a]}; ++i{a}) " for a in axes)


def _text(expression: Expression, indices: list[str]) -> str:
    if isinstance(expression, Formula):
        return expression.template.format(*(_text(x, indices) for x in expression.operands))
    terms = zip(indices, expression.strides, strict=True)
    position = "".join(f" + {index} * {stride}" for index, stride in terms if stride)
    return f"{'as_complex' if expression.is_complex else '*'}(p{expression.buffer}{position})"
