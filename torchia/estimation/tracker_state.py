"""What a `ChannelTracker` remembers of each link, and how it learns from the latest pilots."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.estimation import doppler
from torchia.network.tree import Record

WINDOW = 16
"""How many of its latest pilots each link keeps."""
HOP = 8
"""The statistics are renewed after this many slots."""
PROBES = 4
"""So many directions outside the basis stand for all of them."""
NEVER = -1e18
"""The time of a pilot that has yet to come."""


class Statistics(Record):
    """Each link's running means. The last of its directions stands for all outside the basis."""

    time: Tensor  # That of the latest pilot in them.
    period: Tensor  # The usual gap between the link's pilots.
    weight: Tensor  # The number of windows in the means.
    spatial: Tensor  # [M, M]
    basis: Tensor  # [M, rank]
    periodogram: Tensor  # [BINS, delays, rank + 1]
    blur: Tensor  # [BINS, BINS]
    stated_noise: Tensor
    noise: Tensor  # The unit of the three results of `doppler.denoised`, which follow.
    spectrum: Tensor
    sure: Tensor
    unsure: Tensor


class TrackerState(Record):
    """What `ChannelTracker.observe` returns. Its tensors begin with ``[..., B, K, B]``.

    Its size never changes. Store it with ``torch.save``, and resume from ``torch.load``.

    Example:
        >>> from torchia.estimation import ChannelTracker
        >>> ChannelTracker().observe(torch.ones(6, 3, 4, 3, 2, 8), 0.1, time=0).times.shape
        torch.Size([3, 4, 3, 16])
    """

    pilots: tuple[Tensor, ...]  # By delay, [delays, rows, M], the oldest first.
    turned: tuple[Tensor, ...]  # The latest of them in the basis.
    times: Tensor
    noise: Tensor
    statistics: Statistics
    subbands: int
    band: bool
    slot: int  # The place in the cycle of renewals.


def blank(pilots: Tensor, rank: int) -> Statistics:
    """The statistics of links that have not been heard, for ``[..., delays, rows, M]``."""
    *links, delays, _, size = pilots.shape
    zero, bins = pilots.real.new_zeros(links), doppler.BINS
    cells = zero.new_zeros(*links, bins, delays, rank + 1)
    basis = torch.linalg.qr(linalg.generic_columns(pilots.new_empty(size, rank))).Q
    return Statistics(
        time=zero.double() + NEVER,
        period=zero + 1,
        spatial=pilots.new_zeros(*links, size, size),
        basis=basis.expand(*links, size, rank),
        blur=zero.new_zeros(*links, bins, bins),
        unsure=cells[..., 0, :, :],
        **dict.fromkeys(("weight", "stated_noise", "noise"), zero),
        **dict.fromkeys(("periodogram", "spectrum", "sure"), cells),
    )


def renewed(
    state: TrackerState, memory: float, gate: Tensor, run: Callable[..., Any]
) -> TrackerState:
    """Take the window of pilots into the statistics. ``run`` calls a function of each link."""
    old, newest, period = state.statistics, state.times[..., -1], _period(state.times)
    ages = ages_at(newest, state.times, period).to(state.noise)
    usable = (ages < doppler.BINS).to(ages)
    fresh, count = usable * (state.times > old.time[..., None]), usable.sum(-1)
    # Only a link's own pilots make it forget, so one that is silent keeps all that it knew.
    keep = (-((newest - old.time) / (period * memory)).to(ages).clamp(max=2)).exp()
    spatial, frame = _directions(state, keep, fresh)
    rank = old.basis.shape[-1]
    basis, turned = frame[..., :rank], [times_matrix(x, frame) for x in state.pilots]

    place = usable.long().cumsum(-1) / (count[..., None] + 1)
    taper = usable * (math.pi * place).sin() ** 2
    taper = linalg.normalize(taper[..., None])[..., 0]
    power, blur = run(doppler.periodogram, keep.shape, torch.stack(turned, -4), ages.neg(), taper)
    power = torch.cat([power[..., :rank], power[..., rank:].mean(-1, keepdim=True)], -1)
    inside, outside = old.periodogram.split([rank, 1], -1)
    inside = times_matrix(inside - outside, linalg.abs2(old.basis.mH @ basis)) + outside
    earlier = torch.cat([inside.relu(), outside], -1)

    # A short window is blurred, so it counts only until there is a longer one.
    added = fresh.sum(-1) / HOP * ((count - 2).relu() / (WINDOW - 2)) ** 6
    weight = keep * (period == old.period) * old.weight + added
    share = linalg.divide(added, weight)
    power = torch.lerp(earlier, power, share[..., None, None, None])
    blur = torch.lerp(old.blur, blur, share[..., None, None])
    stated = torch.lerp(old.stated_noise, (taper**2 * state.noise).sum(-1), share)

    samples = state.pilots[0].shape[-2] * weight.clamp(min=1)
    noise = _noise(power, stated, samples, basis.shape[-2])
    unit = torch.threshold(noise, torch.finfo(noise.dtype).tiny, 1.0)[..., None, None, None]
    gate = gate.to(noise).expand(*noise.shape, -1)
    spectra = run(doppler.denoised, keep.shape, power / unit - 1, blur, samples.view_as(unit), gate)
    means = newest, period.to(ages), weight, spatial, basis, power, blur, stated, noise
    latest = tuple(x[..., :rank].contiguous() for x in turned[-len(state.turned) :])
    return state.replace(turned=latest, statistics=Statistics(*means, *spectra))


