"""Objectives. Each tells a method its value, each user's marginal worth and the price of a watt."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchia import checks, metrics
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.metrics import PowerModel
from torchia.network import links
from torchia.network.csi import CSI, antenna_count, with_band_axis, without_band_axis
from torchia.network.rate_model import RateModel
from torchia.network.records import Design, state_of
from torchia.problem import draws

STARVED = 1e-6
"""The share of the mean rate at which a rate, or of the mean worth at which a worth, is held."""
LARGEST_STEP = 50.0
NO_RATE = 1e-9
"""The bit/s/Hz that an objective of one's own sees in place of zero, so that it may take a log."""


class Performance(NamedTuple):
    """What an objective judges.

    Attributes:
        rates: Each user's rate in bit/s/Hz, ``[..., B, K]``.
        radiated: Each station's watts, ``[..., B]``.
        weights: Each user's weight, scaled to mean one, ``[..., B, K]``. It is zero for a user
            without a stream or a channel.
        antennas: How many each station has, as a number or ``[..., B]``.

    Example:
        >>> SumRate().value(Performance(torch.ones(3, 4), torch.ones(3), torch.ones(3, 4), 8))
        tensor(12.)
    """

    rates: Tensor
    radiated: Tensor
    weights: Tensor
    antennas: Tensor | int


class Objective:
    """What a method maximises. A subclass defines `value`, and then works in every method.

    Attributes:
        saves_power: Set it if good designs use little of the budget, so that methods start low.
        linear: Set it if the objective is linear in the rates, for full power steps.
        equalises: Set it if the best rates are in the ratio of the weights. Methods then balance
            the rates directly, and do not ask for `marginals`.

    Example:
        >>> import torchia
        >>> class RootRate(Objective):
        ...     def value(self, performance):
        ...         return (performance.weights * performance.rates.sqrt()).sum((-2, -1))
        >>> csi = CSI(torch.eye(2).reshape(1, 2, 1, 1, 2))
        >>> torchia.Pipeline.priced(2.0, objective=RootRate())(csi).power.flatten().round()
        tensor([1., 1.])
    """

    saves_power: ClassVar[bool] = False
    equalises: ClassVar[bool] = False
    linear: ClassVar[bool] = False

    def value(self, performance: Performance) -> Tensor:
        """The value for each channel realisation, ``[...]``. It must not fall as a rate rises.

        If it reads only the powers, the method finds the best powers for its ``min_rate``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define value(performance)")

    def marginals(self, performance: Performance, worth: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of `value` by each rate ``[..., B, K]`` and by a saved watt ``[..., B]``.

        A method uses them as the user weights and the price of a watt in its next step. Any common
        scale will do. ``worth`` holds the last step's user weights, from which the new ones move by
        a bounded factor. By default autograd finds the derivatives.
        """

        def total(rates: Tensor, radiated: Tensor) -> Tensor:
            return self.value(performance._replace(rates=rates, radiated=radiated)).sum()

        slopes = _gradient(total, _alive(performance), performance.radiated)
        on_rate = slopes[0].clamp(min=0) * (performance.weights > 0)
        scale = _mean(on_rate, performance.weights)
        on_power = -slopes[1].clamp(max=0)
        dearest = on_power.amax(-1, keepdim=True)[..., None]
        only_power = (scale == 0) & (dearest > 0)
        worth = _towards(worth, linalg.divide(on_rate, scale), performance.weights) * ~only_power
        return worth, linalg.divide(on_power, torch.where(only_power, dearest, scale)[..., 0])

    def measure(
        self,
        csi: CSI,
        precoder: TensorLike,
        weights: TensorLike = 1.0,
        combiner: TensorLike | None = None,
        rate_model: RateModel | None = None,
        hardening: bool = False,
    ) -> Tensor:
        """The value of a precoder on the channel ``csi.h``, taken as exact, ``[...]``.

        Users without a channel do not count, and the scale of ``weights`` does not matter.
        """
        rates = metrics.rate(
            csi.h,
            precoder,
            csi.noise_power,
            combiner=combiner,
            band=csi.band,
            rate_model=rate_model,
            hardening=hardening,
        )
        radiated = metrics.radiated_power(precoder, band=csi.band).to(rates)
        radiated = radiated / csi.subbands if hardening else radiated
        weights = with_band_axis(csi, checks.expand_real(weights, rates.shape, rates, "weights"))
        weights = mean_one(weights * csi.band_max(links.reachable(csi.whitened())))
        rates, radiated = with_band_axis(csi, rates), with_band_axis(csi, radiated)
        value = value_of(self, Performance(rates, radiated, weights, antenna_count(csi)))
        return without_band_axis(csi, value)


