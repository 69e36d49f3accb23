"""Proportional fairness over slots, around any method."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.methods.calls import call, name_of, takes, unwrapped
from torchia.network import error, fading
from torchia.network.csi import CSI, require_csi, with_band_axis, without_band_axis
from torchia.network.records import Design, Memory, State, forget, state_of
from torchia.problem import SumRate
from torchia.problem.problem import Problem, performance_on
from torchia.runtime.precision import full_precision
from torchia.runtime.reading import is_free_to_read
from torchia.stages.outer import tracking_of, with_tracking
from torchia.stages.subspaces import confined

LOWEST_AVERAGE = 1e-4
"""The share of the highest average that is added to each, which bounds the weights."""
LOWEST_YIELD = 0.25
"""A user counts as decoding at least this share of what the others do of their planned rates."""
ROUNDING = 1e-4
"""How far below zero a delivered rate may lie by rounding."""


class Averages(Memory):
    """What a scheduler knows of each user, ``[..., B, K]``.

    Attributes:
        throughput: T, the average of what it received before the design's slot.
        planned: The same average of the rates that the designs had on the estimate.
        slots: How many slots those span, up to the window.
        latest: The rate on the estimate in the design's own slot.
        waiting: One if it had data and a channel in that slot, else zero.
    """

    outlives_slot = True
    throughput: Tensor
    planned: Tensor
    slots: Tensor
    latest: Tensor
    waiting: Tensor

    def after(self, delivered: Tensor, window: int) -> "Averages":
        """With the design's own slot counted. Within the first window they are plain means."""
        slots = (self.slots + self.waiting).clamp(max=window)
        step = self.waiting / slots.clamp(min=1)
        delivered = torch.where(delivered.isfinite(), delivered, self.throughput).clamp(min=0)
        return self.replace(
            throughput=self.throughput + step * (delivered - self.throughput),
            planned=self.planned + step * (self.latest - self.planned),
            slots=slots,
        )

    def priorities(self) -> Tensor:
        """1/T, in a scale of its own for each channel realisation."""
        totals = (x.sum((-2, -1), keepdim=True) for x in (self.throughput, self.planned))
        # Otherwise a user that is served, but never decodes, would come to take every slot.
        average = self.throughput.maximum(LOWEST_YIELD * linalg.divide(*totals) * self.planned)
        return 1 / (linalg.divide(average, average.amax((-2, -1), keepdim=True)) + LOWEST_AVERAGE)


