"""A design for any number of networks, made a chunk at a time so that memory stays flat."""

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from tqdm import tqdm

from torchia import checks, metrics
from torchia.experiments.methods import Designer
from torchia.files.layout import Channels
from torchia.network.records import Design


@torch.no_grad()
def design_in_chunks(
    method: Designer, channels: Channels, device: torch.device
) -> tuple[Design, dict[str, float]]:
    """The design on the CPU, and its mean figures on the estimate. A time axis is tracked warm."""
    csi, _, time_axis = channels
    batch = csi.batch_shape
    if not batch.numel():
        raise ValueError(f"there are no networks to design: h has shape {list(csi.h.shape)}")
    numbers = torch.arange(batch.numel()).view(batch)
    numbers = numbers[None] if time_axis is None else numbers.movedim(time_axis, 0)
    chunks = numbers.reshape(len(numbers), -1).split(checks.networks_per_chunk(csi.h.shape[-5:]), 1)

    whole, totals = None, torch.zeros(3, dtype=torch.float64)
    with tqdm(total=batch.numel(), unit="network", delay=1, leave=False) as bar:
        for chunk in chunks:
            design = None
            for slot in chunk:
                place = torch.unravel_index(slot, batch) if batch else (None,)
                part = csi[place].to(device)
                design = method(part) if design is None else method(part, design)
                checks.require_finite(design.precoder, "the design's precoder")
                result = design.replace(state=None).to("cpu")
                whole = _room_for(result, batch) if whole is None else whole
                for target, source in zip(*map(pytree.tree_leaves, (whole, result)), strict=True):
                    target.view(-1, *source.shape[1:])[slot] = source
                totals += _figures(part.h, design.precoder, part.noise_power).sum(-1).cpu()
                bar.update(len(slot))
    assert whole is not None
    return whole, dict(zip(("rate", "ee", "power"), (totals / batch.numel()).tolist(), strict=True))


def _room_for(part: Design, batch: torch.Size) -> Design:
    size = sum(leaf[0].nbytes for leaf in (*pytree.tree_leaves(part), part.precoder))
    checks.require_memory(size * batch.numel(), f"the design for {batch.numel():,} networks")
    return pytree.tree_map(lambda leaf: leaf.new_empty((*batch, *leaf.shape[1:])), part)


def _figures(h: Tensor, precoder: Tensor, noise_power: Tensor) -> Tensor:
    rates = metrics.rate(h, precoder, noise_power).sum(-1)
    radiated = metrics.radiated_power(precoder)
    consumed = metrics.PowerModel().consumed(radiated, h.shape[-1])
    return torch.stack(
        [rates.mean(-1), rates.sum(-1) / consumed.sum(-1), radiated.mean(-1)]
    ).double()
