"""A limit on each network's share in the gradient that a batch passes back to its CSI.

Where a design is about to switch a stream on or off, its derivative is tens of times the usual. It
is exact, but holds only for a tiny step, and it drowns what the rest of the batch has to teach.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchia.algebra import linalg
from torchia.network.csi import CSI, require_csi

LEAST_BATCH = 16
"""A smaller batch has no telling median, and keeps its exact gradient."""

Median = Callable[[Tensor, float], Tensor]
TRACED_MEDIAN: ContextVar[Median | None] = ContextVar("TRACED_MEDIAN", default=None)
"""Set while `fuse` traces one network, which cannot see the rest of its batch."""


def without_outliers(csi: CSI, limit: float | None) -> CSI:
    """``csi``, with no network's relative gradient above ``limit`` times the batch's median."""
    require_csi(csi)
    if limit is None or not torch.is_grad_enabled():
        return csi

    median = None if torch.compiler.is_compiling() else TRACED_MEDIAN.get()

    def limited(x: Tensor) -> Tensor:
        # In this order, so that an exported program leaves the size of its batch free.
        if not x.requires_grad or (not median and csi.batch_shape.numel() < LEAST_BATCH):
            return x
        # The compiler takes no hook, while forward mode needs one.
        if torch.compiler.is_compiling():
            return _Limit.apply(x, len(csi.batch_shape), limit)
        x = x.view_as(x)
        x.register_hook(partial(_cut, x.detach(), len(csi.batch_shape), limit, median))
        return x

    return pytree.tree_map_only(Tensor, limited, csi)


def _cut(
    x: Tensor, axes: int, limit: float, median: Median | None, gradient: Tensor | None
) -> Tensor | None:
    if gradient is None:
        return None
    networks = x.shape[:axes].numel()
    # Scaled by the values, the gradient has no unit, and networks of any strength compare.
    scale = x.reshape(networks, -1).abs().amax(1, keepdim=True)
    size = (gradient.detach().reshape(networks, -1).abs() * scale).norm(dim=1)
    most = limit * (median(size, limit) if median else median_of_positive(size))
    share = torch.where(size > most, linalg.divide(most, size), 1.0)
    return gradient * share.view(*x.shape[:axes], *[1] * (x.ndim - axes))


def median_of_positive(size: Tensor) -> Tensor:
    """The lower median, or NaN. In deterministic mode, CUDA refuses ``nanmedian`` along an axis."""
    counts = size > 0
    ordered = torch.where(counts, size, torch.nan).sort().values  # NaN comes last.
    return ordered.gather(0, (counts.sum(0, keepdim=True) - 1).clamp(min=0) // 2)


class _Limit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, axes: int, limit: float) -> Tensor:
        ctx.save_for_backward(x)
        ctx.settings = axes, limit
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, None]:
        (x,), (axes, limit) = ctx.saved_tensors, ctx.settings
        return _cut(x, axes, limit, None, gradient), None, None
