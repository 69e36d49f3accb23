"""One precoder for many drawn channels, around any method that takes groups."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchia import checks, settings
from torchia.checks import TensorLike
from torchia.methods.calls import name_of, unwrapped
from torchia.methods.method import Method
from torchia.network import error, links
from torchia.network.csi import CSI, require_csi, true_channel
from torchia.network.records import Design, Memory, State, state_of
from torchia.pipeline import run_stage
from torchia.problem.draws import Draws
from torchia.problem.problem import Problem
from torchia.problem.rate import Curve
from torchia.runtime.precision import full_precision
from torchia.runtime.reading import is_free_to_read

SAMPLES = 64
SEED = 2**31
"""No seed of the caller's, whose test channels would otherwise be the design's own."""
UNSEEN = 4
"""How many more channels are drawn for each one, to judge minimum rates and max-min on."""


class OnDraws(Memory):
    """The method's own state, for a warm start."""

    state: State


class SampleAverage(nn.Module):
    """Designs one precoder for many true channels, drawn around the estimate.

    A user's rate is its mean over the draws, in the objective and in the minimum rates. That is
    closer to the truth than the rate of the mean powers, which ``method`` uses by itself. Time and
    memory grow in proportion to the draws.

    Args:
        method: A `Pipeline`, WMMSE or another `Method` that heeds ``group_size``, fused or not.
        samples: S, how many channels to draw from the CSI's error. Every call makes the same draws.
        outage: Count the rate that a user misses with this probability, in place of its mean. For
            0.05, take 256 draws and 30 rounds.

    Example:
        >>> import torchia
        >>> csi = CSI(torch.ones(1, 1, 1, 1, 4), error_variance=0.1)
        >>> method = torchia.Pipeline.priced(objective="power", min_rate=2.0)
        >>> robust = SampleAverage(method, samples=256, outage=0.05)
        >>> torchia.metrics.outage_rate(csi, robust(csi).precoder, outage=0.05) > 2
        tensor([[True]])
    """

    def __init__(
        self, method: Callable[..., Design], samples: int = SAMPLES, outage: float | None = None
    ) -> None:
        super().__init__()
        if not isinstance(inner := unwrapped(method), Method) or isinstance(method, SampleAverage):
            raise TypeError(
                f"method must be a torchia.Method that you have built, not {name_of(method)}. A "
                "Scheduler goes around the SampleAverage"
            )
        is_built_in = type(inner).__module__.startswith("torchia.")
        if is_built_in and "group_size" not in inspect.signature(type(inner)).parameters:
            raise ValueError(_needs_groups(method))
        if inner.hardening:
            raise ValueError("the hardening bound is exact for any error, so it takes no samples")
        checks.require_count(samples, "samples")
        if outage is not None:
            checks.require_outage(outage, samples)
        self.method, self.samples, self.outage = method, samples, outage

    @property
    def _wrapped(self) -> Callable[..., Design]:
        return self.method

    @property
    def problem(self) -> Problem:
        """What the method is asked."""
        return unwrapped(self).problem  # type: ignore[attr-defined]

    def forward(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        samples: TensorLike | None = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Design:
        """Design transceivers for the true channels behind ``csi``.

        Args:
            csi: The estimate. The combiners that are returned are those for it.
            design: The previous slot's design, for a warm start.
            samples: Your own draws, in the shape that `CSI.sample` gives. With both an outage and
                minimum rates, the second half is kept from the design, to judge ``feasible`` on.
            generator: A source of fresh draws, in place of the fixed ones.
            options: The method's other arguments, such as ``max_power``.
        """
        return self._run(self.method, csi, design, samples, generator, **options)

    def history(self, csi: CSI, design: Design | None = None, **options: Any) -> list[Design]:
        """Like calling the module, but return the design after each round."""
        return self._run(self.method.history, csi, design, **options)  # type: ignore[attr-defined]

    def extra_repr(self) -> str:
        return f"samples={self.samples}, outage={self.outage}"

    def _run(
        self,
        call: Callable[..., Any],
        csi: CSI,
        design: Design | None,
        samples: TensorLike | None = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Any:
        require_csi(csi)
        self.problem.require_band(csi)
        observed = {x: options.pop(x, None) for x in ("channel", "snapshots")}
        if observed["channel"] is not None:
            observed["channel"] = true_channel(csi, observed["channel"]).h
        with full_precision(csi.h.device):
            draws = self._draws(csi, samples, generator)
        found = call(draws, None if design is None else _for_draws(csi, draws, design), **options)
        observed = {k: x for k, x in (observed | {"generator": generator}).items() if x is not None}
        if isinstance(found, list):
            return [self._for_estimate(csi, draws, x, observed) for x in found]
        return self._for_estimate(csi, draws, found, observed)

    def _draws(self, csi: CSI, given: TensorLike | None, source: torch.Generator | None) -> Draws:
        """The draws as one band. Each gets 1/S of the power, and so has 1/S of the noise."""
        axis, has_minimum = len(csi.batch_shape), any(checks.entries(self.problem.min_rate))
        if given is None:
            is_judged = (has_minimum or self.problem.objective.equalises) and self.samples > 1
            parts, count = 1 + UNSEEN * is_judged, self.samples
            truths = error.draws(csi, parts * count, source or SEED)
        else:
            truths, parts = error.as_draws(csi, given), 2 if has_minimum and self.outage else 1
            count = truths.shape[axis] // parts
            if self.outage is not None:
                checks.require_outage(self.outage, truths.shape[axis], parts)
        truths = truths.narrow(axis, 0, parts * count).unflatten(axis, (parts, count))
        if csi.band:
            truths = truths.transpose(axis + 1, axis + 2).flatten(axis + 1, axis + 2)
        noise = _repeated(csi, csi.noise_power, count) / count
        band = csi.exact().replace(
            h=truths.select(axis, 0), error_variance=0.0, noise_power=noise, band=True
        )
        unseen = truths.narrow(axis, 1, parts - 1).transpose(axis, axis + 1)
        unseen = unseen * noise.rsqrt()[..., None, :, :, None, None, None] if parts > 1 else None
        outage = float(self.outage or 0)
        return Draws(**vars(band.whitened()), count=count, outage=outage, unseen=unseen)

    def _for_estimate(self, csi: CSI, draws: Draws, found: Design, observed: Any) -> Design:
        """The design that the draws share, with the receiver's combiners for the estimate."""

        def shared(x: Any) -> Any:
            axis = len(csi.batch_shape)
            x = None if x is None else x[(*[slice(None)] * axis, slice(None, None, draws.count))]
            return x if x is None or csi.band else x.squeeze(axis)

        inner, own = shared(found.inner), state_of(found)
        apart = found.inner.detach() - _repeated(csi, inner.detach(), draws.count)
        if is_free_to_read(apart) and (apart.abs() > 1e-2).any():
            raise ValueError(_needs_groups(self.method))
        names = ("budget", "served", "weight", "min_rate", "updated")
        curve = (x for x in own.memory if isinstance(x, Curve))
        state = State(**{x: shared(getattr(own, x)) for x in names}).remember(OnDraws(own), *curve)
        power, combiner = shared(found.power) * draws.count, shared(found.combiner)
        design = found.replace(inner=inner, power=power, combiner=combiner, state=state)
        receiver = getattr(unwrapped(self), "receiver", None)
        with full_precision(csi.h.device):
            csi = csi.whitened()
            design = design.replace(combiner=links.mmse_combiner(csi, design))
            hears_estimate = getattr(receiver, "_hears_estimate", False)
            return design if hears_estimate else run_stage(receiver, csi, design, **observed)


def on_draws(method: Any, asked: Mapping[str, Any]) -> Any:
    """The method in a `SampleAverage`, if the settings ask for samples or an outage."""
    given = {name: asked[name] for name in settings.DRAWS if asked.get(name) is not None}
    if isinstance(method, SampleAverage):
        method, given = method.method, {x: getattr(method, x) for x in settings.DRAWS} | given
    return SampleAverage(method, **given) if given else method


def _repeated(csi: CSI, x: Tensor, count: int) -> Tensor:
    """What each subband has, for each of its draws."""
    axis, x = len(csi.batch_shape), x if csi.band else x.unsqueeze(len(csi.batch_shape))
    x = x.unsqueeze(axis + 1)
    return x.expand(*x.shape[: axis + 1], count, *x.shape[axis + 2 :]).flatten(axis, axis + 1)


def _for_draws(csi: CSI, draws: Draws, design: Design) -> Design:
    """A warm start for the band. It keeps its state only if that is from as many draws."""
    if not isinstance(design, Design):
        raise TypeError(f"a warm start must be a torchia.Design, not {type(design).__name__}")
    known = design.recall(OnDraws)
    fits = known is not None and known.state.served.shape[:-1] == draws.h.shape[:-3]
    inner, power, combiner = (
        _repeated(csi, x, draws.count) for x in (design.inner, design.power, design.combiner)
    )
    state = known.state if known is not None and fits else None
    return design.replace(inner=inner, power=power / draws.count, combiner=combiner, state=state)


def _needs_groups(method: Callable[..., Design]) -> str:
    return (
        f"{name_of(method)} gives each channel a precoder of its own, so it cannot design for "
        "many: use a pipeline, WMMSE, or a method that heeds design.state.group_size"
    )
