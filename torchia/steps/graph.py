"""A graph network over the streams, whose edges are the interference between them."""

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import linalg
from torchia.network import error, links
from torchia.network.csi import CSI
from torchia.network.records import Design, State, state_of, stream_count
from torchia.problem import rate, saturation
from torchia.problem.gains import Gains, price_per_watt
from torchia.problem.returning import Standing
from torchia.seeding import start_normal
from torchia.steps.offsets import log_feature

FEATURES = 10
LIMIT = 6.0
DOUBT = 4.0


class NeighbourNetwork(nn.Module):
    """Gives each stream its offsets for one step, from what it and its neighbours know.

    A stream hears the streams that disturb it, those that it disturbs, and the network's mean. All
    that enters is a ratio and all that is gathered is a mean, so the weights fit any network. The
    hidden layers serve every step; each step has its own biases and its own last layer. A
    warm start is no place to explore, so it has one last layer of its own for all rounds.

    An error covariance adds a few more ratios straight to the last hidden units. That needs no
    parameter, and costs nothing where the error is white.
    """

    def __init__(self, rounds: int, steps: int, width: int, outputs: int) -> None:
        super().__init__()
        checks.require_count(rounds, "rounds", minimum=0)
        self.message = max(1, width // 5)
        gathered = width + 3 * self.message
        self.first = nn.Parameter(torch.empty(FEATURES, width))
        self.second = nn.Parameter(torch.empty(gathered, width))
        start_normal(self.first, self.second)
        self.biases = nn.Parameter(torch.zeros(rounds, steps, 2, width))
        self.last = nn.Parameter(torch.zeros(width, outputs))
        self.own_last = nn.Parameter(torch.zeros(rounds, steps, width, outputs))
        self.own_offset = nn.Parameter(torch.zeros(rounds, steps, outputs))
        self.warm_last = nn.Parameter(torch.zeros(steps, width, outputs))

    def covers(self, state: State) -> bool:
        """Rounds beyond the learned ones are analytic, and so reach a stationary point."""
        return state.round < len(self.biases) and not state.analytic

    def forward(self, csi: CSI, design: Design, gains: Gains, step: int) -> tuple[Tensor, ...]:
        """Offsets within ±LIMIT, each ``[..., B, K, d]``."""
        index, power = (state_of(design).round, step), design.power
        features, heard, disturbed = _graph(csi, design, gains)
        biases, last = self.biases[index].to(power), (self.last + self.own_last[index]).to(power)
        hidden = (features @ self.first.to(power) + biases[0]).relu()
        if not error.is_white(csi):
            doubts = _doubts(csi, design, gains, heard)[..., : hidden.shape[-1]]
            hidden = hidden + nn.functional.pad(doubts, (hidden.shape[-1] - doubts.shape[-1], 0))
        sent = [hidden.narrow(-1, n * self.message, self.message) for n in range(3)]
        state = state_of(design)
        share = (state.served / stream_count(state, (-3, -2, -1))).to(power).flatten(-3)[..., None]
        everyone = (share * sent[2]).sum(-2, keepdim=True).expand_as(sent[2])
        gathered = torch.cat([hidden, heard @ sent[0], disturbed @ sent[1], everyone], -1)
        hidden = (gathered @ self.second.to(power) + biases[1]).relu()
        raw = hidden @ last * len(last) ** -0.5 + self.own_offset[index].to(power)
        if (standing := design.recall(Standing)) is not None:
            warm = hidden @ self.warm_last[step].to(power) * len(last) ** -0.5
            raw = torch.lerp(warm, raw, standing.cold)
        return (raw / (1 + raw.abs() / LIMIT)).unflatten(-2, power.shape[-3:]).unbind(-1)


def _graph(csi: CSI, design: Design, gains: Gains) -> tuple[Tensor, Tensor, Tensor]:
    """Features ``[..., S, FEATURES]``, and each stream's share in another's z and in its cost."""
    state, power = state_of(design), design.power
    worth = saturation.stream_worth(design) * state.served
    interference = gains.cross * power.flatten(-3)[..., None, :]
    disturbance = 1 + interference.sum(-1).view_as(power)
    gain = gains.own.reshape(power.shape) / disturbance
    sinr = gain * power
    price = worth * rate.slope_in_log(sinr) / disturbance
    charge = gains.cross.mT * price.flatten(-3)[..., None, :]
    interference_cost = charge.sum(-1).view_as(power)
    power_price = (
        price_per_watt(csi, price, power) if state.power_price is None else state.power_price
    )
    cost = interference_cost + power_price[..., None, None]

    radiated = csi.band_sum(power.sum((-2, -1)))
    share = state.budget[..., None, None] / (csi.subbands * stream_count(state))
    used = linalg.divide(radiated, state.budget)[..., None, None]
    mean_power = share * (used + 1e-3)
    ratios = [
        sinr,
        disturbance,
        gain * mean_power,
        interference_cost * mean_power,
        power_price[..., None, None] * mean_power,
        linalg.divide(power, mean_power),
        linalg.divide(worth * gain, (1 + sinr) * cost + 1e-3 * worth * gain),  # 1 at an optimum.
        used,
        worth,
        linalg.divide(worth, state.weight[..., None]),
    ]
    features = log_feature(torch.stack(torch.broadcast_tensors(*ratios), -1)).flatten(-4, -2)
    heard = interference / disturbance.flatten(-3)[..., None]
    return features, heard, linalg.divide(charge, cost.flatten(-3)[..., None])


def _doubts(csi: CSI, design: Design, gains: Gains, heard: Tensor) -> Tensor:
    """How far the rate of the mean powers is from the mean rate, in ratios ``[..., S, 4]``.

    They are the error's share in a stream's signal and in its disturbance, and these two again
    as far as several receive antennas could gather the one, or null the loudest station's other.
    """
    power, spare = design.power, 1 - 1 / csi.h.shape[-2]
    error_power = links.error_gains(csi, design)[..., None, :]
    signal = gains.own * rate.curve_of(design).gap
    own = linalg.divide(links.wanted(error_power).flatten(-4), signal).clamp(max=1)
    others = links.unwanted(error_power)[..., 0, :] * power.flatten(-3)[..., None, None, :]
    share = (others.sum(-1, keepdim=True) / gains.disturbance(power)).flatten(-3)
    loudest = heard.unflatten(-1, (power.shape[-3], -1)).sum(-1).amax(-1)
    return DOUBT * torch.stack([own, share, spare * own, spare * share * loudest], -1)
