"""Channels from a file, paired with a truth or an estimate so that designs can be scored."""

from collections.abc import Iterator

import torch
from torch.utils import _pytree as pytree

from torchia.algebra import linalg
from torchia.channels.scenario import Draw
from torchia.network.records import CSI, rebatch


def as_trajectories(csi: CSI, time_axis: int | None, slots: int, source: str) -> CSI:
    """The same channels as ``[time, network, B, K, B, N, M]``."""
    if time_axis is None:
        csi = csi[None]
    else:
        csi = pytree.tree_map(lambda tensor: tensor.movedim(time_axis, 0), csi)
    times, networks = len(csi.h), csi.batch_shape[1:].numel()
    if networks < 2 or times < slots:
        raise ValueError(
            f"{source} holds {networks} networks over {times} slots, but at least 2 networks over "
            f"{slots} slots are needed"
        )
    return rebatch(csi, csi.batch_shape, (times, networks))


def replay(csi: CSI, error: float | None, generator: torch.Generator) -> Iterator[Draw]:
    """Each slot of ``[time, network, B, K, B, N, M]``.

    The truth is the estimate plus an error of its own variance. Given an ``error`` ε, the channels
    count as true instead, and estimates are drawn from them.
    """
    for time in range(len(csi.h)):
        slot = csi[time]
        white = torch.randn(slot.h.shape, dtype=slot.h.dtype, generator=generator)
        if error is None:
            yield Draw(slot.h + slot.error_variance.sqrt()[..., None, None] * white, slot)
        else:
            variance = error * linalg.abs2(slot.h).mean((-2, -1))
            spread = ((1 - error) * variance).sqrt()[..., None, None]
            estimate = (1 - error) * slot.h + spread * white
            yield Draw(slot.h, slot.replace(h=estimate, error_variance=variance))
