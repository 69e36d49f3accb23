"""Records what PyTorch does to one network as a `Program`.

The code runs on real tensors, so views need no rules: a tensor's strides say how to read its
storage. Whatever does not depend on an input is simply computed, and becomes a constant. The values
of all other tensors mean nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchia.algebra import linalg
from torchia.fusion import internals
from torchia.fusion.adjoints import ADJOINTS, WithAdjoint
from torchia.fusion.loops import Program, TooBig, Unsupported
from torchia.fusion.operations import RULES
from torchia.fusion.recorder import Recorder
from torchia.fusion.routines import ROUTINES
from torchia.fusion.spellings import SPELLINGS

MAX_CALLS = 250_000
"""Longer programs take about a minute to trace, and run eagerly instead."""
LARGE = 2**14
"""A product or sum of more entries is not worth computing."""

_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_UNINITIALISED = {"empty_like", "new_empty", "new_empty_strided"}
_READS_VALUES = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}


def trace(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    dtype: torch.dtype,
    shared: int = 0,
) -> Program:
    """Record ``function`` on dense ``inputs``, of which all lanes share the first ``shared``."""
    recorder = Recorder(dtype)
    buffers = [recorder.allocate(tensor, is_input=True) for tensor in inputs]
    recorder.program.shared, recorder.program.inputs = buffers[:shared], buffers[shared:]
    with _Functions(recorder), _Operations(recorder):
        results = function(*inputs)
    for result in results:
        dense = torch.empty(result.shape, dtype=result.dtype)
        recorder.program.outputs.append(recorder.allocate(dense))
        recorder.assign(dense, result)
    return recorder.program


class _Functions(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _READS_VALUES and self.recorder.varies(args[0]):
            raise Unsupported(f"{name} reads a tensor's values")
        if func is linalg.cholesky:
            return self._guarded_cholesky(*args)
        if func in ADJOINTS:
            with self:
                return WithAdjoint.apply(self, func, *args)
        if name == "multi_head_attention_forward":
            with self:  # The softmax and the products inside it need their spellings.
                return internals.without_override(func)(*args, **(kwargs or {}))
        return SPELLINGS.get(name, func)(*args, **(kwargs or {}))

    def _guarded_cholesky(self, matrix: Tensor) -> Tensor:
        """Compiled code can branch, and so needs no trial factor."""
        self.recorder.guards_cholesky = True
        factor = torch.linalg.cholesky_ex(matrix).L
        self.recorder.guards_cholesky = False
        return factor


class _Operations(internals.DispatchMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, kwargs = self.recorder, kwargs or {}
        recorder.program.eager_calls += 1
        given = _tensors([*args, *kwargs.values()])
        if any(x.requires_grad and not recorder.varies(x) for x in given):
            raise Unsupported(
                "it reads a parameter from outside: hold that, or its module, in an nn.Module"
            )
        if func.is_view:
            return self._view(func, args, kwargs)
        if recorder.program.eager_calls > MAX_CALLS:
            raise Unsupported(f"it makes more than {MAX_CALLS:,} calls to PyTorch")
        name, tags = func.overloadpacket.__name__, func.tags
        if torch.Tag.nondeterministic_seeded in tags and kwargs.get("generator") is None:
            raise Unsupported(f"{name} draws from the global random state")
        if name == "_efficientzerotensor":  # It would have no storage.
            return torch.zeros(*args, **kwargs)
        if name in _UNINITIALISED:
            return func(*args, **kwargs).zero_()
        unchanged = name in _SHAPE_ONLY or name == "_unsafe_view" or torch.Tag.inplace_view in tags
        varies = any(map(recorder.varies, given))
        if name in ROUTINES and (varies or recorder.guards_cholesky):
            return ROUTINES[name](recorder, *args, **kwargs)
        if unchanged or not varies:
            return func(*args, **kwargs)

        if internals.writes_in_place(func):
            if not name.endswith("_"):
                raise Unsupported(f"{name} writes to one of its arguments")
            recorder.make_writable(args[0])
        rule = RULES.get(name.removesuffix("_"))
        if rule is None or func.namespace != "aten":
            raise Unsupported(f"the operation {name} has no fused form")
        result = _stand_in(name, args, kwargs)
        result = func(*args, **kwargs) if result is None else result
        for tensor in _tensors([result]):
            if not recorder.varies(tensor):
                recorder.allocate(tensor)
        rule(recorder, result, *args, **kwargs)
        return result

    def _view(self, func: Any, args: Any, kwargs: Any) -> Any:
        result, source = func(*args, **kwargs), args[0]
        for view in _tensors([result]) if isinstance(source, Tensor) else ():
            if self.recorder.varies(source) and not self.recorder.varies(view):
                with self:  # Such as `to`, which is a view only where it can be.
                    return func.decompose(*args, **kwargs)
            if view.dtype.to_real() != source.dtype.to_real() and self.recorder.varies(source):
                raise Unsupported("it reads a tensor's memory as another type")
        return result


def _stand_in(name: str, args: Any, kwargs: Any) -> Tensor | None:
    """The result's shape without its cost: a matrix product's terms can take gigabytes."""
    if name == "mul" and isinstance(args[1], Tensor):
        shape = torch.broadcast_tensors(*args)[0].shape
        stored = (x.untyped_storage().nbytes() // x.element_size() for x in args)
        if math.prod(shape) > max(LARGE, *stored):
            try:
                return torch.empty(shape, dtype=torch.result_type(*args))  # Never touched.
            except RuntimeError as error:
                raise TooBig from error
    if name == "sum" and args[0].numel() > LARGE and len(args) > 1 and args[1]:
        corner = args[0]
        for axis in args[1]:
            corner = corner.narrow(axis, 0, 1)
        return torch.zeros_like(corner, memory_format=torch.contiguous_format).sum(
            *args[1:], **kwargs
        )
    return None


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    groups = (value if isinstance(value, list | tuple) else (value,) for value in values)
    return [item for group in groups for item in group if isinstance(item, Tensor)]
