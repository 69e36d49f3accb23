"""A design for any number of networks, made a chunk at a time so that memory stays flat."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from tqdm import tqdm

from torchia import checks
from torchia.channels import Draw
from torchia.experiments.figures_of_merit import Outcome, Users, models_of
from torchia.experiments.methods import Designer, next_design
from torchia.experiments.options import (
    MethodOptions,
    arguments_for,
    samples_in,
    seated_weights,
    with_antennas,
)
from torchia.files.layout import Channels
from torchia.network import error
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.scheduler import Averages, with_averages
from torchia.seeding import generator_for

GPU_SHARE = 0.25
"""How much of a GPU's memory a chunk may work in."""
FEWEST_TRUTHS, MOST_TRUTHS = 32, 512
"""How many true channels are drawn for each estimate that has an error covariance."""


class Figures(NamedTuple):
    """What a design achieves on the estimate, or its mean over drawn errors.

    The batch axes lead.
    """

    users: Users
    efficiency: Tensor
    antenna_power: Tensor
    feasible: Tensor
    outage_rates: Tensor


def networks_at_once(shape: Sequence[int], copies: int, device: torch.device | None = None) -> int:
    """How many networks to design in one call. ``copies`` counts their subbands times starts."""
    room = 1.0
    if device is not None and device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
        room = max(room, GPU_SHARE * memory / checks.CHUNK_BYTES)
    return max(1, int(room * checks.networks_per_chunk(shape)) // copies)


@torch.no_grad()
def design_in_chunks(
    method: Designer, channels: Channels, options: MethodOptions, device: torch.device
) -> tuple[Design, Figures]:
    """The design on the CPU, and its figures. A time axis is tracked warm."""
    csi, time_axis = with_antennas(channels.csi, options), channels.time_axis
    batch = csi.batch_shape
    if not batch.numel():
        raise ValueError(f"there are no channel realisations: h has shape {list(csi.h.shape)}")
    weights = seated_weights(options.user_weights, channels.user_index)
    numbers = torch.arange(batch.numel()).view(batch)
    numbers = numbers[None] if time_axis is None else numbers.movedim(time_axis, 0)
    copies = csi.subbands * (options.starts or 1) * samples_in(vars(options))
    size = networks_at_once(csi.h.shape[-5:], copies, device)
    truths, generator = 0, generator_for(0)
    if is_scored_on_draws(csi, options):  # Their room also holds each estimate's covariance.
        truths = min(max(FEWEST_TRUTHS, size // batch.numel()), MOST_TRUTHS)
        size = max(1, min(size, size * samples_in(vars(options)) // truths))

    whole, models = None, models_of(method, arguments_for(options))
    with tqdm(total=batch.numel(), unit="realisation", delay=1, leave=False, disable=None) as bar:
        for chunk in numbers.reshape(len(numbers), -1).split(size, 1):
            design = None
            for slot in chunk:
                place: Any = torch.unravel_index(slot, batch) if batch else None
                part = csi[place].to(device)
                weighted = None if weights is None else weights[place].to(device)
                design = next_design(method, part, design, weights=weighted)
                checks.require_finite(design.precoder, "the design's precoder")
                draw = _truths(part, truths, generator) if truths else Draw(part.h, part)
                outcome = Outcome(draw, design, models, min_rate=options.min_rate)
                result = (_as_stored(design), _figures(outcome, is_drawn=bool(truths)))
                whole = _room_for(result, batch) if whole is None else whole
                for target, source in zip(*map(pytree.tree_leaves, (whole, result)), strict=True):
                    target.view(-1, *source.shape[1:])[slot] = source.cpu()
                bar.update(len(slot))
    assert whole is not None
    return whole


def is_scored_on_draws(csi: CSI, options: MethodOptions) -> bool:
    return not error.is_white(csi) or samples_in(vars(options)) > 1


def _truths(csi: CSI, count: int, generator: torch.Generator) -> Draw:
    """Several true channels for each estimate, on a new first axis."""
    copies = pytree.tree_map(lambda x: x.expand(count, *x.shape), csi)
    return Draw(error.draw(copies, generator), csi)


def _figures(outcome: Outcome, is_drawn: bool) -> Figures:
    users, efficiency = outcome.users, outcome.efficiency()
    if is_drawn:
        users, efficiency = users._replace(rates=users.rates.mean(0)), efficiency.mean(0)
    feasible = outcome.feasible()
    feasible = torch.ones_like(users.present) if feasible is None else feasible
    kept = outcome.outage_rates() if outcome.models.outage else users.rates
    return Figures(users, efficiency, outcome.antenna_power(), feasible, kept)


def _room_for(part: tuple[Design, Figures], batch: torch.Size) -> tuple[Design, Figures]:
    size = sum(leaf[0].nbytes for leaf in (*pytree.tree_leaves(part), part[0].precoder))
    checks.require_memory(size * batch.numel(), f"the design for {batch.numel():,} realisations")
    return pytree.tree_map(lambda x: x.new_empty((*batch, *x.shape[1:]), device="cpu"), part)


def _as_stored(design: Design) -> Design:
    bare, averages = design.replace(state=None), design.recall(Averages)
    return bare if averages is None else with_averages(bare, averages)