def ages_at(time: Tensor, times: Tensor, period: Tensor) -> Tensor:
    """In periods, and no more than the age at which a pilot is of no use at all."""
    ages = ((time[..., None] - times) / period[..., None]).clamp(max=doppler.BINS)
    return ages.masked_fill(times < NEVER / 2, doppler.BINS)


def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
    """``[..., a, b, m]`` times ``[..., m, n]``, as one product for each link."""
    return (rows.flatten(-3, -2) @ matrix).unflatten(-2, rows.shape[-3:-1])


def _noise(power: Tensor, stated: Tensor, samples: Tensor, antennas: int) -> Tensor:
    """The noise in a periodogram, whatever was ``stated`` of it."""
    level, (delays, directions) = power.mean((-2, -1)), power.shape[-2:]
    # A basis that is fitted to few rows leans toward their noise.
    gathered = stated * (1 + antennas / (4 * HOP * samples * delays))
    # Noise is white, so it is at most the lowest bin. Clean pilots still have rounding errors.
    lowest = level.amin(-1) * (1 + 6 * (samples * delays * directions).rsqrt())
    return torch.minimum(gathered, lowest) + 1e-7 * level.mean(-1)


def _period(times: Tensor) -> Tensor:
    """The lower quartile of the gaps as a whole number, so that jitter and losses leave it be."""
    gaps = times.detach().diff().masked_fill(times[..., :-1] < NEVER / 2, math.inf).sort().values
    gap = gaps.gather(-1, gaps.isfinite().sum(-1, keepdim=True) // 4)[..., 0]
    return (gap.nan_to_num(posinf=1) + 0.25).floor().clamp(min=1)


def _directions(state: TrackerState, keep: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    """The spatial covariance, and after power steps on it the basis followed by the probes."""
    basis, spatial = state.statistics.basis, state.statistics.spatial * keep[..., None, None]
    size, rank = basis.shape[-2:]
    stride = 2 if state.pilots[0].shape[-3:-1].numel() >= 2 * size else 1  # Rows are plenty.
    for back in range(1, HOP + 1, stride):
        rows = state.pilots[-back].flatten(-3, -2)
        spatial = torch.addcmul(spatial, rows.mH @ rows, fresh[..., -back, None, None])
    loaded = linalg.add_identity(linalg.rescale(spatial), 1e-5)
    # A basis fits its own pilots too well, so the probes ask what the last one missed.
    probes = linalg.generic_columns(basis.new_empty(size, min(size, rank + PROBES)))[:, rank:]
    probes = torch.linalg.qr(torch.cat([basis, probes.expand(*basis.shape[:-1], -1)], -1)).Q
    for _ in range(3):
        basis = torch.linalg.qr(loaded @ basis).Q
    return spatial, torch.cat([basis, probes[..., rank:]], -1)
