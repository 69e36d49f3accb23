"""A module's compiled programs for one shape of input, tied to autograd."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torchia.fusion import internals
from torchia.fusion.calls import Call, require_apart
from torchia.fusion.executable import Layout
from torchia.fusion.fingerprint import code_fingerprint
from torchia.fusion.host import CPU
from torchia.fusion.kernel import Band, Kernel
from torchia.fusion.loops import TooBig, Unsupported
from torchia.fusion.purity import Description
from torchia.fusion.trees import Blank, csi_in, tensors_of
from torchia.runtime import outliers

MOST_LIMITS = 32
"""The most tensors in one call whose gradients a method limits."""


class Stateful(Unsupported):
    """Code that was vouched for keeps a counter or a result."""


class Fallback:
    """Takes the eager path if anything stands in the compiled one's way, and says why once."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def choose(
        self, prepare: Callable[[], Callable[[], Any] | None], eager: Callable[[], Any]
    ) -> Any:
        compiled, reason = None, None
        try:
            compiled = prepare()
        except TooBig:
            pass
        except Unsupported as error:
            reason = str(error)
        except Exception as error:  # Another PyTorch; or bad input, which the eager path explains.
            reason = f"tracing failed with {type(error).__name__}: {error}"
        result = (compiled or eager)()
        if reason is not None and reason not in self._told:
            self._told.add(reason)
            warnings.warn(f"torchia.fuse runs eagerly, because {reason}", stacklevel=2)
        return result


class Plan:
    """The forward and backward kernels of a module for one shape of input."""

    def __init__(
        self, module: nn.Module, arguments: Any, rank: int, fallback: Fallback, limits: bool
    ) -> None:
        forms = pytree.tree_map_only(Tensor, lambda x: (x.shape[rank:], x.dtype), arguments)
        described, tensors = Description(module, forms), tensors_of(arguments)
        # A copy, since the settings may change before the backward pass is traced.
        kept = {id(x): x for x in (*described.live.values(), *tensors)}
        self._module, copied = copy.deepcopy((module, arguments), kept)
        for part in self._module.modules():
            if vars(part).get("checkpointing") is True:  # The backward kernel recomputes anyway.
                vars(part)["checkpointing"] = False
        self._names, self._fallback = list(described.live), fallback
        self._arguments, self._is_doubted = Blank(copied), isinstance(module, Call)
        self._limits = limits and any(vars(x).get("gradient_limit") for x in module.modules())
        self.dtype = tensors[0].dtype.to_real()
        self._band = _find_band(arguments, tensors, len(self._names))
        self._key = None
        if not described.is_foreign:
            code = code_fingerprint({__name__, *described.origins})
            self._key = f"{code}{torch.get_default_dtype()}{described.settings}"
        self._failures: dict[Kernel, Exception] = {}
        self._backward: dict[Any, Kernel] = {}
        self.forward = self._kernel(self._call_unchanged, "forward")

    def layout(self, kernel: Kernel, inputs: Sequence[Tensor], rank: int = 1) -> Layout | None:
        """What failed once is not tried again."""
        if kernel not in self._failures:
            try:
                layout, shared = kernel.prepare(inputs, rank), len(self._names)
                if self._is_doubted:
                    require_apart(partial(self._call, *inputs[:shared]), inputs[shared:], rank)
                    self._is_doubted = False
                return layout
            except Exception as error:
                self._failures[kernel] = error
        raise self._failures[kernel].with_traceback(None)

    def run(self, layout: Layout, inputs: list[Tensor], batch: tuple[int, ...]) -> Sequence[Tensor]:
        """The leaves of the result, for the parameters and then the arguments' tensors."""
        rank, shared = len(batch), len(self._names)
        if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
            return self.forward(layout, inputs, rank)
        if rank == 1:
            return _Differentiable.apply(self, layout, *inputs)
        flat = [x.reshape(layout.networks, *x.shape[rank:]) for x in inputs[shared:]]
        outputs = _Differentiable.apply(self, layout, *inputs[:shared], *flat)
        return [x.view((*batch, *x.shape[1:])) for x in outputs]

    def gradients(
        self, inputs: Sequence[Tensor], wanted: tuple[int, ...], seeds: dict[int, Tensor]
    ) -> Sequence[Tensor]:
        """The gradients of the ``wanted`` inputs. The forward pass is redone, not stored."""
        count, seeded, shared = len(inputs), tuple(seeds), len(self._names)

        def pull_back(*tensors: Tensor) -> list[Tensor]:
            again = torch.is_grad_enabled()
            # A view of its own keeps an input apart from any other that it was computed from.
            primal = [
                x.view_as(x) if again else x.detach().requires_grad_(n in wanted)
                for n, x in enumerate(tensors[:count])
            ]
            with torch.enable_grad():
                outputs = tensors_of(self._call(*primal))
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

        def prepare() -> Callable[[], list[Tensor]] | None:
            if torch.is_grad_enabled() or not suit_lanes(tensors):
                return None
            limits = self._limits and len(tensors[-1]) >= outliers.LEAST_BATCH
            if (name := (wanted, seeded, limits)) not in self._backward:
                function = partial(_with_given_medians, pull_back) if limits else pull_back
                self._backward[name] = self._kernel(function, name)
            kernel, given = self._backward[name], tensors
            if limits:
                unknown = torch.full((MOST_LIMITS,), math.inf, dtype=self.dtype, device=CPU)
                given = [*tensors, unknown.repeat(len(tensors[-1]), 1)]
            if (layout := self.layout(kernel, given)) is None:
                return None
            if limits:
                return lambda: _limited(kernel, layout, given, shared, len(wanted))
            return lambda: kernel(layout, given)

        tensors = [*inputs, *seeds.values()]
        grads = self._fallback.choose(prepare, lambda: pull_back(*tensors))
        return [grad.sum(0) if n < shared else grad for n, grad in zip(wanted, grads, strict=True)]

    def _kernel(self, function: Callable[..., Any], name: object) -> Kernel:
        key = self._key and f"{self._key}{name}"
        return Kernel(function, self.dtype, shared=len(self._names), band=self._band, key=key)

    def _call(self, *inputs: Tensor) -> Any:
        """The module on flat inputs, eagerly."""
        state = dict(zip(self._names, inputs, strict=False))
        args, kwargs = self._arguments.fill(inputs[len(self._names) :])
        return torch.func.functional_call(self._module, state, args, kwargs)

    def _call_unchanged(self, *inputs: Tensor) -> Any:
        """The one broken promise of purity that is cheap to see."""
        before = Description(self._module).settings
        result = self._call(*inputs)
        if Description(self._module).settings != before:
            raise Stateful("a call changes the attributes of one of its modules")
        return result


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Plan, layout: Layout, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(plan.forward(layout, inputs))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        wanted = tuple(n for n, needed in enumerate(ctx.needs_input_grad[2:]) if needed)
        seeds = {n: grad for n, grad in enumerate(grads) if grad is not None}
        found = dict(zip(wanted, ctx.plan.gradients(inputs, wanted, seeds), strict=True))
        return None, None, *(found.get(n) for n in range(len(inputs)))


