"""True channels as a front end comes to know them: pilots are sent, heard and processed."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from typing import cast

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.channels import Draw
from torchia.estimation import front_ends, packets, pilots
from torchia.estimation.front_ends import Reuse
from torchia.estimation.tracker import ChannelTracker
from torchia.metrics import dbm_to_watts
from torchia.network.csi import CSI
from torchia.seeding import generator_for, white_noise

PILOT_POWER_DBM = 33.0
PILOT_POWER = dbm_to_watts(PILOT_POWER_DBM)
COVARIANCE_SLOTS = 64
"""The most earlier slots of a recording over which a long-term covariance is measured."""


class Listener:
    """Feeds a front end slot by slot: a tracker keeps its state, any other its latest pilots."""

    def __init__(self, front_end: nn.Module) -> None:
        self.front_end, self.slots, self.state = front_end, 0, None
        self.window = deque[tuple[Tensor, Tensor]](
            maxlen=front_ends.sounding_of(front_end).past_slots
        )
        tracks = type(front_end).forward is ChannelTracker.forward
        self.tracker = cast(ChannelTracker, front_end) if tracks else None

    def hear(self, pilots: Tensor, noise: Tensor, band: bool) -> None:
        if self.tracker is None:
            self.window.append((pilots, noise))
        else:
            self.state = self.tracker._hear(pilots, noise, self.state, self.slots, band)
        self.slots += 1

    def known(self, like: CSI, covariance: Tensor | None) -> CSI:
        """The CSI of the slot that comes ``horizon`` slots after the last one heard."""
        if self.tracker is None:
            slots, noises = zip(*self.window, strict=True)
            past, noise = torch.stack(slots, len(like.batch_shape)), torch.stack(noises).mean(0)
            known = front_ends.call(
                self.front_end, past, noise, like.noise_power, band=like.band, covariance=covariance
            )
        else:
            known = self.tracker._ahead(self.state, self.slots - 1, like.noise_power)
        return completed(known, like, type(self.front_end).__name__)


def observe(
    front_end: nn.Module,
    trajectory: Iterable[Draw | CSI],
    *,
    pilot_power: float = PILOT_POWER,
    seed: int = 0,
    start: int | None = None,
) -> Iterator[Draw]:
    """Simulate uplink pilots on true channels, and yield each slot as a front end knows it.

    A pilot is the channel plus noise of the variance F·δ²/``pilot_power``, where δ² is the users'
    mean noise power in one of the F subbands. The front end gets these pilots, and not the truth.

    A front end that takes ``covariance`` gets the trajectory's long-term covariance. Where there
    is none, it gets the sample covariance of the true channels of all earlier slots.

    Args:
        front_end: Any `FrontEnd`. Its attributes say which pilots it needs.
        trajectory: Successive slots. Each is a `Draw`, or a `CSI` whose ``h`` is taken as true.
        pilot_power: A user's watts over the whole band, times the processing gain. A front end's
            own ``pilot_power`` replaces it.
        seed: Seeds the pilots' noise. With one seed, all front ends hear the same noise.
        start: The first slot to yield, counted from 0. By default it is the first with enough
            slots before it.

    Yields:
        The true channel of each slot from ``start`` on, with the front end's `CSI` of it.

    Example:
        >>> from torchia import channels, estimation
        >>> slots = channels.Rayleigh(speed_kmh=30, paths=8).trajectory(5, slots=18, seed=0)
        >>> [draw.csi.h.shape for draw in observe(estimation.LinearPredictor(), slots)]
        [torch.Size([5, 3, 4, 3, 2, 8]), torch.Size([5, 3, 4, 3, 2, 8])]
    """
    sounding, name = front_ends.sounding_of(front_end), type(front_end).__name__
    checks.require_positive(pilot_power, "pilot_power")
    checks.require_count(seed, "seed", minimum=0)
    if start is not None:
        checks.require_count(start, f"start, for {name},", minimum=sounding.lead)
    listener, sent = Listener(front_end), deque[Tensor]()
    total, slot, first = None, -1, start or 0
    for slot, draw in enumerate(trajectory):
        channel, csi = (draw.h, draw) if isinstance(draw, CSI) else draw
        measures = csi.covariance is None and front_ends.takes_covariance(front_end)
        first = max(sounding.lead, measures) if start is None else start
        noise = pilot_noise(csi, sounding.pilot_power or pilot_power)
        if slot >= first - sounding.lead:
            sent.append(_pilots(channel, noise, sounding.reuse, generator_for(seed, slot)))
        if len(sent) > sounding.horizon:
            listener.hear(sent.popleft(), noise[..., None, None, None], csi.band)
        if slot >= first:
            yield Draw(
                channel, listener.known(csi, csi.covariance if total is None else total / slot)
            )
        if measures:
            rows = channel.movedim(-6, -3).flatten(-3, -2) if csi.band else channel
            gram = rows.mH @ rows / csi.subbands
            total = gram if total is None else total + gram
    if slot < first:
        needed = max(first, sounding.lead) + 1
        raise ValueError(f"{name} needs {needed} slots, but the trajectory has {slot + 1}")


def pilot_noise(csi: CSI, pilot_power: float) -> Tensor:
    """F·δ²/``pilot_power`` for each network."""
    return csi.noise_power.flatten(len(csi.batch_shape)).mean(-1) * csi.subbands / pilot_power


def lead_of(front_end: nn.Module | None, recording: CSI | None = None, slots: int = 1) -> int:
    """How many slots to observe before the ``slots`` that are scored.

    A ``recording`` is ``[time, ...]``. If it has no covariance, a long past must stand in for it.
    """
    lead = 0 if front_end is None else front_ends.sounding_of(front_end).lead
    if recording is None:
        return lead
    spare = len(recording.h) - slots
    if recording.covariance is None and front_ends.takes_covariance(front_end):
        lead = max(lead, 1, min(spare, COVARIANCE_SLOTS))
    if lead > spare:
        raise ValueError(
            f"{type(front_end).__name__} needs {lead + slots} slots, {lead} to observe and {slots} "
            f"to score, but the file has {len(recording.h)}: name its time axis in axes, or "
            "shorten the front end's past_slots"
        )
    return lead


def warn_if_unaligned(front_end: nn.Module | None, recording: CSI) -> None:
    """Look at the start of a ``recording`` ``[time, network]``, unless its predictor aligns."""
    parts = [] if front_end is None else front_end.modules()
    names = [type(part).__name__ for part in parts if getattr(part, "align", True) is False]
    past = front_ends.as_past(recording.h[:32, :4].movedim(0, 1), recording.band)
    if names and len(recording.h) > 2 and packets.need_alignment(past):
        warnings.warn(
            "each of these packets seems to have a phase or a timing offset of its own, which "
            f"{names[0]} cannot predict: set its align to true",
            stacklevel=1,
        )


def _pilots(channel: Tensor, noise: Tensor, reuse: Reuse, generator: torch.Generator) -> Tensor:
    """One slot's pilots. An absent user sends none, so that no noise is taken for its channel."""
    spread = noise.sqrt().view(*noise.shape, *[1] * (channel.ndim - noise.ndim))
    hiss = spread * white_noise(channel.shape, generator, channel)
    present = (channel != 0).any(-1, keepdim=True).any(-3, keepdim=True)
    if reuse is None:
        return (channel + hiss) * present
    shared = pilots.sharing(reuse, channel)
    # Users on one pilot are heard with the same noise.
    is_first = shared.real.tril(-1).sum(-1).view(*channel.shape[-5:-3], 1, 1, 1) == 0
    return pilots.on_each_pilot(shared, channel + hiss * is_first) * present


def completed(known: CSI, source: CSI, name: str) -> CSI:
    """A front end's CSI, with what the stations know without any pilots."""
    if known.h.shape != source.h.shape or known.band != source.band:
        raise ValueError(
            f"{name} must return a CSI with h of shape {list(source.h.shape)} and "
            f"band={source.band}, but returned {known}"
        )
    unset = [name for name in ("antennas", "covariance", "serves") if getattr(known, name) is None]
    return known.replace(**{name: getattr(source, name) for name in unset})
