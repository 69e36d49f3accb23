"""Turns tensors into buffer accesses, and appends loops to a program."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.fusion.loops import Access, Expression, Formula, Loop, Program, Unsupported, simplify


def storage_key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def slots(tensor: Tensor) -> int:
    """The slots that one entry takes."""
    return 2 if tensor.is_complex() else 1


class Recorder:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.program = Program()
        self.buffers: dict[int, int] = {}
        self._constants: dict[Any, int] = {}
        self._alive: list[Tensor] = []  # A freed storage would pass its key on to a new one.

    def varies(self, tensor: Tensor) -> bool:
        """Whether the tensor depends on an input."""
        return storage_key(tensor) in self.buffers

    def allocate(self, tensor: Tensor) -> int:
        """Give the tensor's storage a buffer."""
        if tensor.dtype.to_real() not in (self.dtype, torch.bool, torch.int32, torch.int64):
            raise Unsupported(f"it mixes {tensor.dtype} with {self.dtype}")
        entries = tensor.untyped_storage().nbytes() // tensor.element_size()
        buffer = self.buffers[storage_key(tensor)] = self.program.new_buffer(
            entries * slots(tensor)
        )
        self._alive.append(tensor)
        return buffer

    def make_writable(self, tensor: Tensor) -> None:
        """Let a constant be overwritten, by first copying it into a buffer of its own."""
        if self.buffers.get(storage_key(tensor)) in self.program.inputs:
            raise Unsupported("it changes an input or a buffer in place")
        if not self.varies(tensor):
            source, target = self._constant(tensor), self.allocate(tensor)
            size = self.program.buffer_sizes[target]
            self.emit(
                Loop((size,), (Access(target, 0, (1,), False),), Access(source, 0, (1,), False))
            )

    def access(self, tensor: Tensor, shape: Sequence[int]) -> Access:
        """How to read ``tensor`` when it is broadcast to ``shape``."""
        buffer = self.buffers.get(storage_key(tensor))
        width = slots(tensor)
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        strides = [0] * (len(shape) - tensor.ndim) + [s * width * (n != 1) for n, s in steps]
        buffer = self._constant(tensor) if buffer is None else buffer
        return Access(buffer, int(tensor.storage_offset()) * width, tuple(strides), width == 2)

    def read(self, operand: Tensor | complex, shape: Sequence[int]) -> Expression:
        if not isinstance(operand, Tensor):
            is_complex = isinstance(operand, complex)
            parts = (operand.real, operand.imag) if is_complex else (float(operand.real),)
            return Access(self._intern(parts, parts), 0, (0,) * len(shape), is_complex)
        value: Expression = self.access(operand, shape)
        if operand.is_conj():
            value = Formula("conj({0})", (value,))
        return Formula("(-{0})", (value,)) if operand.is_neg() else value

    def assign(self, target: Tensor, template: str, *operands: Tensor | complex) -> None:
        """target = template(operands), entry by entry."""
        if target.is_conj() or target.is_neg():
            raise Unsupported("it writes through a conjugate view")
        values = tuple([self.read(operand, target.shape) for operand in operands])
        value = values[0] if template == "{0}" else Formula(template, values)
        if template == "{0}" and target.is_complex() != _is_complex(operands[0]):
            value = Formula("C({0})" if target.is_complex() else "real({0})", values)
        self.emit(Loop(tuple(target.shape), (self.access(target, target.shape),), value))

    def emit(self, loop: Loop) -> None:
        if loop.iterations:
            self.program.loops.append(simplify(loop, merge=False))

    def _constant(self, tensor: Tensor) -> int:
        whole = torch.empty(0, dtype=tensor.dtype.to_real()).set_(tensor.untyped_storage())
        values = whole.to(self.dtype)
        return self._intern(values.numpy().tobytes(), values)

    def _intern(self, key: Any, values: Tensor | Sequence[float]) -> int:
        if key not in self._constants:
            buffer = self._constants[key] = self.program.new_buffer(len(values))
            self.program.constants[buffer] = torch.as_tensor(values, dtype=self.dtype).clone()
        return self._constants[key]


def _is_complex(operand: Tensor | complex) -> bool:
    return operand.is_complex() if isinstance(operand, Tensor) else isinstance(operand, complex)
