"""The loop that the pipeline and every comparison scheme share: start, then repeat a round."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch.utils.checkpoint import checkpoint

from torchia import checks, settings
from torchia.capabilities import Capable
from torchia.checks import TensorLike
from torchia.methods import search, warm
from torchia.methods.results import between_rounds, checked, in_precision_of, tied_to_parameters
from torchia.metrics import PowerModel
from torchia.network import clusters, error, fading, links, rowspace
from torchia.network.csi import CSI, true_channel
from torchia.network.rate_model import RateModel
from torchia.network.records import Design, GivenPrices, State, forget, state_of, with_state
from torchia.problem import draws, limits, minimum_rates, returning, saturation
from torchia.problem.limits import Limit, Limits
from torchia.problem.objectives import ObjectiveLike, as_objective
from torchia.problem.problem import Candidate, Problem, performance_on
from torchia.runtime.outliers import without_outliers
from torchia.runtime.precision import full_precision, with_exact_backward
from torchia.stages import least_power, starts
from torchia.stages.stage import DEFAULT_MAX_POWER

_OF_THE_PROBLEM = tuple(item.name for item in dataclasses.fields(Problem))[1:]


class Run(NamedTuple):
    """A call between two rounds. All lies in ``space``; ``csi`` is ``network`` for every start."""

    csi: CSI
    design: Design
    observed: dict[str, Any]
    network: CSI
    space: rowspace.RowSpace | None
    best: Candidate | None = None
    shadow: Design | None = None
    given: Candidate | None = None


def _of_the_allocator(name: str) -> Any:
    """A setting that lives on the method's power stage, or on the method if that stage has none."""

    def read(method: "Method") -> Any:
        stage = getattr(method, method._allocator_name, None)
        return getattr(stage, name, None) or vars(method)[name]

    def write(method: "Method", value: Any) -> None:
        vars(method)[name] = value
        if hasattr(stage := getattr(method, method._allocator_name, None), name):
            setattr(stage, name, value)

    return property(read, write, doc="As the constructor took it, or as the power stage has it.")


