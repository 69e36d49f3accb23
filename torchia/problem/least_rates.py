"""Least rates: the multipliers that win them, and who is given up when not all can be met."""

import math

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, State, state_of
from torchia.problem.objectives import nats_per_bit

MARGIN = 1.02
"""Methods aim this far above a least rate, since they near it from both sides."""
TOLERANCE = 0.995
"""The share of its least rate from which a user counts as feasible."""
MOST_WORTH = 1e4


class Claims(Memory):
    """The users' claims to their least rates, each ``[..., B, K]``.

    Attributes:
        extra: The multiplier of a user's constraint, which adds to the objective's worth.
        base: That worth.
        open: One for a user that has a claim and was not given up.
        strikes: The rounds for which some claim has not been met, ``[..., 1, 1]``.
    """

    extra: Tensor
    base: Tensor
    open: Tensor
    strikes: Tensor


def claims_of(design: Design) -> Claims:
    state, claims = state_of(design), design.recall(Claims)
    if claims is not None:
        return claims
    assert state.min_rate is not None
    zero = torch.zeros_like(state.weight)
    return Claims(zero, state.weight, (state.min_rate > 0).to(zero.dtype), zero[..., :1, :1])


def is_met(state: State, rates: Tensor) -> Tensor:
    assert state.min_rate is not None
    return rates >= TOLERANCE * state.min_rate


def water_level(csi: CSI, design: Design, gain: Tensor, cost: Tensor) -> Tensor:
    """The worth ``[..., B, K]`` at which water-filling would just meet each open claim.

    It solves Σ max(0, ln(w·g/c)) = r. That is convex in ln w, so Newton's steps fall from above.
    """
    state = state_of(design)
    assert state.min_rate is not None
    wanted = MARGIN * nats_per_bit(csi) * state.min_rate
    tiny = linalg.negligible(gain)
    quality = (linalg.divide(gain * state.served, cost) + tiny).log()
    level = wanted - csi.band_max(quality.amax(-1))
    for _ in range(math.ceil(math.log2(csi.subbands * gain.shape[-1])) * 2):
        depth = (level[..., None] + quality).clamp(min=0)
        wet = csi.band_sum((depth > 0).to(depth.dtype).sum(-1)).clamp(min=1)
        level = level - (csi.band_sum(depth.sum(-1)) - wanted) / wet
    return level.clamp(max=math.log(MOST_WORTH)).exp() * claims_of(design).open


def pressed(design: Design, rates: Tensor, step: float) -> Claims:
    """Raise the multipliers of users who are short, for a method that has no floors."""
    state, claims = state_of(design), claims_of(design)
    assert state.min_rate is not None
    wanted = MARGIN * state.min_rate
    ratio = linalg.divide(wanted, torch.maximum(rates, wanted / 4)).clamp(min=0.25)
    total = (claims.base + claims.extra).clamp(min=1e-3) * ratio**step
    return claims.replace(extra=(total - claims.base).clamp(0, MOST_WORTH) * claims.open)


def review(design: Design, rates: Tensor, patience: int) -> Design:
    """After ``patience`` rounds with claims unmet, give up the one that costs the others most."""
    state, claims = state_of(design), claims_of(design)
    assert state.min_rate is not None
    short = claims.open * (rates < state.min_rate)
    strikes = (claims.strikes + 1) * short.amax((-2, -1), keepdim=True)
    # The users' order breaks ties, so that equal users are not all given up at once.
    order = torch.arange(rates.shape[-2:].numel(), dtype=rates.dtype, device=rates.device)
    burden = claims.open * (claims.extra + 1) * (1 + 1e-5 * order.view(rates.shape[-2:]))
    due = strikes >= patience
    worst = due & (burden >= burden.amax((-2, -1), keepdim=True))
    hopeless = (short > 0) & (claims.extra >= MOST_WORTH / 2)
    kept = claims.open * ~(worst | hopeless)
    strikes = torch.where(due, strikes - (patience + 2) // 3, strikes)
    return design.remember(claims.replace(extra=claims.extra * kept, open=kept, strikes=strikes))
