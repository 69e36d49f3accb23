"""Runs a module that treats networks independently through compiled code, where it can."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchia.fusion import host, internals
from torchia.fusion.loops import Unsupported
from torchia.fusion.plan import Fallback, Plan, Stateful, suit_lanes
from torchia.fusion.purity import Description
from torchia.fusion.trees import outline, tensors_of


class Vectorizer:
    """Calls modules through compiled programs, and keeps one for each shape and setting.

    Without ``limits_gradients``, the caller applies a method's ``gradient_limit``.
    """

    def __init__(self, host_limit: float | None = None, limits_gradients: bool = True) -> None:
        self.host_limit = host.default_limit() if host_limit is None else host_limit
        self.limits_gradients = limits_gradients
        self._plans: dict[Any, Plan] = {}
        self._fallback = Fallback()
        self._stateful: set[frozenset[type]] = set()
        self._not_worth_moving: set[Any] = set()
        self._last: Description | None = None

    def __reduce__(self) -> tuple[type, tuple[float, bool]]:
        """A copy starts empty, since loaded libraries cannot be pickled."""
        return Vectorizer, (self.host_limit, self.limits_gradients)

    def __call__(self, module: nn.Module, batch: Sequence[int], *args: Any, **kwargs: Any) -> Any:
        """``module(*args, **kwargs)``, where every tensor in and out begins with ``batch``."""
        if torch.compiler.is_compiling():
            return module(*args, **kwargs)
        return self._fallback.choose(
            lambda: self._prepare(module, batch, (args, kwargs)), lambda: module(*args, **kwargs)
        )

    def takes_host(self, tensors: list[Tensor]) -> bool:
        """Whether a call on these tensors, which are on a device, is to run on the host."""
        return not internals.is_transformed(tensors) and host.prefers_host(tensors, self.host_limit)

    def _may_compile(self, tensors: list[Tensor]) -> bool:
        on_host = host.device_of(tensors) is host.CPU
        return suit_lanes(tensors) if on_host else self.takes_host(tensors)

    def _prepare(
        self, module: nn.Module, batch: Sequence[int], arguments: Any
    ) -> Callable[[], Any] | None:
        tensors: list[Tensor] = []
        batch, rank = tuple(batch), len(batch)
        try:
            form = outline(arguments, rank, tensors)
        except Unsupported:
            if self._may_compile(tensors_of(arguments)):
                raise
            return None
        if 0 in batch or not self._may_compile(tensors):
            return None
        if rank and any(tensor.shape[:rank] != batch for tensor in tensors):
            raise Unsupported("one of its arguments lacks the batch axes")
        described = self._last
        if described is None or not described.still_describes(module):
            described = self._last = Description(module)
        # Its settings differ in every call, and so would its plan.
        if self._stateful and frozenset(described.classes) in self._stateful:
            return None
        key, shared = (described.settings, form, torch.get_default_dtype()), len(described.live)
        inputs, home = [*described.live.values(), *tensors], host.device_of(tensors)
        if home is not host.CPU:
            if (key, batch) in self._not_worth_moving:
                return None
            self._not_worth_moving.add((key, batch))  # Unless it turns out to compile.
            inputs = host.moved(inputs, host.CPU)
        if (shared or home is not host.CPU) and not suit_lanes(inputs):
            return None
        plan = self._plans.get(key)
        if plan is None:
            plan = Plan(module, arguments, rank, self._fallback, self.limits_gradients)
            self._plans[key] = plan
        inputs[:shared] = [
            x if x.dtype is plan.dtype or not x.is_floating_point() else x.to(plan.dtype)
            for x in inputs[:shared]
        ]
        try:
            layout = plan.layout(plan.forward, inputs, rank)
        except Stateful:
            self._stateful.add(frozenset(described.classes))
            raise
        if layout is None:
            return None
        if home is host.CPU:
            return lambda: plan.forward.pack(plan.run(layout, inputs, batch))
        self._not_worth_moving.discard((key, batch))
        return lambda: plan.forward.pack(host.returned(plan.run(layout, inputs, batch), home))
