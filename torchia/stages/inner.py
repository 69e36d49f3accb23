"""The inner beamformer: a direction for each stream inside its station's subspace."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.functional.slnr import affordable, min_leakage_beams
from torchia.network import links
from torchia.network.records import CSI, Design, State, state_of, with_state
from torchia.stages.learned import Offset, StreamNetwork, log_feature
from torchia.stages.prices import interference_prices, power_price

Form = Literal["target", "max", "priced"]


class SLNRBeamformer(nn.Module):
    """Sets V, ``[..., B, K, m, d]``, from each user's signal A and leakage L + C inside F.

    A, L (own cell) and C (other cells) are sums of Fᴴ(ĤᴴĤ + Nσ²I)F. The forms are:

    - ``"target"``: minimise vᴴLv subject to SLNR ≥ γ. It sets power floors and ``feasible``; a
      user that cannot meet the target gets the next form's direction and no floor.
    - ``"max"``: the dominant generalised eigenvectors of (A, L + C + (Kd·δ²/P_T)·I).
    - ``"priced"``: v ∝ (Fᴴ(Σ ω·hᴴh)F + (Σ ωσ² + ρQ + ν)·I)⁻¹ Fᴴhᴴ, with h = uᴴĤ.

    Args:
        form: One of the three above.
        target_db: γ in decibels.
        learn: Learn a factor on the multiplier (target) or the regulariser (max, priced), and for
            the priced form the shape of the prices and a momentum.
        rounds: How many rounds have learned values of their own; 1 ties them.
        hidden: With ``learn``, the width of a network that sets the priced form's steps for each
            stream; 0 for none.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.eye(2).reshape(1, 2, 1, 1, 2))
        >>> SLNRBeamformer(target_db=3.0)(csi, torchia.Pipeline().start(csi)).feasible
        tensor([[True, True]])
    """

    def __init__(
        self,
        form: Form = "target",
        *,
        target_db: float = -10.0,
        learn: bool = False,
        rounds: int = 1,
        hidden: int = 0,
    ) -> None:
        super().__init__()
        checks.require_choice(form, ("target", "max", "priced"), "form")
        checks.require_count(hidden, "hidden", minimum=0)
        if not -100 <= target_db <= 100:
            raise ValueError(f"target_db must lie between -100 and 100, but is {target_db}")
        self.form, self.target_db = form, target_db
        self.learn, self.rounds, self.hidden = learn, rounds, hidden
        priced = learn and form == "priced"
        self.multiplier_offset = Offset(learn and form == "target", rounds, limit=8.0)
        self.regulariser_offset = Offset(learn and form != "target", rounds, limit=3.0)
        self.price_exponent = Offset(priced, rounds, limit=0.9)
        self.price_offset = Offset(priced, rounds, limit=3.0)
        self.momentum = Offset(priced, rounds, limit=1.5)
        self.network = StreamNetwork(rounds, 4, hidden, 2) if priced and hidden else None

    def forward(self, csi: CSI, design: Design) -> Design:
        csi = csi.whitened()
        if self.form == "priced":
            design = self._priced(csi, design)
        else:
            matrices = _signal_and_leakage(csi, design.outer)
            inner = self._max_slnr(state_of(design), *matrices)
            design = with_state(design.replace(inner=inner, feasible=None), floor=None)
            if self.form == "target":
                design = self._meet_target(design, *matrices)
        return design

    def _priced(self, csi: CSI, design: Design) -> Design:
        state = state_of(design)
        combiner, price = interference_prices(csi, design)
        heard = links.heard_channels(csi.h, combiner)
        if design.outer is not None:
            heard = heard @ design.outer
        own = links.own_streams(heard)
        watt = power_price(design, price)
        momentum = self.momentum(state)
        if self.momentum.raw is not None:
            price, momentum = self._shape(design, price, own, watt, momentum)

        error = (price.sum(-1)[..., None] * csi.error_variance).sum((-3, -2))
        regulariser = error + watt * self.regulariser_offset.factor(state)
        leakage = heard.mH @ (price.flatten(-3)[..., None, :, None] * heard)
        matrix = linalg.rescale(linalg.add_identity(leakage, regulariser))
        beams = linalg.normalize(linalg.solve(matrix, linalg.normalize(own.mH)))
        inner = links.by_user(beams, price)
        if isinstance(momentum, Tensor):
            inner = linalg.normalize(inner + momentum * (inner - design.inner))
        return with_state(design.replace(inner=inner, feasible=None), floor=None)

    def _shape(
        self, design: Design, price: Tensor, own: Tensor, watt: Tensor, momentum: Tensor | float
    ) -> tuple[Tensor, Tensor | float]:
        """The learned prices and momentum. Only ratios enter, so units do not matter."""
        state = state_of(design)
        relative = linalg.divide(price, price.mean((-3, -2, -1), keepdim=True))
        offset = self.price_offset(state) + self.price_exponent(state) * (relative + 1e-3).log()
        if self.network is not None:
            beams = links.side_by_side(design.inner).mT
            gain = linalg.abs2((own * beams).sum(-1)).view_as(price)
            reach = linalg.abs2(own).sum(-1).view_as(price)
            features = [
                log_feature(price * gain * design.power),
                log_feature(relative),
                log_feature(linalg.divide(design.power, design.power.mean((-2, -1), keepdim=True))),
                2 * linalg.divide(gain, reach) - 1,
            ]
            on_price, on_momentum = self.network(state, features)
            offset, momentum = offset + on_price, momentum + on_momentum[..., None, :] / 2
        return price * offset.exp(), momentum

    def _max_slnr(
        self, state: State, signal: Tensor, in_cell: Tensor, out_of_cell: Tensor
    ) -> Tensor:
        count = state.served.to(state.budget.dtype).sum((-2, -1))
        regulariser = count / state.budget * self.regulariser_offset.factor(state)
        leakage = linalg.add_identity(in_cell + out_of_cell, regulariser[..., None])
        return eigen.dominant_generalized(signal, leakage, state.served.shape[-1])

    def _meet_target(
        self, design: Design, signal: Tensor, in_cell: Tensor, out_of_cell: Tensor
    ) -> Design:
        state = state_of(design)
        beams, floor, multiplier = min_leakage_beams(
            signal,
            in_cell,
            out_of_cell,
            10 ** (self.target_db / 10),
            state.served.shape[-1],
            multiplier_scale=self.multiplier_offset.factor(state),
        )
        reachable = ((floor > 0) | ~state.served).all(-1) & state.served[..., 0]
        floor = floor * (state.served & reachable[..., None])
        feasible = reachable & affordable(floor.sum(-1), state.budget)
        inner = torch.where(feasible[..., None, None], beams, design.inner)
        design = design.replace(inner=inner, feasible=feasible)
        return with_state(design, floor=floor * feasible[..., None], multiplier=multiplier)


def _signal_and_leakage(csi: CSI, outer: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """A and L for each user ``[..., B, K, m, m]``, and C for each cell ``[..., B, 1, m, m]``."""
    if outer is not None:
        csi = csi.replace(h=torch.einsum("...bkcnm,...cma->...bkcna", csi.h, outer))
    cells, users, _, antennas, _ = csi.h.shape[-5:]
    own = links.own_links(csi.h)
    own_error = csi.error_variance.diagonal(dim1=-3, dim2=-1).mT
    signal = linalg.add_identity(own.mH @ own, antennas * own_error)
    in_cell = torch.einsum("kj,...jmp->...kmp", 1 - linalg.eye(users, signal), signal)
    out_of_cell = links.robust_gram(csi, 1 - links.own_cell(csi.h, cells))
    return signal, in_cell, out_of_cell[..., None, :, :]
