"""Channels from a file, paired with a truth or an estimate so that designs can be scored."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchia.algebra import linalg
from torchia.channels.scenario import Draw, on_cpu
from torchia.network.csi import CSI
from torchia.network.error import draw, is_white, variance
from torchia.network.tree import rebatch
from torchia.seeding import generator_for

ENTRIES_COMPARED = 256
LEAST_LIKENESS = 0.15
DEVIATIONS = 5
"""Chance gives a likeness of this many standard deviations at hardly one of all distances."""


def as_trajectories(csi: CSI, time_axis: int | None, slots: int, source: str) -> CSI:
    """The same channels as ``[time, network, B, K, B, N, M]``."""
    if time_axis is None:
        csi = csi[None]
    else:
        csi = pytree.tree_map(lambda tensor: tensor.movedim(time_axis, 0), csi)
    times, networks = len(csi.h), csi.batch_shape[1:].numel()
    if networks < 2 or times < slots:
        raise ValueError(
            f"{source} holds {networks} realisations over {times} slots, but at least 2 "
            f"realisations over {slots} slots are needed"
        )
    return rebatch(csi, csi.batch_shape, (times, networks))


def replay(csi: CSI, error: float | None, generator: torch.Generator) -> Iterator[Draw]:
    """Each slot of ``[time, network, B, K, B, N, M]``.

    The truth is the estimate plus an error of its own variance and covariance. Given an ``error``
    ε, the channels count as true instead, and estimates are drawn from them.
    """
    for time in range(len(csi.h)):
        slot = csi[time]
        if error is None:
            yield Draw(draw(slot, generator), slot)
        else:
            missed = error * linalg.abs2(slot.h).mean((-2, -1))
            shrunk = slot.exact().replace(h=(1 - error) * slot.h)
            estimate = draw(shrunk.replace(error_variance=(1 - error) * missed), generator)
            yield Draw(slot.h, shrunk.replace(h=estimate, error_variance=missed))


@on_cpu()
def find_drops(csi: CSI, time_axis: int | None) -> Tensor:
    """The independent drop that each network of `as_trajectories` belongs to, ``[network]``.

    A batch axis may run over drops, over the subcarriers of one, or over both, and only the
    channels can tell: networks whose gains rise and fall together are one drop, if they are
    neighbours or recur at a regular distance.
    """
    csi = csi if time_axis is None else csi[(*[slice(None)] * time_axis, 0)]
    h, batch = csi.h, csi.batch_shape
    if not is_white(csi) and not h.any():  # Only the covariances tell the drops apart.
        h = variance(csi).sqrt()
    entries = h.detach().reshape(batch.numel(), -1)
    chosen = torch.randperm(entries.shape[1], generator=generator_for(0))[:ENTRIES_COMPARED]
    size = entries[:, chosen.to(h.device)].cpu().abs().double()
    # In decibels and about each entry's own mean, so that neither a strong link nor a geometry
    # that all drops share decides.
    level = size.clamp(min=1e-6 * size.mean()).log().nan_to_num(neginf=0)
    level = level - level[0]
    level = torch.nn.functional.normalize(level - level.mean(0), dim=0).view(*batch, -1)
    drops = torch.zeros(batch, dtype=torch.long)
    for axis, length in enumerate(batch):
        runs = _drops_along(level.movedim(axis, 0).flatten(1), batch.numel() // length)
        drops = drops * length + runs.view(length, *[1] * (len(batch) - axis - 1))
    return drops.flatten().unique(return_inverse=True)[1]


def _drops_along(level: Tensor, networks_per_row: int) -> Tensor:
    """A number for each row. An axis that passes through the same drops again counts as two."""
    runs = _alike_runs(level, networks_per_row)
    period = _period(level[:, :ENTRIES_COMPARED], 2 * len(level) // (int(runs[-1]) + 1))
    if period is None:
        return runs
    index = torch.arange(math.ceil(len(level) / period) * period)
    passes = level[torch.where(index < len(level), index, index - period)].unflatten(
        0, (-1, period)
    )
    outer = _alike_runs(passes.flatten(1), networks_per_row * period)
    inner = _drops_along(passes.transpose(0, 1).flatten(1), networks_per_row * len(passes))
    return (outer[:, None] * period + inner).flatten()[: len(level)].unique(return_inverse=True)[1]


def _period(level: Tensor, shortest: int) -> int | None:
    """The distance at which rows are most alike, if they are more so than by chance."""
    count, unit = len(level), torch.nn.functional.normalize(level, dim=1)
    distance = torch.arange(count // 2 + 1)[shortest:]
    if not len(distance):
        return None
    power = sum(linalg.abs2(torch.fft.rfft(x, 2 * count, 0)).sum(1) for x in unit.split(16, 1))
    total = torch.fft.irfft(power)[distance]
    # Over all pairs of different rows, the mean squared likeness.
    spread = (((unit.T @ unit).square().sum() - count) / (count * (count - 1))).clamp(min=0)
    pairs = count - distance
    chance = torch.maximum(LEAST_LIKENESS * pairs, (DEVIATIONS**2 * spread * pairs).sqrt())
    total = total.where(total > torch.minimum(chance, 0.999 * pairs), 0)
    return int(distance[total.argmax()]) if total.any() else None


def _alike_runs(level: Tensor, networks_per_row: int) -> Tensor:
    """A number for each row, which neighbours share if they are more alike than by chance."""
    likeness = torch.cosine_similarity(level[:-1], level[1:], dim=1)
    likeness[(level[:-1] == level[1:]).all(1)] = 1.0
    pairs = max(1, len(likeness) * networks_per_row)
    chance = max(LEAST_LIKENESS, 3 / math.sqrt(pairs * min(4, level.shape[1] // networks_per_row)))
    usual = likeness.mean()
    joined = (likeness > 0.999) | ((usual > chance) & (likeness > usual / 2))
    return torch.cat([torch.zeros(1, dtype=torch.long), (~joined).cumsum(0)])


@on_cpu()
def sample_drops(drops: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """At most ``draws`` networks from all over a file, ``[row, each]``. Rows are independent.

    A row is one drop. Where drops differ in size it is a block as long as the largest, so that
    every network is as likely to be drawn as any other.
    """
    drops = _at_least_two(drops, "intervals describe that drop alone")
    blocks = max(2, len(drops) // int(drops.bincount().max()))
    rows = torch.randperm(blocks, generator=generator)[:draws].sort().values[:, None]
    each = min(len(drops) // blocks, draws // len(rows))
    steps = rows * each + torch.arange(each) + torch.rand(rows.shape, generator=generator).double()
    return drops.argsort(stable=True)[(steps * (len(drops) / (blocks * each))).long()]


@on_cpu()
def split_drops(drops: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The networks to train on, and those of the last ``share`` of the drops, taken in turns."""
    drops = _at_least_two(drops, "validation sees the drop that training sees")
    sizes = drops.bincount()
    held_out = drops >= len(sizes) - max(1, round(share * len(sizes)))
    by_drop = drops.argsort(stable=True)
    turn = torch.arange(len(drops)) - (sizes.cumsum(0) - sizes)[drops[by_drop]]
    in_turns = by_drop[turn.argsort(stable=True)]
    return (~held_out).nonzero()[:, 0], in_turns[held_out[in_turns]]


def _at_least_two(drops: Tensor, consequence: str) -> Tensor:
    if drops.any():
        return drops
    warnings.warn(
        f"the file's {len(drops)} realisations are so alike that they are one drop, "
        f"so {consequence}",
        stacklevel=3,
    )
    return torch.arange(len(drops))
