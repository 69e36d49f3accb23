"""Water-filling with a price for each stream, floors and a budget."""

import math

import torch
from torch import Tensor

from torchia.algebra import linalg

WEAKEST_SNR = 1e-12


def water_fill(
    gain: Tensor,
    price: Tensor,
    budget: Tensor,
    *,
    weight: Tensor | None = None,
    floor: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise Σ w·ln(1 + gP) − cP subject to P ≥ p and ΣP ≤ P_T.

    The answer is P = max(p, w/(c + ν) − 1/g), with the least ν ≥ 0 that meets the budget.

    Args:
        gain: g, each stream's SINR for one watt, ``[..., S]``. A stream with none gets its floor.
        price: c ≥ 0, the cost of a watt on each stream, ``[..., S]``.
        budget: P_T, ``[...]``.
        weight: w, ``[..., S]``; 1 if not given.
        floor: p, ``[..., S]``, summing to at most the budget; 0 if not given.

    Returns:
        The powers ``[..., S]`` and ν ``[...]``.

    Example:
        >>> water_fill(torch.tensor([1.0, 0.5, 0.1]), torch.zeros(3), torch.tensor(2.0))
        (tensor([1.5000, 0.5000, 0.0000]), tensor(0.4000))
    """
    floor = torch.zeros_like(gain) if floor is None else floor
    weight = torch.ones_like(gain) if weight is None else weight
    dead = (gain * budget[..., None] <= WEAKEST_SNR) | (weight <= 0)
    weight, price = weight.masked_fill(dead, 0.0), price.masked_fill(dead, 1.0)
    ground = floor + gain.masked_fill(dead, 1.0).reciprocal()
    shore = ground * (1 - 4 * linalg.epsilon(gain))
    spare = (budget[..., None] - floor.sum(-1, keepdim=True)).clamp(min=0)

    def newton(nu: Tensor) -> Tensor:
        """A step on the reciprocal of the total level, which is concave and almost linear in ν."""
        cost = price + nu
        level = weight / cost
        wet = (level >= shore).to(level.dtype)
        level = level * wet
        total, wanted = level.sum(-1, keepdim=True), spare + (ground * wet).sum(-1, keepdim=True)
        slope = (level / cost).sum(-1, keepdim=True)
        # At the root the first factor is zero, and the second's gradient could only overflow.
        return nu + linalg.divide(total - wanted, wanted) * linalg.divide(total, slope).detach()

    with torch.no_grad():
        # No stream takes more than all the spare power; from this bound, Newton's steps only rise.
        nu = least = (weight / (ground + spare) - price).amax(-1, keepdim=True).clamp(min=0)
        for _ in range(1 + math.ceil(math.log2(gain.shape[-1]))):
            nu = torch.maximum(newton(nu), least)
    # One step at the root carries the gradient of the implicit function.
    nu = newton(nu).clamp(min=least / 2)
    return fit_budget(floor + weight / (price + nu) - ground, floor, budget), nu[..., 0]


def fit_budget(power: Tensor, floor: Tensor, budget: Tensor) -> Tensor:
    """Raise ``[..., S]`` powers to their floors, then scale what is above to fit the budget."""
    extra = (power - floor).clamp(min=0)
    total, spare = extra.sum(-1), (budget - floor.sum(-1)).clamp(min=0)
    return floor + extra * linalg.divide(spare, torch.maximum(total, spare))[..., None]
