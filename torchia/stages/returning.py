"""Users who return in a warm start. Nobody spares a silent user, so by itself it stays shut out."""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, with_state
from torchia.stages.prices import interference_prices, power_price

SILENT = 0.1
"""The share of its network's mean power below which a user counts as silent."""
RISE = 1.5
"""The factor by which a silent user's claim must rise for it to count as returned."""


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


def begun_cold(csi: CSI, design: Design) -> Design:
    claim = _claim(csi, design)
    return design.remember(Standing(claim, torch.ones_like(claim[..., :1, :1])))


def readmitted(csi: CSI, warm: Design, cold: Design) -> Design:
    """``cold`` for each network in which a silent user's claim has risen, and else ``warm``."""
    claim, standing = _claim(csi, warm), warm.recall(Standing)
    lowest = torch.zeros_like(claim) if standing is None else standing.claim
    power = csi.band_sum(warm.power.sum(-1))
    silent = power <= SILENT * power.mean((-2, -1), keepdim=True)
    risen = claim > RISE * lowest + 0.05 * claim.mean((-2, -1), keepdim=True)
    again = (silent & risen).any(-1, keepdim=True).any(-2, keepdim=True)
    lowest = torch.where(silent & ~again, torch.minimum(lowest, claim), claim)

    def begin(design: Design) -> tuple[Tensor, ...]:
        combiner, price = interference_prices(csi, design)
        return design.inner, design.power, combiner, price, power_price(csi, design, price)

    def pick(first: Tensor, second: Tensor) -> Tensor:
        flag = again[..., 0, 0]
        return torch.where(flag.view(*flag.shape, *[1] * (first.ndim - flag.ndim)), first, second)

    inner, power, combiner, price, watt = map(pick, begin(cold.with_outer(warm.outer)), begin(warm))
    design = warm.replace(inner=inner, power=power, combiner=combiner)
    design = with_state(design, mmse_combiner=combiner, price=price, power_price=watt)
    return design.remember(Standing(lowest, again.to(claim.dtype)))


def _claim(csi: CSI, design: Design) -> Tensor:
    state = state_of(design)
    # A sum over the antennas is the same in any basis of them.
    gain = csi.band_mean(linalg.abs2(links.own_links(csi.h.detach())).sum((-2, -1)))
    share = state.budget.detach()[..., None] / (csi.subbands * gain.shape[-1])
    return state.weight.detach() * (gain * share).log1p()
