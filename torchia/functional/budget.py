"""A regularised solve under a budget, which is the transmit step of WMMSE."""

import torch
from torch import Tensor

from torchia.algebra import derivatives, eigen, linalg

NEWTON_STEPS = 8


def solve_within_budget(matrix: Tensor, target: Tensor, budget: Tensor, axis: int | None) -> Tensor:
    """X = (A + νI)⁻¹B with the least ν ≥ 0 that keeps ‖X‖² within the budget.

    The systems along ``axis``, if given, share one budget and one ν.
    """

    def total(x: Tensor) -> Tensor:
        return x if axis is None else x.sum(axis, keepdim=True)

    def norm(x: Tensor) -> Tensor:
        return linalg.sqrt(total(linalg.abs2(x.detach()).sum((-2, -1), keepdim=True)))

    # In these units the budget is 1, and both ν and the eigenvalues that matter are at most ~1.
    unit, radius = norm(target), linalg.sqrt(budget)[..., None, None]
    matrix, target = linalg.divide(matrix * radius, unit), linalg.divide(target, unit)

    values, vectors = eigen.eigh(matrix)
    rotated = vectors.mH @ target.detach()
    energy, eps = linalg.abs2(rotated).sum(-1), linalg.epsilon(values)
    # Below the rounding error of the largest, an eigenvalue is noise and must not be inverted.
    least = eps * values[..., -1:].clamp(min=1)
    values = torch.maximum(values, least)
    nu = (energy.sqrt() - values).amax(-1, keepdim=True).clamp(min=0)
    nu = nu if axis is None else nu.amax(axis, keepdim=True)
    for _ in range(NEWTON_STEPS):  # On 1/‖X‖, which is concave, so the steps only rise.
        parts = energy / (values + nu) ** 2
        power, slope = (total(x.sum(-1, keepdim=True)) for x in (parts, parts / (values + nu)))
        nu = (nu + (power.sqrt() - 1) * linalg.divide(power, slope)).clamp(min=0)
    shrink = (values + nu).reciprocal()[..., None]
    solution = vectors @ (shrink * rotated)

    if derivatives.is_tracked(matrix) or derivatives.is_tracked(target):

        def inverse(x: Tensor) -> Tensor:
            return vectors @ (shrink * (vectors.mH @ x))

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return total(linalg.inner_product(a, b))[..., None, None]

        # How X and ν move with A and B, to first and then second order. All moves are zero here.
        on_matrix, along = matrix - matrix.detach(), inverse(solution)
        slope = inner(solution, along) * (nu[..., None] > 0)
        free = inverse(target - target.detach() - on_matrix @ solution)
        rise = linalg.divide(inner(solution, free), slope)
        move = free - rise * along
        free = free - inverse(on_matrix @ move + rise * move)
        rise = linalg.divide(inner(solution, free) + inner(move, move) / 2, slope)
        solution = solution + free - rise * along
    return solution * (radius / norm(solution).clamp(min=1))
