"""Learned departures from the analytic steps. All start at zero, and none depends on a size."""

import math

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.network.records import State


class Offset(nn.Module):
    """Bounded offsets of some ``shape``, one set for each round. Later rounds reuse the last set.

    With ``learn`` false there is no parameter, every offset is 0 and every factor is 1.
    """

    def __init__(self, learn: bool, rounds: int, *shape: int, limit: float) -> None:
        super().__init__()
        checks.require_count(rounds, "rounds", minimum=0)
        self.limit = limit
        learn = learn and rounds * math.prod(shape) > 0
        self.raw = nn.Parameter(torch.zeros(rounds, *shape)) if learn else None

    def forward(self, state: State, *index: int) -> Tensor | float:
        """The offset, within ±limit."""
        if self.raw is None or state.analytic:
            return 0.0
        raw = self.raw[(min(state.round, len(self.raw) - 1), *index)]
        return self.bounded(raw.to(state.budget))

    def learned(self, state: State) -> Tensor | None:
        """The offset, or ``None`` if it is not learned."""
        offset = self(state)
        return offset if isinstance(offset, Tensor) else None

    def factor(self, state: State, *index: int) -> Tensor | float:
        """e to the offset."""
        offset = self(state, *index)
        return offset.exp() if isinstance(offset, Tensor) else 1.0

    def bounded(self, raw: Tensor) -> Tensor:
        return self.limit * (raw / self.limit).tanh()


class StreamNetwork(nn.Module):
    """A small network for each round that gives every stream its own offsets.

    It sees one stream at a time, so it treats all alike and fits any network.
    """

    LIMIT = 3.0

    def __init__(self, rounds: int, features: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.empty(rounds, features, hidden))
        self.bias = nn.Parameter(torch.zeros(rounds, hidden))
        self.last = nn.Parameter(torch.zeros(rounds, hidden, outputs))
        generator = torch.Generator().manual_seed(0)
        nn.init.normal_(self.first, std=features**-0.5, generator=generator)

    def forward(self, state: State, features: list[Tensor]) -> tuple[Tensor, ...]:
        """Offsets within ±LIMIT, each in the shape of one feature."""
        index = min(state.round, len(self.first) - 1)
        first, bias, last = (p[index].to(state.budget) for p in (self.first, self.bias, self.last))
        hidden = (torch.stack(features, -1) @ first + bias).relu()
        raw = hidden @ last / math.sqrt(last.shape[0])
        return (raw / (1 + raw.abs() / self.LIMIT)).unbind(-1)


def log_feature(ratio: Tensor) -> Tensor:
    """A ratio from 0 to 10⁶, on a logarithmic scale of order one."""
    return (ratio + 1e-3).log() / 3
