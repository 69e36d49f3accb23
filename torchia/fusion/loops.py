"""A traced program: a list of loop nests over flat buffers.

A buffer is a row of slots, and a slot holds one real number for each network of a block. A complex
entry takes two neighbouring slots, which are its real and imaginary planes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor


class Unsupported(Exception):
    """The traced code does something that has no fused form."""


class TooBig(Unsupported):
    """The traced matrices are so large that the eager path, with BLAS and LAPACK, is faster."""


class Access(NamedTuple):
    """The entry at ``offset + Σ strides · index`` of a buffer, in slots."""

    buffer: int
    offset: int
    strides: tuple[int, ...]
    is_complex: bool


class Formula(NamedTuple):
    """A C++ expression, with ``{0}``, ``{1}``, ... standing for its operands."""

    template: str
    operands: tuple["Expression", ...]


Expression = Access | Formula


class Loop(NamedTuple):
    """Evaluates ``value`` at every index and stores it, or reduces it where a target stands still.

    A ``routine`` instead hands whole matrices, its operands and then its targets, to a function.
    """

    sizes: tuple[int, ...]
    targets: tuple[Access, ...]
    value: Expression
    reduction: str | None = None
    routine: bool = False

    @property
    def reads(self) -> list[Access]:
        return list(leaves(self.value))

    @property
    def iterations(self) -> int:
        return math.prod(self.sizes)

    def map_accesses(self, change: Callable[[Access], Access]) -> "Loop":
        targets = tuple(map(change, self.targets))
        return self._replace(targets=targets, value=map_leaves(self.value, change))


@dataclass
class Program:
    loops: list[Loop] = field(default_factory=list)
    buffer_sizes: list[int] = field(default_factory=list)
    constants: dict[int, Tensor] = field(default_factory=dict)
    inputs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    eager_calls: int = 0

    def new_buffer(self, size: int) -> int:
        self.buffer_sizes.append(size)
        return len(self.buffer_sizes) - 1


def leaves(expression: Expression) -> Iterator[Access]:
    if isinstance(expression, Access):
        yield expression
    else:
        for operand in expression.operands:
            yield from leaves(operand)


def map_leaves(expression: Expression, change: Callable[[Access], Expression]) -> Expression:
    if isinstance(expression, Access):
        return change(expression)
    operands = tuple([map_leaves(operand, change) for operand in expression.operands])
    return Formula(expression.template, operands)


def simplify(loop: Loop, *, merge: bool = True) -> Loop:
    """Drop axes of size one, follow the target's memory order, and merge axes that run as one."""
    accesses = [*loop.targets, *loop.reads]
    axes = [axis for axis, size in enumerate(loop.sizes) if size != 1]
    axes.sort(key=lambda axis: -accesses[0].strides[axis])
    kept: list[int] = []
    sizes: list[int] = []
    for axis in axes:
        size = loop.sizes[axis]
        if merge and kept and all(a.strides[kept[-1]] == a.strides[axis] * size for a in accesses):
            kept.pop()
            size *= sizes.pop()
        kept.append(axis)
        sizes.append(size)
    return loop._replace(sizes=tuple(sizes)).map_accesses(
        lambda a: Access(
            a.buffer, a.offset, tuple([a.strides[axis] for axis in kept]), a.is_complex
        )
    )
