"""The classical rival of a front end that is trained, and the rates that validation compares."""

from typing import Any

import torch
from torch import Tensor, nn

from torchia.channels import Draw
from torchia.checks import TensorLike
from torchia.estimation import LastPilots, LinearPredictor, MixtureEstimator, PilotEstimator
from torchia.estimation.front_ends import sounding_of
from torchia.network.records import Design
from torchia.training import scoring
from torchia.training.tasks import Batch


def with_rival(front_end: nn.Module | None, rival: nn.Module | None) -> dict[str, nn.Module]:
    if front_end is None:
        if rival is not None:
            raise ValueError("rival is compared with a front_end, but there is none")
        return {}
    both = {"learned": front_end, "rival": _classical(front_end) if rival is None else rival}
    for module in both.values():
        sounding_of(module)
    return both


def _classical(front_end: nn.Module) -> nn.Module:
    """The textbook's way to use the same pilots."""
    if isinstance(front_end, MixtureEstimator):
        linear: dict[str, Any] = {"components": 1, "rank": None}
        return MixtureEstimator(**front_end._given_arguments | linear)
    horizon, past_slots, reuse, pilot_power = sounding_of(front_end)
    if not horizon:
        return PilotEstimator(reuse, pilot_power)
    order = min(4, (past_slots + 1 - horizon) // 2)
    rival: nn.Module = LastPilots(horizon)
    if order > 0:
        align = getattr(front_end, "align", False) is True
        rival = LinearPredictor(order, horizon, past_slots=past_slots, align=align)
    vars(rival).update(reuse=reuse, pilot_power=pilot_power)
    return rival


def rate_per_cell(slot: scoring.Slot, batch: Batch, like: Tensor) -> Tensor:
    """The mean sum rate of a cell on the true channels, whatever the method's objective is."""
    slot.judge = _RatePerCell(slot.judge.objective, 0.0, False, slot.judge.models)
    return scoring.run(slot, batch, like, truncation=1, long_term=False).objective.mean()


class _RatePerCell(scoring.Judge):
    def forward(self, draw: Draw, design: Design, weights: TensorLike) -> tuple[Tensor, Tensor]:
        rate = self.outcome(draw, design).rate()
        return rate, torch.zeros_like(rate)
