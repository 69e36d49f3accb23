"""A traced program: a list of loop nests over flat buffers.

A buffer is a row of slots, and a slot holds one real number for each lane. A complex entry takes
two neighbouring slots. Booleans and integers are real numbers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, NamedTuple

import numpy as np


class Unsupported(Exception):
    """The code does something that has no fused form."""


class TooBig(Unsupported):
    """The matrices are so large that the eager path, with BLAS and LAPACK, is the right one."""


class Op(StrEnum):
    """An operation on single entries. Calling one gives a `Term`."""

    ADD, SUB, MUL, DIV, NEG = auto(), auto(), auto(), auto(), auto()
    CONJ, REAL, IMAG, COMPLEX, ABS, SGN = auto(), auto(), auto(), auto(), auto(), auto()
    EQ, NE, LT, LE, SELECT, MAX, MIN = auto(), auto(), auto(), auto(), auto(), auto(), auto()
    SQRT, EXP, EXPM1, LOG, LOG1P, POW = auto(), auto(), auto(), auto(), auto(), auto()
    TANH, ERF, SIN, COS, ATAN2, FLOOR = auto(), auto(), auto(), auto(), auto(), auto()

    def __call__(self, *operands: Any) -> "Term":
        return Term(self, operands)


KEEPS_COMPLEX = frozenset({Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG, Op.CONJ, Op.SGN, Op.SELECT})
TAKES_COMPLEX = KEEPS_COMPLEX | {Op.REAL, Op.IMAG, Op.ABS, Op.EQ, Op.NE}


class Term(NamedTuple):
    """An operation on tensors, numbers and other terms, before it is bound to a loop's indices."""

    op: Op
    operands: tuple[Any, ...]


class Factorisation(StrEnum):
    CHOLESKY, SOLVE_TRIANGULAR, EIGH, LU = auto(), auto(), auto(), auto()


class Routine(NamedTuple):
    """An operation on whole dense matrices. ``form`` holds their sizes, and then any flags."""

    kind: Factorisation
    form: tuple[int, ...]


class Access(NamedTuple):
    """The entry at ``offset + Σ strides · index`` of a buffer, in slots."""

    buffer: int
    offset: int
    strides: tuple[int, ...]
    is_complex: bool

    def along(self, strides: Sequence[int]) -> "Access":
        return Access(self.buffer, self.offset, tuple(strides), self.is_complex)


class Formula(NamedTuple):
    op: Op | Routine
    operands: tuple["Expression", ...]
    is_complex: bool


Expression = Access | Formula


def apply(op: Op, *operands: Expression) -> Formula:
    """The formula, with its type inferred from those of its operands."""
    given = any(operand.is_complex for operand in operands)
    if given and op not in TAKES_COMPLEX:
        raise Unsupported(f"{op} has no fused form for complex numbers")
    return Formula(op, operands, op is Op.COMPLEX or (given and op in KEEPS_COMPLEX))


