"""A function on tensors, taken from its trace to compiled code."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchia.fusion import cache, compiler
from torchia.fusion.bands import spread_band
from torchia.fusion.codegen import Code, generate
from torchia.fusion.executable import Executable, Layout
from torchia.fusion.host import CPU
from torchia.fusion.loops import Unsupported
from torchia.fusion.once import variants
from torchia.fusion.optimizer import optimize
from torchia.fusion.recorder import slots
from torchia.fusion.tracer import trace
from torchia.fusion.trees import Blank, tensors_of


class Band(NamedTuple):
    """An input that has the subbands of a band along an axis, counted from its last."""

    input: int
    axis: int


class _Traced(NamedTuple):
    """``result`` is the function's own, with an ellipsis in the place of each tensor."""

    codes: list[Code]
    outputs: list[tuple[tuple[int, ...], torch.dtype]]
    result: Any


class Kernel:
    """A function of ``shared`` tensors and then batched ones, which returns a tree of batched ones.

    It is traced on first use. With a ``key`` that stands for the function and the inputs' shapes,
    the trace is kept on disk.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        dtype: torch.dtype,
        *,
        shared: int = 0,
        band: Band | None = None,
        key: str | None = None,
    ) -> None:
        self._function, self._dtype, self._shared = function, dtype, shared
        self._band, self._key = band, key
        self._executables: list[Executable] = []
        self._layouts: dict[tuple[int, int], Layout | None] = {}

    def prepare(self, inputs: Sequence[Tensor], rank: int = 1) -> Layout | None:
        """Trace and compile for ``rank`` batch axes. ``None`` means that eager is the quicker."""
        batch = math.prod(inputs[-1].shape[:rank]), torch.get_num_threads()
        if batch not in self._layouts:
            self._executables = self._executables or self._load(inputs, rank)
            layouts = filter(None, (each.choose_layout(*batch) for each in self._executables))
            if layout := min(layouts, key=lambda layout: layout.time, default=None):
                layout.executable.compile(layout)
            self._layouts[batch] = layout
        return self._layouts[batch]

    def __call__(self, layout: Layout, inputs: Sequence[Tensor], rank: int = 1) -> list[Tensor]:
        """The leaves of the result."""
        batch = tuple(inputs[-1].shape[:rank])
        shared = [self._in_slots(tensor, 0) for tensor in inputs[: self._shared]]
        dense = [self._in_slots(tensor, rank) for tensor in inputs[self._shared :]]
        outputs = [torch.empty(batch + shape, dtype=x, device=CPU) for shape, x in self._outputs]
        layout.executable(layout, shared, dense + outputs)
        for number, dtype in self._converted:
            outputs[number] = outputs[number].to(dtype)
        return outputs

    def pack(self, leaves: Sequence[Tensor]) -> Any:
        return self._result.fill(leaves)

    def _in_slots(self, tensor: Tensor, rank: int) -> Tensor:
        """Dense and in the program's precision. What all networks share is not copied for each."""
        fits = tensor.dtype is self._dtype or tensor.is_complex()
        if fits and tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg()):
            return tensor
        sizes = zip(tensor.shape[:rank], tensor.stride(), strict=False)
        if any(steps := [stride for size, stride in sizes if size > 1]) or not steps:
            tensor = tensor if fits else tensor.to(self._dtype)
            return tensor.resolve_conj().resolve_neg().contiguous()
        return self._in_slots(tensor[(0,) * rank], 0).expand(tensor.shape)

    def _load(self, inputs: Sequence[Tensor], rank: int) -> list[Executable]:
        target = compiler.target()
        key = self._key and self._key + target.identity
        traced = cache.load(key) if key else None
        if traced is None:
            first = [x[(0,) * rank][None] for x in inputs[self._shared :]]
            traced = self._trace([*inputs[: self._shared], *first], target)
            if key:
                cache.store(key, traced)
        self._result, self._outputs, self._converted = Blank(traced.result), [], []
        for number, (shape, dtype) in enumerate(traced.outputs):
            stored = dtype if dtype.is_complex else self._dtype
            self._outputs.append((shape, stored))
            self._converted += [(number, dtype)] * (stored is not dtype)
        return [Executable(code, self._dtype) for code in traced.codes]

    def _trace(self, inputs: Sequence[Tensor], target: compiler.Target) -> _Traced:
        found, lanes = [], target.register_bytes // self._dtype.itemsize

        def flat(*tensors: Tensor) -> Sequence[Tensor]:
            result = self._function(*tensors)
            leaves = tensors_of(result)
            if not all(leaf.shape[:1] == (1,) for leaf in leaves):
                raise Unsupported("one of its results lacks the batch axes")
            if not all(
                isinstance(x, Tensor | bool | int | None) for x in pytree.tree_leaves(result)
            ):
                raise Unsupported("one of its results is not a tensor")
            found.append([(tuple(leaf.shape[1:]), leaf.dtype) for leaf in leaves])
            found.append(pytree.tree_map_only(Tensor, lambda _: ..., result))
            return leaves

        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            torch.device("cpu"),
        ):
            examples = [torch.empty(x.shape, dtype=x.dtype).copy_(x) for x in inputs]
            program = trace(flat, examples, self._dtype, self._shared)
        optimize(program)
        if self._band is not None:
            banded, axis = examples[self._band.input], self._band.axis
            buffer = program.inputs[self._band.input - self._shared]
            stride = banded.stride(axis) * slots(banded)
            program = spread_band(program, buffer, stride, banded.shape[axis])
        codes = [generate(each, target.registers, lanes) for each in variants(program, lanes)]
        return _Traced(codes, *found)
