"""The power allocator: Dinkelbach's method around a priced water-filling."""

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import linalg
from torchia.functional.waterfilling import fit_budget, water_fill
from torchia.methods.method import OBJECTIVES, Objective
from torchia.metrics import PowerModel
from torchia.network import links
from torchia.network.records import CSI, Design, State, state_of, with_state
from torchia.stages.learned import Offset, StreamNetwork, log_feature


class EEPowerAllocator(nn.Module):
    """Sets P, ``[..., B, K, d]``, to maximise R − Q·P_total above the floors and within the budget.

    Each step recomputes the efficiency Q and moves part of the way to
    P_j = max(p_j, w_j / (Σ_i ω_i x_ij + ρQ + ν) − z_j/g_j), with gains seen through MMSE combiners.
    The budget, the floors and the weights come from the design's state.

    Args:
        objective: ``"ee"`` for energy efficiency, or ``"rate"`` for the weighted sum rate (Q = 0).
        cooperative: Maximise the network's objective. Otherwise each cell maximises its own, as in
            the paper's game.
        steps: Water-filling steps in each round.
        damping: The share of the old power that a step keeps.
        power_model: What a station consumes.
        learn: Learn each step's damping and factors on its two prices.
        rounds: How many rounds have learned values of their own; 1 ties them.
        hidden: With ``learn``, the width of a network that sets these for each stream; 0 for none.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.ones(1, 1, 1, 1, 1))
        >>> EEPowerAllocator("rate")(csi, torchia.Pipeline(max_power=2.5).start(csi)).power
        tensor([[[2.5000]]])
    """

    def __init__(
        self,
        objective: Objective = "ee",
        *,
        cooperative: bool = True,
        steps: int = 2,
        damping: float = 0.3,
        power_model: PowerModel | None = None,
        learn: bool = False,
        rounds: int = 1,
        hidden: int = 0,
    ) -> None:
        super().__init__()
        checks.require_choice(objective, OBJECTIVES, "objective")
        checks.require_count(steps, "steps")
        checks.require_count(hidden, "hidden", minimum=0)
        if not 0 <= damping < 1:
            raise ValueError(f"damping must be at least 0 and below 1, but is {damping}")
        self.objective, self.cooperative = objective, cooperative
        self.steps, self.damping = steps, damping
        self.power_model = power_model or PowerModel()
        self.learn, self.rounds, self.hidden = learn, rounds, hidden
        self.damping_offset = Offset(learn, rounds, steps, limit=1 - damping)
        self.interference_offset = Offset(learn, rounds, steps, limit=2.0)
        self.efficiency_offset = Offset(learn and objective == "ee", rounds, steps, limit=2.0)
        self.network = StreamNetwork(rounds, 6, hidden, 3) if learn and hidden else None

    def start(self, csi: CSI, design: Design) -> Design:
        """A cold start. Efficient designs use little of the budget, so they begin at a quarter."""
        if self.objective == "rate":
            return design
        csi, state, power = csi.whitened(), state_of(design), design.power / 4
        gains = links.gains(csi, links.arrivals(csi.h, design.directions), design.combiner)
        watt = self._efficiency_price(csi, state, gains.at(power)[0] * power, power)
        if state.price is not None:
            watt = torch.maximum(
                watt, linalg.divide(state.price.sum((-2, -1)), power.sum((-2, -1)))
            )
        return with_state(design.replace(power=power), power_price=watt)

    def forward(self, csi: CSI, design: Design) -> Design:
        csi, state = csi.whitened(), state_of(design)
        arrived = links.arrivals(csi.h, design.directions)
        gains = links.gains(csi, arrived, links.mmse_combiner(csi, arrived, design.power))
        harm = self._counted(gains.cross, design)
        weight = state.weight[..., None] * state.served
        floor = torch.zeros_like(design.power) if state.floor is None else state.floor
        power = design.power if state.floor is None else _fit(design.power, floor, state)

        for step in range(self.steps):
            gain, price = gains.at(power)
            charge = (weight * price).flatten(-3)[..., None] * harm
            interference = charge.sum(-2).view(power.shape)
            efficiency = self._efficiency_price(csi, state, gain * power, power)

            interference = interference * self.interference_offset.factor(state, step)
            efficiency = efficiency * self.efficiency_offset.factor(state, step)
            damping = self.damping + self.damping_offset(state, step)
            cost = interference + efficiency[..., None, None]
            worth = weight
            if self.network is not None:
                features = _features(state, step, gain, power, interference, cost)
                on_cost, on_worth, on_damping = self.network(state, features)
                cost = cost + interference * (on_cost.exp() - 1)
                worth, damping = weight * (on_worth / 3).exp(), damping + on_damping / 3

            filled, nu = water_fill(
                gain.flatten(-2),
                cost.flatten(-2),
                state.budget,
                weight=worth.flatten(-2),
                floor=floor.flatten(-2),
            )
            power = damping * power + (1 - damping) * filled.view(power.shape)
            if isinstance(damping, Tensor):  # A learned step may overshoot.
                power = _fit(power, floor, state)
        design = design.replace(power=power)
        return with_state(design, power_price=efficiency + nu)

    def _counted(self, cross: Tensor, design: Design) -> Tensor:
        """The interference that a cell pays for: all of it, or in the game its own users' alone."""
        if self.cooperative:
            return cross
        cells, users, streams = design.power.shape[-3:]
        cell = torch.arange(cells * users * streams, device=cross.device) // (users * streams)
        return cross * (cell[:, None] == cell)

    def _efficiency_price(self, csi: CSI, state: State, sinr: Tensor, power: Tensor) -> Tensor:
        """ρQ for each cell, with Q in nats."""
        if self.objective == "rate":
            return torch.zeros_like(state.budget)
        rate = (state.weight[..., None] * sinr.log1p()).sum((-2, -1))
        consumed = self.power_model.consumed(power.sum((-2, -1)), csi.h.shape[-1])
        if self.cooperative:
            rate, consumed = rate.sum(-1, keepdim=True), consumed.sum(-1, keepdim=True)
        return (rate / consumed / self.power_model.amplifier_efficiency).expand_as(state.budget)


def _fit(power: Tensor, floor: Tensor, state: State) -> Tensor:
    return fit_budget(power.flatten(-2), floor.flatten(-2), state.budget).view(power.shape)


def _features(
    state: State, step: int, gain: Tensor, power: Tensor, interference: Tensor, cost: Tensor
) -> list[Tensor]:
    """What the network knows of a stream. Only ratios enter, so units do not matter."""
    sinr, mean_power = gain * power, power.mean((-2, -1), keepdim=True)
    return [
        log_feature(sinr),
        log_feature(gain * mean_power),
        log_feature(interference * mean_power),
        log_feature(cost * mean_power),
        log_feature(sinr.mean((-2, -1), keepdim=True)).expand_as(sinr),
        torch.full_like(sinr, step % 2 - 0.5),
    ]
