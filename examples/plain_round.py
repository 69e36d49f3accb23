"""`Pipeline.priced()` in plain PyTorch, to read beside docs/method.md.

It designs one network for energy efficiency, with one stream for each user and a noise power of 1.
Streams i and j count over all cells. H[i, j] is the N×M channel from j's station to i's user.
"""

import torch
from torch import Tensor, einsum
from torch.nn.functional import normalize as unit


def with_momentum(new: Tensor, old: Tensor) -> Tensor:
    change = new - old
    return unit(new + 0.5 * torch.exp(-50 * change.norm(dim=1, keepdim=True) ** 2) * change)


def water_fill(cost: Tensor, bottom: Tensor, budget: float) -> tuple[Tensor, Tensor]:
    """P = max(0, 1/(cost + ν) − bottom), ``[B, K]``, with each cell's least ν ≥ 0 that fits."""
    low, high = 0 * cost[:, :1], 1 / bottom.amin(1, keepdim=True)
    for _ in range(100):
        nu = (low + high) / 2
        P = (1 / (cost + nu) - bottom).clamp(min=0)
        too_much = P.sum(1, keepdim=True) > budget
        low, high = nu.where(too_much, low), high.where(too_much, nu)
    return P.flatten(), nu.expand_as(P).flatten()


def priced(h: Tensor, variance: Tensor, budget: float, rounds: int = 7) -> Tensor:
    """The precoder ``[B, K, M, 1]`` for the estimate ``[B, K, B, N, M]`` and σ² ``[B, K, B]``."""
    B, K, _, N, M = h.shape
    rho, circuits = 1 / 0.39, B * (M + 10)  # The network consumes ρ·ΣP + circuits watts.
    station, own = torch.arange(B * K) // K, torch.eye(B * K, dtype=torch.bool)
    H, error = h.flatten(0, 1)[:, station], variance.flatten(0, 1)[:, station]

    def combiners(v: Tensor, P: Tensor) -> Tensor:
        arrived = einsum("ijnm,jm->inj", H, v)
        J = (arrived * (P * ~own)[:, None]) @ arrived.mH
        J = J + (1 + error @ P)[:, None, None] * torch.eye(N)
        return unit(torch.linalg.solve(J, einsum("ini->in", arrived)))

    def prices(u: Tensor, v: Tensor, P: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """ω, what a watt costs the others, z/g, and the efficiency Q in nats."""
        gains = einsum("in,ijnm,jm->ij", u.conj(), H, v).abs() ** 2
        g, x = gains[own], gains * ~own + error
        z = 1 + x @ P
        s = g * P / z
        omega = s / ((1 + s) * z)
        return omega, omega @ x, z / g, s.log1p().sum() / (rho * P.sum() + circuits)

    # A cold start: singular vectors, a quarter of the budget, and equal prices.
    left, _, right = torch.linalg.svd(H[own])
    u, v, P = left[:, :, 0], right[:, 0].conj(), variance.new_full([B * K], budget / 4 / K)
    omega, last_u, designs = torch.ones_like(P), u, []
    power_price = torch.maximum(rho * prices(u, v, P)[3], omega / P)

    for index in range(rounds):
        # Inner beamformer: v ∝ (Σ ω·hᴴh + (Σ ω·σ² + ρQ + ν)·I)⁻¹hᴴ, with h = uᴴH.
        assumed, last_u = with_momentum(u, last_u) if index >= 4 else u, u
        rows = einsum("in,ijnm->jim", assumed.conj(), H)
        A = rows.mH @ (omega[:, None] * rows)
        A = A + (omega @ error + power_price)[:, None, None] * torch.eye(M)
        beams = unit(torch.linalg.solve(A, rows[own].conj()))
        v = with_momentum(beams, v) if index >= 4 else beams

        # Power: twice, go 70% of the way to P = max(0, 1/(Σ ω·x + ρQ + ν) − z/g).
        u = combiners(v, P)
        for _ in range(2):
            _, cost, bottom, Q = prices(u, v, P)
            filled, nu = water_fill((cost + rho * Q).view(B, K), bottom.view(B, K), budget)
            P, power_price = P.lerp(filled, 0.7), rho * Q + nu

        # Receiver: MMSE combiners, and the prices that they give.
        u = combiners(v, P)
        omega, _, _, Q = prices(u, v, P)
        designs.append((float(Q), (v * P.sqrt()[:, None]).view(B, K, M, 1)))
    return max(designs, key=lambda design: design[0])[1]
