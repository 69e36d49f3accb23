"""The private parts of PyTorch that the compiler needs. If one is gone, `fuse` runs eagerly.

Callers treat any error from here, or from a trace, as a reason for the eager path.
"""

import operator
import types
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.multiprocessing import reductions

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:  # Entering such a mode then fails.
    TorchDispatchMode = object  # type: ignore[assignment, misc]

MODULE_FIELDS = frozenset(vars(nn.Module())) - {"training"}
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_hooks_of = operator.attrgetter(*_HOOKS)


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """No trace runs under ``torch.compile``, and loading that would take seconds."""
        return False


def storage_key(tensor: Tensor) -> Hashable:
    """Names the tensor's storage for good, without keeping its memory."""
    return reductions.StorageWeakRef(tensor.untyped_storage())


def writes_in_place(operation: Any) -> bool:
    return bool(operation._schema.is_mutable)


def without_override(function: Any) -> Any:
    """A function of ``torch.nn.functional`` that no longer hands itself whole to a mode."""
    names = function.__globals__ | {"has_torch_function": lambda _: False}
    return types.FunctionType(function.__code__, names, argdefs=function.__defaults__)


def has_hooks(module: nn.Module) -> bool:
    return any(_hooks_of(module))


def global_hooks() -> list[dict[int, Any]]:
    return [getattr(nn.modules.module, f"_global{name}") for name in _HOOKS]


def tables(module: nn.Module) -> tuple[dict[Any, Any], ...]:
    """Where a module keeps its hooks, parameters, buffers and children."""
    return *_hooks_of(module), module._parameters, module._buffers, module._modules


def members(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The module's own parameters and buffers, and its children."""
    return {**module._parameters, **module._buffers}, module._modules


def is_transformed(tensors: Sequence[Tensor]) -> bool:
    """Whether something must see each operation: ``vmap``, forward mode, a mode or a compiler."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    modes = torch.overrides._get_current_function_mode_stack()
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or any(type(mode).__name__ != "DeviceContext" for mode in modes)
        or any(map(torch._C._functorch.is_legacy_batchedtensor, tensors))
        or forward_ad._current_level >= 0
    )
