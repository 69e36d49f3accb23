"""Weighted minimum mean-square error (Shi, Razaviyayn, Luo and He, 2011)."""

from typing import Any

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.baselines.linear import with_mmse_combiner
from torchia.checks import TensorLike
from torchia.methods.method import DEFAULT_MAX_POWER, OBJECTIVES, Method, Objective, matched_design
from torchia.metrics import PowerModel
from torchia.network import links
from torchia.network.records import CSI, Design, state_of

NEWTON_STEPS = 8
REVIVAL = 0.01
EE_START = 0.2
"""The share of the budget at a cold start, since efficient designs use little of it."""


class WMMSE(Method):
    """Block descent on the weighted MSE, whose objective never falls from one round to the next.

    A round sets W_k = (Σ ĤᴴUAUᴴĤ + (Σ σ²·tr(UAUᴴ) + ρQ + ν)·I)⁻¹ ĤᴴU_k A_k, ``[..., B, K, M, d]``,
    where U is the MMSE receiver, A its inverse error matrix, Q the current efficiency, and ν meets
    the budget.

    Args:
        max_power: P_T in watts.
        rounds: The count of iterations.
        streams: d, for all users, or for each ``[B, K]``.
        objective: ``"ee"``, or ``"rate"`` for the weighted sum rate (Q = 0).
        robust: Count the error variance σ². Otherwise take the estimate as exact.
        weights: The weight of each user's rate, ``[B, K]``.
        power_model: What a station consumes.

    Example:
        >>> design = WMMSE(2.0, rounds=5, objective="rate")(CSI(torch.ones(1, 1, 1, 1, 4)))
        >>> design.power.round(decimals=3)
        tensor([[[2.]]])
    """

    _rounds_alike = True

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 500,
        *,
        streams: TensorLike = 1,
        objective: Objective = "ee",
        robust: bool = True,
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
    ) -> None:
        super().__init__(max_power, rounds, streams=streams, weights=weights)
        checks.require_choice(objective, OBJECTIVES, "objective")
        self.objective, self.robust = objective, robust
        self.power_model = power_model or PowerModel()

    def _start(self, csi: CSI, design: Design, *, warm: bool) -> Design:
        share = EE_START if self.objective == "ee" else 1
        if not warm:
            return design.replace(power=design.power * share)
        # WMMSE never turns a silent stream on again, though the channel may now favour it.
        design, matched = design.with_outer(None), matched_design(csi, state_of(design))
        least = REVIVAL * share * matched.power
        inner = torch.where((design.power < least)[..., None, :], matched.inner, design.inner)
        return design.replace(inner=inner, power=torch.maximum(design.power, least))

    def _round(self, csi: CSI, design: Design, observed: dict[str, Any]) -> Design:
        csi = csi if self.robust else csi.exact()
        state = state_of(design)
        arrived = links.arrivals(csi.h, design.precoder)
        signal = links.wanted(arrived)
        noise = links.noise_and_error(csi, design.power)
        # With J the covariance without the user's own signal S: UA = J⁻¹S and A = I + SᴴJ⁻¹S.
        receiver = linalg.solve(links.interference_covariance(arrived, noise), signal)
        sinr = signal.mH @ receiver
        root = linalg.whiten(linalg.cholesky(linalg.add_identity(sinr, 1.0)), receiver.mH).mH
        weight = state.weight[..., None, None]
        root = root * linalg.sqrt(weight)

        heard = links.heard_channels(csi.h, root)
        load = (linalg.abs2(root).sum((-2, -1))[..., None] * csi.error_variance).sum((-3, -2))
        if self.objective == "ee":
            rate = (state.weight * linalg.log_det_1p(sinr)).sum((-2, -1))
            consumed = self.power_model.consumed(design.power.sum((-2, -1)), csi.h.shape[-1])
            efficiency = rate / consumed.sum(-1)
            load = load + efficiency[..., None] / self.power_model.amplifier_efficiency
        target = links.side_by_side(links.own_links(csi.h).mH @ (weight * receiver))
        beams = _solve_within_budget(
            linalg.add_identity(heard.mH @ heard, load), target, state.budget
        )

        beams = links.by_user(beams, design.power)
        design = design.replace(
            inner=linalg.normalize(beams),
            power=linalg.abs2(beams).sum(-2),
            combiner=linalg.normalize(receiver),
        )
        return with_mmse_combiner(csi, design) if state.final else design


def _solve_within_budget(matrix: Tensor, target: Tensor, budget: Tensor) -> Tensor:
    """X = (A + νI)⁻¹B with the least ν ≥ 0 that keeps ‖X‖² within the budget."""
    # In these units the budget is 1, and both ν and the eigenvalues that matter are at most ~1.
    unit = linalg.norm(target).detach()[..., None, None]
    radius = budget.sqrt()[..., None, None]
    matrix, target = linalg.divide(matrix * radius, unit), linalg.divide(target, unit)

    values, vectors = eigen.eigh(matrix)
    rotated = vectors.mH @ target.detach()
    energy, eps = linalg.abs2(rotated).sum(-1), linalg.epsilon(values)
    # Below the rounding error of the largest, an eigenvalue is noise and must not be inverted.
    least = eps * values[..., -1:].clamp(min=1)
    values = torch.maximum(values, least)
    nu = (energy.sqrt() - values).amax(-1, keepdim=True).clamp(min=0)
    for _ in range(NEWTON_STEPS):  # On 1/‖X‖, which is concave, so the steps only rise.
        parts = energy / (values + nu) ** 2
        power, slope = parts.sum(-1, keepdim=True), (parts / (values + nu)).sum(-1, keepdim=True)
        nu = (nu + (power.sqrt() - 1) * linalg.divide(power, slope)).clamp(min=0)
    shrink = (values + nu).reciprocal()[..., None]
    solution = vectors @ (shrink * rotated)

    if matrix.requires_grad or target.requires_grad:
        # The implicit derivative: zero in value, since each factor below is x − x.detach().
        def inverse(x: Tensor) -> Tensor:
            return vectors @ (shrink * (vectors.mH @ x))

        change = inverse(target - target.detach() - (matrix - matrix.detach()) @ solution)
        along = inverse(solution)
        rise = linalg.divide(
            linalg.inner_product(solution, change), linalg.inner_product(solution, along)
        )
        solution = solution + change - (rise * (nu[..., 0] > 0))[..., None, None] * along
    return solution * (radius / linalg.norm(solution).detach().clamp(min=1)[..., None, None])
