"""Batched linear algebra whose values and gradients stay finite on singular input.

Nothing here branches on data. Each guard comes before the division or root that it protects,
because masking a NaN afterwards would still leave it in the gradient.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from torchia.algebra.derivatives import is_tracked

Function = TypeVar("Function", bound=Callable[..., Tensor])


def _seen_whole(function: Function) -> Function:
    """Let the fused path see a call as one operation, for which it has a cheaper form."""

    @functools.wraps(function)
    def call(x: Tensor, *rest: Any) -> Tensor:
        if has_torch_function_unary(x):
            return handle_torch_function(call, (x,), x, *rest)
        return function(x, *rest)

    return cast(Function, call)


def epsilon(x: Tensor) -> float:
    """The relative rounding error of ``x``'s precision."""
    return torch.finfo(x.dtype).eps


def negligible(x: Tensor) -> float:
    """The size below which a divisor counts as zero, since its square would underflow."""
    return math.sqrt(torch.finfo(x.dtype).tiny) * 1e3


@_seen_whole
def abs2(x: Tensor) -> Tensor:
    """|x|², which unlike ``abs`` is smooth at zero."""
    if not x.is_complex():
        return x * x
    real, imag = _parts(x).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def energy(vectors: Tensor) -> Tensor:
    """‖x‖² for each column, ``[..., 1, columns]``."""
    if vectors.shape[-1] > 1:
        return abs2(vectors).sum(-2, keepdim=True)
    parts = _parts(vectors)  # A launch less, but a slow sum unless it is over all of a matrix.
    return (parts * parts).sum((-3, -1), keepdim=True)[..., 0]


def as_divisor(x: Tensor) -> Tensor:
    """x, or infinity where it is not positive, so that a quotient and its gradient are zero."""
    return torch.threshold(x, negligible(x), math.inf)


def sqrt(x: Tensor) -> Tensor:
    """√x, with value and gradient zero where x is not positive."""
    return x * as_divisor(x).rsqrt()


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where the real ``denominator`` is not positive."""
    if numerator.is_complex():
        return numerator * as_divisor(denominator).reciprocal()
    return numerator / as_divisor(denominator)


def ranks(values: Tensor) -> Tensor:
    """How many values along the last axis exceed each one. Of two equal ones, the first leads."""
    values = values * (1 - 1e-5 * torch.arange(values.shape[-1], device=values.device))
    return (values[..., None, :] > values[..., None]).to(values.dtype).sum(-1)


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def trace(matrix: Tensor) -> Tensor:
    """The real trace of a Hermitian matrix."""
    return diagonal(matrix).sum(-1)


def add_identity(matrix: Tensor, scale: Tensor | float) -> Tensor:
    """matrix + scale · I, with one real scale for each matrix."""
    identity = eye(matrix.shape[-1], matrix.real)
    if isinstance(scale, Tensor):
        return torch.addcmul(matrix, scale[..., None, None], identity)
    return torch.add(matrix, identity, alpha=scale)


def inner_product(a: Tensor, b: Tensor) -> Tensor:
    """Re tr(AᴴB), for two real or two complex matrices."""
    return (_parts(a) * _parts(b)).sum((-3, -2, -1))


def norm(matrix: Tensor) -> Tensor:
    """The Frobenius norm."""
    parts = _parts(matrix)
    return sqrt((parts * parts).sum((-3, -2, -1)))


def _parts(x: Tensor) -> Tensor:
    """Real and imaginary parts along a last axis: faster than two strided views."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x[..., None]


def rescale(matrix: Tensor) -> Tensor:
    """Divide by the largest entry, for a use that ignores scale and must not underflow."""
    largest = _parts(matrix.detach()).abs().amax((-3, -2, -1))[..., None, None]
    return matrix * _reciprocal(largest)


def _reciprocal(size: Tensor) -> Tensor:
    """1/size for a detached size, however small, and 1 for none."""
    return torch.threshold(size, negligible(size) ** 2, 1.0).reciprocal()


def inverse_norm(matrix: Tensor) -> Tensor:
    """1/‖A‖ with no copy of a large A. Where its squares leave the range, a bound stands in."""
    parts, axes = _parts(matrix), (-3, -2, -1)
    largest = torch.maximum(parts.detach().amax(axes), -parts.detach().amin(axes))
    scale = _reciprocal(largest)
    if is_tracked(matrix):  # PyTorch's norm has no second derivative at zero.
        return scale / norm(matrix * scale[..., None, None]).clamp(min=0.5)
    size = torch.linalg.vector_norm(parts, dim=axes) * scale
    return scale / size.clamp(0.5, 2 * max(matrix.shape[-2:]))


@_seen_whole
def gram(x: Tensor, weight: Tensor, dim: int) -> Tensor:
    """XᴴWX with a real weight for each row (``dim`` −2), or XWXᴴ with one for each column (−1)."""
    return x.mH @ (weight * x) if dim == -2 else (x * weight) @ x.mH


def quadratic_form(matrix: Tensor, vectors: Tensor) -> Tensor:
    """vᴴAv for each column v."""
    return (vectors.conj() * (matrix @ vectors)).real.sum(-2)


