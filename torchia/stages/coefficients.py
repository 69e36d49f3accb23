"""Where the transmit stages get their steps' coefficients, be they analytic or learned.

Only ratios enter what is learned, so units do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.functional import minor_subspace
from torchia.network import links
from torchia.network.csi import CSI, group_mean
from torchia.network.records import Design, State, for_subbands, state_of
from torchia.stages.learned import Offset, StreamNetwork, log_feature
from torchia.stages.neighbours import NeighbourNetwork


class OuterCoefficients(nn.Module):
    """The learned values of `GrassmannTracker`, and the descent that takes them."""

    def __init__(
        self,
        steps: int,
        step_size: float | None,
        exact_search: bool,
        weighs_signal: bool,
        implicit: bool,
        learn: bool,
        rounds: int,
    ) -> None:
        super().__init__()
        checks.require_count(steps, "steps")
        checks.require_positive(1.0 if step_size is None else step_size, "step_size")
        self.steps, self.step_size, self.exact_search = steps, step_size, exact_search
        self.implicit, self.learn, self.rounds = implicit, learn, rounds
        self.step_offset = Offset(learn and not implicit, rounds, steps, limit=3.0)
        self.conjugacy_offset = Offset(learn and not implicit, rounds, steps - 1, limit=3.0)
        self.signal_offset = Offset(learn and weighs_signal, rounds, limit=4.0)

    def _descend(self, phi: Tensor, start: Tensor, design: Design) -> Tensor:
        state, steps = state_of(design), range(self.steps)
        basis = minor_subspace(
            phi.detach() if self.implicit else phi,
            start.detach() if self.implicit else start,
            self.steps,
            step_size=self.step_size,
            exact_search=self.exact_search,
            step_scales=[self.step_offset.factor(state, step) for step in steps],
            conjugacy_scales=[self.conjugacy_offset.factor(state, step) for step in steps[:-1]],
        )
        return eigen.as_minor_subspace(phi, basis) if self.implicit else basis


class BeamStep(NamedTuple):
    """The prices of interference and of a watt that the beams see, and the momenta."""

    price: Tensor
    watt: Tensor
    inertia: float
    beam_momentum: Tensor | None = None
    combiner_momentum: Tensor | None = None


class InnerCoefficients(nn.Module):
    """The coefficients of `SLNRBeamformer`."""

    SETTLING = 4
    """The first rounds choose which streams live, and inertia would make them choose worse."""

    def __init__(
        self,
        form: str,
        steps: int,
        inertia: float,
        learn: bool,
        rounds: int,
        hidden: int,
        neighbours: int,
    ) -> None:
        super().__init__()
        _check_widths(steps, hidden, neighbours)
        if not 0 <= inertia < 1:
            raise ValueError(f"inertia must be at least 0 and below 1, but is {inertia}")
        if form != "priced" and (steps > 1 or inertia or neighbours):
            raise ValueError(f"steps, inertia and neighbours need the priced form, not {form!r}")
        self.steps, self.inertia = steps, inertia
        self.learn, self.rounds, self.hidden, self.neighbours = learn, rounds, hidden, neighbours
        self.graph = None
        if learn and neighbours:
            self.graph, learn = NeighbourNetwork(rounds, steps, neighbours, 4), False
        priced = learn and form == "priced"
        self.multiplier_offset = Offset(learn and form == "target", rounds, limit=8.0)
        self.regulariser_offset = Offset(learn and form != "target", rounds, limit=3.0)
        self.price_exponent = Offset(priced, rounds, limit=0.9)
        self.price_offset = Offset(priced, rounds, limit=3.0)
        self.momentum = Offset(priced, rounds, limit=1.5)
        self.network = StreamNetwork(rounds, 4, hidden, 2) if priced and hidden else None

    def _coefficients(
        self, csi: CSI, design: Design, step: int, combiner: Tensor, price: Tensor, watt: Tensor
    ) -> BeamStep:
        state = state_of(design)
        inertia = self.inertia if state.round >= self.SETTLING else 0.0
        if self.graph is not None and self.graph.covers(design):
            gains = links.gains(csi, links.arrivals_of(csi, design), combiner)
            on_price, on_watt, on_beam, on_combiner = self.graph(csi, design, gains, step)
            on_beam = group_mean(csi, on_beam, state.group_size)
            momenta = (offset[..., None, :] / 2 for offset in (on_beam, on_combiner))
            watt = watt * on_watt.mean((-2, -1)).exp()
            return BeamStep(price * on_price.exp(), watt, inertia, *momenta)
        momentum = self.momentum.learned(state)
        if momentum is None:
            return BeamStep(price, watt, inertia)
        relative = linalg.divide(price, price.mean((-3, -2, -1), keepdim=True))
        offset = self.price_offset(state) + self.price_exponent(state) * (relative + 1e-3).log()
        if self.network is not None:
            own = (combiner.mH @ links.own_links(csi.h)).flatten(-3, -2)
            features = _beam_features(design, own, price, relative)
            on_price, on_momentum = self.network(state, features)
            on_momentum = group_mean(csi, on_momentum, state.group_size)
            offset, momentum = offset + on_price, momentum + on_momentum[..., None, :] / 2
        watt = watt * self.regulariser_offset.factor(state)
        return BeamStep(price * offset.exp(), watt, inertia, momentum)


class PowerStep(NamedTuple):
    """Each stream's worth and cost of a watt, the objective's part of that, and the damping."""

    worth: Tensor
    cost: Tensor
    watt: Tensor
    damping: Tensor | float


class PowerCoefficients(nn.Module):
    """The coefficients of `EEPowerAllocator`."""

    def __init__(
        self,
        steps: int,
        damping: float,
        saves_power: bool,
        learn: bool,
        rounds: int,
        hidden: int,
        neighbours: int,
    ) -> None:
        super().__init__()
        _check_widths(steps, hidden, neighbours)
        if not 0 <= damping < 1:
            raise ValueError(f"damping must be at least 0 and below 1, but is {damping}")
        self.steps, self.damping = steps, damping
        self.learn, self.rounds, self.hidden, self.neighbours = learn, rounds, hidden, neighbours
        self.graph = None
        if learn and neighbours:
            self.graph, learn = NeighbourNetwork(rounds, steps, neighbours, 3), False
        self.damping_offset = Offset(learn, rounds, steps, limit=1 - damping)
        self.interference_offset = Offset(learn, rounds, steps, limit=2.0)
        self.efficiency_offset = Offset(learn and saves_power, rounds, steps, limit=2.0)
        self.network = StreamNetwork(rounds, 6, hidden, 3) if learn and hidden else None

    def _coefficients(
        self,
        csi: CSI,
        design: Design,
        step: int,
        gains: links.Gains,
        worth: Tensor,
        harm: Tensor,
        watt: Tensor,
    ) -> PowerStep:
        state, damping = state_of(design), self.damping
        if self.graph is not None and self.graph.covers(design):
            offsets = self.graph(csi, design, gains, step)
            return _for_each_stream(worth, harm, watt, damping, offsets)
        if self.damping_offset.learned(state) is None:
            return PowerStep(worth, harm + watt[..., None, None], watt, damping)
        harm = harm * self.interference_offset.factor(state, step)
        watt = watt * self.efficiency_offset.factor(state, step)
        cost, learned = harm + watt[..., None, None], damping + self.damping_offset(state, step)
        if self.network is None:
            return PowerStep(worth, cost, watt, learned)
        gain, _ = gains.at(design.power)
        offsets = self.network(state, _power_features(state, step, gain, design.power, harm, cost))
        return _for_each_stream(worth, harm, watt, learned, offsets)


def _for_each_stream(
    worth: Tensor, harm: Tensor, watt: Tensor, damping: Tensor | float, offsets: tuple[Tensor, ...]
) -> PowerStep:
    on_harm, on_worth, on_damping = offsets
    cost = harm * on_harm.exp() + watt[..., None, None]
    return PowerStep(worth * (on_worth / 3).exp(), cost, watt, damping + on_damping / 3)


def _check_widths(steps: int, hidden: int, neighbours: int) -> None:
    checks.require_count(steps, "steps")
    checks.require_count(hidden, "hidden", minimum=0)
    checks.require_count(neighbours, "neighbours", minimum=0)
    if 0 < neighbours < 3:
        raise ValueError(f"neighbours must be 0 or at least 3, but is {neighbours}")
    if hidden and neighbours:
        raise ValueError("hidden and neighbours are two kinds of network: give one of them")


def _beam_features(design: Design, own: Tensor, price: Tensor, relative: Tensor) -> list[Tensor]:
    if design.outer is not None:
        own = own @ for_subbands(design.outer, design)
    gain = linalg.abs2((own * links.side_by_side(design.inner).mT).sum(-1)).view_as(price)
    reach = linalg.abs2(own).sum(-1).view_as(price)
    return [
        log_feature(price * gain * design.power),
        log_feature(relative),
        log_feature(linalg.divide(design.power, design.power.mean((-2, -1), keepdim=True))),
        2 * linalg.divide(gain, reach) - 1,
    ]


def _power_features(
    state: State, step: int, gain: Tensor, power: Tensor, harm: Tensor, cost: Tensor
) -> list[Tensor]:
    sinr, mean_power = gain * power, power.mean((-2, -1), keepdim=True)
    return [
        log_feature(sinr),
        log_feature(gain * mean_power),
        log_feature(harm * mean_power),
        log_feature(cost * mean_power),
        log_feature(sinr.mean((-2, -1), keepdim=True)).expand_as(sinr),
        torch.full_like(sinr, step % 2 - 0.5),
    ]
