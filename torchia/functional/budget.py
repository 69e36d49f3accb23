"""A regularised solve under a budget, which is the transmit step of WMMSE."""

import torch
from torch import Tensor

from torchia.algebra import eigen, linalg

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

    if matrix.requires_grad or target.requires_grad:
        # The implicit derivative: zero in value, since each factor below is x − x.detach().
        def inverse(x: Tensor) -> Tensor:
            return vectors @ (shrink * (vectors.mH @ x))

        change = inverse(target - target.detach() - (matrix - matrix.detach()) @ solution)
        along = inverse(solution)
        rise = linalg.divide(*(total(linalg.inner_product(solution, x)) for x in (change, along)))
        solution = solution + change - (rise * (nu[..., 0] > 0))[..., None, None] * along
    return solution * (radius / norm(solution).clamp(min=1))
