"""The steps of the inner stage. Their parameters lie on the stage, under its own names."""

from typing import Any, NamedTuple

from torch import Tensor

from torchia.algebra import linalg
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.groups import group_mean
from torchia.network.records import Design, State, for_subbands, state_of, stream_mean
from torchia.problem.gains import gains_through
from torchia.steps.graph import NeighbourNetwork
from torchia.steps.offsets import Offset, StreamNetwork, check_widths, log_feature

SETTLING = 4
"""The first rounds choose which streams live, and inertia would make them choose worse."""


class BeamStep(NamedTuple):
    """The prices of interference and of a watt that the beams see, and the momenta."""

    price: Tensor
    power_price: Tensor
    beam_momentum: Tensor | None = None
    combiner_momentum: Tensor | None = None


class Analytic:
    """The prices as they are."""

    def __init__(self, stage: Any, state: State) -> None:
        self.stage, self.state = stage, state
        self.solves = 1 if state.analytic else stage.steps
        self.inertia = stage.inertia if state.round >= SETTLING else 0.0
        self.moves_combiners = bool(stage.inertia or stage.neighbours)

    def beam(self, csi: CSI, design: Design, solve: int, mmse: Tensor, plain: BeamStep) -> BeamStep:
        return plain


class Scalars(Analytic):
    """A round's own shape of the prices and momentum, and with a network each stream's."""

    def beam(self, csi: CSI, design: Design, solve: int, mmse: Tensor, plain: BeamStep) -> BeamStep:
        stage, state, price = self.stage, self.state, plain.price
        relative = linalg.divide(price, stream_mean(state, price, (-3, -2, -1)))
        offset = stage.price_offset(state) + stage.price_exponent(state) * (relative + 1e-3).log()
        momentum = stage.momentum(state)
        if stage.network is not None:
            own = (mmse.mH @ links.own_links(csi.h)).flatten(-3, -2)
            on_price, on_momentum = stage.network(state, _features(design, own, price, relative))
            on_momentum = group_mean(csi, on_momentum, state.group_size)
            offset, momentum = offset + on_price, momentum + on_momentum[..., None, :] / 2
        power_price = plain.power_price * stage.regulariser_offset.factor(state)
        return BeamStep(price * offset.exp(), power_price, momentum)


class Graph(Analytic):
    """Each stream's factor on its price and its momenta, from a graph network."""

    def beam(self, csi: CSI, design: Design, solve: int, mmse: Tensor, plain: BeamStep) -> BeamStep:
        gains = gains_through(csi, design, mmse)
        on_price, on_power_price, on_beam, on_combiner = self.stage.graph(csi, design, gains, solve)
        on_beam = group_mean(csi, on_beam, self.state.group_size)
        momenta = (offset[..., None, :] / 2 for offset in (on_beam, on_combiner))
        power_price = plain.power_price * stream_mean(self.state, on_power_price)[..., 0, 0].exp()
        return BeamStep(plain.price * on_price.exp(), power_price, *momenta)


def add_parameters(stage: Any) -> None:
    learn, rounds, form = stage.learn, stage.rounds, stage.form
    check_widths(learn, stage.hidden, stage.neighbours)
    stage.graph = None
    if learn and stage.neighbours:
        stage.graph, learn = NeighbourNetwork(rounds, stage.steps, stage.neighbours, 4), False
    priced = learn and form == "priced"
    stage.multiplier_offset = Offset(learn and form == "target", rounds, limit=8.0)
    stage.regulariser_offset = Offset(learn and form != "target", rounds, limit=3.0)
    stage.price_exponent = Offset(priced, rounds, limit=0.9)
    stage.price_offset = Offset(priced, rounds, limit=3.0)
    stage.momentum = Offset(priced, rounds, limit=1.5)
    stage.network = StreamNetwork(rounds, 4, stage.hidden, 2) if priced and stage.hidden else None


def in_round(stage: Any, state: State) -> Analytic:
    if stage.graph is not None and stage.graph.covers(state):
        return Graph(stage, state)
    return (Analytic if stage.momentum.raw is None or state.analytic else Scalars)(stage, state)


def _features(design: Design, own: Tensor, price: Tensor, relative: Tensor) -> list[Tensor]:
    if design.outer is not None:
        own = own @ for_subbands(design.outer, design)
    gain = linalg.abs2((own * links.side_by_side(design.inner).mT).sum(-1)).view_as(price)
    reach = linalg.abs2(own).sum(-1).view_as(price)
    return [
        log_feature(price * gain * design.power),
        log_feature(relative),
        log_feature(linalg.divide(design.power, stream_mean(state_of(design), design.power))),
        2 * linalg.divide(gain, reach) - 1,
    ]