class Method(Capable):
    """An algorithm that designs precoders and combiners. Subclass it to write your own.

    `Pipeline` and all comparison schemes are methods. A subclass defines `step`, which is one
    round. It may also define `begin` and `finish`. All three see the channel scaled to unit noise
    power.

    This base class adds warm starts, `history` and several starts. It also scales down any design
    that would exceed the budget or a limit.

    Args:
        max_power: P_T, each station's budget in watts: one number, or one for each cell ``[B]``.
        rounds: How often `step` is repeated.
        streams: d, for all users, or for each ``[B, K]``, zero included.
        weights: The weight of each user's rate, ``[B, K]``. Their scale does not matter.
        objective: ``"ee"``, ``"rate"``, ``"pf"``, ``"maxmin"``, ``"power"`` or an `Objective`.
        power_model: What a station consumes, for ``"ee"``.
        limits: Limits on antennas, such as `problem.AntennaLimit`.
        min_rate: The bit/s/Hz that each user must get: one number, or ``[B, K]``.
        group_size: How many adjacent subbands of a band share a precoder.
        starts: Design from this many starts at once, and keep the best.
        keep_best: Return the best round instead of the last, by the objective on the estimate.
        rate_model: A `problem.RateModel`, for the gap and the cap of real streams.
        hardening: Design for the hardening bound. The band's axis holds the realisations of the
            fading, and the budget and the limits hold for the mean power over them.

    Attributes:
        uses_error_covariance: Set it in a subclass whose steps heed ``csi.error_covariance``.
            Otherwise the method warns when it is given one.
        uses_clusters: Set it in a subclass whose steps heed ``csi.serves``, which is otherwise
            refused. What a step sends from outside a user's cluster is cut off.
        checkpointing: Set it to recompute each round in the backward pass and so save memory.

    Example:
        >>> import torchia
        >>> class Matched(Method):
        ...     def step(self, csi, design):
        ...         return design.with_precoder(100 * torchia.links.own_links(csi.h).mH)
        >>> Matched(max_power=2.0)(CSI(torch.ones(1, 2, 1, 1, 4))).power.flatten()
        tensor([1., 1.])
    """

    objective = _of_the_allocator("objective")
    power_model = _of_the_allocator("power_model")
    _allocator_name = ""
    """The attribute with the method's power stage, if it has one."""
    rate_model: RateModel | None = None
    hardening: bool | None = None
    uses_error_covariance = uses_clusters = False
    gradient_limit: float | None = None
    """See `Pipeline`."""
    readmit = False
    """Whether `begin` is told, by a `returning.Standing`, in which networks a user has returned."""
    _observes = False
    """Whether `step` and `finish` take what the caller passes for a receiver."""
    _obeys_prices = False
    """Whether a warm start keeps the prices that a user has set."""
    _rounds_alike = False
    """Whether a round ignores its own index and what the receiver observes."""
    _solves: Any = math.inf
    """How often a call solves for the beams, if that takes a time in proportion to M."""
    _patience = 15
    """The rounds that the method gets to meet every minimum rate, before a user is given up."""

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 1,
        *,
        streams: TensorLike = 1,
        weights: TensorLike = 1.0,
        objective: ObjectiveLike = "ee",
        power_model: PowerModel | None = None,
        limits: Limits = (),
        min_rate: TensorLike = 0.0,
        group_size: int = 1,
        starts: int = 1,
        keep_best: bool = False,
        **more: Any,
    ) -> None:
        super().__init__()
        vars(self).update(settings.by_keyword(more, type(self).__name__))
        checks.require_count(rounds, "rounds")
        checks.require_count(starts, "starts")
        self.max_power = checks.as_plain(max_power, "max_power")
        self.streams = checks.as_plain(streams, "streams")
        self.weights = checks.as_plain(weights, "weights")
        self.min_rate = checks.as_plain(min_rate, "min_rate")
        self.limits = (limits,) if isinstance(limits, Limit) else tuple(limits)
        self.rounds, self.group_size = rounds, group_size
        self.starts, self.checkpointing = starts, False
        self.keep_best: bool | None = keep_best
        self.objective, self.power_model = objective, power_model or PowerModel()
        self.problem.validate()

    @property
    def problem(self) -> Problem:
        """The settings that say what is asked, as one object."""
        objective = as_objective(self.objective, self.power_model)
        return Problem(objective, **{name: getattr(self, name) for name in _OF_THE_PROBLEM})

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        """Change the start. It is the last design if ``warm``, or matched beams at equal powers."""
        return design

    def step(self, csi: CSI, design: Design) -> Design:
        """One round. ``design.state`` holds the budget, the weights and the round's index."""
        raise NotImplementedError(f"{type(self).__name__} must define step(csi, design)")

    def finish(self, csi: CSI, design: Design) -> Design:
        """Set the combiners of the design that is returned; by default the MMSE ones."""
        return design.replace(combiner=links.mmse_combiner(csi, design))

    def forward(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
        generator: torch.Generator | None = None,
        max_power: TensorLike | None = None,
        weights: TensorLike | None = None,
    ) -> Design:
        """Design transceivers for ``csi``.

        Args:
            csi: The estimate, which is all that the transmit side sees.
            design: The previous slot's design, for a warm start.
            channel: The true channel, for a receiver that simulates snapshots.
            snapshots: Measured interference and noise for such a receiver, ``[..., B, K, T, N]``.
            generator: The source of simulated snapshots, in place of the receiver's seed.
            max_power: A differentiable budget for this call. Broadcasts to ``[..., B]``.
            weights: Differentiable weights for this call. They broadcast to ``[..., B, K]``.
        """
        options: dict[str, Any] = dict(channel=channel, snapshots=snapshots, generator=generator)
        options |= dict(max_power=max_power, weights=weights)
        csi = self._received(csi)
        run = self._open(self._precise(csi, max_power), design, **options)
        for later in self._rounds(run):
            run = later
        result = in_precision_of(csi, self._close(run))
        return with_exact_backward(result, (csi, design, options))

    def history(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
        generator: torch.Generator | None = None,
        max_power: TensorLike | None = None,
        weights: TensorLike | None = None,
    ) -> list[Design]:
        """Like calling the module, but return the design after each round."""
        options: dict[str, Any] = dict(channel=channel, snapshots=snapshots, generator=generator)
        options |= dict(max_power=max_power, weights=weights)
        csi = self._received(csi)
        runs = self._rounds(self._open(self._precise(csi, max_power), design, **options))
        designs = [in_precision_of(csi, self._close(run)) for run in runs]
        return with_exact_backward(designs, (csi, design, options))

    def start(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        max_power: TensorLike | None = None,
        weights: TensorLike | None = None,
    ) -> Design:
        """The design before the first round: a cold start, or ``design`` made ready for ``csi``."""
        csi = self._received(csi)
        run = self._open(csi, design, max_power=max_power, weights=weights, plain=True)
        return fading.apart(run.csi, run.design)

    def extra_repr(self) -> str:
        return f"max_power={self.max_power}, streams={self.streams}, rounds={self.rounds}"

    def _keeps_best(self, csi: CSI) -> bool:
        return bool(self.keep_best)

    def _received(self, csi: CSI) -> CSI:
        """The CSI as this method takes it. This sees the whole batch, even under `fuse`."""
        csi = error.without_zero_covariance(without_outliers(csi, self.gradient_limit))
        if not self.uses_clusters:
            clusters.refuse(csi, type(self).__name__)
        if not (error.is_white(csi) or self.uses_error_covariance):
            warnings.warn(
                f"{type(self).__name__} cannot use an error_covariance, and designs on the "
                "estimate alone. Pass csi.exact() if that is meant",
                stacklevel=1,
            )
        return csi

    def _precise(self, csi: CSI, max_power: TensorLike | None) -> CSI:
        """The CSI in the precision that the rounds need."""
        return csi

    def _open(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        max_power: TensorLike | None = None,
        weights: TensorLike | None = None,
        plain: bool = False,
        **observed: Any,
    ) -> Run:
        """Check and whiten the input, and start. If ``plain``, once and at the antennas."""
        observed = {name: value for name, value in observed.items() if value is not None}
        csi = fading.as_a_band(csi) if self.hardening else csi
        if "channel" in observed:
            observed["channel"] = true_channel(csi, observed["channel"]).h
        with full_precision(csi.h.device):
            csi = fading.whitened(csi) if self.hardening else csi.whitened()
            state, space = self.problem.state(csi, max_power, weights), None
            last = None if design is None else warm.fitting(csi, design, state)
            tied = plain or len(self.limits) or state.group_size > 1 or self.hardening
            free = self._is_unitarily_invariant and not tied and csi.serves is None
            free = free and error.is_white(csi) and rowspace.is_smaller(csi, last)
            if free and rowspace.pays(csi, last, state.served.shape[-1], self._solves):
                state = state.remember(rowspace.Reduced(csi.h.shape[-1]))
                space, csi, last = rowspace.reduce(csi, last)
            network = csi
            design, given = self._first(csi, last, state, judged=not plain)
            if self.starts > 1 and not plain:
                each = (csi, design, design if last is None else starts.cold(csi, state))
                csi, design, cold = search.repeated(each, len(csi.batch_shape), self.starts)
                design = search.varied(csi, design, cold)
            if self.limits:
                design = limits.reprice(self.limits, csi, design, update=False)
            design = checked(self.begin(csi, design, last is not None), design, self)
        observed = observed if self._observes else {}
        return Run(csi, between_rounds(design), observed, network, space, given=given)

    def _first(
        self, csi: CSI, last: Design | None, state: State, *, judged: bool
    ) -> tuple[Design, Candidate | None]:
        """The design to begin with, and in a warm start the one that the result must not trail."""
        design = starts.cold(csi, state) if last is None else warm.resumed(csi, last, state)
        design, given = saturation.opened(forget(design, returning.Standing)), None
        if self.readmit:
            fair = not self.problem.objective.linear
            design = design.remember(returning.standing(csi, last, state, fair=fair))
        if last is not None:
            design = warm.with_multipliers(design, last, self.problem.objective)
            if self._obeys_prices and (prices := last.recall(GivenPrices)) is not None:
                design = design.remember(prices)
        if state.min_rate is not None:
            design = minimum_rates.opened(csi, design, self.rounds)
        design = design if last is None else draws.reweighted(csi, design)
        if last is not None and judged and (self.keep_best is None or self.keep_best):
            design = links.with_arrivals(csi, design)
            given = warm.judged(csi, design, self.problem)
        if last is not None and not self.readmit:
            design = warm.with_new_streams(csi, design, last)
        return design, given

    def _rounds(self, run: Run) -> Iterator[Run]:
        for index in range(self.rounds):
            final = index == self.rounds - 1
            # A recomputed round would draw other snapshots from the caller's generator.
            simulates = final and "generator" in run.observed
            if self.checkpointing and torch.is_grad_enabled() and not simulates:
                run = checkpoint(self._advance, run, index, final, use_reentrant=False)
            else:
                run = self._advance(run, index, final)
            yield run

    def _advance(self, run: Run, index: int, final: bool) -> Run:
        csi, best = run.csi, run.best
        with full_precision(csi.h.device):
            seen = csi if self.starts == 1 else search.annealed(csi, run.design, index)
            design = with_state(run.design, round=index, final=final)
            design = checked(
                self.step(seen, fading.pooled(csi, design), **run.observed), design, self
            )
            if not self._is_unitarily_invariant:
                design = limits.within_clusters(csi, design)
            design = with_state(design, round=0, final=True, analytic=False)
            design = draws.reweighted(csi, design)
            if state_of(design).min_rate is not None:
                patience = min(self._patience, max(self.rounds // 2 + 1, 3))
                rates = performance_on(csi, design, error_as_noise=True).rates
                design = minimum_rates.review(design, rates, patience)
            if minimum_rates.is_power_only(design) and design.recall(least_power.Markup):
                design = least_power.reprice(self.limits, csi, design)
            elif self.limits:
                design = limits.reprice(self.limits, csi, design)
            if self._keeps_best(csi):
                latest = self._candidate(csi, design)
                best = latest if best is None else best.or_better(latest)
        return run._replace(design=between_rounds(design), best=best)

    def _candidate(self, csi: CSI, design: Design) -> Candidate:
        """A design as it would be returned, with its value."""
        if self._is_unitarily_invariant and len(self.limits) == 0:
            gain = state_of(design).gain if links.has_arrivals(csi, design) else None
            return self.problem.judge(csi, design, gain)
        return self.problem.judge_enforced(csi, design)

    def _close(self, run: Run) -> Design:
        """Each network's best design so far, at the antennas and within every limit."""
        csi, best = run.network, run.best
        with full_precision(csi.h.device):
            compared = self.starts > 1 or run.given is not None
            if best is None and (compared or state_of(run.design).min_rate is not None):
                best = self._candidate(run.csi, run.design)
            if best is not None and self.starts > 1:
                best = search.best_of(best, len(csi.batch_shape))
            if best is not None and run.given is not None:
                best = warm.no_worse_than(csi, best, run.given)
            design = run.design if best is None else best.design
            if run.space is not None:
                design = limits.scaled_as_a_whole((), csi, design)
            elif best is None or len(self.limits) == 0:
                design = self.problem.enforce(csi, design)
            design = checked(self.finish(csi, design, **run.observed), design, self)
            design = fading.apart(csi, links.without_caches(design))
            design = design if run.space is None else run.space.expand(design)
        return tied_to_parameters(design, self) if torch.is_grad_enabled() else design
