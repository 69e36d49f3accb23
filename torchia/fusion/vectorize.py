"""Runs a module that treats networks independently through compiled code, gradients included."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torchia.fusion.compiler import Executable
from torchia.fusion.loops import TooBig, Unsupported
from torchia.fusion.optimizer import optimize
from torchia.fusion.tracer import trace

MAX_ENTRIES = 12_000
"""The most entries in one network's input. Larger work leaves the cache, and suits BLAS."""
MAX_SLOTS = 100_000
"""The same for the largest array that the work stores, such as the stations' M×M matrices."""

Function = Callable[..., Sequence[Tensor]]


class Vectorizer:
    """Calls modules through compiled programs, and keeps one for each shape and setting."""

    def __init__(self) -> None:
        self._plans: dict[Any, _Plan] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy starts empty, since loaded libraries cannot be pickled."""
        return Vectorizer, ()

    def __call__(self, module: nn.Module, batch: Sequence[int], *args: Any, **kwargs: Any) -> Any:
        """``module(*args, **kwargs)``, where every tensor in and out begins with ``batch``."""
        leaves, structure = pytree.tree_flatten((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        settings, shared = _describe(module)
        networks, rank = math.prod(batch), len(batch)
        if (
            not networks
            or settings is None
            or not _suits_lanes(tensors, networks, list(shared.values()))
        ):
            return module(*args, **kwargs)

        forms = tuple([(x.shape[rank:], x.dtype) if isinstance(x, Tensor) else x for x in leaves])
        plan = self._plans.get((structure, forms, settings))
        if plan is None:
            plan = self._plans[structure, forms, settings] = _Plan(
                module, structure, leaves, shared
            )
        inputs = [tensor.to(plan.dtype) for tensor in shared.values()]
        inputs += [tensor.reshape(networks, *tensor.shape[rank:]) for tensor in tensors]
        if not plan.forward.is_worthwhile(inputs):
            return module(*args, **kwargs)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            outputs = _Differentiable.apply(plan, *inputs)
        else:
            outputs = plan.forward(inputs)
        return plan.pack([output.view((*batch, *output.shape[1:])) for output in outputs])


class _Kernel:
    """A function of shared tensors and then batched ones, traced on first use."""

    def __init__(self, function: Function, shared: int, dtype: torch.dtype) -> None:
        self._function, self._shared, self._dtype = function, shared, dtype
        self._outputs: list[tuple[torch.Size, torch.dtype]] = []
        self._executable: Executable | None = None
        self._failed = False

    def is_worthwhile(self, inputs: Sequence[Tensor]) -> bool:
        """Compile if need be, and say whether the compiled form should serve these inputs."""
        if self._executable is None and not self._failed:
            try:
                with torch.inference_mode(False), torch.no_grad():
                    self._compile(inputs)
            except Unsupported as reason:
                self._failed = True
                if not isinstance(reason, TooBig):
                    warnings.warn(f"torchia.fuse runs eagerly, because {reason}", stacklevel=2)
        return not self._failed

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        assert self._executable is not None
        networks = len(inputs[-1])
        dense = [self._in_slots(tensor.detach()) for tensor in inputs]
        outputs = [
            torch.empty(networks, *shape, dtype=dtype if dtype.is_complex else self._dtype)
            for shape, dtype in self._outputs
        ]
        self._executable(dense, outputs, networks, self._shared)
        return [output.to(dtype) for output, (_, dtype) in zip(outputs, self._outputs, strict=True)]

    def _in_slots(self, tensor: Tensor) -> Tensor:
        tensor = tensor.resolve_conj() if tensor.is_complex() else tensor.to(self._dtype)
        return tensor.resolve_neg().contiguous()

    def _compile(self, inputs: Sequence[Tensor]) -> None:
        examples = [x if n < self._shared else x[:1] for n, x in enumerate(inputs)]
        examples = [torch.empty(x.shape, dtype=x.dtype).copy_(x) for x in examples]

        def observed(*tensors: Tensor) -> Sequence[Tensor]:
            results = self._function(*tensors)
            if any(result.shape[:1] != (1,) for result in results):
                raise Unsupported("one of its results lacks the batch axes")
            self._outputs = [(result.shape[1:], result.dtype) for result in results]
            return results

        with torch.autocast("cpu", enabled=False):
            program = trace(observed, examples, self._dtype)
        optimize(program)
        stored = {target.buffer for loop in program.loops for target in loop.targets}
        if max(program.buffer_sizes[buffer] for buffer in stored) > MAX_SLOTS:
            raise TooBig
        self._executable = Executable(program, self._dtype)


class _Plan:
    """The forward and backward kernels of a module for one shape of input."""

    def __init__(
        self, module: nn.Module, structure: Any, leaves: list[Any], shared: dict[str, Tensor]
    ) -> None:
        # A copy, since the settings may change before the backward pass is traced.
        self._module = copy.deepcopy(module, {id(tensor): tensor for tensor in shared.values()})
        self._structure, self._names = structure, list(shared)
        self._blanks = [... if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        self.dtype = next(leaf for leaf in leaves if isinstance(leaf, Tensor)).dtype.to_real()
        self.forward = _Kernel(self.call, len(shared), self.dtype)
        self._backward: dict[Any, _Kernel] = {}

    def call(self, *inputs: Tensor) -> list[Tensor]:
        """The module on flat inputs, eagerly."""
        tensors = iter(inputs[len(self._names) :])
        leaves = [next(tensors) if blank is ... else blank for blank in self._blanks]
        state = dict(zip(self._names, inputs, strict=False))
        args, kwargs = pytree.tree_unflatten(leaves, self._structure)
        result = torch.func.functional_call(self._module, state, args, kwargs)
        outputs, self._result = pytree.tree_flatten(result)
        return outputs

    def pack(self, outputs: list[Tensor]) -> Any:
        return pytree.tree_unflatten(outputs, self._result)

    def gradients(
        self, inputs: Sequence[Tensor], wanted: tuple[int, ...], seeds: dict[int, Tensor]
    ) -> Sequence[Tensor]:
        """The gradients of the ``wanted`` inputs. The forward pass is redone, not stored."""
        count, seeded, shared = len(inputs), tuple(seeds), len(self._names)

        def pull_back(*tensors: Tensor, again: bool = False) -> list[Tensor]:
            primal = [
                x if again else x.detach().requires_grad_(n in wanted)
                for n, x in enumerate(tensors[:count])
            ]
            with torch.enable_grad():
                outputs = self.call(*primal)
            pairs = zip((outputs[n] for n in seeded), tensors[count:], strict=True)
            live = [(output, seed) for output, seed in pairs if output.requires_grad]
            targets = [primal[n] for n in wanted]
            grads: Sequence[Tensor] = [torch.zeros_like(target) for target in targets]
            if live:
                ends, weights = zip(*live, strict=True)
                grads = torch.autograd.grad(
                    ends, targets, weights, create_graph=again, materialize_grads=True
                )
            return [
                grad[None] if n < shared else grad for n, grad in zip(wanted, grads, strict=True)
            ]

        kernel = self._backward.setdefault((wanted, seeded), _Kernel(pull_back, shared, self.dtype))
        tensors = [*inputs, *seeds.values()]
        if torch.is_grad_enabled() or not kernel.is_worthwhile(tensors):
            grads = pull_back(*tensors, again=torch.is_grad_enabled())
        else:
            grads = kernel(tensors)
        return [grad.sum(0) if n < shared else grad for n, grad in zip(wanted, grads, strict=True)]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _Plan, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(plan.forward(inputs))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        wanted = tuple(n for n, needed in enumerate(ctx.needs_input_grad[1:]) if needed)
        seeds = {n: grad for n, grad in enumerate(grads) if grad is not None}
        found = dict(zip(wanted, ctx.plan.gradients(inputs, wanted, seeds), strict=True))
        return None, *(found.get(n) for n in range(len(inputs)))


def _describe(module: nn.Module) -> tuple[str | None, dict[str, Tensor]]:
    """Every setting that a trace would freeze, and the parameters and buffers, which stay live.

    The settings are ``None`` if one needs a gradient or has a state, and so cannot be frozen.
    """
    settings: list[Any] = []
    shared: dict[str, Tensor] = {}
    seen: set[int] = set()
    for path, part in module.named_modules():
        settings.append(type(part))
        for name, value in vars(part).items():
            if name in _MODULE_INTERNALS:
                continue
            if isinstance(value, torch.Generator) or getattr(value, "requires_grad", False):
                return None, {}
            settings.append(value.tolist() if hasattr(value, "tolist") else value)
        for name, tensor in (*part._parameters.items(), *part._buffers.items()):
            if tensor is not None and id(tensor) not in seen:
                seen.add(id(tensor))
                settings.append(tensor.shape)
                shared[f"{path}.{name}" if path else name] = tensor
    return repr(settings), shared


_MODULE_INTERNALS = frozenset(vars(nn.Module())) - {"training"}


def _suits_lanes(tensors: list[Tensor], networks: int, shared: list[Tensor]) -> bool:
    """Small, real CPU tensors, outside any transform that wraps them."""
    return (
        all(type(x) in (Tensor, nn.Parameter) and x.is_cpu for x in (*tensors, *shared))
        and all(tensor.is_floating_point() for tensor in shared)
        and tensors[0].numel() <= MAX_ENTRIES * networks
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._len_torch_dispatch_stack()
        and not torch.compiler.is_compiling()
    )