@dataclass(frozen=True)
class SumRate(Objective):
    """The objective ``"rate"``: the weighted sum rate Σ w·R. It may leave weak users unserved.

    Example:
        >>> SumRate().measure(CSI(torch.ones(1, 1, 1, 1, 1)), torch.ones(1, 1, 1, 1))
        tensor(1.)
    """

    linear: ClassVar[bool] = True

    def value(self, performance: Performance) -> Tensor:
        return (performance.weights * performance.rates).sum((-2, -1))

    def marginals(self, performance: Performance, worth: Tensor) -> tuple[Tensor, Tensor]:
        return performance.weights, torch.zeros_like(performance.radiated)


@dataclass(frozen=True)
class EnergyEfficiency(Objective):
    """The objective ``"ee"``: the weighted sum rate divided by the power that all stations consume.

    It is Q = Σ w·R / Σ (ρP + M·P_c + P_o). As in Dinkelbach's method, a radiated watt costs ρQ.

    Example:
        >>> objective = EnergyEfficiency(PowerModel(1.0, antenna_power=0.0, site_power=3.0))
        >>> objective.measure(CSI(torch.ones(1, 1, 1, 1, 1)), torch.ones(1, 1, 1, 1))
        tensor(0.2500)
    """

    power_model: PowerModel = field(default_factory=PowerModel)
    saves_power: ClassVar[bool] = True
    linear: ClassVar[bool] = True

    def value(self, performance: Performance) -> Tensor:
        consumed = self.power_model.consumed(performance.radiated, performance.antennas)
        return (performance.weights * performance.rates).sum((-2, -1)) / consumed.sum(-1)

    def marginals(self, performance: Performance, worth: Tensor) -> tuple[Tensor, Tensor]:
        power_price = self.value(performance) / self.power_model.amplifier_efficiency
        return performance.weights, power_price[..., None].expand_as(performance.radiated)


@dataclass(frozen=True)
class ProportionalFair(Objective):
    """The objective ``"pf"``: the geometric mean of the users' rates, exp(Σ w·ln R / Σ w).

    It serves every user in every slot. For fairness over many slots, see `Scheduler`.

    Example:
        >>> rates = torch.tensor([[1.0, 4.0]])
        >>> ProportionalFair().value(Performance(rates, torch.ones(1), torch.ones(1, 2), 1)).round()
        tensor(2.)
    """

    def value(self, performance: Performance) -> Tensor:
        weights = performance.weights
        return _mean(weights * _alive(performance).log(), weights)[..., 0, 0].exp()

    def marginals(self, performance: Performance, worth: Tensor) -> tuple[Tensor, Tensor]:
        target = mean_one(performance.weights / _alive(performance))
        return _towards(worth, target, performance.weights), torch.zeros_like(performance.radiated)


@dataclass(frozen=True)
class MaxMin(Objective):
    """The objective ``"maxmin"``: the lowest rate of any user, each divided by its user weight.

    Users of weight zero do not count. It converges more slowly than the others: give it 30 rounds.

    Example:
        >>> rates = torch.tensor([[1.0, 4.0]])
        >>> MaxMin().value(Performance(rates, torch.ones(1), torch.ones(1, 2), 1))
        tensor(1.)
    """

    equalises: ClassVar[bool] = True

    def value(self, performance: Performance) -> Tensor:
        share = linalg.divide(performance.rates, performance.weights)
        most = share.amax((-2, -1), keepdim=True)
        return torch.where(performance.weights > 0, share, most).amin((-2, -1))


