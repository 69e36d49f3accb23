"""Streams at the cap of their rate model. They gain nothing from more, so they weigh less."""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, worth_of
from torchia.problem import draws, rate

LEAST_PRICE = 1e-3
"""The share of Σw/P_T that a watt still costs at a station that does not use its budget."""


class Saturation(Memory):
    """w′/w, the share of its user's worth that a stream has in the prices, ``[..., B, K, d]``."""

    outlives_slot = True
    share: Tensor


def opened(design: Design) -> Design:
    """Every stream of a cold start has its whole worth."""
    if rate.curve_of(design).cap and design.recall(Saturation) is None:
        return design.remember(Saturation(torch.ones_like(design.power)))
    return design


def stream_worth(design: Design, worth: Tensor | None = None) -> Tensor:
    """w′, which broadcasts to ``[..., B, K, d]``, from the users' ``worth`` or else the state's."""
    known = design.recall(Saturation)
    worth = (worth_of(state_of(design)) if worth is None else worth)[..., None]
    worth = draws.weighted(design, worth)
    return worth * known.share if known is not None and rate.curve_of(design).cap else worth


def least_price(csi: CSI, design: Design, nu: Tensor) -> Tensor:
    """ν, kept off zero under a cap, where beams would else buy their nulls at any power."""
    if not rate.curve_of(design).cap:
        return nu
    state = state_of(design)
    worth = csi.band_sum((stream_worth(design) * state.served).sum((-2, -1)))
    return torch.maximum(nu, LEAST_PRICE * linalg.divide(worth, state.budget))


def updated(design: Design, gain: Tensor, cost: Tensor, worth: Tensor | None = None) -> Design:
    """Move w′ half way, in the logarithm, to min(w, the water level at the stream's ceiling)."""
    known, curve = design.recall(Saturation), rate.curve_of(design)
    if known is None or not curve.cap:
        return design
    worth = worth_of(state_of(design)) if worth is None else worth
    level, offer = cost * (1 + curve.top), worth[..., None] * gain
    share = torch.where(offer > level, linalg.divide(level, offer), 1.0).clamp(min=1e-9)
    return design.remember(Saturation((known.share * share).sqrt()))
