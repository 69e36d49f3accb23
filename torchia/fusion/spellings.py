"""Functions that a trace spells in simpler ones, from which autograd derives their gradients."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def _matmul(input: Tensor, other: Tensor) -> Tensor:
    """Multiply and sum, which merge into one loop and copy no operand."""
    if input.dtype != other.dtype:
        return input @ other  # To raise PyTorch's own error.
    if other.ndim == 1:
        return (input * other).sum(-1)
    if input.ndim == 1:
        return (input[:, None] * other).sum(-2)
    return (input[..., :, :, None] * other[..., None, :, :]).sum(-2)


def _einsum(equation: str, *operands: Tensor) -> Tensor:
    if len(operands) != 2 or "->" not in equation or operands[0].dtype != operands[1].dtype:
        return torch.einsum(equation, *operands)
    sources, target = equation.replace(" ", "").split("->")
    letters = "".join(dict.fromkeys(c for c in target + sources if c.isalpha()))
    aligned = []
    for source, operand in zip(sources.split(","), operands, strict=True):
        present = "".join(letter for letter in letters if letter in source)
        index = [slice(None) if letter in source else None for letter in letters]
        aligned.append(torch.einsum(f"{source}->...{present}", operand)[(..., *index)])
    return torch.einsum(f"...{letters}->{target}", aligned[0] * aligned[1])


def _may_be_in_place(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @functools.wraps(function)
    def activation(input: Tensor, *args: Any, inplace: bool = False, **kwargs: Any) -> Tensor:
        result = function(input.clone(), *args, **kwargs)
        return input.copy_(result) if inplace else result

    return activation


def _gelu(input: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return 0.5 * input * (1 + (math.sqrt(2 / math.pi) * (input + 0.044715 * input**3)).tanh())
    return 0.5 * input * (1 + (input * math.sqrt(0.5)).erf())


@_may_be_in_place
def _silu(input: Tensor) -> Tensor:
    return input * input.sigmoid()


@_may_be_in_place
def _leaky_relu(input: Tensor, negative_slope: float = 0.01) -> Tensor:
    return torch.where(input > 0, input, input * negative_slope)


@_may_be_in_place
def _elu(input: Tensor, alpha: float = 1.0) -> Tensor:
    return torch.where(input > 0, input, alpha * input.clamp(max=0).expm1())


def _softplus(input: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    scaled = input * beta
    return torch.where(scaled > threshold, input, scaled.clamp(max=threshold).exp().log1p() / beta)


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    *_: Any,
) -> Tensor:
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    result = centred * ((centred * centred).mean(axes, keepdim=True) + eps).rsqrt()
    result = result if weight is None else result * weight
    return result if bias is None else result + bias


def _below_peak(input: Tensor, dim: int, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    if dim is None:
        raise TypeError("softmax needs its dim")
    input = input if dtype is None else input.to(dtype)
    return input - input.detach().amax(dim, keepdim=True)


def _softmax(input: Tensor, dim: int, *args: Any, **kwargs: Any) -> Tensor:
    weights = _below_peak(input, dim, *args, **kwargs).exp()
    return weights / weights.sum(dim, keepdim=True)


def _log_softmax(input: Tensor, dim: int, *args: Any, **kwargs: Any) -> Tensor:
    shifted = _below_peak(input, dim, *args, **kwargs)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


def _logsumexp(input: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    peak = input.detach().amax(dim, keepdim=True)
    peak = peak.masked_fill(peak.abs() == math.inf, 0.0)
    result = (input - peak).exp().sum(dim, keepdim=True).log() + peak
    return result if keepdim else result.squeeze(dim)


SPELLINGS: dict[str, Callable[..., Tensor]] = {
    "matmul": _matmul,
    "__matmul__": _matmul,
    "einsum": _einsum,
    "gelu": _gelu,
    "silu": _silu,
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "softplus": _softplus,
    "layer_norm": _layer_norm,
    "softmax": _softmax,
    "log_softmax": _log_softmax,
    "logsumexp": _logsumexp,
}