def generic_columns(like: Tensor) -> Tensor:
    """Fixed, independent unit columns that line up with no axis and no array response."""
    rows, columns = like.shape[-2:]
    count = torch.arange(1, max(rows, columns) + 1, dtype=torch.float64, device=like.device)
    row = count[:rows, None]
    product = row * count[:columns]
    phase = product * torch.add(math.sqrt(2) * product, row * row, alpha=math.sqrt(3))
    if like.is_complex():
        return torch.polar(phase.new_full((), rows**-0.5), phase).to(like.dtype)
    return normalize(phase.cos()).to(like.dtype)


def normalize(vectors: Tensor) -> Tensor:
    """Scale each column to unit length. A zero column becomes a fixed unit vector."""
    scale = as_divisor(energy(vectors)).rsqrt()
    return torch.add(vectors * scale, scale == 0, alpha=vectors.shape[-2] ** -0.5)


def orthonormalize(vectors: Tensor, *, complete: bool = True) -> Tensor:
    """Gram-Schmidt. A dependent column gives way to a new direction, or to zero if not complete."""
    columns = rescale(vectors.mT[..., None])
    least = epsilon(vectors) * energy(columns)
    spares = generic_columns(vectors).split(1, -1)
    basis = vectors[..., :0]

    def residual(column: Tensor) -> Tensor:
        return column - basis @ (basis.mH @ column) if basis.shape[-1] else column

    for column, bound, spare in zip(columns.unbind(-3), least.unbind(-3), spares, strict=True):
        rest = residual(column)
        independent = energy(rest) > bound
        rest = torch.where(independent, rest, residual(spare))
        unit = normalize(residual(rest))  # One pass alone leaves rounding errors of √ε.
        basis = torch.cat([basis, unit if complete else unit * independent], -1)
    return basis


def polish(basis: Tensor) -> Tensor:
    """U(3I − UᴴU)/2: a Newton step that squares a small error in orthonormality."""
    return torch.add(1.5 * basis, basis @ (basis.mH @ basis), alpha=-0.5)


@_seen_whole
def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a semidefinite matrix, with the diagonal loaded only where it fails.

    In single precision, loading every matrix by even 4ε would cost 2% of the rate at 60 dB. So a
    trial finds the failures. The fused path overrides this function, and needs no trial.
    """
    size, eps, fixed = matrix.shape[-1], epsilon(matrix), matrix.detach()
    trial, info = torch.linalg.cholesky_ex(fixed)
    entries, pivots, least = diagonal(fixed), diagonal(trial), negligible(fixed) / eps
    # A pivot at the level of the rounding error is a failure that went unnoticed.
    shortfall = torch.addcmul(entries, pivots, pivots, value=-1 / eps).amax(-1)
    sound = (info == 0) & (shortfall < -least)
    load = torch.threshold(entries.sum(-1), least, 1.0).masked_fill(sound, 0.0)[..., None, None]
    loaded = torch.addcmul(matrix, load, eye(size, load), value=2 * (size + 2) * eps)
    return torch.linalg.cholesky_ex(loaded).L


def whiten(factor: Tensor, vectors: Tensor) -> Tensor:
    """L⁻¹X for a lower triangular L."""
    return torch.linalg.solve_triangular(factor, vectors, upper=False)


@_seen_whole
def solve(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A⁻¹X for a Hermitian semidefinite A."""
    if matrix.shape[-1] == 2:
        return _solve_2x2(matrix, vectors)
    factor = cholesky(matrix)
    return torch.linalg.solve_triangular(factor.mH, whiten(factor, vectors), upper=True)


def _solve_2x2(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Elimination by hand, since LAPACK takes a call for each matrix. Pivots stay positive."""
    first, second = diagonal(matrix)[..., None].unbind(-2)
    top, bottom = vectors.unbind(-2)
    corner, eps = matrix[..., 1, :1], epsilon(first)
    least = torch.threshold(first + second, negligible(first) / eps, 1.0) * eps
    inverse = torch.maximum(first, least * eps).reciprocal()
    pivot = torch.addcmul(second, abs2(corner), inverse, value=-1)
    pivot = torch.maximum(pivot, eps * (second + least))
    ratio = corner * inverse
    bottom = torch.addcmul(bottom, ratio, top, value=-1) * pivot.reciprocal()
    return torch.stack([torch.addcmul(top * inverse, ratio.conj(), bottom, value=-1), bottom], -2)


def solve_directions(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Unit columns along A⁻¹X, for a Hermitian semidefinite A of any scale."""
    if matrix.shape[-1] == 1:
        return normalize(vectors)
    total = trace(matrix)[..., None, None]
    if matrix.shape[-1] > 2:
        return normalize(solve(matrix * _reciprocal(total.detach()), vectors))
    # A⁻¹ is a multiple of I − A/tr(A). The 2ε leaves a direction where A is singular.
    share = as_divisor(total).reciprocal()
    return normalize(torch.addcmul(vectors, matrix @ vectors, share, value=2 * epsilon(share) - 1))


def log_det_1p(matrix: Tensor) -> Tensor:
    """ln det(I + A) for a semidefinite A, accurate even when A is far below the rounding of I."""
    pivots = diagonal(matrix)
    if matrix.shape[-1] > 1:
        factor = cholesky(add_identity(matrix, 1.0))
        pivots = (pivots - abs2(factor.tril(-1)).sum(-1)).clamp(min=0)
    return pivots.log1p().sum(-1)
