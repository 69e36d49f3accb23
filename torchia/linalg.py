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
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def sqrt(x: Tensor) -> Tensor:
    """√x, with value and gradient zero where x is not positive."""
    zero = x <= negligible(x)
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).sqrt())


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where the real ``denominator`` is not positive."""
    zero = denominator <= negligible(denominator)
    return numerator * torch.where(zero, 0.0, torch.where(zero, 1.0, denominator).reciprocal())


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
    if a.is_complex():
        return (a.real * b.real + a.imag * b.imag).sum((-2, -1))
    return (a * b).sum((-2, -1))


def norm(matrix: Tensor) -> Tensor:
    """The Frobenius norm."""
    return sqrt(inner_product(matrix, matrix))


def rescale(matrix: Tensor) -> Tensor:
    """Divide by the largest entry, for a use that ignores scale and must not underflow."""
    fixed = matrix.detach()
    size = fixed.real.abs() + fixed.imag.abs() if matrix.is_complex() else fixed.abs()
    largest = size.amax((-2, -1), keepdim=True)
    usable = largest > torch.finfo(largest.dtype).tiny / epsilon(largest)
    return matrix * torch.where(usable, largest, 1.0).reciprocal()


def quadratic_form(matrix: Tensor, vectors: Tensor) -> Tensor:
    """vᴴAv for each column v."""
    return (vectors.conj() * (matrix @ vectors)).real.sum(-2)


def generic_columns(rows: int, columns: int, like: Tensor) -> Tensor:
    """Fixed, independent unit columns that line up with no axis and no array response."""
    row = torch.arange(1, rows + 1, dtype=torch.float64, device=like.device)[:, None]
    column = torch.arange(1, columns + 1, dtype=torch.float64, device=like.device)
    phase = math.sqrt(2) * (row * column) ** 2 + math.sqrt(3) * row**3 * column
    vectors = torch.polar(torch.ones_like(phase), phase) if like.is_complex() else phase.cos()
    return (vectors / abs2(vectors).sum(0).sqrt()).to(like.dtype)


def normalize(vectors: Tensor) -> Tensor:
    """Scale each column to unit length. A zero column becomes a fixed unit vector."""
    energy = abs2(vectors).sum(-2, keepdim=True)
    zero = energy <= negligible(energy)
    unit = vectors * torch.where(zero, 1.0, energy).rsqrt()
    return torch.where(zero, generic_columns(*vectors.shape[-2:], like=vectors), unit)


def orthonormalize(vectors: Tensor, *, complete: bool = True) -> Tensor:
    """Gram-Schmidt. A dependent column gives way to a new direction, or to zero if not complete."""
    spare = generic_columns(*vectors.shape[-2:], like=vectors)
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
    load = torch.where(total > negligible(total), 2 * (size + 2) * eps * total, 1.0)
    return torch.linalg.cholesky_ex(add_identity(matrix, torch.where(sound, 0.0, load))).L


def whiten(factor: Tensor, vectors: Tensor) -> Tensor:
    """L⁻¹X for a lower triangular L."""
    return torch.linalg.solve_triangular(factor, vectors, upper=False)


def solve(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A⁻¹X for a Hermitian semidefinite A."""
    factor = cholesky(matrix)
    return torch.linalg.solve_triangular(factor.mH, whiten(factor, vectors), upper=True)


def log_det_1p(matrix: Tensor) -> Tensor:
    """ln det(I + A) for a semidefinite A, accurate even when A is far below the rounding of I."""
    pivots = diagonal(matrix)
    if matrix.shape[-1] > 1:
        factor = cholesky(add_identity(matrix, 1.0))
        pivots = (pivots - abs2(factor.tril(-1)).sum(-1)).clamp(min=0)
    return pivots.log1p().sum(-1)
