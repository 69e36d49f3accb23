"""Where the transmit stages get their steps' coefficients, be they analytic or learned.

Only ratios enter what is learned, so units do not matter.
"""

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.functional import minor_subspace
from torchia.network import links
from torchia.network.csi import CSI, group_mean
from torchia.network.records import Design, State, for_subbands, state_of
from torchia.stages.learned import Offset, StreamNetwork, log_feature


class OuterCoefficients(nn.Module):
    """The learned values of `GrassmannTracker`, and the descent that takes them."""

    def __init__(
        self,
        steps: int,
        step_size: float | None,
        weighs_signal: bool,
        implicit: bool,
        learn: bool,
        rounds: int,
    ) -> None:
        super().__init__()
        checks.require_count(steps, "steps")
        checks.require_positive(1.0 if step_size is None else step_size, "step_size")
        self.steps, self.step_size = steps, step_size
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
            step_scales=[self.step_offset.factor(state, step) for step in steps],
            conjugacy_scales=[self.conjugacy_offset.factor(state, step) for step in steps[:-1]],
        )
        return eigen.as_minor_subspace(phi, basis) if self.implicit else basis


class InnerCoefficients(nn.Module):
    """The learned values of `SLNRBeamformer`."""

    def __init__(self, form: str, learn: bool, rounds: int, hidden: int) -> None:
        super().__init__()
        checks.require_count(hidden, "hidden", minimum=0)
        self.learn, self.rounds, self.hidden = learn, rounds, hidden
        priced = learn and form == "priced"
        self.multiplier_offset = Offset(learn and form == "target", rounds, limit=8.0)
        self.regulariser_offset = Offset(learn and form != "target", rounds, limit=3.0)
        self.price_exponent = Offset(priced, rounds, limit=0.9)
        self.price_offset = Offset(priced, rounds, limit=3.0)
        self.momentum = Offset(priced, rounds, limit=1.5)
        self.network = StreamNetwork(rounds, 4, hidden, 2) if priced and hidden else None

    def _coefficients(
        self, csi: CSI, design: Design, heard: Tensor, price: Tensor, watt: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The prices of interference and of a watt that the beams see, and their momentum."""
        if not self.learn:
            return price, watt, None
        state = state_of(design)
        relative = linalg.divide(price, price.mean((-3, -2, -1), keepdim=True))
        offset = self.price_offset(state) + self.price_exponent(state) * (relative + 1e-3).log()
        momentum = self.momentum(state)
        assert isinstance(momentum, Tensor)
        if self.network is not None:
            features = _beam_features(design, links.own_streams(heard), price, relative)
            on_price, on_momentum = self.network(state, features)
            on_momentum = group_mean(csi, on_momentum, state.group_size)
            offset, momentum = offset + on_price, momentum + on_momentum[..., None, :] / 2
        return price * offset.exp(), watt * self.regulariser_offset.factor(state), momentum


class PowerCoefficients(nn.Module):
    """The learned values of `EEPowerAllocator`."""

    def __init__(
        self, steps: int, damping: float, saves_power: bool, learn: bool, rounds: int, hidden: int
    ) -> None:
        super().__init__()
        checks.require_count(steps, "steps")
        checks.require_count(hidden, "hidden", minimum=0)
        if not 0 <= damping < 1:
            raise ValueError(f"damping must be at least 0 and below 1, but is {damping}")
        self.steps, self.damping = steps, damping
        self.learn, self.rounds, self.hidden = learn, rounds, hidden
        self.damping_offset = Offset(learn, rounds, steps, limit=1 - damping)
        self.interference_offset = Offset(learn, rounds, steps, limit=2.0)
        self.efficiency_offset = Offset(learn and saves_power, rounds, steps, limit=2.0)
        self.network = StreamNetwork(rounds, 6, hidden, 3) if learn and hidden else None

    def _coefficients(
        self, design: Design, step: int, gain: Tensor, worth: Tensor, harm: Tensor, watt: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | float]:
        """Each stream's worth and cost of a watt, the objective's part of that, and the damping."""
        if not self.learn:
            return worth, harm + watt[..., None, None], watt, self.damping
        state = state_of(design)
        harm = harm * self.interference_offset.factor(state, step)
        watt = watt * self.efficiency_offset.factor(state, step)
        cost, damping = (
            harm + watt[..., None, None],
            self.damping + self.damping_offset(state, step),
        )
        if self.network is not None:
            features = _power_features(state, step, gain, design.power, harm, cost)
            on_cost, on_worth, on_damping = self.network(state, features)
            cost = cost + harm * (on_cost.exp() - 1)
            worth, damping = worth * (on_worth / 3).exp(), damping + on_damping / 3
        return worth, cost, watt, damping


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