class Loop(NamedTuple):
    """Evaluates ``value`` at every index and stores it, or reduces it where a target stands still.

    With ``across_band`` the reduction goes on over the lanes that hold one network's subbands.
    """

    sizes: tuple[int, ...]
    targets: tuple[Access, ...]
    value: Expression
    reduction: Op | None = None
    across_band: bool = False

    @property
    def routine(self) -> Routine | None:
        op = self.value.op if isinstance(self.value, Formula) else None
        return op if isinstance(op, Routine) else None

    @property
    def reads(self) -> list[Access]:
        return leaves(self.value)

    @property
    def accesses(self) -> list[Access]:
        return [*self.targets, *leaves(self.value)]

    @property
    def iterations(self) -> int:
        return math.prod(self.sizes)

    def map_accesses(self, change: Callable[[Access], Access]) -> "Loop":
        targets, value = tuple(map(change, self.targets)), map_leaves(self.value, change)
        return Loop(self.sizes, targets, value, self.reduction, self.across_band)

    def resize(self, axis: int, size: int) -> "Loop":
        return self._replace(sizes=(*self.sizes[:axis], size, *self.sizes[axis + 1 :]))

    def every(self, axis: int, count: int) -> "Loop":
        """The loop over every ``count``-th index of one axis."""
        return self.resize(axis, self.sizes[axis] // count).map_accesses(
            lambda a: a.along([x * count if n == axis else x for n, x in enumerate(a.strides)])
        )

    def split(self, axis: int, inner: int) -> "Loop":
        """The same loop with one axis as two, the second of size ``inner``."""
        sizes = (*self.sizes[:axis], self.sizes[axis] // inner, inner, *self.sizes[axis + 1 :])
        return self._replace(sizes=sizes).map_accesses(
            lambda a: a.along((*a.strides[:axis], a.strides[axis] * inner, *a.strides[axis:]))
        )


class BandAxis(NamedTuple):
    """How many slots in a row belong to one part of a band, and how many to all its parts."""

    part: int
    whole: int


@dataclass
class Program:
    """``shared`` inputs, like constants, are the same in every lane.

    With ``subbands`` above 1, a lane holds one of that many parts of a network. ``band_axes``
    then has each buffer that differs between the parts. ``band_constants`` are the same for every
    network, and have a row for each part. The buffers in ``once`` serve all the lanes.
    """

    loops: list[Loop] = field(default_factory=list)
    buffer_sizes: list[int] = field(default_factory=list)
    constants: dict[int, np.ndarray] = field(default_factory=dict)
    shared: list[int] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    subbands: int = 1
    band_axes: dict[int, BandAxis] = field(default_factory=dict)
    band_constants: dict[int, np.ndarray] = field(default_factory=dict)
    once: frozenset[int] = frozenset()
    eager_calls: int = 0

    def new_buffer(self, size: int) -> int:
        self.buffer_sizes.append(size)
        return len(self.buffer_sizes) - 1


def work(loop: Loop) -> int:
    """A rough count of the loop's vector operations."""
    each = 1
    if loop.routine:
        kind, (size, *rest) = loop.routine
        sides = {Factorisation.CHOLESKY: size // 2, Factorisation.LU: size}
        sides[Factorisation.EIGH] = 5 * size
        each = size**2 * sides.get(kind, sum(rest[:1])) // 2
    return loop.iterations * each * (4 if loop.value.is_complex else 2)


def leaves(expression: Expression) -> list[Access]:
    """In a fixed order, which for a routine is that of its operands."""
    found, pending = [], [expression]
    for item in pending:
        if isinstance(item, Access):
            found.append(item)
        else:
            pending += item.operands
    return found


def map_leaves(expression: Expression, change: Callable[[Access], Expression]) -> Expression:
    if isinstance(expression, Access):
        return change(expression)
    operands = tuple([map_leaves(operand, change) for operand in expression.operands])
    return Formula(expression.op, operands, expression.is_complex)


def factors(expression: Expression) -> list[Expression]:
    """What is multiplied together to give the expression."""
    if isinstance(expression, Formula) and expression.op is Op.MUL:
        return [factor for operand in expression.operands for factor in factors(operand)]
    return [expression]


def hermitian_axes(loop: Loop) -> tuple[int, int] | None:
    """The row and column axes of a sum of w·conj(x_i)·x_j with w real, of which half suffices."""
    if loop.reduction is not Op.ADD:
        return None
    parts = factors(loop.value)
    plain = [x for x in parts if x.is_complex and isinstance(x, Access)]
    other = [x for x in parts if x.is_complex and isinstance(x, Formula)]
    if len(plain) != 1 or len(other) != 1 or other[0].op is not Op.CONJ:
        return None
    right, (left,) = plain[0], other[0].operands
    if not isinstance(left, Access) or left.along(right.strides) != right:
        return None
    axes = [axis for axis, stride in enumerate(left.strides) if stride != right.strides[axis]]
    if len(axes) != 2:
        return None
    i, j = axes
    weights = [leaf for x in parts if not x.is_complex for leaf in leaves(x)]
    mirrored = (
        loop.sizes[i] == loop.sizes[j]
        and (left.strides[i], left.strides[j]) == (right.strides[j], right.strides[i])
        and all(loop.targets[0].strides[axis] for axis in axes)
        and not any(leaf.strides[axis] for leaf in weights for axis in axes)
    )
    return (i, j) if mirrored else None


def simplify(loop: Loop, *, merge: bool = True) -> Loop:
    """Drop axes of size one, follow the target's memory order, and merge axes that run as one."""
    accesses = loop.accesses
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
    if kept == list(range(len(loop.sizes))):
        return loop
    return loop._replace(sizes=tuple(sizes)).map_accesses(
        lambda a: a.along([a.strides[axis] for axis in kept])
    )
