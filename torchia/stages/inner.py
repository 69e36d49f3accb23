"""The inner beamformer: a direction for each stream inside its station's subspace."""

from typing import Literal

from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.algebra.derivatives import cap_gradient
from torchia.network import clusters, fading
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, with_state
from torchia.stages import slnr
from torchia.stages.acceleration import extrapolate
from torchia.stages.priced_beams import priced_beams, with_long_term_lengths
from torchia.stages.prices import interference_prices, present_power_price
from torchia.stages.stage import Stage
from torchia.steps import beams
from torchia.steps.offsets import Offset

Form = Literal["target", "max", "priced"]


class _Heard(Memory):
    """The MMSE combiners that the last step began with."""

    combiner: Tensor


class SLNRBeamformer(Stage):
    """The inner beamformer V, ``[..., B, K, m, d]``: a beam for each stream, with little leakage.

    SLNR is the signal-to-leakage-and-noise ratio. A is a user's signal, L its leakage within the
    cell, and C that into other cells. Each is a sum of Fᴴ·E[HᴴH]·F, with the outer beamformer F.
    There are three forms:

    - ``"target"``: minimise vᴴLv subject to SLNR ≥ γ. It sets power floors and ``feasible``; a
      user that cannot meet the target gets the next form's direction and no floor.
    - ``"max"``: the dominant generalised eigenvectors of (A, L + C + (Kd·δ²/P_T)·I).
    - ``"priced"``: v ∝ (Fᴴ(Σ ω·hᴴh)F + (Σ ωσ² + ρQ + ν)·I)⁻¹ Fᴴhᴴ, with h = uᴴĤ.

    One call sets the beams, and leaves the powers and combiners. Called alone, the priced form
    gives regularised zero-forcing at equal powers, since the prices ω start as the user weights.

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
        >>> SLNRBeamformer(target_db=3.0)(csi).feasible
        tensor([[True, True]])
    """

    regulariser_offset: Offset
    multiplier_offset: Offset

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
        super().__init__()
        checks.require_count(steps, "steps")
        checks.require_choice(form, ("target", "max", "priced"), "form")
        if not -100 <= target_db <= 100:
            raise ValueError(f"target_db must lie between -100 and 100, but is {target_db}")
        if not 0 <= inertia < 1:
            raise ValueError(f"inertia must be at least 0 and below 1, but is {inertia}")
        if form != "priced" and (steps > 1 or inertia or neighbours):
            raise ValueError(f"steps, inertia and neighbours need the priced form, not {form!r}")
        self.form, self.target_db, self.steps, self.inertia = form, target_db, steps, inertia
        self.learn, self.rounds, self.hidden, self.neighbours = learn, rounds, hidden, neighbours
        beams.add_parameters(self)

    @property
    def _is_unitarily_invariant(self) -> bool:
        return self.form == "priced"

    def _step(self, csi: CSI, design: Design) -> Design:
        csi, design = csi.whitened(), with_state(design.replace(feasible=None), floor=None)
        return self._priced(csi, design) if self.form == "priced" else self._slnr(csi, design)

    def _priced(self, csi: CSI, design: Design) -> Design:
        steps = beams.in_round(self, state_of(design))
        for solve in range(steps.solves):
            design = with_state(design, price=None) if solve else design
            design, mmse, price = interference_prices(csi, design)  # u and ω.
            terms = beams.BeamStep(price, present_power_price(csi, design, price))  # ρQ + ν.
            # Learned steps scale these terms; analytic ones leave them.
            terms = steps.beam(csi, design, solve, mmse, terms)
            combiner, prices = mmse, (terms.price, terms.power_price)
            if (last := design.recall(_Heard)) is not None:
                combiner = extrapolate(mmse, last.combiner, steps.inertia, terms.combiner_momentum)
            inner = priced_beams(csi, design, combiner, *prices, design.outer)
            old = linalg.normalize(design.inner) if fading.is_fading(csi) else design.inner
            inner = extrapolate(inner, old, steps.inertia, terms.beam_momentum)
            design = design.replace(inner=cap_gradient(inner) if steps.solves > 1 else inner)
            if fading.is_fading(csi):
                design = with_long_term_lengths(csi, design, combiner, *prices)
            design = design.remember(_Heard(mmse)) if steps.moves_combiners else design
        return design

    def _slnr(self, csi: CSI, design: Design) -> Design:
        clusters.refuse(csi, f"the {self.form} form of SLNRBeamformer")
        if fading.is_fading(csi):
            raise ValueError(
                f"hardening needs the priced form of SLNRBeamformer, not {self.form!r}"
            )
        state, matrices = state_of(design), slnr.signal_and_leakage(csi, design)
        inner = slnr.max_slnr_beams(csi, design, matrices, self.regulariser_offset.factor(state))
        design = design.replace(inner=inner)
        if self.form == "max":
            return design
        target = 10 ** (self.target_db / 10)
        return slnr.meet_target(csi, design, matrices, target, self.multiplier_offset.factor(state))
