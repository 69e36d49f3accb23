"""Hermitian eigenvectors with a fixed phase and a gradient that survives repeated eigenvalues.

PyTorch's own backward divides by every gap and rejects losses that depend on a phase. Here the
decomposition is detached, and first-order perturbation theory puts the gradient back.
"""

import torch
from torch import Tensor

from torchia.algebra import linalg


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors, detached. A NaN spoils its own sample alone."""
    matrix = matrix.detach()
    if matrix.shape[-1] == 1:
        return linalg.diagonal(matrix), torch.ones_like(matrix)
    if matrix.shape[-1] == 2:
        return _eigh_2x2(matrix)
    spoilt = (matrix.real * 0).sum((-2, -1))[..., None]
    # LAPACK would raise for the whole batch.
    values, vectors = torch.linalg.eigh(torch.where(spoilt[..., None] == 0, matrix, 0.0))
    return values + spoilt, vectors + spoilt[..., None]


def _eigh_2x2(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The closed form, many times faster than a LAPACK call for each matrix."""
    scaled = linalg.rescale(matrix)
    half_gap, corner = (scaled[..., 0, 0].real - scaled[..., 1, 1].real) / 2, scaled[..., 1, 0]
    pivot = half_gap.abs() + (half_gap * half_gap + linalg.abs2(corner)).sqrt()
    tangent = linalg.divide(corner, pivot)
    cosine = (1 + linalg.abs2(tangent)).rsqrt()
    sine = tangent * cosine
    top = torch.where(half_gap >= 0, cosine, sine.conj())
    bottom = torch.where(half_gap >= 0, sine, cosine)
    vectors = torch.stack([-bottom.conj(), top, top.conj(), bottom], -1).unflatten(-1, (2, 2))
    shift = (tangent.conj() * matrix[..., 1, 0]).real
    first, second = matrix[..., 0, 0].real, matrix[..., 1, 1].real
    values = [torch.minimum(first, second) - shift, torch.maximum(first, second) + shift]
    return torch.stack(values, -1), vectors


def dominant(matrix: Tensor, count: int, *, subspace: bool = False) -> Tensor:
    """The eigenvectors of the ``count`` largest eigenvalues, the largest first.

    With ``subspace`` the caller uses only their span, so the gradient needs only the gaps between
    kept and dropped eigenvalues.
    """
    matrix = linalg.rescale(matrix)
    values, vectors = (part.flip(-1) for part in eigh(matrix))
    kept = vectors[..., :count]
    if matrix.requires_grad:
        first = count if subspace else 0
        others = vectors[..., first:]
        gap = values[..., None, :count] - values[..., first:, None]
        inverse_gap = gap / (gap * gap + (64 * linalg.epsilon(gap)) ** 2)
        change = matrix - matrix.detach()
        kept = kept + others @ (inverse_gap * (others.mH @ change @ kept))
    return kept if subspace else _fix_phase(kept)


def as_minor_subspace(matrix: Tensor, basis: Tensor) -> Tensor:
    """``basis`` unchanged, with the gradient that it has if it spans the exact minor subspace."""
    basis = basis.detach()
    if not matrix.requires_grad:
        return basis
    exact = dominant(-matrix, basis.shape[-1], subspace=True)
    return basis + (exact - exact.detach()) @ (exact.detach().mH @ basis)


def dominant_generalized(numerator: Tensor, denominator: Tensor, count: int) -> Tensor:
    """Unit vectors that maximise vᴴAv / vᴴBv, the best first, for a semidefinite B."""
    factor = linalg.cholesky(linalg.rescale(denominator))
    half = linalg.whiten(factor, linalg.rescale(numerator))
    vectors = dominant(linalg.whiten(factor, half.mH), count)
    return linalg.normalize(torch.linalg.solve_triangular(factor.mH, vectors, upper=True))


def singular_vectors(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` dominant left and right singular vectors of a matrix with few rows."""
    matrix = linalg.rescale(matrix)
    left = dominant(matrix @ matrix.mH, count)
    return left, linalg.orthonormalize(matrix.mH @ left)


def _fix_phase(vectors: Tensor) -> Tensor:
    """Remove the solver's arbitrary phase, so that every backend gives the same vectors."""
    reference = linalg.generic_columns(vectors[..., :1])
    overlap = (reference * vectors.conj()).sum(-2, keepdim=True)
    return vectors * linalg.normalize(overlap)
