"""Hermitian eigenvectors with a fixed phase and a gradient that survives repeated eigenvalues.

PyTorch's own backward divides by every gap and rejects losses that depend on a phase. Here the
decomposition is detached, and perturbation theory puts the first and second derivatives back.
"""

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import derivatives, linalg

SOLVER_BYTES = 2**20
"""The work space that CUDA's batched solver is reported to take for each matrix, however small."""
SQUARINGS = 18
"""They part eigenvalues that differ by 0.01%. Closer ones mix, at a loss as small."""


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors, detached. A NaN spoils its own sample alone."""
    matrix = matrix.detach()
    if matrix.shape[-1] == 1:
        return linalg.diagonal(matrix), torch.ones_like(matrix)
    if matrix.shape[-1] == 2:
        return _eigh_2x2(matrix)
    spoilt = (matrix.real * 0).sum((-2, -1))[..., None]
    # LAPACK would raise for the whole batch.
    values, vectors = _eigh_in_chunks(matrix.masked_fill(spoilt[..., None] != 0, 0.0))
    return values + spoilt, vectors + spoilt[..., None]


def _eigh_in_chunks(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Off the CPU, only as many matrices at once as fit in the memory of one chunk."""
    each = SOLVER_BYTES + checks.WORKING_BYTES * matrix.shape[-1] ** 2
    at_once = max(1, checks.CHUNK_BYTES // each)
    if matrix.is_cpu or matrix.shape[:-2].numel() <= at_once:
        return torch.linalg.eigh(matrix)
    chunks = map(torch.linalg.eigh, matrix.flatten(end_dim=-3).split(at_once))
    values, vectors = map(torch.cat, zip(*chunks, strict=True))
    return values.view(matrix.shape[:-1]), vectors.view(matrix.shape)


def _eigh_2x2(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The closed form, many times faster than a LAPACK call for each matrix."""
    scaled = linalg.rescale(matrix)
    half_gap, corner = (scaled[..., 0, 0].real - scaled[..., 1, 1].real) / 2, scaled[..., 1, 0]
    pivot = half_gap.abs() + torch.addcmul(linalg.abs2(corner), half_gap, half_gap).sqrt()
    tangent = linalg.divide(corner, pivot)
    cosine = (1 + linalg.abs2(tangent)).rsqrt()
    sine, ordered = tangent * cosine, half_gap >= 0
    top, bottom = torch.where(ordered, cosine, sine.conj()), torch.where(ordered, sine, cosine)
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
    if derivatives.is_tracked(matrix):
        kept = _perturb(matrix - matrix.detach(), values, vectors, count, subspace)
    return kept if subspace else _fix_phase(kept)


def _perturb(change: Tensor, values: Tensor, vectors: Tensor, count: int, subspace: bool) -> Tensor:
    """The first ``count`` eigenvectors, to second order in a ``change`` of their matrix."""
    first = count if subspace else 0
    kept, others = vectors[..., :count], vectors[..., first:]
    gap = values[..., None, :count] - values[..., first:, None]
    inverse_gap = gap / (gap * gap + (64 * linalg.epsilon(gap)) ** 2)
    # The vectors of a subspace move as one, while single vectors each move alone.
    together = 1.0 if subspace else linalg.eye(count, gap)

    push = change @ kept
    move = others @ (inverse_gap * (others.mH @ push))
    push = push + change @ move - move @ (together * (kept.mH @ push))
    shrink = kept @ (together * (move.mH @ move)) / 2
    return kept + others @ (inverse_gap * (others.mH @ push)) - shrink


def principal(gram: Tensor, count: int) -> Tensor:
    """`dominant` for a semidefinite matrix, by squarings, since ``eigh`` waits for the host."""
    if gram.shape[-1] <= 2:
        return dominant(gram, count)
    # The shift ranks directions that are left above the rounding errors of those taken out.
    rest = linalg.add_identity(linalg.rescale(gram), 64 * linalg.epsilon(gram))
    columns: list[Tensor] = []
    for start in linalg.generic_columns(gram[..., :count]).split(1, -1):
        if columns:
            for _ in range(2):  # From both sides.
                rest = (rest - columns[-1] * (columns[-1].mH @ rest)).mH
        power = rest
        for index in range(SQUARINGS):
            power = linalg.rescale(power) if index % 3 == 0 else power
            power = power @ power.mH
        power = linalg.rescale(power)
        columns.append(linalg.normalize(power @ (power @ start)))
    return _fix_phase(linalg.orthonormalize(torch.cat(columns, -1))) if count > 1 else columns[0]


def as_minor_subspace(matrix: Tensor, basis: Tensor) -> Tensor:
    """``basis`` unchanged, with the gradient that it has if it spans the exact minor subspace."""
    basis = basis.detach()
    if not derivatives.is_tracked(matrix):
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
    left = principal(matrix @ matrix.mH, count)
    right = matrix.mH @ left
    return left, linalg.orthonormalize(right) if count > 1 else linalg.normalize(right)


def right_singular_vectors(matrix: Tensor, count: int) -> Tensor:
    """`principal` of AᴴA, by way of AAᴴ if that is the smaller."""
    if matrix.shape[-2] < matrix.shape[-1]:
        return _fix_phase(singular_vectors(matrix, count)[1])
    return principal(matrix.mH @ matrix, count)


def _fix_phase(vectors: Tensor) -> Tensor:
    """Remove the solver's arbitrary phase, so that every backend gives the same vectors."""
    reference = linalg.generic_columns(vectors[..., :1])
    overlap = (reference * vectors.conj()).sum(-2, keepdim=True)
    return vectors * linalg.normalize(overlap)
