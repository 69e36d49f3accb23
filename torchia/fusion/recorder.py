"""Turns tensors into buffer accesses, and appends loops to a program."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchia.fusion.internals import storage_key
from torchia.fusion.loops import (
    Access,
    Expression,
    Loop,
    Op,
    Program,
    Term,
    Unsupported,
    apply,
    simplify,
)

Operand = Term | Tensor | complex
_NEUTRAL = {Op.ADD: 0, Op.SUB: 0, Op.MUL: 1, Op.DIV: 1}
_WHOLE = (torch.bool, torch.uint8, torch.int32, torch.int64)


def slots(tensor: Tensor) -> int:
    """The slots that one entry takes."""
    return 2 if tensor.is_complex() else 1


class Recorder:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.program = Program()
        self.guards_cholesky = False
        self._buffers: dict[Hashable, int] = {}
        self._constants: dict[bytes, int] = {}
        self._embedded: dict[Hashable, tuple[Any, Tensor]] = {}
        self._scalar = np.float32 if dtype == torch.float32 else np.float64

    def varies(self, tensor: Tensor) -> bool:
        """Whether the tensor depends on an input."""
        return storage_key(tensor) in self._buffers

    def allocate(self, tensor: Tensor, *, is_input: bool = False) -> int:
        """Give the tensor's storage a buffer. A real input is converted on its way in."""
        converts = is_input and tensor.is_floating_point()
        if not converts and tensor.dtype.to_real() not in (self.dtype, *_WHOLE):
            raise Unsupported(f"it mixes {tensor.dtype} with {self.dtype}")
        entries = tensor.untyped_storage().nbytes() // tensor.element_size()
        buffer = self.program.new_buffer(entries * slots(tensor))
        self._buffers[storage_key(tensor)] = buffer
        return buffer

    def new(self, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        """A dense tensor with a buffer, for a rule to fill."""
        tensor = torch.zeros(tuple(shape), dtype=dtype or self.dtype)
        self.allocate(tensor)
        return tensor

    def make_writable(self, tensor: Tensor) -> None:
        """Let a constant be overwritten, by first copying it into a buffer of its own."""
        self._embedded.clear()
        if self._buffers.get(storage_key(tensor)) in (*self.program.shared, *self.program.inputs):
            raise Unsupported("it changes an input or a buffer in place")
        if not self.varies(tensor):
            source, target = self._intern(self._values(tensor)), self.allocate(tensor)
            size = self.program.buffer_sizes[target]
            self.emit(
                Loop((size,), (Access(target, 0, (1,), False),), Access(source, 0, (1,), False))
            )

    def access(self, tensor: Tensor, shape: Sequence[int]) -> Access:
        """How to read ``tensor`` when it is broadcast to ``shape``."""
        buffer = self._buffers.get(storage_key(tensor))
        width = slots(tensor)
        if buffer is None:
            values = self._values(tensor)
            if len(values) and (values.reshape(-1, width) == values[:width]).all():
                return Access(self._intern(values[:width]), 0, (0,) * len(shape), width == 2)
            buffer = self._intern(values)
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        strides = [0] * (len(shape) - tensor.ndim) + [s * width * (n != 1) for n, s in steps]
        return Access(buffer, int(tensor.storage_offset()) * width, tuple(strides), width == 2)

    def read(self, operand: Operand, shape: Sequence[int]) -> Expression:
        """The operand's value at each index of ``shape``."""
        if isinstance(operand, Term):
            return self._formula(operand.op, [self.read(x, shape) for x in operand.operands])
        if not isinstance(operand, Tensor):
            is_complex = isinstance(operand, complex)
            parts = (operand.real, operand.imag) if is_complex else (operand.real,)
            return Access(self._intern(parts), 0, (0,) * len(shape), is_complex)
        value: Expression = self.access(operand, shape)
        if operand.is_conj():
            value = apply(Op.CONJ, value)
        return apply(Op.NEG, value) if operand.is_neg() else value

    def assign(self, target: Tensor, operand: Operand) -> None:
        """target = operand, entry by entry."""
        self.reduce(target, operand, target.shape, None)

    def embed(self, target: Tensor, part: Tensor, values: Tensor) -> None:
        """Zeros, but for the ``values`` in a part of the target."""
        self.assign(target, 0)
        self.assign(part, values)
        place = part.shape, part.stride(), part.storage_offset()
        self._embedded[storage_key(target)] = place, values

    def nonzero_part(self, x: Any, like: Tensor) -> tuple[Tensor, Tensor] | None:
        """If ``x`` was embedded and is laid out as ``like`` is: that one's part, and the values."""
        found = self._embedded.get(storage_key(x)) if isinstance(x, Tensor) else None
        if found is None or x.dtype != found[1].dtype or x.is_conj() or x.is_neg():
            return None
        forms = ((t.shape, t.stride(), t.dtype, t.untyped_storage().nbytes()) for t in (x, like))
        return (like.as_strided(*found[0]), found[1]) if len({*forms}) == 1 else None

    def reduce(self, target: Tensor, operand: Operand, shape: Sequence[int], op: Op | None) -> None:
        """Combine the operand by ``op`` over the axes of ``shape`` where ``target`` has size 1."""
        if target.is_conj() or target.is_neg():
            raise Unsupported("it writes through a conjugate view")
        if 0 in shape:
            if target.numel():
                self.assign(target, float(op in (Op.MUL, Op.MIN)))
            return
        value = self.read(operand, shape)
        if target.is_complex() and not value.is_complex:
            value = apply(Op.COMPLEX, value, self.read(0.0, shape))
        elif value.is_complex and not target.is_complex():
            value = apply(Op.REAL, value)
        loop = Loop(tuple(shape), (self.access(target, shape),), value)
        self.emit(loop._replace(reduction=op) if loop.iterations > target.numel() else loop)

    def emit(self, loop: Loop) -> None:
        if loop.iterations:
            self.program.loops.append(simplify(loop, merge=False))

    def _formula(self, op: Op, operands: list[Expression]) -> Expression:
        """Leave out what adds zero or multiplies by one, as analytic steps often do."""
        if op in _NEUTRAL:
            if self._equals(operands[1], _NEUTRAL[op]):
                return operands[0]
            if op in (Op.ADD, Op.MUL) and self._equals(operands[0], _NEUTRAL[op]):
                return operands[1]
        return apply(op, *operands)

    def _equals(self, value: Expression, number: float) -> bool:
        if not isinstance(value, Access) or value.buffer not in self.program.constants:
            return False
        values = self.program.constants[value.buffer]
        return len(values) <= 2 and values.tolist() == [number, 0][: 1 + value.is_complex]

    def _values(self, tensor: Tensor) -> np.ndarray:
        whole = torch.empty(0, dtype=tensor.dtype.to_real()).set_(tensor.untyped_storage())
        return whole.to(self.dtype).numpy()

    def _intern(self, values: Any) -> int:
        with np.errstate(over="ignore"):
            values = np.array(values, dtype=self._scalar)
        key = values.tobytes()
        if key not in self._constants:
            buffer = self._constants[key] = self.program.new_buffer(len(values))
            self.program.constants[buffer] = values
        return self._constants[key]
