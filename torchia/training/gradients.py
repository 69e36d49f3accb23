"""What a training step does to its gradient, and to the randomness of a user's layers."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn


def touching(parameters: Sequence[Tensor]) -> Tensor:
    """Zero, with a zero gradient for each parameter: DDP fails on one that a step leaves out."""
    return _linear(parameters, [torch.zeros_like(parameter) for parameter in parameters])


def clipped(loss: Tensor, parameters: Sequence[Tensor], limit: float) -> Tensor:
    """The same value, with its gradient cut to the norm ``limit``."""
    gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
    scale = (limit / nn.utils.get_total_norm(gradients)).clamp(max=1)
    return loss.detach() + scale * _linear(parameters, gradients)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Within the block, dropout and fresh layers depend on ``seed`` alone."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng([device] if on_gpu else []):
        # Another stream than that of a generator with this seed, which may have drawn the data.
        torch.default_generator.manual_seed(seed ^ 1)
        if on_gpu:
            torch.cuda.manual_seed(seed ^ 1)
        yield


def _linear(parameters: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    pairs = zip(parameters, gradients, strict=True)
    return torch.stack([((p - p.detach()).conj() * g).real.sum() for p, g in pairs]).sum()