class Scheduler(nn.Module):
    """Shares the slots fairly: it maximises Σ w·ln T over the users' long-term throughputs T.

    In each slot it calls ``method`` with the user weights w/T. The averages T travel in the design,
    so pass each design to the next call. A user's average stands still while the user has no data
    or no channel, and in a slot whose design a NaN has spoilt. Beams and powers start cold in each
    slot. An outer beamformer and any `Memory` of your own are carried over.

    Args:
        method: Any method that takes ``weights=``, fused or not. Give it the objective ``"rate"``.
        window: The count of slots over which the averages forget. A short window serves each user
            more often, and a long one waits for better channels.

    Example:
        >>> import torchia
        >>> scheduler = Scheduler(torchia.Pipeline.priced(100.0, objective="rate"))
        >>> csi, design = CSI(torch.tensor([1.0, 2.0]).reshape(1, 2, 1, 1, 1)), None
        >>> for slot in range(4):  # One antenna, so the two users take turns.
        ...     design = scheduler(csi, design)
        ...     print(design.power.flatten().round().tolist())
        [0.0, 100.0]
        [100.0, 0.0]
        [0.0, 100.0]
        [100.0, 0.0]
    """

    def __init__(self, method: Callable[..., Design], window: int = 50) -> None:
        super().__init__()
        checks.require_count(window, "window")
        if not callable(method) or isinstance(method, type):
            raise TypeError(f"method must be a method that you have built, not {method!r}")
        if not takes(method, "weights"):
            name = name_of(method)
            raise TypeError(f"a scheduler sets the user weights, but {name} takes no weights=")
        self.method, self.window = method, window
        if not self.problem.objective.linear:
            warnings.warn(
                "the scheduler is proportionally fair only around a weighted sum of rates, but the "
                f"objective is {type(self.problem.objective).__name__}: use objective='rate'",
                stacklevel=2,
            )

    @property
    def problem(self) -> Problem:
        """What the method is asked in each slot. One that does not tell is taken for a sum rate."""
        problem = getattr(unwrapped(self.method), "problem", None)
        return problem if isinstance(problem, Problem) else Problem(SumRate(), 1.0)

    def forward(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        delivered: TensorLike | None = None,
        active: TensorLike | None = None,
        weights: TensorLike | None = None,
        **options: Any,
    ) -> Design:
        """Design the next slot.

        Args:
            csi: This slot's estimate.
            design: What the last call returned. Without it the averages start afresh.
            delivered: What each user received from that design, ``[..., B, K]``, in bit/s/Hz. Any
                other unit will do, such as bits, if you give it in every slot. By default it is
                the design's rate on the estimate. NaN stands for a report that is missing.
            active: Whether each user has data, ``[..., B, K]``. The others get no power.
            weights: w, in place of the method's own. They broadcast to ``[..., B, K]``.
            options: The method's other arguments, such as ``max_power``.
        """
        require_csi(csi)
        known, problem = _recalled(csi, design), self.problem
        delivered = known.latest if delivered is None else _reported(known, delivered)
        known = known.after(delivered, self.window)
        weights = _for_users(csi, problem.weights if weights is None else weights, "weights")
        if active is not None:
            active = _for_users(csi, active, "active").sign()
            # With no channel, a user gets no stream and no minimum rate, and no beam avoids it.
            csi, weights = error.scaled(csi, active.detach()[..., None]), weights * active
            if options.get("samples") is not None:
                truths = error.as_draws(csi, options["samples"]).movedim(len(csi.batch_shape), 0)
                truths = truths * with_band_axis(csi, active.detach())[..., None, None, None]
                options["samples"] = truths.movedim(0, len(csi.batch_shape))
        last = None if design is None else _carried_over(csi, design, unwrapped(self.method))
        design = call(self.method, csi, last, weights=weights * known.priorities(), **options)
        if active is not None:
            design = design.replace(power=design.power * with_band_axis(csi, active)[..., None])
            if design.feasible is not None:
                design = design.replace(feasible=design.feasible | (active == 0))
        vectorize = getattr(self.method, "_vectorize", None)  # A fused method has one.
        measure = _Planned(bool(getattr(unwrapped(self.method), "hardening", False)))
        rates, served = (
            measure(csi, design)
            if vectorize is None
            else vectorize(measure, csi.batch_shape, csi, design)
        )
        waiting = served * ((weights > 0) & rates.isfinite())
        return with_averages(design, known.replace(latest=_finite(rates), waiting=waiting))

    @staticmethod
    def throughput(design: Design) -> Tensor:
        """Each user's average throughput T over the slots before ``design``, ``[..., B, K]``."""
        if (known := design.recall(Averages)) is None:
            raise ValueError("the design holds no averages, since no Scheduler made it")
        return known.throughput

    def extra_repr(self) -> str:
        return f"window={self.window}"


def with_averages(design: Design, averages: Averages) -> Design:
    """A design without a state, such as a stored one, gets the state that its powers show."""
    if design.state is None:
        radiated = design.power.detach().sum((-2, -1))
        if design.power.ndim - averages.slots.ndim == 2:  # A band.
            radiated = radiated.sum(-2, keepdim=True)
        weight = torch.ones_like(radiated)[..., None].expand(
            *radiated.shape, design.power.shape[-2]
        )
        design = design.replace(state=State(radiated, design.power > 0, weight))
    return design.remember(averages)


