"""Records what PyTorch does to one network as a `Program`.

The code runs on real tensors, so views need no rules: a tensor's strides say how to read its
storage. Whatever does not depend on an input is simply computed, and becomes a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchia.fusion import operations
from torchia.fusion.loops import Program, Unsupported
from torchia.fusion.recorder import Recorder, storage_key

MAX_CALLS = 250_000
"""Longer programs take about a minute to trace, and run eagerly instead."""

_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_UNINITIALISED = {"empty_like", "new_empty", "new_empty_strided"}


def trace(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], dtype: torch.dtype
) -> Program:
    """Record ``function`` on contiguous ``inputs``, for arithmetic in the real ``dtype``."""
    recorder = Recorder(dtype)
    recorder.program.inputs = [recorder.allocate(tensor) for tensor in inputs]
    with _Products(recorder), _Operations(recorder):
        results = function(*inputs)
    for result in results:
        dense = torch.empty(result.shape, dtype=result.dtype)
        recorder.program.outputs.append(recorder.allocate(dense))
        recorder.assign(dense, "{0}", result)
    return recorder.program


class _Operations(TorchDispatchMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, kwargs = self.recorder, kwargs or {}
        recorder.program.eager_calls += 1
        if func.is_view:
            return func(*args, **kwargs)
        if recorder.program.eager_calls > MAX_CALLS:
            raise Unsupported(f"it makes more than {MAX_CALLS:,} calls to PyTorch")
        name, tags = func.overloadpacket.__name__, func.tags
        if torch.Tag.nondeterministic_seeded in tags and kwargs.get("generator") is None:
            raise Unsupported(f"{name} draws from the global random state")
        if name in _UNINITIALISED:
            return func(*args, **kwargs).zero_()
        tensors = _tensors([*args, *kwargs.values()])
        unchanged = name in _SHAPE_ONLY or name == "_unsafe_view" or torch.Tag.inplace_view in tags
        if unchanged or not any(map(recorder.varies, tensors)):
            return func(*args, **kwargs)

        if func._schema.is_mutable:
            if not name.endswith("_"):
                raise Unsupported(f"{name} writes to one of its arguments")
            recorder.make_writable(args[0])
        rule = operations.RULES.get(name.removesuffix("_"))
        if rule is None:
            raise Unsupported(f"the operation {name} has no fused form")
        result = func(*args, **kwargs)
        if name in operations.ROUTINES:
            result = _dense(result)
        for tensor in _tensors([result]):
            if storage_key(tensor) not in recorder.buffers:
                recorder.allocate(tensor)
        rule(recorder, result, *args, **kwargs)
        return result


class _Products(TorchFunctionMode):
    """Spells products as multiply and sum, which merge into one loop and copy no operand."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self.recorder.varies(args[0]):
            raise Unsupported(f"{name} reads a tensor's values")
        if name in ("matmul", "__matmul__") and not kwargs and min(a.ndim for a in args) >= 2:
            return (args[0][..., :, :, None] * args[1][..., None, :, :]).sum(-2)
        if name == "einsum" and len(args) == 3 and "->" in args[0] and " " not in args[0]:
            return _einsum(*args)
        return func(*args, **(kwargs or {}))


def _einsum(equation: str, left: Tensor, right: Tensor) -> Tensor:
    sources, target = equation.split("->")
    letters = "".join(dict.fromkeys(c for c in target + sources if c.isalpha()))
    aligned = []
    for source, operand in zip(sources.split(","), (left, right), strict=True):
        present = "".join(letter for letter in letters if letter in source)
        index = [slice(None) if letter in source else None for letter in letters]
        aligned.append(torch.einsum(f"{source}->...{present}", operand)[(..., *index)])
    return torch.einsum(f"...{letters}->{target}", aligned[0] * aligned[1])


def _dense(result: Any) -> Any:
    """Row-major stand-ins for what LAPACK returns column by column."""
    if isinstance(result, Tensor):
        return torch.empty(result.shape, dtype=result.dtype).copy_(result)
    return tuple(map(_dense, result))


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    groups = (value if isinstance(value, list | tuple) else (value,) for value in values)
    return [item for group in groups for item in group if isinstance(item, Tensor)]
