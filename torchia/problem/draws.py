"""A band whose subbands are drawn true channels, and the rate that a user keeps over them.

That rate is the mean, or with an outage a quantile. Near the present design a quantile is a
weighted mean of the draws around it, so the rounds treat it as a band whose subbands have weights.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.algebra.roots import rising_root
from torchia.network import links
from torchia.network.csi import CSI, _WhitenedCSI
from torchia.network.records import Design, Memory, forget
from torchia.network.tree import Record
from torchia.problem import rate

SMOOTH, SHARP = 0.4, 0.03
"""The widths of a quantile in standard deviations: for the design, and for checking it."""
STEP = 0.15
"""How far the weights move in a round. With longer steps the design swings among the draws."""
CONFIDENCE = 1.5
"""The standard errors by which a minimum rate must hold on the unseen draws."""
NO_RATE = 1e-6


class Draws(_WhitenedCSI):
    """Each of F subbands as ``count`` adjacent draws, which must share a precoder.

    Attributes:
        outage: The level of the quantile, or 0 for the mean.
        unseen: More draws, ``[..., F·count, n, B, K, B, N, M]``. A design fits its own draws, so
            minimum rates are judged on these.
    """

    count: int = 1
    outage: float = 0.0
    unseen: Tensor | None = None

    def __init__(self, *, count: int, outage: float, unseen: Tensor | None, **fields: Any) -> None:
        CSI.__init__(self, **fields)
        vars(self).update(count=count, outage=outage, unseen=unseen)

    replace = Record.replace


class Tail(Memory):
    """A user's rate as ``share`` times the mean of ``weight`` ``[..., F·count, B, K]`` × rate."""

    outlives_slot = True
    weight: Tensor
    share: Tensor


def count_of(csi: CSI) -> int:
    return csi.count if isinstance(csi, Draws) else 1


def weighted(design: Design, x: Tensor) -> Tensor:
    """``[..., B, K, d]`` times the weight that each draw has for its user."""
    tail = design.recall(Tail)
    return x if tail is None else x * tail.weight[..., None]


def total(csi: CSI, design: Design, nats: Tensor) -> Tensor:
    """A user's rate as methods count it, from its ``nats`` in each subband ``[..., B, K]``."""
    tail = design.recall(Tail)
    return csi.band_sum(nats) if tail is None else tail.share * csi.band_sum(tail.weight * nats)


def reweighted(csi: CSI, design: Design) -> Design:
    """Move the weights towards the design's quantiles, and make `total` exact for that design."""
    if not isinstance(csi, Draws) or (not csi.outage and csi.unseen is None):
        return design if design.recall(Tail) is None else forget(design, Tail)
    curve, subbands = rate.curve_of(design), csi.subbands // csi.count
    amplitude = linalg.sqrt(design.power).flatten(-3)[..., None, None, None, :]
    nats = curve.of_users(links.arrivals_of(csi, design) * amplitude)
    weight = torch.ones_like(nats)
    if csi.outage:
        by_draw = nats.unflatten(-3, (subbands, csi.count)).mean(-4, keepdim=True)
        kept, slope = quantile(by_draw, csi.outage, SMOOTH)
        slope = slope.expand(*csi.batch_shape, subbands, -1, -1, -1).flatten(-4, -3)
        tail = design.recall(Tail)
        weight = torch.lerp(weight if tail is None else tail.weight, slope, STEP)
    if csi.unseen is not None:
        unseen = curve.of_users(links.arrivals(csi.unseen, design.precoder.unsqueeze(-5)))
        unseen = unseen.unflatten(-4, (subbands, csi.count)).mean(-5, keepdim=True)
        kept = _assured(unseen.flatten(-4, -3), csi.outage)
    share = (kept.squeeze(-4) + NO_RATE) / (csi.band_mean(weight * nats) + NO_RATE)
    return design.remember(Tail(weight, share))


def _assured(nats: Tensor, outage: float) -> Tensor:
    """The quantile or the mean of ``[..., S, B, K]``, less what chance may have added to it."""
    count = nats.shape[-3]
    if outage:
        level = outage - CONFIDENCE * math.sqrt(outage * (1 - outage) / count)
        return quantile(nats, max(level, 0.5 / count), SHARP)[0]
    mean = nats.mean(-3, keepdim=True)
    variance = (nats - mean).square().mean(-3, keepdim=True)
    return (mean - CONFIDENCE * linalg.sqrt(variance / count)).relu()


def quantile(nats: Tensor, level: float, width: float) -> tuple[Tensor, Tensor]:
    """The q with mean σ((ln q − ln R)/h) = level over ``[..., S, B, K]``, and each draw's weight.

    Unlike a sort, this is smooth and takes a time in proportion to S.
    """
    logs = (nats + NO_RATE).log()
    centre = logs.mean(-3, keepdim=True)
    scale = width * ((logs - centre).square().mean(-3, keepdim=True) + 1e-6).sqrt()
    logs = (logs - centre) / scale

    def excess(x: Tensor) -> Tensor:
        return (x - logs).sigmoid().mean(-3, keepdim=True) - level

    def bump(x: Tensor) -> Tensor:
        return (x - logs).sigmoid() * (logs - x).sigmoid()

    reach = torch.full_like(centre, (2 + level**-0.5) / width)  # By Chebyshev's inequality.
    x = rising_root(excess, lambda x: bump(x).mean(-3, keepdim=True), -reach, reach)
    weight = bump(x)
    return (centre + scale * x).exp() - NO_RATE, weight / weight.mean(-3, keepdim=True)