class _Planned(nn.Module):
    """Each user's rate on the estimate, and one if it could have had a rate, else zero."""

    def __init__(self, hardening: bool) -> None:
        super().__init__()
        self.hardening = hardening

    def forward(self, csi: CSI, design: Design) -> tuple[Tensor, Tensor]:
        with full_precision(csi.h.device):
            csi = fading.whitened(fading.as_a_band(csi)) if self.hardening else csi.whitened()
            if design.state is None:
                blank = Problem(SumRate(), 1.0, design.power.shape[-1])
                design = design.replace(state=blank.state(csi, None, None))
            rates = performance_on(csi, fading.joined(csi, design)).rates
        served = csi.band_max(state_of(design).served[..., 0].to(rates.dtype))
        return without_band_axis(csi, rates), without_band_axis(csi, served)


def _recalled(csi: CSI, design: Design | None) -> Averages:
    zero = _for_users(csi, 0.0, "averages")
    if design is not None and not isinstance(design, Design):
        raise TypeError(f"design must be the last slot's Design, not {type(design).__name__}")
    if design is None or (known := design.recall(Averages)) is None:
        return Averages(zero, zero, zero, zero, zero)
    if known.slots.shape != zero.shape:
        raise ValueError(
            f"the design is from a network of sizes [..., B, K] = {list(known.slots.shape)}, but "
            f"the CSI has {list(zero.shape)}: pass design=None to start afresh"
        )
    return known.to(zero.device, zero.dtype)


def _for_users(csi: CSI, value: TensorLike, name: str) -> Tensor:
    checks.require_positive(value, name, or_zero=True)
    tensor = checks.expand_real(value, (*csi.batch_shape, *csi.h.shape[-5:-3]), csi.h, name)
    return tensor.masked_fill(tensor < 0, math.nan)  # Unread, so it spoils the design.


def _reported(known: Averages, delivered: TensorLike) -> Tensor:
    """What is said of a user who was not waiting does not matter."""
    found = checks.expand_real(delivered, known.slots.shape, known.slots, "delivered")
    found = found.masked_fill(known.waiting == 0, 0.0)
    if is_free_to_read(found):
        checks.require_all(~(found < -ROUNDING), found, "delivered", "finite and not negative")
    return found


def _finite(x: Tensor, stand_in: Tensor | float = 0.0) -> Tensor:
    return torch.where(x.isfinite(), x, stand_in)


def _carried_over(csi: CSI, design: Design, method: Any) -> Design | None:
    """The last design, if the method keeps something in it that a cold start would lose.

    The weights jump from slot to slot, and warm beams cling to the users that they served, which
    starves the others. So the design says that it served no stream, and each then starts cold.
    """
    memory = () if design.state is None else design.state.memory
    own = tuple(x for x in memory if not type(x).__module__.startswith("torchia."))
    if design.outer is None and not own:
        return None
    if design.state is None:
        return design
    if own and not getattr(method, "readmit", False):  # Its beams may belong with its memory.
        return forget(design, Averages)
    state, tracking = design.state, tracking_of(design)
    state = State(state.budget, torch.zeros_like(state.served), state.weight, memory=own)
    spare: Tensor | float = 0.0  # What stands in for an F that a NaN has spoilt.
    if (outer := design.outer) is not None:
        spare = linalg.eye(outer.shape[-2], outer)[:, : outer.shape[-1]].expand_as(outer)
        spare = confined(csi, spare, getattr(getattr(method, "outer", None), "dim", None))
        outer = _finite(outer, spare)
    inner, power, combiner = map(_finite, (design.inner, design.power, design.combiner))
    tracking = {name: _finite(x, spare if name == "basis" else 0.0) for name, x in tracking.items()}
    return with_tracking(
        Design(outer, inner, power, combiner, None, state, design.analog), tracking
    )
