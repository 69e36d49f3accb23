"""The four stages in a loop, and the two ways to set them up."""

import inspect
from typing import Any, Literal

import torch
from torch import nn

from torchia import checks, settings
from torchia import weights as stored
from torchia.capabilities import is_unitarily_invariant
from torchia.checks import TensorLike
from torchia.methods import search
from torchia.methods.method import DEFAULT_MAX_POWER, Method, Run
from torchia.methods.results import checked
from torchia.metrics import PowerModel
from torchia.network import error
from torchia.network.csi import CSI
from torchia.network.records import Design, GivenPrices, forget, state_of, with_state
from torchia.problem.least_rates import Multipliers
from torchia.problem.limits import Limits
from torchia.problem.objectives import ObjectiveLike, as_objective
from torchia.problem.problem import Candidate
from torchia.problem.sampling import sampled_value
from torchia.runtime.precision import full_precision
from torchia.stages import starts
from torchia.stages.inner import SLNRBeamformer
from torchia.stages.outer import GrassmannTracker
from torchia.stages.power import EEPowerAllocator
from torchia.stages.readmission import readmitted
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver
from torchia.stages.stage import with_cold_prices
from torchia.stages.subspaces import Dimension
from torchia.weights import layouts

STAGE_NAMES = ("outer", "inner", "power", "receiver")
OF_THE_ALLOCATOR = ("objective", "power_model")


