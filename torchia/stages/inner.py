"""The inner beamformer: a direction for each stream inside its station's subspace."""

from typing import Literal

from torch import Tensor

from torchia import checks
from torchia.network import links
from torchia.network.records import CSI, Design, Memory, state_of, with_state
from torchia.stages import slnr
from torchia.stages.acceleration import extrapolate
from torchia.stages.coefficients import InnerCoefficients
from torchia.stages.prices import interference_prices, power_price, priced_beams

Form = Literal["target", "max", "priced"]


class _Heard(Memory):
    """The MMSE combiners that the last step began with."""

    combiner: Tensor


class SLNRBeamformer(InnerCoefficients):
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
        neighbours: With ``learn``, the width of a graph network that does so in place of all else.
        steps: Solves of the priced form in each round, with new combiners and prices for each.
        inertia: The priced form's momentum on beams and combiners, from the fifth round on.

    Example:
        >>> import torch, torchia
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
        neighbours: int = 0,
        steps: int = 1,
        inertia: float = 0.0,
    ) -> None:
        checks.require_choice(form, ("target", "max", "priced"), "form")
        if not -100 <= target_db <= 100:
            raise ValueError(f"target_db must lie between -100 and 100, but is {target_db}")
        super().__init__(form, steps, inertia, learn, rounds, hidden, neighbours)
        self.form, self.target_db = form, target_db

    def forward(self, csi: CSI, design: Design) -> Design:
        csi, design = csi.whitened(), with_state(design.replace(feasible=None), floor=None)
        return self._priced(csi, design) if self.form == "priced" else self._slnr(csi, design)

    def _priced(self, csi: CSI, design: Design) -> Design:
        steps = 1 if state_of(design).analytic else self.steps
        for step in range(steps):
            mmse, price = interference_prices(csi, design)
            watt = power_price(csi, design, price)
            use = self._coefficients(csi, design, step, mmse, price, watt)
            combiner, last = mmse, design.recall(_Heard)
            if last is not None:
                combiner = extrapolate(mmse, last.combiner, use.inertia, use.combiner_momentum)
            heard = links.heard_channels(csi.h, combiner)
            inner = priced_beams(csi, design, heard, use.price, use.watt, design.outer)
            design = design.replace(
                inner=extrapolate(inner, design.inner, use.inertia, use.beam_momentum)
            )
            if self.inertia or self.neighbours:
                design = design.remember(_Heard(mmse))
            if step < steps - 1:
                design = with_state(design, price=None)
        return design

    def _slnr(self, csi: CSI, design: Design) -> Design:
        state, matrices = state_of(design), slnr.signal_and_leakage(csi, design)
        inner = slnr.max_slnr_beams(csi, design, matrices, self.regulariser_offset.factor(state))
        design = design.replace(inner=inner)
        if self.form == "max":
            return design
        target = 10 ** (self.target_db / 10)
        return slnr.meet_target(csi, design, matrices, target, self.multiplier_offset.factor(state))
