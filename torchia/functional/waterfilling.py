"""Water-filling with a price for each stream, floors and a budget."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softshrink

from torchia.algebra import derivatives, linalg
from torchia.algebra.roots import rising_root

WEAKEST_SNR = 1e-12
PRICE_RANGE = 21.0
"""Under ceilings, ν is sought over this many nepers below its bound."""


def water_fill(
    gain: Tensor,
    price: Tensor,
    budget: Tensor,
    *,
    weight: Tensor | None = None,
    floor: Tensor | None = None,
    ceiling: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise Σ w·ln(1 + gP) − cP subject to P ≥ p and ΣP ≤ P_T.

    The answer is P = max(p, w/(c + ν) − 1/g), with the least ν ≥ 0 that meets the budget.

    Args:
        gain: g, each stream's SINR for one watt, ``[..., S]``. A stream with none gets its floor.
        price: c ≥ 0, the cost of a watt on each stream, ``[..., S]``.
        budget: P_T, ``[...]``.
        weight: w, ``[..., S]``; 1 if not given.
        floor: p, ``[..., S]``, summing to at most the budget; 0 if not given.
        ceiling: The most power on each stream, ``[..., S]``. A higher floor overrides it.

    Returns:
        The powers ``[..., S]`` and ν ``[...]``.

    Example:
        >>> water_fill(torch.tensor([1.0, 0.5, 0.1]), torch.zeros(3), torch.tensor(2.0))
        (tensor([1.5000, 0.5000, 0.0000]), tensor(0.4000))
    """
    # A stream's water level is w/(c + ν), and its ground 1/g + p. It is wet above its ground.
    budget, count = budget[..., None], gain.shape[-1]
    dead = gain * budget <= WEAKEST_SNR
    weight = (torch.ones_like(gain) if weight is None else weight).masked_fill(dead, 0.0)
    price, ground = _positive(price), gain.masked_fill(dead, 1.0).reciprocal()
    ground, spare = ground if floor is None else ground + floor, _spare(floor, budget)
    if ceiling is not None:
        room = (ceiling if floor is None else ceiling - floor).clamp(min=0)
        extra, nu = _fill_under(room, weight, price, ground, spare)
        return extra if floor is None else floor + extra, nu[..., 0]
    shore = ground * (1 - 4 * linalg.epsilon(gain))
    # A step sums the wet streams' levels, grounds and slopes at once. The second sum starts at the
    # spare power, and the third just above zero.
    dry = pad(pad(spare / count, (0, 1), value=linalg.negligible(gain) ** 2), (1, 0))[..., None]

    def newton(nu: Tensor) -> tuple[Tensor, Tensor]:
        """q and h of the step (q − 1)h on 1/(total level), which is concave and almost linear."""
        cost = price + nu
        level = weight / cost
        terms = torch.stack(torch.broadcast_tensors(level, ground, (level / cost).detach()), -2)
        sums = torch.addcmul(dry, terms, (level >= shore)[..., None, :]).sum(-1)
        overflow, stride = (sums[..., :1] / sums[..., 1:]).split(1, -1)
        return overflow, stride.detach()  # At the root q = 1, and h's gradient could only overflow.

    # No stream takes more than all the spare power; from this bound, Newton's steps only rise.
    bounds = weight / (ground + spare) - price
    nu = bounds.detach().amax(-1, keepdim=True).clamp(min=0)
    for _ in range(2 + math.ceil(math.log2(count))):
        overflow, stride = newton(nu)
        nu = torch.addcmul(nu, softshrink(overflow.detach(), 1.0), stride)  # max(q − 1, 0)
    if derivatives.is_tracked(bounds):
        # Two steps at the root carry the first and second derivatives of the implicit function.
        moved = nu
        for _ in range(2):
            overflow, stride = newton(moved)
            moved = torch.addcmul(moved, overflow - 1, stride).clamp(min=0)
        nu = nu + (moved - moved.detach())
    extra = _within(weight / (price + nu) - ground, spare)
    return extra if floor is None else floor + extra, nu[..., 0]


def _fill_under(
    room: Tensor, weight: Tensor, price: Tensor, ground: Tensor, spare: Tensor
) -> tuple[Tensor, Tensor]:
    """The depths, each at most its ``room``, and ν. They rise with x = ln(bound/ν)."""
    all_dry = (weight / ground - price).amax(-1, keepdim=True)
    bound = torch.minimum(all_dry, weight.sum(-1, keepdim=True) / spare).detach()
    bound = bound.clamp(min=0) + linalg.negligible(bound)

    def depth(x: Tensor) -> Tensor:
        return weight / (price + bound * (-x).exp()) - ground

    def excess(x: Tensor) -> Tensor:
        return torch.minimum(depth(x).relu(), room).sum(-1, keepdim=True) - spare

    def slope(x: Tensor) -> Tensor:
        nu, water = bound * (-x).exp(), depth(x)
        rising = (water > 0) & (water < room)
        return (rising * (water + ground) * (nu / (price + nu))).sum(-1, keepdim=True)

    x = rising_root(excess, slope, torch.zeros_like(bound), torch.full_like(bound, PRICE_RANGE))
    # Far below the noise, rounding may leave nothing above the ground at the root itself.
    x = x + 4 * linalg.epsilon(x) * (excess(x) < 0).to(x)
    return _within(torch.minimum(depth(x), room), spare), bound * (-x).exp()


def fit_budget(power: Tensor, floor: Tensor | None, budget: Tensor) -> Tensor:
    """Raise ``[..., S]`` powers to their floors, then scale what is above to fit the budget."""
    spare = _spare(floor, budget[..., None])
    return _within(power, spare) if floor is None else floor + _within(power - floor, spare)


def _spare(floor: Tensor | None, budget: Tensor) -> Tensor:
    spare = budget if floor is None else (budget - floor.sum(-1, keepdim=True)).clamp(min=0)
    return _positive(spare)


def _positive(x: Tensor) -> Tensor:
    """x ≥ 0, safe to divide by. The addend is far below the rounding of any power or price."""
    return x + linalg.negligible(x) ** 2


def _within(power: Tensor, spare: Tensor) -> Tensor:
    """The positive part of ``power``, scaled down to sum to at most ``spare`` ``[..., 1]``."""
    power = power.relu()  # Unlike a clamp it gives no gradient where rounding left exactly zero.
    return power * linalg.divide(spare, torch.maximum(power.sum(-1, keepdim=True), spare))