class Pipeline(Method):
    """Designs precoders and combiners by running four stages in turn, for a fixed count of rounds.

    Most users start from a preset: `priced`, `pretrained` or `paper`. Use the constructor to
    combine stages of your choice.

    A stage is any module ``stage(csi, design) -> Design``, or ``None`` to skip it. It sees the
    channel scaled to unit noise power. If it has a function ``start(csi, design)``, that runs once
    in a cold start. The receiver also gets the caller's ``channel``, ``snapshots`` and
    ``generator``, if its ``forward`` takes them. Arguments that are not listed here are those of
    `Method`.

    Args:
        outer: Sets ``Design.outer``.
        inner: Sets ``Design.inner``.
        power: Sets ``Design.power``.
        receiver: Sets ``Design.combiner``.
        rounds: How often the four run.
        readmit: Let a user without power come back in a warm start. If its weight or its channel
            has grown, that channel realisation starts cold.
        guard: Also run the analytic rounds, and return their design wherever it beats the learned.
        gradient_limit: In a batch of 16 or more, clip each channel realisation's gradient to the
            CSI at this multiple of the batch's median. ``None`` leaves the gradient exact.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> h = torch.randn(16, 3, 4, 3, 2, 8, dtype=torch.complex64, generator=generator)
        >>> pipeline = Pipeline(inner=SLNRBeamformer("max"), power=EEPowerAllocator(), rounds=3)
        >>> pipeline(CSI(h, error_variance=0.05)).precoder.shape
        torch.Size([16, 3, 4, 8, 1])
    """

    uses_error_covariance = uses_clusters = _observes = _obeys_prices = True
    _allocator_name = "power"

    def __init__(
        self,
        outer: nn.Module | None = None,
        inner: nn.Module | None = None,
        power: nn.Module | None = None,
        receiver: nn.Module | None = None,
        rounds: int = 7,
        *,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        streams: TensorLike = 1,
        weights: TensorLike = 1.0,
        limits: Limits = (),
        min_rate: TensorLike = 0.0,
        group_size: int = 1,
        starts: int = 1,
        keep_best: bool = False,
        readmit: bool = False,
        guard: bool = False,
        gradient_limit: float | None = None,
        **more: Any,
    ) -> None:
        super().__init__(**settings.of_method(locals()), keep_best=keep_best or guard, **more)
        self.outer, self.inner, self.power, self.receiver = outer, inner, power, receiver
        for name in OF_THE_ALLOCATOR:
            _require_same(name, more.get(name), self)
        self.problem.validate()  # Now with the power stage's objective.
        if gradient_limit is not None:
            checks.require_positive(gradient_limit, "gradient_limit")
        self.readmit, self.guard, self.gradient_limit = readmit, guard, gradient_limit

    @classmethod
    def paper(
        cls,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 7,
        *,
        streams: TensorLike = 1,
        outer_dim: Dimension = None,
        objective: ObjectiveLike = "ee",
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
        receiver: nn.Module | None = None,
        target_db: float = -10.0,
        gate: float | None = 0.08,
        adaptive_gate: bool = False,
        implicit: bool = False,
        learn: bool = False,
        tied: bool = False,
        limits: Limits = (),
        min_rate: TensorLike = 0.0,
        group_size: int = 1,
        starts: int = 1,
        analog: bool = False,
        statistical: bool = False,
        **more: Any,
    ) -> "Pipeline":
        """The method of Xie, Yang and Vasilakos, to reproduce their paper. `priced` is stronger.

        The outer beamformer minimises the leakage into other cells. The inner one minimises the
        leakage within the cell, subject to an SLNR target. Each cell sets its own powers, and the
        receiver is FDPM.

        ``outer_dim`` is min(Kd, M) unless given. With ``learn`` each round has its own learned
        steps, or all share them if ``tied``. The other arguments are those of the stages and of
        `Method`.

        Example:
            >>> Pipeline.paper(max_power=15.8)(CSI(torch.ones(3, 4, 3, 2, 8))).outer.shape
            torch.Size([3, 8, 4])
        """
        problem = settings.of_method(locals(), but=OF_THE_ALLOCATOR) | more
        steps: dict[str, Any] = {"learn": learn, "rounds": 1 if tied else rounds}
        kind = {"implicit": implicit, "analog": analog, "statistical": statistical}
        return cls(
            GrassmannTracker(outer_dim, gate=gate, adaptive_gate=adaptive_gate, **kind, **steps),
            SLNRBeamformer("target", target_db=target_db, **steps),
            EEPowerAllocator(
                objective, cooperative=False, steps=3, power_model=power_model, **steps
            ),
            FDPMReceiver(learn=learn) if receiver is None else receiver,
            **problem,
        )

    @classmethod
    def priced(
        cls,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 7,
        *,
        streams: TensorLike = 1,
        outer_dim: Dimension = None,
        objective: ObjectiveLike = "ee",
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
        receiver: nn.Module | None = None,
        learn: bool = False,
        tied: bool = False,
        hidden: int = 0,
        neighbours: int = 0,
        beam_steps: int = 1,
        limits: Limits = (),
        min_rate: TensorLike = 0.0,
        group_size: int = 1,
        starts: int = 1,
        analog: bool = False,
        statistical: bool = False,
        **more: Any,
    ) -> "Pipeline":
        """The main method: it comes near converged WMMSE in a few rounds, with no training.

        Each stream has a price, the rate that it loses to one more unit of interference. Beams and
        powers pay these prices for the interference that they cause. The best round is returned.

        There is an outer beamformer only if you ask for ``outer_dim``, ``analog`` or
        ``statistical``. ``beam_steps`` is how often a round solves for the beams.

        With ``learn`` each round has a few learned scalars, or all rounds share them if ``tied``.
        ``hidden`` or ``neighbours`` adds a neural network of that width; see `SLNRBeamformer`. The
        other arguments are those of `Method`.

        Example:
            >>> pipeline = Pipeline.priced(max_power=15.8, rounds=3)
            >>> pipeline(CSI(torch.ones(3, 4, 3, 2, 8))).power.shape
            torch.Size([3, 4, 1])
        """
        problem = settings.of_method(locals(), but=OF_THE_ALLOCATOR) | more
        steps: dict[str, Any] = {"learn": learn, "rounds": 1 if tied else rounds}
        kind = {"priced": True, "beams": True, "analog": analog, "statistical": statistical}
        networks = {"hidden": hidden, "neighbours": neighbours, **steps}
        problem = {"keep_best": True, "readmit": True} | problem
        if problem.get("guard") and not problem["keep_best"]:
            raise ValueError("guard chooses the best round, so it needs keep_best=True")
        learn = learn and not neighbours  # Graph networks take the place of every scalar.
        outer = GrassmannTracker(outer_dim, steps=2, **kind, **steps | {"learn": learn})
        if receiver is None:
            receiver = MMSEReceiver(**steps | {"learn": learn and rounds > 1}, decouple=True)
        return cls(
            outer if outer_dim is not None or analog or statistical else None,
            SLNRBeamformer("priced", steps=beam_steps, inertia=0.5, **networks),
            EEPowerAllocator(objective, power_model=power_model, **networks),
            receiver,
            **problem,
        )

    @staticmethod
    def pretrained(
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 7,
        *,
        streams: TensorLike = 1,
        outer_dim: Dimension = None,
        objective: ObjectiveLike = "ee",
        preset: Literal["priced", "paper"] = "priced",
        weights: TensorLike = 1.0,
        power_model: PowerModel | None = None,
        limits: Limits = (),
        min_rate: TensorLike = 0.0,
        group_size: int = 1,
        starts: int = 1,
        analog: bool = False,
        statistical: bool = False,
        **more: Any,
    ) -> "Pipeline":
        """`priced` with trained steps, which give a better design in the same count of rounds.

        The shipped weights work for any size of network, power, objective and count of rounds. The
        pipeline has a ``guard``, so that it does no worse than `priced` on the estimate. It has a
        ``gradient_limit`` of 2, so its gradient to the CSI is clipped.

        ``preset="paper"`` gives `paper` with trained steps, for 7 rounds and energy efficiency
        only.

        Example:
            >>> pipeline = Pipeline.pretrained(max_power=15.8, rounds=3)
            >>> pipeline(CSI(torch.ones(2, 5, 2, 1, 16))).power.shape
            torch.Size([2, 5, 1])
        """
        problem: dict[str, Any] = settings.among(locals()) | more
        tensors = stored.shipped(preset, rounds, objective)
        if preset == "paper":
            pipeline = Pipeline.paper(learn=True, **problem)
        else:
            for name in more.keys() & {*stored.PRICED, "tied", "hidden"}:
                if (asked := problem.pop(name)) != (fixed := stored.PRICED.get(name, False)):
                    raise ValueError(
                        f"the shipped weights are for {name}={fixed}, not {asked}: train your own, "
                        "from Pipeline.priced(learn=True)"
                    )
            problem = {"guard": more.get("keep_best", True), "gradient_limit": 2.0} | problem
            pipeline = Pipeline.priced(**problem)
            trained = Pipeline.priced(**problem | stored.PRICED)
            pipeline.inner, pipeline.power = trained.inner, trained.power
        pipeline.load_state_dict(tensors)
        return pipeline

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        if not warm:
            return self._begin_cold(csi, design)
        design = design.with_outer(None) if self.outer is None else design
        if not self.readmit:
            return design
        fresh = tuple(
            x for x in state_of(design).memory if not x.outlives_slot or isinstance(x, Multipliers)
        )
        state = state_of(design).replace(power_price=None, memory=fresh)
        return readmitted(csi, design, self._begin_cold(csi, starts.cold(csi, state)))

    def _begin_cold(self, csi: CSI, design: Design) -> Design:
        design = with_cold_prices(design)
        for name in STAGE_NAMES:
            start = getattr(getattr(self, name), "start", None)
            if start is not None:
                design = checked(start(csi, design), design, getattr(self, name))
        return design

    def step(self, csi: CSI, design: Design, **observed: Any) -> Design:
        """The four stages in turn. ``observed`` is what the caller passed for the receiver."""
        design = run_stage(self.inner, csi, run_stage(self.outer, csi, design))
        held, before = search.holds(csi, design) if self.starts > 1 else None, design.power
        given = design.recall(GivenPrices)
        design = run_stage(self.power, csi, design)
        if given is not None and design.recall(GivenPrices) is given:
            design = forget(design, GivenPrices)
        if held is not None:
            design = design.replace(power=torch.where(held, before, design.power))
        # The beams have moved. The receiver, or whoever next needs them, computes new prices.
        final = state_of(design).final and not self._receives_last
        design = with_state(design, price=None, final=final)
        design = run_stage(self.receiver, csi, design, **(observed if self.starts == 1 else {}))
        return design if held is None else search.with_equal_prices(csi, design, held)

    def finish(self, csi: CSI, design: Design, **observed: Any) -> Design:
        """Run the receiver on the design that is returned, unless a round has done so."""
        return run_stage(self.receiver, csi, design, **observed) if self._receives_last else design

    def _advance(self, run: Run, index: int, final: bool) -> Run:
        later = super()._advance(run, index, final)
        if not (self.guard and self.keep_best):
            return later
        shadow = with_state(run.design if run.shadow is None else run.shadow, analytic=True)
        analytic = super()._advance(later._replace(design=shadow), index, final)
        return later._replace(best=analytic.best, shadow=analytic.design)

    def _close(self, run: Run) -> Design:
        """The formula that ranks the rounds would veto what was learned where it is wrong."""
        if not self.guard or run.best is None or error.is_white(run.csi) or self.hardening:
            return super()._close(run)

        def sampled(csi: CSI, x: Candidate) -> Candidate:
            return x._replace(value=sampled_value(self.problem.objective, csi, x.design).detach())

        with full_precision(run.csi.h.device):
            last = sampled(run.csi, self._candidate(run.csi, run.design))
            best = sampled(run.csi, run.best).or_better(last)
            given = None if run.given is None else sampled(run.network, run.given)
        return super()._close(run._replace(best=best, given=given))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        own = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        layouts.adopt(self, own)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def _receives_last(self) -> bool:
        """Whether the receiver must hear the design that is returned, which no round gave it."""
        chosen = self.keep_best or self.starts > 1
        ready = self.receiver is None or getattr(self.receiver, "_hears_estimate", False)
        return len(self.limits) > 0 or (chosen and not ready)

    @property
    def _solves(self) -> int:
        return self.rounds * self.starts * (getattr(self.inner, "steps", 1) + self.guard)

    @property
    def _is_unitarily_invariant(self) -> bool:
        return self.inner is not None and all(
            is_unitarily_invariant(getattr(self, x)) for x in STAGE_NAMES
        )


def _require_same(name: str, given: Any, pipeline: Pipeline) -> None:
    """The power stage is the caller's own module, so a setting that differs is not put into it."""
    own = getattr(pipeline, name)
    if name == "objective" and given is not None:
        given, own = (as_objective(x, pipeline.power_model) for x in (given, own))
    if given is not None and given != own:
        raise ValueError(
            f"{name} is {given}, but the power stage has {own}: pass it to that stage, as in "
            f"EEPowerAllocator({name}=...)"
        )


def run_stage(stage: nn.Module | None, csi: CSI, design: Design, **observed: Any) -> Design:
    if stage is None:
        return design
    if observed and (taken := inspect.getfullargspec(stage.forward)).varkw is None:
        observed = {k: v for k, v in observed.items() if k in (*taken.args, *taken.kwonlyargs)}
    return checked(stage(csi, design, **observed), design, stage)
