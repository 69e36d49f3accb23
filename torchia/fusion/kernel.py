"""A function on tensors, taken from its trace to compiled code."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchia.fusion import cache, compiler
from torchia.fusion.bands import spread_band
from torchia.fusion.codegen import Code, generate
from torchia.fusion.executable import Executable, Layout
from torchia.fusion.loops import Unsupported
from torchia.fusion.optimizer import optimize
from torchia.fusion.recorder import slots
from torchia.fusion.tracer import trace


class Band(NamedTuple):
    """An input that has the subbands of a band along an axis, counted from its last."""

    input: int
    axis: int


class Blank:
    """A tree with its tensors taken out. An ellipsis stands for a tensor too."""

    def __init__(self, tree: Any) -> None:
        leaves, self._structure = pytree.tree_flatten(tree)
        self._leaves = [... if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def fill(self, tensors: Sequence[Tensor]) -> Any:
        supply = iter(tensors)
        leaves = [next(supply) if leaf is ... else leaf for leaf in self._leaves]
        return pytree.tree_unflatten(leaves, self._structure)


def tensors_of(tree: Any) -> list[Tensor]:
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, Tensor)]


class _Traced(NamedTuple):
    """``result`` is the function's own, with an ellipsis in the place of each tensor."""

    code: Code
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
        self._executable: Executable | None = None

    def prepare(self, inputs: Sequence[Tensor]) -> Layout | None:
        """Trace and compile if need be. ``None`` means that the eager path is the quicker."""
        if self._executable is None:
            target = compiler.target()
            key = self._key and self._key + target.identity
            traced = cache.load(key) if key else None
            if traced is None:
                traced = self._trace(inputs, target.registers)
                if key:
                    cache.store(key, traced)
            self._outputs, self._result = traced.outputs, Blank(traced.result)
            self._executable = Executable(traced.code, self._dtype)
        return self._executable.prepare(len(inputs[-1]))

    def __call__(self, layout: Layout, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The leaves of the result."""
        assert self._executable is not None
        networks, real = len(inputs[-1]), self._dtype
        dense = [self._in_slots(tensor) for tensor in inputs]
        outputs = [
            torch.empty((networks, *shape), dtype=kind if kind.is_complex else real, device="cpu")
            for shape, kind in self._outputs
        ]
        self._executable(layout, networks, dense[: self._shared], dense[self._shared :], outputs)
        pairs = zip(outputs, self._outputs, strict=True)
        return [x if x.dtype is kind else x.to(kind) for x, (_, kind) in pairs]

    def pack(self, leaves: Sequence[Tensor]) -> Any:
        return self._result.fill(leaves)

    def _in_slots(self, tensor: Tensor) -> Tensor:
        if tensor.dtype is not self._dtype:
            tensor = tensor.resolve_conj() if tensor.is_complex() else tensor.to(self._dtype)
        return tensor.resolve_neg().contiguous()

    def _trace(self, inputs: Sequence[Tensor], registers: int) -> _Traced:
        found = []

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
            examples = [x if n < self._shared else x[:1] for n, x in enumerate(inputs)]
            examples = [torch.empty(x.shape, dtype=x.dtype).copy_(x) for x in examples]
            program = trace(flat, examples, self._dtype, self._shared)
        optimize(program)
        if self._band is not None:
            banded, axis = examples[self._band.input], self._band.axis
            buffer = program.inputs[self._band.input - self._shared]
            stride = banded.stride(axis) * slots(banded)
            program = spread_band(program, buffer, stride, banded.shape[axis])
        return _Traced(generate(program, registers), *found)
