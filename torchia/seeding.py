"""Random draws that depend on a seed alone: not on the device, and not on any global state."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

KEPT_DRAWS = 8
"""How many seeded draws stay on their device, so that a repeated call copies nothing to it."""


def generator_for(*key: int) -> torch.Generator:
    """A generator that shares no draws with that of any other key."""
    seed = np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]
    return torch.Generator().manual_seed(int(seed))


def white_noise(shape: Sequence[int], source: int | torch.Generator, like: Tensor) -> Tensor:
    """Unit complex Gaussians from a seed or any device's generator, like ``like``. Read only."""
    if isinstance(source, torch.Generator):
        return _draw(shape, source).to(like)
    if torch.compiler.is_compiling():  # It cannot trace a generator, but takes an operator.
        return torch.ops.torchia.seeded(shape, source).to(like)
    if torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack():
        return _seeded(shape, source).to(like)  # A tracer's tensors must not outlive it.
    return _kept(tuple(shape), source, like.device, like.dtype)


@functools.lru_cache(maxsize=KEPT_DRAWS)
def _kept(shape: tuple[int, ...], seed: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """An ordinary tensor, even if the first call is under inference mode or ``torch.func``."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        return _seeded(shape, seed).to(device, dtype)


@torch.no_grad()
def start_normal(*layers: Tensor) -> None:
    """Fill weights ``[..., inputs, outputs]`` at a variance of 1/inputs, alike on every device."""
    generator = torch.Generator("cpu").manual_seed(0)
    for layer in layers:
        drawn = torch.empty_like(layer, device="cpu")
        layer.copy_(drawn.normal_(std=layer.shape[-2] ** -0.5, generator=generator))


def _draw(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """In double precision, so that both precisions get the same numbers."""
    return torch.randn(shape, generator=generator, dtype=torch.complex128, device=generator.device)


def _seeded(shape: Sequence[int], seed: int) -> Tensor:
    return _draw(shape, torch.Generator("cpu").manual_seed(seed))


torch.library.define("torchia::seeded", "(SymInt[] shape, SymInt seed) -> Tensor")
torch.library.impl("torchia::seeded", "default", _seeded)
torch.library.register_fake(
    "torchia::seeded", lambda shape, _: torch.empty(shape, dtype=torch.complex128, device="cpu")
)
