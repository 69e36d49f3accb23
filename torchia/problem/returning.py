"""Users who return in a warm start. Nobody spares a silent user, so by itself it stays shut out."""

import torch
from torch import Tensor

from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, State
from torchia.network.tree import choose
from torchia.problem import rate

SILENT, SILENT_IF_STORED = 0.1, 0.01
"""The share of its network's mean power below which a user counts as silent."""
RISE = 1.5
"""The factor by which a silent user's rate alone must rise for it to count as returned."""
NOTICED = 0.05
"""The share of that rate's mean by which it must rise besides, so that fading alone seldom does."""


class Standing(Memory):
    """What tells a user who has returned from one who is silent by choice.

    Attributes:
        claim: The weighted rate that a user would get alone, at its lowest since it last had a
            chance, ``[..., B, K]``.
        cold: One where this slot's design began cold, else zero, ``[..., 1, 1]``.
    """

    outlives_slot = True
    claim: Tensor
    cold: Tensor


def standing(csi: CSI, last: Design | None, state: State, *, fair: bool) -> Standing:
    """A network begins cold with no ``last`` design, or if a silent user's rate alone has risen.

    A design without a state does not tell why a user is silent, so there any silent user counts.
    A ``fair`` objective or a minimum rate brings a user back by itself.
    """
    alone = _rate_alone(csi, state)
    if last is None:
        return Standing(alone, torch.ones_like(alone[..., :1, :1]))
    if (known := last.recall(Standing)) is not None:
        lowest = known.claim
    else:
        lowest = torch.zeros_like(alone) if last.state is None else _rate_alone(csi, last.state)
    power = csi.band_sum(last.power.detach().sum(-1))
    share = SILENT_IF_STORED if last.state is None else SILENT
    users = csi.band_max(state.served[..., 0].to(alone.dtype)).sum((-2, -1), keepdim=True)
    silent = power * users <= share * power.sum((-2, -1), keepdim=True)
    risen = alone > RISE * lowest + NOTICED * alone.sum((-2, -1), keepdim=True) / users.clamp(min=1)
    again = (silent & risen).to(alone.dtype) * (not fair)
    again = again if state.min_rate is None else again * (state.min_rate == 0)
    if last.state is not None:  # A stream that was not there has no beam to go on from.
        new = (state.served & ~last.state.served).to(alone.dtype)
        again = torch.maximum(again, csi.band_max(new.amax(-1)))
    again = again.amax((-2, -1), keepdim=True)
    return Standing(torch.where(silent & (again == 0), torch.minimum(lowest, alone), alone), again)


def cold_where_returned(design: Design, cold: Tensor, warm: Tensor) -> Tensor:
    """For each network one of two tensors, by how the standing in ``design`` says it begins."""
    known = design.recall(Standing)
    return warm if known is None else choose(known.cold[..., 0, 0] > 0, cold, warm)


def _rate_alone(csi: CSI, state: State) -> Tensor:
    gain = csi.band_mean(links.own_gain(csi).detach())
    users = csi.band_max(state.served[..., 0].to(gain.dtype)).sum(-1, keepdim=True).clamp(min=1)
    share = state.budget.detach()[..., None] / (csi.subbands * users)
    return state.weight.detach() * rate.value(gain * share)
