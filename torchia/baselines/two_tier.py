"""The paper's two rivals, as read from its section V and from their abstracts.

Both take the estimate as exact, and share the whole budget equally among the streams.
"""

from torch import Tensor

from torchia import checks
from torchia.algebra import eigen, grassmann, linalg
from torchia.baselines.linear import FullPower, stream_channels, zero_forcing
from torchia.checks import TensorLike
from torchia.functional.subspace import conjugate_gradient
from torchia.methods.method import DEFAULT_MAX_POWER
from torchia.network import links
from torchia.network.csi import CSI, live_antennas, without_band_axis
from torchia.network.records import Design, for_subbands, state_of, with_state
from torchia.problem.limits import Limits
from torchia.stages.subspaces import (
    confined,
    other_cells,
    outer_dim,
    over_band,
    own_users,
    span_of_beams,
)


class _TwoTier(FullPower):
    _rounds_alike = True

    def __init__(
        self,
        max_power: TensorLike,
        rounds: int,
        streams: TensorLike,
        outer_dim: int | None,
        forgetting: float,
        limits: Limits,
    ) -> None:
        super().__init__(max_power, rounds, streams, limits)
        checks.require_count(1 if outer_dim is None else outer_dim, "outer_dim")
        if not 0 <= forgetting < 1:
            raise ValueError(f"forgetting must be at least 0 and below 1, but is {forgetting}")
        self.outer_dim, self.forgetting = outer_dim, forgetting

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        design = super().begin(csi, design, warm)
        state = state_of(design)
        signal = over_band(csi, links.weighted_gram(csi.h, own_users(csi, state)))
        if state.mean_signal is not None:
            signal = self.forgetting * state.mean_signal + (1 - self.forgetting) * signal
        dim = outer_dim(self.outer_dim, design)
        if design.outer is None or design.outer.shape[-1] != dim:
            outer = confined(csi, span_of_beams(csi, design, dim), None)
            design = with_state(design.with_outer(outer), last_phi=None)
        return with_state(design, mean_signal=signal)

    def _matrices(self, csi: CSI, design: Design) -> tuple[Tensor, Tensor, Tensor]:
        """F, the leakage Φ and the signal S."""
        signal = state_of(design).mean_signal
        assert design.outer is not None and signal is not None
        others = other_cells(csi, state_of(design))
        return design.outer, over_band(csi, links.weighted_gram(csi.h, others)), signal

    def _inside(self, csi: CSI, design: Design, outer: Tensor, *, regularised: bool) -> Design:
        state = state_of(design)
        rows = stream_channels(
            links.own_links(csi.h) @ for_subbands(outer, design)[..., None, :, :], state
        )
        beams = links.by_user(zero_forcing(csi, rows, state, regularised=regularised), design.power)
        return design.replace(outer=outer, inner=linalg.normalize(linalg.rescale(beams)))


class ChenLau(_TwoTier):
    """Chen and Lau (2014): F, ``[..., B, M, m]``, tracks the minor subspace of Φ − wS.

    A round is one gradient step, and a warm start first compensates for the change in that matrix.
    Inside F the station zero-forces.

    Args:
        max_power: P_T in watts.
        rounds: The count of gradient steps.
        streams: d, for all users, or for each ``[B, K]``.
        outer_dim: m; min(Kd, M) if not given.
        signal_weight: w.
        forgetting: The share of the last slot's S that is kept. Use it for correlated channels.

    Example:
        >>> import torch
        >>> ChenLau(rounds=5)(CSI(torch.ones(3, 4, 3, 2, 8))).outer.shape
        torch.Size([3, 8, 4])
    """

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 100,
        *,
        streams: TensorLike = 1,
        outer_dim: int | None = None,
        signal_weight: float = 1.0,
        forgetting: float = 0.0,
        limits: Limits = (),
    ) -> None:
        super().__init__(max_power, rounds, streams, outer_dim, forgetting, limits)
        checks.require_positive(signal_weight, "signal_weight", or_zero=True)
        self.signal_weight = signal_weight

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        design = super().begin(csi, design, warm)
        outer, leakage, signal = self._matrices(csi, design)
        matrix, last = leakage - self.signal_weight * signal, state_of(design).last_phi
        if last is not None:
            design = design.with_outer(_compensate(outer, matrix, last))
        return with_state(design, last_phi=matrix)

    def step(self, csi: CSI, design: Design) -> Design:
        matrix = state_of(design).last_phi
        assert design.outer is not None and matrix is not None
        outer = conjugate_gradient(matrix, design.outer, steps=1)
        return self._inside(csi, design, outer, regularised=False)


def _compensate(outer: Tensor, matrix: Tensor, last: Tensor) -> Tensor:
    """One conjugate-gradient step on the linearised condition that F stays optimal."""
    scale = linalg.norm(matrix)[..., None, None]
    matrix, last = linalg.divide(matrix, scale), linalg.divide(last, scale)
    path = grassmann.Geodesic(outer, grassmann.project(outer, (last - matrix) @ outer))
    bend = matrix @ path.heading - path.heading @ (outer.mH @ matrix @ outer)
    angle = linalg.divide(path.speed, linalg.inner_product(path.heading, bend))
    return path.follow(angle.clamp(max=grassmann.MAX_ANGLE))


class TraceQuotient(_TwoTier):
    """Kim, Lee and Sung (2015): F, ``[..., B, M, m]``, maximises tr(FᴴSF) / tr(Fᴴ(Φ + rI)F).

    Here r = Kd·δ²/(m·P_T). A round takes the dominant eigenvectors of S − q(Φ + rI) at the current
    quotient q. Inside F the station uses regularised zero-forcing.

    Args:
        max_power: P_T in watts.
        rounds: The count of iterations.
        streams: d, for all users, or for each ``[B, K]``.
        outer_dim: m; min(Kd, M) if not given.
        forgetting: The share of the last slot's S that is kept. Use it for correlated channels.

    Example:
        >>> import torch
        >>> TraceQuotient(outer_dim=6)(CSI(torch.ones(3, 4, 3, 2, 8))).outer.shape
        torch.Size([3, 8, 6])
    """

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 20,
        *,
        streams: TensorLike = 1,
        outer_dim: int | None = None,
        forgetting: float = 0.0,
        limits: Limits = (),
    ) -> None:
        super().__init__(max_power, rounds, streams, outer_dim, forgetting, limits)

    def step(self, csi: CSI, design: Design) -> Design:
        state = state_of(design)
        outer, leakage, signal = self._matrices(csi, design)
        count = over_band(csi, state.served.to(state.budget.dtype).sum((-2, -1)))
        noise = linalg.divide(count * csi.subbands, without_band_axis(csi, state.budget))
        leaked = linalg.quadratic_form(leakage, outer).sum(-1).clamp(min=0) + noise
        quotient = linalg.divide(linalg.quadratic_form(signal, outer).sum(-1), leaked)
        matrix = signal - quotient[..., None, None] * leakage
        if csi.antennas is not None:  # An antenna that is not there would leak nothing.
            absent = ~live_antennas(csi) * 2 * linalg.norm(matrix)[..., None]
            matrix = matrix - absent[..., None] * linalg.eye(matrix.shape[-1], absent)
        outer = confined(csi, eigen.dominant(matrix, outer.shape[-1], subspace=True), None)
        return self._inside(csi, design, outer, regularised=True)
