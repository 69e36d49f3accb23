"""Weighted minimum mean-square error (Shi, Razaviyayn, Luo and He, 2011)."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchia import checks, settings
from torchia import weights as stored
from torchia.algebra import linalg
from torchia.algebra.derivatives import in_precision
from torchia.baselines.linear import multi_cell_beams
from torchia.baselines.unfolded import Step, Unfolding, with_momentum
from torchia.checks import TensorLike
from torchia.functional.budget import solve_within_budget
from torchia.methods.method import DEFAULT_MAX_POWER, Method
from torchia.methods.results import checked
from torchia.metrics import PowerModel
from torchia.network import clusters, error, fading, links
from torchia.network.csi import CSI
from torchia.network.groups import Groups, group_mean
from torchia.network.records import Design, for_subbands, state_of
from torchia.problem import EnergyEfficiency, SumRate, rate, returning, saturation
from torchia.problem.gains import gains_through
from torchia.problem.limits import Limits
from torchia.problem.minimum_rates import is_power_only
from torchia.problem.objectives import ObjectiveLike, performance_of
from torchia.problem.problem import appraise, has_log_det
from torchia.runtime.reading import is_free_to_read
from torchia.stages import starts
from torchia.stages.acceleration import decoupled, kept_apart
from torchia.stages.cluster_solver import ClusterSolver
from torchia.stages.power import EEPowerAllocator
from torchia.stages.priced_beams import own_error, own_error_is_signal, slope_factor

REVIVAL = 0.01
MOST_LEARNED = 20
NEWTON_STEPS = 3
EE_START = 0.2
"""The share of the budget at a cold start, since efficient designs use little of it."""
SINGLE_SNR, SINGLE_SNR_OF_STREAMS = 1e6, 1e4
"""The link SNRs, with the array gain, up to which complex64 loses under 0.5% of the rate."""


class WMMSE(Method):
    """Robust weighted minimum mean-square error (WMMSE) precoding, the usual reference.

    A round sets W_k = (Σ ĤᴴUAUᴴĤ + (Σ σ²·tr(UAUᴴ) + ρQ + ν)·I)⁻¹ ĤᴴU_k A_k, ``[..., B, K, M, d]``.
    U is the MMSE receiver, and A its inverse error matrix times the user weight. ρQ is the
    objective's price of a watt, and ν meets the budget.

    With an error covariance or a rate model, each stream has its own MSE weight. A covariance adds
    C to each link's term, and Cw to the right side.

    For plain ``"ee"`` and ``"rate"``, no round lowers the objective. In all other cases the best
    round is returned.

    At a high SNR, the MSE weights span more decades than complex64 holds. The rounds then run in
    complex128, as they always do on CUDA. The design still has the input's precision.

    Args:
        start: The beams of a cold start: each user's dominant ``"singular"`` vectors, or those of
            `MultiCellMMSE`. From ``"mmse"`` it needs far fewer iterations at a high SNR.
        robust: Count the estimation error. Otherwise take the estimate as exact.
        outer: An outer stage, such as a `GrassmannTracker`, inside which WMMSE then designs.
        learn: Unfold it: a graph network gives each stream factors on its MSE weight and a
            momentum, and the best round is returned.
        learned_rounds: How many of the first rounds learn; by default all, up to 20.
        keep_best: Return the best round. By default it does wherever a round can lose.
        readmit: As in `Pipeline`. The other arguments are those of `Method`.

    Example:
        >>> design = WMMSE(2.0, rounds=5, objective="rate")(CSI(torch.ones(1, 1, 1, 1, 4)))
        >>> design.power.round(decimals=3)
        tensor([[[2.]]])
    """

    uses_error_covariance = uses_clusters = True
    _patience = 30
    _allocator_name = "allocator"

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 500,
        *,
        streams: TensorLike = 1,
        objective: ObjectiveLike = "ee",
        robust: bool = True,
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
        limits: Limits = (),
        min_rate: TensorLike = 0.0,
        group_size: int = 1,
        starts: int = 1,
        outer: nn.Module | None = None,
        learn: bool = False,
        learned_rounds: int | None = None,
        keep_best: bool | None = None,
        readmit: bool = True,
        start: Literal["singular", "mmse"] = "singular",
        **more: Any,
    ) -> None:
        super().__init__(**settings.of_method(locals()), **more)
        self.robust, self.outer, self.learn = robust, outer, learn
        self.keep_best, self.readmit = keep_best, readmit
        self.__setattr__("start", start)
        self.allocator = EEPowerAllocator(objective, power_model=power_model)
        self.learned_rounds = (
            min(rounds, MOST_LEARNED) if learned_rounds is None else learned_rounds
        )
        checks.require_count(self.learned_rounds, "learned_rounds")
        self.unfolding = Unfolding(learn, self.learned_rounds)

    @staticmethod
    def pretrained(
        max_power: TensorLike = DEFAULT_MAX_POWER, rounds: int = 7, **settings: Any
    ) -> "WMMSE":
        """The unfolded WMMSE with its shipped weights. Rounds after the seventh are plain ones.

        Example:
            >>> WMMSE.pretrained(2.0, objective="rate")(CSI(torch.ones(1, 2, 1, 1, 4))).power.shape
            torch.Size([1, 2, 1])
        """
        method = WMMSE(max_power, rounds, **settings, **stored.WMMSE)
        method.load_state_dict(stored.tensors("wmmse"))
        return method

    def __setattr__(self, name: str, value: Any) -> None:
        """The argument ``start`` is kept as ``_start``, since `Method.start` has its name."""
        if name == "start":
            checks.require_choice(value, ("singular", "mmse"), "start")
        super().__setattr__("_start" if name == "start" else name, value)

    @property
    def _rounds_alike(self) -> bool:  # type: ignore[override]
        return self.outer is None and not self.learn

    @property
    def _is_unitarily_invariant(self) -> bool:
        return self.outer is None

    @property
    def _holds_rates(self) -> bool:
        """Weights alone cannot hold a rate where interference dominates, so an allocator helps."""
        return (
            self.problem.objective.equalises
            or self.min_rate != 0
            or bool(rate.curve(self.rate_model).cap)
        )

    def _keeps_best(self, csi: CSI) -> bool:
        if self.keep_best is not None:
            return self.keep_best
        linear = type(self.problem.objective) in (SumRate, EnergyEfficiency) and error.is_white(csi)
        return not (linear and self._rounds_alike) or bool(self.limits) or self._holds_rates

    def _received(self, csi: CSI) -> CSI:
        csi = super()._received(csi)
        return csi if self.robust else csi.exact()

    def _precise(self, csi: CSI, max_power: TensorLike | None) -> CSI:
        if csi.h.dtype == torch.complex128 or csi.h.numel() == 0:
            return csi
        if clusters.has_access_points(csi):  # Its right sides are no mixtures of its rows.
            return in_precision(csi, torch.complex128)
        if not is_free_to_read(csi.h):
            return in_precision(csi, torch.complex128) if csi.h.is_cuda else csi
        budget = self.max_power if max_power is None else max_power
        shape = (*csi.batch_shape, csi.h.shape[-3])
        power = checks.expand_real(budget, shape, csi.h, "max_power").detach().max() / csi.subbands
        signal = linalg.abs2(links.own_links(csi.h.detach())).sum((-2, -1))
        signal = signal.nan_to_num(0.0, 0.0)  # A spoilt realisation must not change the others.
        noise = csi.noise_power + power * error.of_own_links(csi.error_variance)
        most = SINGLE_SNR if max(checks.entries(self.streams)) == 1 else SINGLE_SNR_OF_STREAMS
        high = (power * signal > most * noise).any()
        return in_precision(csi, torch.complex128) if is_free_to_read(high) and high else csi

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        share = EE_START if self.problem.objective.saves_power else 1
        if not warm:
            return self._with_first_beams(csi, design, share).replace(power=design.power * share)
        # WMMSE never turns a silent stream on again, though the channel may now favour it.
        design = design.with_outer(None) if self.outer is None else design
        matched = self._with_first_beams(csi, starts.cold(csi, state_of(design)), share)
        matched = matched.with_outer(design.outer)
        least = REVIVAL * share * matched.power * (not is_power_only(design))
        inner = torch.where((design.power < least)[..., None, :], matched.inner, design.inner)
        power = torch.maximum(design.power, least)
        return design.replace(
            inner=returning.cold_where_returned(design, matched.inner, inner),
            power=returning.cold_where_returned(design, share * matched.power, power),
        )

    def _with_first_beams(self, csi: CSI, cold: Design, share: float) -> Design:
        if self._start == "singular":
            return cold
        state = state_of(cold)
        beams = multi_cell_beams(csi, state.replace(budget=state.budget * share), cold.combiner)
        return cold.replace(inner=linalg.normalize(group_mean(csi, beams, state.group_size)))

    def step(self, csi: CSI, design: Design) -> Design:
        if self.outer is not None:
            design = checked(self.outer(csi, design), design, self.outer)
        weigh = self._by_user if has_log_det(csi, design) else self._by_stream
        design, receiver, plain = weigh(csi, design)
        root, pull, power_price, on_error, momentum = self.unfolding(csi, design, receiver, plain)

        target = links.own_links(csi.h).mH @ pull
        if on_error is not None:
            target = target + on_error * own_error(csi, design)
        # Max-min stalls among close users, unless ν may fall to the power step's own.
        nu = state_of(design).power_price if self.problem.objective.equalises else None
        nu = state_of(design).budget_price if is_power_only(design) else nu
        beams = _transmit(csi, design, root, power_price, target, nu)
        inner, power = fading.split(csi, with_momentum(csi, design, beams, momentum))
        if csi.serves is not None and not self.hardening:  # Also the beams that are now zero.
            inner = clusters.unit_beams(csi, inner)
        if self._holds_rates:
            design = self.allocator(csi, design.replace(inner=inner))
            # The allocator sees a user's streams apart, so their rates must add up to its own.
            apart = beams.shape[-1] > 1 and has_log_det(csi, design)
            apart = apart and state_of(design).group_size == 1
            return decoupled(csi, design) if apart else design
        return design.replace(inner=inner, power=power)

    def _by_user(self, csi: CSI, design: Design) -> tuple[Design, Tensor, Step]:
        arrived = links.arrivals(csi.h, design.precoder)
        signal = links.wanted(arrived)
        noise = links.noise_and_error(csi, design)
        # With J the covariance without the user's own signal S: UA = J⁻¹S and A = I + SᴴJ⁻¹S.
        receiver = linalg.solve(links.interference_covariance(arrived, noise), signal)
        sinr = signal.mH @ receiver
        design, power_price = self._appraise(csi, design, linalg.log_det_1p(sinr))
        worth = saturation.stream_worth(design)[..., None]
        root = linalg.whiten(linalg.cholesky(linalg.add_identity(sinr, 1.0)), receiver.mH).mH
        return design, receiver, Step(root * linalg.sqrt(worth), worth * receiver, power_price)

    def _by_stream(self, csi: CSI, design: Design) -> tuple[Design, Tensor, Step]:
        design, power = links.with_arrivals(csi, design), design.power
        combiner = links.mmse_combiner(csi, design)
        gains = gains_through(csi, design, combiner)
        gain, price = gains.at(power)
        nats = rate.curve_of(design).value(gain * power).sum(-1)
        design, power_price = self._appraise(csi, design, nats)
        worth = saturation.stream_worth(design)
        factor = worth * slope_factor(design, gain * power) / gains.disturbance(power)
        factor = (factor * linalg.sqrt(power))[..., None, :]
        signal = (combiner.conj() * links.wanted(links.arrivals_of(csi, design))).sum(-2, True)
        root = combiner * linalg.sqrt(worth * price)[..., None, :]
        on_error = factor if own_error_is_signal(csi) else None
        signal = fading.mean(csi, signal)
        return design, combiner, Step(root, combiner * signal * factor, power_price, on_error)

    def _appraise(self, csi: CSI, design: Design, nats: Tensor) -> tuple[Design, Tensor]:
        state, performance = state_of(design), performance_of(csi, design, nats)
        if is_power_only(design) and state.power_price is not None:  # The allocator's price.
            nu = 0 if state.budget_price is None else state.budget_price
            return design, state.power_price - nu
        if self.problem.objective.equalises or is_power_only(design):
            return design, torch.zeros_like(state.budget)
        return appraise(self.problem.objective, csi, design, performance)


def _transmit(
    csi: CSI, design: Design, root: Tensor, power_price: Tensor, target: Tensor, nu: Tensor | None
) -> Tensor:
    """(FᴴAF + ν·Fᴴdiag(λ)F)⁻¹ Fᴴ·target, with A = Σ E[HᴴRRᴴH] + ρQ·I."""
    groups = Groups(csi, state_of(design).group_size)
    weight = linalg.abs2(root).sum((-2, -1))[..., None]
    heard, target = links.heard_channels(csi.h, root), links.side_by_side(target)
    basis = None if design.outer is None else for_subbands(design.outer, design)
    if basis is not None:
        heard, target = heard @ basis, basis.mH @ target
    heard, target = groups.stacked(heard), groups.mean(target)
    # A group's beams spend their power in each of its subbands.
    count = groups.counts(heard) if groups.size > 1 else 1.0
    loading = groups.mean(error.load(csi, weight)) + power_price
    if clusters.has_access_points(csi) and basis is None:
        terms = (heard * count**-0.5, weight, loading[..., None])
        beams = _by_clusters(csi, design, *terms, links.by_user(target, design.power), nu)
    else:
        matrix = linalg.add_identity(heard.mH @ heard * (1 / count), loading)
        matrix = error.add_covariances(matrix, csi, weight, basis, groups.size)
        beams = _within_budget(csi, design, matrix, target * count**0.5, basis, nu) * count**-0.5
        beams = links.by_user(groups.spread(beams), design.power)
    target = links.by_user(groups.spread(target), design.power)
    if not own_error_is_signal(csi) or beams.shape[-1] == 1:
        return beams
    apart = linalg.normalize(kept_apart(beams, target))
    return apart * linalg.sqrt(linalg.energy(beams))


def _by_clusters(
    csi: CSI,
    design: Design,
    rows: Tensor,
    weight: Tensor,
    loading: Tensor,
    target: Tensor,
    most: Tensor | None,
) -> Tensor:
    """Like `_within_budget`. Users share no eigenvectors, so each Newton step on ν factorises."""
    state, groups = state_of(design), Groups(csi, state_of(design).group_size)
    cost = torch.ones_like(loading) if state.antenna_cost is None else state.antenna_cost

    def spent(a: Tensor, b: Tensor) -> Tensor:
        each = linalg.inner_product(a * cost[..., None, :, None], b).sum(-1)
        return linalg.divide(csi.band_sum(groups.spread(each)), state.budget)

    # At a fixed point of one cell's sum rate, ν is Σω/P_T.
    nu = linalg.divide(csi.band_sum(weight.sum((-2, -1))), state.budget)
    for step in range(NEWTON_STEPS + 1):
        solve = ClusterSolver(csi, rows, weight, loading + nu[..., None] * cost, groups.size)
        beams = solve(target)
        used = spent(beams, beams)
        if step < NEWTON_STEPS:  # On 1/‖X‖, which is nearly linear.
            slope = spent(beams, solve(beams * cost[..., None, :, None]))
            nu = torch.maximum(nu + (linalg.sqrt(used) - 1) * linalg.divide(used, slope), nu / 100)
            nu = nu if most is None else torch.minimum(nu, most)
    return groups.spread(beams) * used.clamp(min=1).rsqrt()[..., None, None, None]


def _within_budget(
    csi: CSI,
    design: Design,
    matrix: Tensor,
    target: Tensor,
    basis: Tensor | None,
    nu: Tensor | None,
) -> Tensor:
    """The solution for the least ν that meets the budget, or for the given ν if that is less."""
    state, axis = state_of(design), len(csi.batch_shape) if csi.band else None

    def solve(matrix: Tensor, target: Tensor) -> Tensor:
        if nu is None:
            return solve_within_budget(matrix, target, state.budget, axis)
        given = linalg.solve(linalg.add_identity(matrix, nu), target)
        if is_power_only(design):
            return given
        within = solve_within_budget(matrix, target, state.budget, axis)
        power = csi.band_sum(linalg.abs2(given).sum((-2, -1), keepdim=True))
        return torch.where(power > state.budget[..., None, None], given, within)

    if state.antenna_cost is None:
        return solve(matrix, target)
    basis = linalg.eye(matrix.shape[-1], matrix) if basis is None else basis
    metric = linalg.add_identity(basis.mH @ ((state.antenna_cost[..., None] - 1) * basis), 1.0)
    factor = linalg.cholesky(metric)
    matrix = linalg.whiten(factor, linalg.whiten(factor, matrix).mH)
    beams = solve(matrix, linalg.whiten(factor, target))
    return torch.linalg.solve_triangular(factor.mH, beams, upper=True)
