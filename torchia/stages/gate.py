"""The gate, which lets an outer beamformer rest while its Φ has hardly changed."""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import error
from torchia.network.csi import CSI
from torchia.network.records import Design, state_of, with_state
from torchia.stages.subspaces import over_band, victims


def gated(
    csi: CSI, design: Design, phi: Tensor, bound: float, *, adaptive: bool
) -> tuple[Design, Tensor]:
    """Whether each F moves, ``[..., B]``: decided once a slot, by ‖Φ − Φ_last‖² ≥ Π‖Φ_last‖²."""
    state, phi = state_of(design), phi.detach()
    last, moves = state.last_phi, state.updated
    if last is None:
        moves, last = torch.ones_like(linalg.trace(phi), dtype=torch.bool), phi
    elif moves is None or state.round == 0:
        least = bound * linalg.inner_product(last, last)
        if adaptive:
            # To first order, two estimates of one channel give E‖Φ − Φ'‖² = 4M·Σσ²‖Ĥ‖².
            noise = (
                error.variance(csi) * linalg.abs2(csi.h).sum((-2, -1)) * victims(csi, state).abs()
            )
            least = least + 4 * phi.shape[-1] * over_band(csi, noise.sum((-3, -2)))
        moves = linalg.inner_product(phi - last, phi - last) >= least
    last = torch.where(moves[..., None, None], phi, last)
    return with_state(design, updated=moves, last_phi=last.detach()), moves
