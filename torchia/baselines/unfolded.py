"""What an unfolded WMMSE learns: the same graph network as the pipeline's, on WMMSE's own step."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchia.algebra import linalg
from torchia.network.csi import CSI
from torchia.network.groups import group_mean
from torchia.network.records import Design, state_of, stream_mean
from torchia.problem.gains import gains_through
from torchia.steps.graph import NeighbourNetwork

WIDTH = 20


class Step(NamedTuple):
    """The parts of W = (Σ ĤᴴRRᴴĤ + (Σ σ²·tr RRᴴ + ρQ + ν)·I)⁻¹ ĤᴴT, and a momentum on W.

    With an error covariance, the right side gains each stream's Cv times ``on_error``.
    """

    root: Tensor
    target: Tensor
    power_price: Tensor
    on_error: Tensor | None = None
    momentum: Tensor | None = None


class Unfolding(nn.Module):
    """Scales each stream's MSE weight on both sides of the step, and the price of a watt."""

    def __init__(self, learn: bool, rounds: int) -> None:
        super().__init__()
        self.graph = NeighbourNetwork(rounds, 1, WIDTH, 4) if learn else None

    def forward(self, csi: CSI, design: Design, receiver: Tensor, plain: Step) -> Step:
        if self.graph is None or not self.graph.covers(state_of(design)):
            return plain
        gains = gains_through(csi, design, linalg.normalize(receiver))
        on_both, on_target, on_power_price, momentum = self.graph(csi, design, gains, 0)
        on_both, on_target = on_both[..., None, :], on_target[..., None, :]
        on_target = (on_both + on_target / 2).exp()
        return Step(
            plain.root * (on_both / 2).exp(),
            plain.target * on_target,
            plain.power_price * stream_mean(state_of(design), on_power_price)[..., 0, 0].exp(),
            None if plain.on_error is None else plain.on_error * on_target,
            group_mean(csi, momentum, state_of(design).group_size)[..., None, :] / 2,
        )


def with_momentum(csi: CSI, design: Design, beams: Tensor, momentum: Tensor | None) -> Tensor:
    """W + m·(W − W_old), scaled down to the budget."""
    if momentum is None:
        return beams
    beams = beams + momentum * (beams - design.inner * linalg.sqrt(design.power)[..., None, :])
    budget, radiated = state_of(design).budget, csi.band_sum(linalg.abs2(beams).sum((-3, -2, -1)))
    shrink = linalg.sqrt(linalg.divide(budget, torch.maximum(radiated, budget)))
    return beams * shrink[..., None, None, None]
