"""The outer beamformer: a subspace for each station that leaks little into other cells."""

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.functional import minor_subspace
from torchia.network import links
from torchia.network.records import CSI, Design, State, state_of, with_state
from torchia.stages.learned import Offset
from torchia.stages.prices import interference_prices


class GrassmannTracker(nn.Module):
    """Tracks F, ``[..., B, M, m]``, to the minimum of tr(FᴴΦF) subject to FᴴF = I.

    Φ is the sum of ĤᴴĤ + Nσ²I over the users of other cells; a lone cell takes its own users'
    dominant subspace. If ``priced``, Φ = Σ_others ω·hᴴh − w·Σ_own ω·hᴴh with h = uᴴĤ.

    Args:
        dim: m. ``None`` means min(Kd, M).
        steps: Conjugate-gradient steps in each round.
        step_size: A fixed step τ. ``None`` uses Armijo's rule.
        priced: Weigh leakage by the prices ω, and see it through the combiners.
        signal_weight: w.
        gate: Π. In a warm start, F moves only if ‖Φ − Φ_last‖² ≥ Π‖Φ_last‖², where Φ_last is from
            the last update. ``None`` always updates.
        adaptive_gate: Add to Π the change that estimation noise alone would cause in this slot.
        implicit: Give F the gradient of the exact optimum, and skip the steps in the backward pass.
            Choose it to train what comes before many steps, whose own gradient is erratic.
        learn: Learn factors on the steps, the conjugacy weights and w.
        rounds: How many rounds have learned values of their own; 1 ties them.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.ones(3, 2, 3, 1, 8))
        >>> GrassmannTracker(dim=4)(csi, torchia.Pipeline().start(csi)).outer.shape
        torch.Size([3, 8, 4])
    """

    def __init__(
        self,
        dim: int | None = None,
        *,
        steps: int = 10,
        step_size: float | None = None,
        priced: bool = False,
        signal_weight: float = 0.1,
        gate: float | None = None,
        adaptive_gate: bool = False,
        implicit: bool = False,
        learn: bool = False,
        rounds: int = 1,
    ) -> None:
        super().__init__()
        checks.require_count(1 if dim is None else dim, "outer_dim")
        checks.require_count(steps, "steps")
        checks.require_positive(1.0 if step_size is None else step_size, "step_size")
        checks.require_positive(signal_weight, "signal_weight", or_zero=True)
        checks.require_positive(gate or 0.0, "gate", or_zero=True)
        if adaptive_gate and (gate is None or priced):
            raise ValueError("adaptive_gate needs a gate to add to, and a Φ that is not priced")
        self.dim, self.steps, self.step_size = dim, steps, step_size
        self.priced, self.signal_weight = priced, signal_weight
        self.gate, self.adaptive_gate = gate, adaptive_gate
        self.implicit, self.learn, self.rounds = implicit, learn, rounds
        self.step_offset = Offset(learn and not implicit, rounds, steps, limit=3.0)
        self.conjugacy_offset = Offset(learn and not implicit, rounds, steps - 1, limit=3.0)
        self.signal_offset = Offset(learn and priced, rounds, limit=4.0)

    def start(self, csi: CSI, design: Design) -> Design:
        """A cold start: the span of the cell's beams. With m = M there is nothing to track."""
        dim = outer_dim(self.dim, design)
        idle = self.priced and dim == csi.h.shape[-1]
        return design.with_outer(None if idle else span_of_beams(design, dim))

    def forward(self, csi: CSI, design: Design) -> Design:
        csi = csi.whitened()
        if design.outer is None or design.outer.shape[-1] != outer_dim(self.dim, design):
            design = with_state(self.start(csi, design), last_phi=None)
        if design.outer is None:
            return design
        state = state_of(design)
        phi = self._priced_phi(csi, design) if self.priced else leakage_matrix(csi)
        if self.implicit:
            outer = self._descend(phi.detach(), design.outer.detach(), state)
            outer = eigen.as_minor_subspace(phi, outer)
        else:
            outer = self._descend(phi, design.outer, state)
        if self.gate is None:
            return design.with_outer(outer)

        # The gate decides once a slot, in its first round.
        updated = state.updated
        if updated is None or state.round == 0:
            updated = self._has_drifted(csi, phi, state.last_phi, self.gate)
        moves = updated[..., None, None]
        last_phi = phi if state.last_phi is None else torch.where(moves, phi, state.last_phi)
        design = design.with_outer(torch.where(moves, outer, design.outer))
        return with_state(design, updated=updated, last_phi=last_phi.detach())

    def _descend(self, phi: Tensor, start: Tensor, state: State) -> Tensor:
        steps = range(self.steps)
        return minor_subspace(
            phi,
            start,
            self.steps,
            step_size=self.step_size,
            step_scales=[self.step_offset.factor(state, step) for step in steps],
            conjugacy_scales=[self.conjugacy_offset.factor(state, step) for step in steps[:-1]],
        )

    def _priced_phi(self, csi: CSI, design: Design) -> Tensor:
        combiner, price = interference_prices(csi, design)
        heard = links.heard_channels(csi.h, combiner)
        own = linalg.eye(csi.h.shape[-3], price)[..., None, None]
        signal_weight = self.signal_weight * self.signal_offset.factor(state_of(design))
        weight = (1 - own - signal_weight * own) * price[..., None, :, :, :]
        return heard.mH @ (weight.flatten(-3)[..., None] * heard)

    @torch.no_grad()
    def _has_drifted(self, csi: CSI, phi: Tensor, last_phi: Tensor | None, gate: float) -> Tensor:
        if last_phi is None:
            return torch.ones_like(linalg.trace(phi), dtype=torch.bool)
        bound = gate * linalg.inner_product(last_phi, last_phi)
        if self.adaptive_gate:
            # To first order, two estimates of one channel give E‖Φ − Φ'‖² = 4M·Σσ²‖Ĥ‖².
            noise = csi.error_variance * linalg.abs2(csi.h).sum((-2, -1))
            bound = bound + 4 * phi.shape[-1] * (noise * _victims(csi).abs()).sum((-3, -2))
        return linalg.inner_product(phi - last_phi, phi - last_phi) >= bound


def outer_dim(dim: int | None, design: Design) -> int:
    """m, checked against the sizes of a design; min(Kd, M) if not given."""
    antennas = (design.inner if design.outer is None else design.outer).shape[-2]
    users, streams = design.power.shape[-2:]
    if dim is not None and not streams <= dim <= antennas:
        raise ValueError(
            f"outer_dim is {dim}, but must lie between the {streams} streams of a user and the "
            f"{antennas} transmit antennas"
        )
    return min(users * streams, antennas) if dim is None else dim


def span_of_beams(design: Design, dim: int) -> Tensor:
    """An orthonormal basis of each cell's beams, cut down or filled up to ``dim`` columns."""
    beams = links.side_by_side(design.directions * state_of(design).served[..., None, :])
    if dim < beams.shape[-1]:
        beams = beams @ eigen.dominant(beams.mH @ beams, dim)
    blank = beams.new_zeros(*beams.shape[:-1], dim - beams.shape[-1])
    return linalg.orthonormalize(torch.cat([beams, blank], -1))


def leakage_matrix(csi: CSI) -> Tensor:
    """The paper's Φ for each station, ``[..., B, M, M]``."""
    return links.robust_gram(csi, _victims(csi))


def _victims(csi: CSI) -> Tensor:
    """The weight of each link in Φ. A lone cell has no victims, and seeks its own users."""
    cells = csi.h.shape[-3]
    own = links.own_cell(csi.h, cells)
    return 1 - own if cells > 1 else -own