@dataclass(frozen=True)
class MinPower(Objective):
    """The objective ``"power"``: minus the watts that all stations radiate. It needs ``min_rate``.

    An SINR target γ is the minimum rate log₂(1 + γ). User weights do not matter.

    Example:
        >>> import torchia
        >>> method = torchia.Pipeline.priced(objective="power", min_rate=2.0)
        >>> method(CSI(torch.ones(1, 1, 1, 1, 1))).power.round(decimals=3)
        tensor([[[3.]]])
    """

    def value(self, performance: Performance) -> Tensor:
        return -performance.radiated.sum(-1)

    def marginals(self, performance: Performance, worth: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(worth), torch.ones_like(performance.radiated)


@dataclass(frozen=True)
class EachCell(Objective):
    """The paper's game: each cell pursues ``objective`` as if it were the whole network."""

    objective: Objective

    def marginals(self, performance: Performance, worth: Tensor) -> tuple[Tensor, Tensor]:
        rates, radiated, weights, antennas = performance
        antennas = antennas[..., None] if isinstance(antennas, Tensor) else antennas
        alone = Performance(
            rates[..., None, :], radiated[..., None], weights[..., None, :], antennas
        )
        worth, power_price = self.objective.marginals(alone, worth[..., None, :])
        return worth[..., 0, :], power_price[..., 0]


ObjectiveName = Literal["ee", "rate", "pf", "maxmin", "power"]
OBJECTIVES: dict[str, type[Objective]] = {
    "ee": EnergyEfficiency,
    "rate": SumRate,
    "pf": ProportionalFair,
    "maxmin": MaxMin,
    "power": MinPower,
}
ObjectiveLike = Objective | str


def as_objective(objective: ObjectiveLike, power_model: PowerModel | None = None) -> Objective:
    """The objective itself, or the one that a name stands for."""
    if isinstance(objective, str):
        checks.require_choice(objective, OBJECTIVES, "objective")
        kind = OBJECTIVES[objective]
        return EnergyEfficiency(power_model or PowerModel()) if kind is EnergyEfficiency else kind()
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be one of {', '.join(OBJECTIVES)} or an instance of "
            f"torchia.problem.Objective, not {objective!r}"
        )
    own = getattr(objective, "power_model", None)
    if power_model not in (None, PowerModel(), own):
        raise ValueError("power_model applies to the name 'ee': give it to the objective instead")
    return objective


def value_of(objective: Objective, performance: Performance) -> Tensor:
    """``objective.value``, where padding or a silent user cannot make a user's own NaN."""
    if type(objective) not in OBJECTIVES.values():
        performance = performance._replace(rates=performance.rates.clamp(min=NO_RATE))
    value = objective.value(performance)
    if value.shape != performance.rates.shape[:-2]:
        raise ValueError(
            f"{type(objective).__name__}.value needs one figure for each realisation, but turns "
            f"rates {list(performance.rates.shape)} into {list(value.shape)}: reduce axes (-2, -1)"
        )
    return value


def ignores_rates(objective: Objective, performance: Performance) -> bool:
    """Whether its value can be had without the rates. No number is read to tell."""
    if type(objective) in OBJECTIVES.values():
        return isinstance(objective, MinPower)
    try:
        objective.value(performance._replace(rates=None))  # type: ignore[arg-type]
    except Exception:
        return False
    return True


def performance_of(csi: CSI, design: Design, nats: Tensor) -> Performance:
    """From each subband's rates ``[..., B, K]`` in nats."""
    rates = draws.total(csi, design, nats) * (1 / nats_per_bit(csi))
    radiated = csi.band_sum(design.power.sum((-2, -1)))
    return Performance(rates, radiated, state_of(design).weight, antenna_count(csi))


def nats_per_bit(csi: CSI) -> float:
    """Methods count a rate in nats, summed over the subbands."""
    return math.log(2) * csi.subbands


def mean_one(weights: Tensor) -> Tensor:
    """``[..., B, K]``, scaled so that the positive entries have mean one."""
    weights = linalg.divide(weights, weights.detach().amax((-2, -1), keepdim=True))
    return linalg.divide(weights, _mean(weights, weights))


def _gradient(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
    """The slopes of ``function``, themselves differentiable."""
    try:
        return torch.func.grad(function, tuple(range(len(inputs))))(*inputs)
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):
            raise
    # torch.func refuses to run in a checkpointed round.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        inputs = tuple(x if x.requires_grad else x.detach().requires_grad_() for x in inputs)
        inputs = tuple(x.view_as(x) for x in inputs)
        value = function(*inputs)
        return torch.autograd.grad(value, inputs, create_graph=True, materialize_grads=True)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """The mean over the users with a weight, of values that are zero for the others."""
    count = (weights > 0).to(values.dtype).sum((-2, -1), keepdim=True).clamp(min=1)
    return values.sum((-2, -1), keepdim=True) / count


def _alive(performance: Performance) -> Tensor:
    """The rates, kept off zero, where a fair objective has an infinite slope."""
    rates = performance.rates
    return rates + STARVED * rates.mean((-2, -1), keepdim=True) + linalg.negligible(rates)


def _towards(worth: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    worth = worth * linalg.divide(target, worth).clamp(1 / LARGEST_STEP, LARGEST_STEP)
    return mean_one(worth).clamp(min=STARVED) * (weights > 0)
