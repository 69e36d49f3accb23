"""Where a sweep's networks come from, in chunks that are the same on any device and process."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchia.channels import Draw
from torchia.channels.recorded import as_trajectories, find_drops, replay, sample_drops
from torchia.estimation.front_ends import for_evaluation, takes_covariance
from torchia.estimation.observing import COVARIANCE_SLOTS, lead_of, observe, warn_if_unaligned
from torchia.experiments.chunks import networks_at_once
from torchia.experiments.options import with_antennas
from torchia.experiments.plan import FILE_SETTINGS, Sweep
from torchia.files.layout import Channels
from torchia.metrics import dbm_to_watts
from torchia.network.csi import CSI
from torchia.network.tree import joined, rebatch
from torchia.seeding import generator_for


class Recording(NamedTuple):
    """A file's ``[time, network]``, their users, and the sampled networks ``[drop, each]``."""

    csi: CSI
    user_index: Tensor
    sample: Tensor


class Source:
    """The draws at one point of a sweep. A draw is an independent drop of ``each`` networks.

    ``files`` holds what other points have read. All curves at all points are scored on the same
    slots, which come after those that any of the sweep's ``front_ends`` must observe.
    """

    def __init__(
        self, sweep: Sweep, files: dict[str, Recording], front_ends: Sequence[nn.Module] = ()
    ) -> None:
        self.sweep, self.recording = sweep, None
        self.shape: Sequence[int]
        if sweep.file is None:
            self.shape, self.subbands = sweep.scenario.shape, sweep.scenario.subbands
        else:
            key = repr([getattr(sweep, name) for name in FILE_SETTINGS if name != "error"])
            if key not in files:
                files[key] = _read(sweep, sweep.file, front_ends)
            self.recording = files[key]
            self.shape, self.subbands = self.recording.csi.h.shape[-5:], self.recording.csi.subbands
        recorded = self.recording and self.recording.csi
        self.lead = max((lead_of(x, recorded, sweep.slots) for x in front_ends), default=0)
        copies = self.subbands * (1 + self.lead // 2) * sweep._most_samples
        fitting = min(sweep.chunk_size, networks_at_once(self.shape, copies))
        self.draws, self.each = sweep.draws, 1
        if self.recording is not None:
            sample = self.recording.sample
            self.sample = sample[:, :: math.ceil(sample.shape[1] / fitting)]
            self.draws, self.each = self.sample.shape
        self.chunk_size = fitting // self.each
        self.chunks = math.ceil(self.draws / self.chunk_size)

    @property
    def in_order(self) -> bool:
        """Whether the draws are simply the first networks."""
        if self.recording is None:
            return True
        return self.each == 1 and self.sample[:, 0].tolist() == [*range(self.draws)]

    def draws_in(self, chunk: int) -> int:
        return min(self.chunk_size, self.draws - chunk * self.chunk_size)

    def trajectory(
        self, chunks: Sequence[int], front_end: nn.Module | None, device: torch.device
    ) -> Iterator[Draw]:
        """Each slot of some chunks' networks, side by side, as a front end knows it."""
        for parts in zip(*(self._known(x, front_end, device) for x in chunks), strict=True):
            channel, csi = parts[0]
            if len(parts) > 1:
                channel, csi = joined(parts)
            yield Draw(channel, with_antennas(csi, self.sweep))

    def user_index(self) -> Tensor:
        """The original number of the user in each seat, ``[network, B, K]`` or ``[1, B, K]``."""
        if self.recording is None:
            return torch.arange(self.shape[0] * self.shape[1]).view(1, *self.shape[:2])
        return self.recording.user_index

    def networks(self, chunks: Sequence[int]) -> Tensor | slice:
        """Where some chunks' networks are, in anything of the shape of `user_index`."""
        if self.recording is None:
            return slice(None)
        size = self.chunk_size
        return self.sample[chunks[0] * size : (chunks[-1] + 1) * size].flatten()

    def _known(
        self, chunk: int, front_end: nn.Module | None, device: torch.device
    ) -> Iterator[Draw]:
        sweep, generator = self.sweep, generator_for(self.sweep.seed, chunk)
        slots = self.lead + sweep.slots
        if self.recording is None:
            draws = sweep.scenario.trajectory(self.draws_in(chunk), slots, generator)
        else:
            chosen = self.recording.csi[:slots, self.networks([chunk])]
            draws = replay(chosen, sweep.error, generator)
        draws = (Draw(channel.to(device), csi.to(device)) for channel, csi in draws)
        if front_end is None:
            return itertools.islice(draws, self.lead, None)
        dtype = torch.complex64 if self.recording is None else self.recording.csi.h.dtype
        front_end = for_evaluation(front_end, device, dtype)
        power, seed = dbm_to_watts(sweep.pilot_power_dbm), generator.initial_seed()
        return observe(front_end, draws, pilot_power=power, seed=seed, start=self.lead)


def _read(sweep: Sweep, path: str, front_ends: Sequence[nn.Module]) -> Recording:
    channels, leads = sweep.read(path), [*map(lead_of, front_ends), 0]
    if channels.csi.covariance is None and any(map(takes_covariance, front_ends)):
        leads.append(min(COVARIANCE_SLOTS, channels.csi.batch_shape.numel() // 4))
    csi, user_index, time_axis = cut_if_alone(channels, sweep.slots + max(leads), path)
    trajectories = as_trajectories(csi, time_axis, sweep.slots, path)
    for front_end in front_ends:
        warn_if_unaligned(front_end, trajectories)
    seats = user_index if time_axis is None else user_index.select(time_axis, 0)
    sample = sample_drops(find_drops(csi, time_axis), sweep.draws, generator_for(sweep.seed))
    return Recording(trajectories, seats.reshape(-1, *seats.shape[-2:]), sample)


def cut_if_alone(channels: Channels, length: int, source: str) -> Channels:
    """A single recording over time, in pieces of ``length`` slots that serve as realisations."""
    csi, user_index, time_axis = channels
    if time_axis is None or (times := csi.batch_shape[time_axis]) < csi.batch_shape.numel():
        return channels
    if (count := times // length) < 2:
        raise ValueError(
            f"{source} is one recording of {times} slots, but two pieces of {length} are needed: "
            "lower slots, or the front end's past_slots"
        )
    message = f"{source} is one recording, so it is cut into {count} pieces of {length} slots"
    warnings.warn(message, stacklevel=1)
    csi, user_index = rebatch((csi, user_index), csi.batch_shape, [times])
    whole = (csi[: count * length], user_index[: count * length])
    return Channels(*rebatch(whole, [count * length], [count, length]), 1)
