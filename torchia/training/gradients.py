"""A training step's gradient and size, and the randomness of a user's layers."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn


class CosineDecay(torch.optim.lr_scheduler.LambdaLR):
    """Takes the step size to a hundredth over ``length`` steps, and keeps it there."""

    def __init__(self, optimizer: torch.optim.Optimizer, length: int) -> None:
        super().__init__(optimizer, lambda step: _cosine(min(step / length, 1)))

    def rescale(self, first: float) -> None:
        """Go on as if the first step size had been ``first``."""
        (group,), (decay,) = self.optimizer.param_groups, self.lr_lambdas
        self.base_lrs = [first]
        group.update(initial_lr=first, lr=first * decay(self.last_epoch))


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


def _cosine(share: float) -> float:
    return 0.01 + 0.495 * (1 + math.cos(math.pi * share))


def _linear(parameters: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    pairs = zip(parameters, gradients, strict=True)
    return torch.stack([((p - p.detach()).conj() * g).real.sum() for p, g in pairs]).sum()
