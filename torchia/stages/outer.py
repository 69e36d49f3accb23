"""The outer beamformer: a subspace for each station that leaks little into other cells."""

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.functional.subspace import conjugate_gradient
from torchia.network import clusters
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, state_of, with_state
from torchia.stages import subspaces as sub
from torchia.stages.gate import gated
from torchia.stages.stage import Stage
from torchia.steps.offsets import Offset


class _Tracked(Memory):
    """The subspace that analog phase shifters approximate, ``[..., B, M, m]``."""

    outlives_slot = True
    basis: Tensor


def tracking_of(design: Design) -> dict[str, Tensor]:
    """All that an outer stage takes from the last slot, beside F itself."""
    state, tracked = state_of(design), design.recall(_Tracked)
    found = {"last_phi": state.last_phi, "mean_signal": state.mean_signal}
    found["basis"] = None if tracked is None else tracked.basis
    return {name: x for name, x in found.items() if x is not None}


def with_tracking(design: Design, found: dict[str, Tensor]) -> Design:
    design = with_state(
        design, last_phi=found.get("last_phi"), mean_signal=found.get("mean_signal")
    )
    return design.remember(_Tracked(found["basis"])) if "basis" in found else design


class GrassmannTracker(Stage):
    """The outer beamformer: a subspace F, ``[..., B, M, m]``, that all beams of a station lie in.

    It minimises tr(FᴴΦF) subject to FᴴF = I, by conjugate gradients on the Grassmann manifold. A
    band has one F, from Φ summed over its subbands.

    By default Φ is the leakage into other cells, the sum of ĤᴴĤ + N(σ²I + C) over their users. A
    single cell has no such leakage, and takes its own users' dominant subspace. If ``priced``, Φ =
    Σ_others ω·hᴴh − w·Σ_own ω·hᴴh, with the prices ω and h = uᴴĤ.

    One call takes ``steps`` steps towards that subspace, and projects the beams into it. It does
    not choose them anew: that is the inner beamformer's work.

    Args:
        dim: m, for all cells or for each. ``None`` means min(Kd, M), or min(2Kd, M) if ``analog``.
        steps: Conjugate-gradient steps in each round.
        step_size: A fixed step τ. ``None`` uses Armijo's rule.
        exact_search: In place of that rule, take the best τ. Fewer steps then do.
        priced: Weigh leakage by the prices ω, and see it through the combiners.
        signal_weight: w.
        gate: Π. In a warm start, F moves only if ‖Φ − Φ_last‖² ≥ Π‖Φ_last‖², where Φ_last is from
            the last update. ``None`` always updates.
        adaptive_gate: Add to Π the change that estimation noise alone would cause in this slot.
        implicit: Give F the gradient of the exact optimum, and skip the steps in the backward pass.
            Choose it to train what comes before many steps, whose own gradient is erratic.
        learn: Learn factors on the steps, the conjugacy weights and w.
        rounds: How many rounds have learned values of their own; 1 ties them.
        beams: Use Φ = −Σ (P + w·mean P)·vvᴴ, over the priced beams v of a station without F.
        statistical: Make Φ from ``csi.covariance`` alone, so that F does not follow the fading.
        analog: Realise F with phase shifters, and leave them in ``design.analog``.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.ones(3, 2, 3, 1, 8))
        >>> GrassmannTracker(dim=4)(csi).outer.shape
        torch.Size([3, 8, 4])
    """

    def __init__(
        self,
        dim: sub.Dimension = None,
        *,
        steps: int = 10,
        step_size: float | None = None,
        exact_search: bool = False,
        priced: bool = False,
        signal_weight: float = 0.1,
        gate: float | None = None,
        adaptive_gate: bool = False,
        implicit: bool = False,
        learn: bool = False,
        rounds: int = 1,
        beams: bool = False,
        statistical: bool = False,
        analog: bool = False,
    ) -> None:
        super().__init__()
        checks.require_count(steps, "steps")
        checks.require_positive(1.0 if step_size is None else step_size, "step_size")
        self.dim = checks.as_plain(dim, "outer_dim")
        for each in checks.entries(1 if dim is None else dim):
            checks.require_count(each, "outer_dim")
        checks.require_positive(signal_weight, "signal_weight", or_zero=True)
        checks.require_positive(gate or 0.0, "gate", or_zero=True)
        if adaptive_gate and (gate is None or priced or statistical):
            raise ValueError("adaptive_gate needs a gate, and a Φ neither priced nor statistical")
        if beams and not priced:
            raise ValueError("beams=True follows the priced beams, so it needs priced=True")
        self.priced, self.signal_weight, self.beams = priced, signal_weight, beams
        self.gate, self.adaptive_gate = gate, adaptive_gate
        self.statistical, self.analog = statistical, analog
        self.steps, self.step_size, self.exact_search = steps, step_size, exact_search
        self.implicit, self.learn, self.rounds = implicit, learn, rounds
        self.step_offset = Offset(learn and not implicit, rounds, steps, limit=3.0)
        self.conjugacy_offset = Offset(learn and not implicit, rounds, steps - 1, limit=3.0)
        self.signal_offset = Offset(learn and priced and not statistical, rounds, limit=4.0)

    def start(self, csi: CSI, design: Design) -> Design:
        """A cold start: the span of the cell's beams. With m = M there is nothing to track."""
        clusters.refuse(csi, "an outer beamformer")
        dim, antennas = self._columns(design), csi.h.shape[-1]
        if self.priced and not self.analog and min(checks.entries(self.dim or dim)) == antennas:
            return design.with_outer(None)
        if self.statistical:
            basis = sub.leading_span(-sub.statistical_matrix(csi, design, priced=True), dim)
        else:
            basis = sub.span_of_beams(csi, design, dim)
            basis = sub.along_beams(csi, design, basis) if self.analog else basis
        return self._install(design, sub.confined(csi, basis, self.dim))

    def _step(self, csi: CSI, design: Design) -> Design:
        csi = csi.whitened()
        if design.outer is None or design.outer.shape[-1] != self._columns(design):
            design = with_state(self.start(csi, design), last_phi=None)
        if design.outer is None:
            return design
        tracked = design.recall(_Tracked)
        last = design.outer if tracked is None else tracked.basis
        phi = self._phi(csi, design)
        basis = sub.power_step(-phi, last) if self.beams else last  # F ← orth(−ΦF).
        basis = self._descend(phi, basis, design)  # Conjugate gradients on tr(FᴴΦF).
        if self.gate is not None:
            design, moves = gated(csi, design, phi, self.gate, adaptive=self.adaptive_gate)
            basis = torch.where(moves[..., None, None], basis, last)
        return self._install(design, basis)

    def _phi(self, csi: CSI, design: Design) -> Tensor:
        if self.statistical:
            return sub.statistical_matrix(csi, design, priced=self.priced)
        if not self.priced:
            return sub.leakage_matrix(csi, state_of(design))
        weight = self.signal_weight * self.signal_offset.factor(state_of(design))
        return (sub.beam_matrix if self.beams else sub.priced_leakage_matrix)(csi, design, weight)

    def _descend(self, phi: Tensor, start: Tensor, design: Design) -> Tensor:
        state, steps = state_of(design), range(self.steps)
        basis = conjugate_gradient(
            phi.detach() if self.implicit else phi,
            start.detach() if self.implicit else start,
            self.steps,
            step_size=self.step_size,
            exact_search=self.exact_search,
            step_scales=[self.step_offset.factor(state, step) for step in steps],
            conjugacy_scales=[self.conjugacy_offset.factor(state, step) for step in steps[:-1]],
        )
        return eigen.as_minor_subspace(phi, basis) if self.implicit else basis

    def _columns(self, design: Design) -> int:
        return sub.outer_dim(self.dim, design, per_stream=2 if self.analog else 1)

    def _install(self, design: Design, basis: Tensor) -> Design:
        if not self.analog:
            return design.with_outer(basis)
        analog = sub.phase_shifters(basis)
        design = design.with_outer(linalg.orthonormalize(analog, complete=False))
        return design.replace(analog=analog).remember(_Tracked(basis))
