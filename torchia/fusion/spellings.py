"""Functions that a trace spells in simpler ones, from which autograd derives their gradients."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.algebra import linalg

_RESULTS: Any = torch.return_types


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


def _prod(input: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    product = functools.reduce(torch.mul, input.split(1, dim))
    return product if keepdim else product.squeeze(dim)


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    if enable_gqa:
        heads = torch.arange(query.shape[-3]) * key.shape[-3] // query.shape[-3]
        key, value = key.index_select(-3, heads), value.index_select(-3, heads)
    scores = _matmul(query, key.mT) * (query.shape[-1] ** -0.5 if scale is None else scale)
    mask = torch.ones(scores.shape[-2:]).tril() > 0 if is_causal else attn_mask
    if mask is not None:
        scores = scores + mask if mask.is_floating_point() else scores.where(mask, -math.inf)
    hears = scores.amax(-1, keepdim=True) != -math.inf  # Else the result is zero, and no NaN.
    weights = _softmax(scores.where(hears, 0.0), -1) * hears
    return _matmul(torch.dropout(weights, dropout_p, True), value)


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    if B.ndim == 1 or B.shape == A.shape[:-1]:
        return _solve(A, B[..., None])[..., 0]
    if not left:
        return _solve(A.mH, B.mH).mH
    swaps, lower, upper = torch.linalg.lu(A.detach())

    def solved(sides: Tensor) -> Tensor:
        half = linalg.whiten(lower, _matmul(swaps.real.mT.to(sides), sides))
        return torch.linalg.solve_triangular(upper, half, upper=True)

    # A term of value zero gives the derivative by A, far cheaper than that of the factors.
    return solved(B - _matmul(A - A.detach(), solved(B.detach())) if A.requires_grad else B)


def _inv(A: Tensor) -> Tensor:
    return _solve(A, linalg.eye(A.shape[-1], A).expand_as(A))


def _cholesky_solve(input: Tensor, input2: Tensor, upper: bool = False) -> Tensor:
    factor = input2.mH if upper else input2
    half = linalg.whiten(factor, input)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def _slogdet(A: Tensor) -> Any:
    swaps, _, upper = torch.linalg.lu(A)
    pivots = upper.diagonal(dim1=-2, dim2=-1)
    order = (swaps.real * torch.arange(A.shape[-1])).sum(-1)
    inversions = (order[..., None] > order[..., None, :]).triu().sum((-2, -1))
    sign = _prod(pivots.sgn(), -1)
    sign = torch.where((inversions.to(order) * math.pi).cos() > 0, sign, -sign)
    return _RESULTS.linalg_slogdet((sign, pivots.abs().log().sum(-1)))


def _qr(A: Tensor, mode: str = "reduced") -> Any:
    """Householder's reflections, with the signs that LAPACK chooses."""
    rows, size = A.shape[-2], min(A.shape[-2:])
    kept, place = rows if mode == "complete" else size, torch.arange(rows)[:, None]
    r, reflectors, signs = A, [], torch.ones(rows, 1)
    for k in range(size):
        x = linalg.rescale(r[..., k : k + 1] * (place >= k))
        head, length = x[..., k : k + 1, :], linalg.sqrt(linalg.energy(x))
        v = x + torch.where(head.real < 0, -length, length) * (place == k)
        w = v / _matmul(v.mH, x).where(length > 0, 1.0)
        r = r - w * _matmul(v.mH, r)
        reflectors.append((v, w))
        # LAPACK leaves a finished column alone. The derivative needs its reflection, undone here.
        finished = linalg.energy(x - head.real * (place == k)) == 0
        signs = signs.to(length).where(~finished | (length == 0) | (place != k), -1.0)
    q = linalg.eye(rows, A)[:, :kept]
    for v, w in reversed(reflectors):
        q = q - v * _matmul(w.mH, q)
    q = A.new_empty(0) if mode == "r" else q * signs.mT[..., :kept]
    return _RESULTS.linalg_qr((q, (r * signs)[..., :kept, :].triu()))


SPELLINGS: dict[str, Callable[..., Any]] = {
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
    "scaled_dot_product_attention": _attention,
    "linalg_solve": _solve,
    "linalg_inv": _inv,
    "inverse": _inv,
    "cholesky_solve": _cholesky_solve,
    "linalg_slogdet": _slogdet,
    "slogdet": _slogdet,
    "linalg_qr": _qr,
    "prod": _prod,
}
