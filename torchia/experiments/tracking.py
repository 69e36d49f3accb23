"""A method along a trajectory, each slot starting from the design of the last."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.channels import Draw
from torchia.experiments.figures_of_merit import Outcome, models_of
from torchia.experiments.methods import Designer, next_design
from torchia.metrics import PowerModel
from torchia.network.records import Design


class Track(NamedTuple):
    """What a method achieved on the true channel in each of T slots.

    Attributes:
        rate: Each cell's sum rate, ``[T, ..., B]``.
        energy_efficiency: The efficiency of all cells together, ``[T, ...]``.
        updated: Whether each cell's outer beamformer changed, ``[T, ..., B]``. It is always true
            for a method that has no gate to hold its outer beamformer still.
        design: The last slot's design.

    Example:
        >>> updated = torch.tensor([[True], [True], [False]])
        >>> Track(torch.ones(3, 1), torch.ones(3), updated, None).update_share
        0.5
    """

    rate: Tensor
    energy_efficiency: Tensor
    updated: Tensor
    design: Design

    @property
    def update_share(self) -> float:
        """The share of slots in which the outer beamformer changed, after the first slot."""
        return float(self.updated[min(1, len(self.updated) - 1) :].double().mean())


def track(
    method: Designer, trajectory: Iterable[Draw], *, power_model: PowerModel | None = None
) -> Track:
    """Run a method over the successive slots of a changing channel, and score each slot.

    Each slot is designed on its estimate, starting from the previous design. It is scored on its
    true channel, with the method's own rate model, and its power model unless you give one. The
    scenario's ``delay`` sets the age of the estimates. Gradients flow through all slots, so use
    ``torch.no_grad`` for long trajectories.

    Example:
        >>> import torchia
        >>> slots = torchia.channels.Rayleigh(speed_kmh=30, delay=1).trajectory(4, slots=5, seed=0)
        >>> track(torchia.Pipeline.priced(rounds=1), slots).rate.shape
        torch.Size([5, 4, 3])
    """
    design, slots, models = None, [], models_of(method, {"power_model": power_model})
    for channel, csi in trajectory:
        design = next_design(method, csi, design, channel)
        outcome = Outcome(Draw(channel, csi), design, models)
        slots.append((outcome.user_rates.sum(-1), outcome.efficiency(), outcome.updated()))
    if design is None:
        raise ValueError("the trajectory has no slots")
    rate, efficiency, updated = (torch.stack(figure) for figure in zip(*slots, strict=True))
    return Track(rate, efficiency, updated, design)
