"""The steps of the power stage. Their parameters lie on the stage, under its own names."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.network.csi import CSI
from torchia.network.groups import group_mean
from torchia.network.records import Design, State, stream_mean
from torchia.problem.gains import Gains
from torchia.steps.graph import NeighbourNetwork
from torchia.steps.offsets import Offset, StreamNetwork, check_widths, log_feature


class PowerStep(NamedTuple):
    """Each stream's worth, the two parts of its cost of a watt, and the step's damping."""

    worth: Tensor
    interference_cost: Tensor
    power_price: Tensor
    damping: Tensor | float
    may_overshoot: bool = False

    @property
    def cost(self) -> Tensor:
        return self.interference_cost + self.power_price[..., None, None]


class Analytic:
    """The worths and costs as they are."""

    def __init__(self, stage: Any, state: State) -> None:
        self.stage, self.state = stage, state

    def fill(self, csi: CSI, design: Design, step: int, gains: Gains, use: PowerStep) -> PowerStep:
        return use

    def _for_each_stream(self, csi: CSI, use: PowerStep, offsets: tuple[Tensor, ...]) -> PowerStep:
        on_cost, on_worth, on_damping = offsets
        damping = use.damping + group_mean(csi, on_damping, self.state.group_size) / 3
        worth, interference_cost = (
            use.worth * (on_worth / 3).exp(),
            use.interference_cost * on_cost.exp(),
        )
        return PowerStep(worth, interference_cost, use.power_price, damping, may_overshoot=True)


class Scalars(Analytic):
    """A step's own damping and factors on the two costs, and with a network each stream's."""

    def fill(self, csi: CSI, design: Design, step: int, gains: Gains, use: PowerStep) -> PowerStep:
        stage, state = self.stage, self.state
        interference_cost = use.interference_cost * stage.interference_offset.factor(state, step)
        power_price = use.power_price * stage.efficiency_offset.factor(state, step)
        damping = use.damping + stage.damping_offset(state, step)
        use = PowerStep(use.worth, interference_cost, power_price, damping, may_overshoot=True)
        if stage.network is None:
            return use
        features = _features(state, step, gains.per_watt(design.power), design.power, use)
        return self._for_each_stream(csi, use, stage.network(state, features))


class Graph(Analytic):
    """Each stream's factors and damping, from a graph network."""

    def fill(self, csi: CSI, design: Design, step: int, gains: Gains, use: PowerStep) -> PowerStep:
        return self._for_each_stream(csi, use, self.stage.graph(csi, design, gains, step))


def add_parameters(stage: Any, *, saves_power: bool) -> None:
    learn, shape = stage.learn, (stage.rounds, stage.steps)
    check_widths(learn, stage.hidden, stage.neighbours)
    stage.graph = None
    if learn and stage.neighbours:
        stage.graph, learn = NeighbourNetwork(*shape, stage.neighbours, 3), False
    stage.damping_offset = Offset(learn, *shape, limit=1 - stage.damping)
    stage.interference_offset = Offset(learn, *shape, limit=2.0)
    stage.efficiency_offset = Offset(learn and saves_power, *shape, limit=2.0)
    has_network = learn and stage.hidden
    stage.network = StreamNetwork(stage.rounds, 6, stage.hidden, 3) if has_network else None


def in_round(stage: Any, state: State) -> Analytic:
    if stage.graph is not None and stage.graph.covers(state):
        return Graph(stage, state)
    is_plain = stage.damping_offset.raw is None or state.analytic
    return (Analytic if is_plain else Scalars)(stage, state)


def _features(state: State, step: int, gain: Tensor, power: Tensor, use: PowerStep) -> list[Tensor]:
    sinr, mean_power = gain * power, stream_mean(state, power)
    return [
        log_feature(sinr),
        log_feature(gain * mean_power),
        log_feature(use.interference_cost * mean_power),
        log_feature(use.cost * mean_power),
        log_feature(stream_mean(state, sinr)).expand_as(sinr),
        torch.full_like(sinr, step % 2 - 0.5),
    ]
