"""What a sweep can measure: one number for each network, on its true channel."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchia import metrics
from torchia.algebra import linalg
from torchia.channels import Draw, search_worst_case
from torchia.experiments.tracking import was_updated
from torchia.metrics import PowerModel
from torchia.network.records import Design


class Outcome(NamedTuple):
    """One method's design for one slot of ``[n]`` networks."""

    draw: Draw
    design: Design
    seconds: float
    power_model: PowerModel
    error_radius: float

    def rate(self, combiner: Tensor | None = None) -> Tensor:
        link = (self.draw.channel, self.design.precoder, self.draw.csi.noise_power)
        return metrics.rate(*link, combiner=combiner).sum(-1).mean(-1)

    def efficiency(self, channel: Tensor) -> Tensor:
        link = (channel, self.design.precoder, self.draw.csi.noise_power)
        return metrics.energy_efficiency(*link, power_model=self.power_model)

    def worst_efficiency(self) -> Tensor:
        estimate = self.draw.csi.h
        radius = self.error_radius * linalg.abs2(estimate).sum((-2, -1))
        return search_worst_case(self.efficiency, estimate, radius)[0]

    def feasible_share(self) -> Tensor:
        if self.design.feasible is None:
            return self.constant(torch.nan)
        feasible, state = self.design.feasible, self.design.state
        served = torch.ones_like(feasible) if state is None else state.served.any(-1)
        missed = served & ~feasible  # An empty seat has no target to miss.
        return 1 - missed.double().sum((-2, -1)) / served.sum((-2, -1)).clamp(min=1)

    def constant(self, value: float) -> Tensor:
        return torch.full((len(self.draw.channel),), value, dtype=torch.float64)


class Figure(NamedTuple):
    title: str
    measure: Callable[[Outcome], Tensor]


FIGURES = {
    "rate": Figure("Rate per cell (bit/s/Hz)", Outcome.rate),
    "rate_after_combiner": Figure(
        "Rate after the combiner (bit/s/Hz)", lambda o: o.rate(o.design.combiner)
    ),
    "ee": Figure("Energy efficiency (bit/J/Hz)", lambda o: o.efficiency(o.draw.channel)),
    "worst_case_ee": Figure("Worst-case efficiency, upper bound", Outcome.worst_efficiency),
    "power": Figure("Radiated power per cell (W)", lambda o: o.design.power.sum((-2, -1)).mean(-1)),
    "feasible": Figure("Share of users that meet the target", Outcome.feasible_share),
    "updates": Figure(
        "Share of slots that update", lambda o: was_updated(o.design).double().mean(-1)
    ),
    "time": Figure(
        "Time per network (ms)", lambda o: o.constant(1e3 * o.seconds / len(o.draw.channel))
    ),
}
