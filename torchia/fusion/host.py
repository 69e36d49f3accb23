"""Takes a call on another device to the host and back, in one packed copy each way."""

import contextlib
import logging
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.network.tree import unexpanded

CPU = torch.device("cpu")
HOST_LIMIT = 2**22
"""About as many entries as the host designs for while a device's operations are merely issued."""
_LOG = logging.getLogger("torchia")


def device_of(tensors: Sequence[Tensor]) -> torch.device:
    return next((x.device for x in tensors if not x.is_cpu), CPU)


def prefers_host(tensors: Sequence[Tensor], limit: float) -> bool:
    """For tensors on a device. Sizes decide, and never a timing, so that a run can be repeated."""
    with contextlib.suppress(RuntimeError):  # A build without CUDA.
        if torch.cuda.is_current_stream_capturing():
            return False
    if is_large := max(x.numel() for x in tensors) > limit:
        message = "fuse leaves batches of over %.0f entries (TORCHIA_HOST_LIMIT) on %s, uncompiled"
        _LOG.info(message, limit, device_of(tensors))
    return not (is_large or any(x.is_meta for x in tensors))


def default_limit() -> float:
    text = os.environ.get("TORCHIA_HOST_LIMIT") or HOST_LIMIT
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise ValueError(f"TORCHIA_HOST_LIMIT must be a count of entries or inf, but is {text!r}")


def returned(results: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    _LOG.info("fuse runs on the host (CPU), and copies from and to %s", device)
    return moved(results, device)


def moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """The tensors on ``device``. Their gradients come back in one copy too."""
    away = {n: x for n, x in enumerate(tensors) if x.device != device}
    arrived = dict(zip(away, _Moved.apply(device, *away.values()), strict=True)) if away else {}
    return [arrived.get(n, x) for n, x in enumerate(tensors)]


class _Moved(torch.autograd.Function):
    """Unlike ``cat`` and ``split``, it asks for no gradient that nobody needs."""

    @staticmethod
    def forward(ctx: Any, device: torch.device, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.home = tensors[0].device
        ctx.set_materialize_grads(False)
        dense = [unexpanded(x, x.ndim).resolve_conj().resolve_neg().contiguous() for x in tensors]
        packed = torch.cat([x.as_strided([x.numel()], [1]).view(torch.uint8) for x in dense])
        parts = torch.ops.aten.split_with_sizes_copy(packed.to(device), [x.nbytes for x in dense])
        results = [
            part.view(x.dtype).view(x.shape).expand(whole.shape).detach()
            for part, x, whole in zip(parts, dense, tensors, strict=True)
        ]
        needed = zip(results, ctx.needs_input_grad[1:], strict=True)
        ctx.mark_non_differentiable(*(x for x, is_needed in needed if not is_needed))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        found = iter(moved([grad for grad in grads if grad is not None], ctx.home))
        return None, *(grad if grad is None else next(found) for grad in grads)