def _with_given_medians(pull_back: Callable[..., list[Tensor]], *tensors: Tensor) -> list[Tensor]:
    """The gradients, and then their sizes at each limit. The last tensor holds the medians."""
    sizes: list[Tensor] = []

    def median(size: Tensor, limit: float) -> Tensor:
        sizes.append(torch.stack([size, size / limit], 1))
        return tensors[-1][:, len(sizes) - 1]

    token = outliers.TRACED_MEDIAN.set(median)
    try:
        return [*pull_back(*tensors[:-1]), *sizes]
    finally:
        outliers.TRACED_MEDIAN.reset(token)


def _limited(
    kernel: Kernel, layout: Layout, inputs: list[Tensor], shared: int, wanted: int
) -> list[Tensor]:
    """A gradient limit needs the batch's median, so the networks above that run again with it."""
    results, medians = kernel(layout, inputs), inputs[-1]
    for number, sizes in enumerate(results[wanted:]):
        medians[:, number] = outliers.median_of_positive(sizes[:, 0])
        rows = (sizes[:, 1] > medians[:, number]).nonzero()[:, 0]
        if len(rows):
            some = [*inputs[:shared], *(x[rows] for x in inputs[shared:])]
            parts = kernel(layout._replace(networks=len(rows)), some)
            for whole, part in zip(results, parts, strict=True):
                whole[rows] = part
    return results[:wanted]


def _find_band(arguments: Any, tensors: list[Tensor], shared: int) -> Band | None:
    if (csi := csi_in(arguments)) is None or not csi.band:
        return None
    return Band(shared + [tensor is csi.h for tensor in tensors].index(True), axis=-6)


def suit_lanes(tensors: list[Tensor]) -> bool:
    """Plain CPU tensors, outside any transform that must see what is done to them."""
    plain = all(type(x) in (Tensor, nn.Parameter) and x.is_cpu for x in tensors)
    return plain and not internals.is_transformed(tensors)
