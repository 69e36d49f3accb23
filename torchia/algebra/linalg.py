"""Batched linear algebra whose values and gradients stay finite on singular input.

Nothing here branches on data. Each guard comes before the division or root that it protects,
because masking a NaN afterwards would still leave it in the gradient.
"""

import math

import torch
from torch import Tensor


def epsilon(x: Tensor) -> float:
    """The relative rounding error of ``x``'s precision."""
    return torch.finfo(x.dtype).eps


def negligible(x: Tensor) -> float:
    """The size below which a divisor counts as zero, since its square would underflow."""
    return math.sqrt(torch.finfo(x.dtype).tiny) * 1e3


def abs2(x: Tensor) -> Tensor:
    """|x|², which unlike ``abs`` is smooth at zero."""
    if not x.is_complex():
        return x * x
    x = x.conj() if x.is_conj() else x  # vmap cannot take the imaginary part of a conjugated view.
    real, imag = x.real, x.imag
    return real * real + imag * imag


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


def cap_gradient(x: Tensor) -> Tensor:
    """x, with each entry of its gradient held below 10¹⁵, or 10¹²³ in double precision.

    At an unstable fixed point, such as identical users at high SNR, the true derivative grows by
    the SNR in every round, and would overflow.
    """
    if not x.requires_grad:
        return x
    cap = torch.finfo(x.dtype).max ** 0.4

    def capped(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or not gradient.is_complex():
            return None if gradient is None else gradient.clamp(-cap, cap)
        return torch.view_as_complex(torch.view_as_real(gradient.resolve_conj()).clamp(-cap, cap))

    x = x.view_as(x)
    x.register_hook(capped)
    return x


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
    scale = scale[..., None, None] if isinstance(scale, Tensor) else scale
    return matrix + scale * eye(matrix.shape[-1], matrix.real)


def inner_product(a: Tensor, b: Tensor) -> Tensor:
    """Re tr(AᴴB)."""
    return (a.conj() * b).sum((-2, -1)).real


def norm(matrix: Tensor) -> Tensor:
    """The Frobenius norm."""
    parts = _parts(matrix)
    return sqrt((parts * parts).sum((-3, -2, -1)))


def _parts(x: Tensor) -> Tensor:
    """Real and imaginary parts, up to sign, along a last axis: faster than two strided views."""
    return torch.view_as_real(x.conj() if x.is_conj() else x) if x.is_complex() else x[..., None]


def rescale(matrix: Tensor) -> Tensor:
    """Divide by the largest entry, for a use that ignores scale and must not underflow."""
    largest = _parts(matrix.detach()).abs().amax((-3, -2, -1))[..., None, None]
    return matrix * torch.threshold(largest, negligible(largest) ** 2, 1.0).reciprocal()


def quadratic_form(matrix: Tensor, vectors: Tensor) -> Tensor:
    """vᴴAv for each column v."""
    return (vectors.conj() * (matrix @ vectors)).real.sum(-2)


def generic_columns(like: Tensor) -> Tensor:
    """Fixed, independent unit columns that line up with no axis and no array response."""
    rows, columns = like.shape[-2:]
    row = torch.arange(1, rows + 1, dtype=torch.float64, device=like.device)[:, None]
    column = torch.arange(1, columns + 1, dtype=torch.float64, device=like.device)
    phase = math.sqrt(2) * (row * column) ** 2 + math.sqrt(3) * row**3 * column
    vectors = torch.polar(torch.ones_like(phase), phase) if like.is_complex() else phase.cos()
    return (vectors / abs2(vectors).sum(0).sqrt()).to(like.dtype)


def normalize(vectors: Tensor) -> Tensor:
    """Scale each column to unit length. A zero column becomes a fixed unit vector."""
    scale = as_divisor(abs2(vectors).sum(-2, keepdim=True)).rsqrt()
    return (vectors * scale).masked_fill(scale == 0, vectors.shape[-2] ** -0.5)


def orthonormalize(vectors: Tensor, *, complete: bool = True) -> Tensor:
    """Gram-Schmidt. A dependent column gives way to a new direction, or to zero if not complete."""
    spare = generic_columns(vectors)
    basis = vectors[..., :0]

    def residual(column: Tensor) -> Tensor:
        return column - basis @ (basis.mH @ column) if basis.shape[-1] else column

    for index in range(vectors.shape[-1]):
        column = rescale(vectors[..., index : index + 1])
        rest = residual(column)
        independent = (norm(rest) > math.sqrt(epsilon(rest)) * norm(column))[..., None, None]
        rest = torch.where(independent, rest, residual(spare[:, index : index + 1]))
        unit = normalize(residual(rest))  # One pass alone leaves rounding errors of √ε.
        basis = torch.cat([basis, unit if complete else unit * independent], -1)
    return basis


def polish(basis: Tensor) -> Tensor:
    """U(3I − UᴴU)/2: a Newton step that squares a small error in orthonormality."""
    return 1.5 * basis - 0.5 * (basis @ (basis.mH @ basis))


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a semidefinite matrix, with the diagonal loaded only where it fails.

    Loading every matrix would cost several percent of the rate at 60 dB in single precision.
    """
    size, eps = matrix.shape[-1], epsilon(matrix)
    trial, info = torch.linalg.cholesky_ex(matrix.detach())
    entries = diagonal(matrix.detach())
    # A pivot at the level of the rounding error is a failure that went unnoticed.
    margin = (diagonal(trial) ** 2 - eps * entries).amin(-1)
    sound = (info == 0) & (margin > negligible(margin))
    total = entries.sum(-1)
    load = 2 * (size + 2) * eps * torch.threshold(total, negligible(total) / eps, 1.0)
    return torch.linalg.cholesky_ex(add_identity(matrix, load.masked_fill(sound, 0.0))).L


def whiten(factor: Tensor, vectors: Tensor) -> Tensor:
    """L⁻¹X for a lower triangular L."""
    return torch.linalg.solve_triangular(factor, vectors, upper=False)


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
    corner = matrix[..., 1, :1]
    eps = epsilon(first)
    least = torch.threshold(first + second, negligible(first) / eps, 1.0) * eps
    inverse = torch.maximum(first, least * eps).reciprocal()
    pivot = torch.maximum(second - abs2(corner) * inverse, eps * (second + least))
    ratio = corner * inverse
    bottom = (bottom - ratio * top) * pivot.reciprocal()
    return torch.stack([top * inverse - ratio.conj() * bottom, bottom], -2)


def log_det_1p(matrix: Tensor) -> Tensor:
    """ln det(I + A) for a semidefinite A, accurate even when A is far below the rounding of I."""
    pivots = diagonal(matrix)
    if matrix.shape[-1] > 1:
        factor = cholesky(add_identity(matrix, 1.0))
        pivots = (pivots - abs2(factor.tril(-1)).sum(-1)).clamp(min=0)
    return pivots.log1p().sum(-1)
