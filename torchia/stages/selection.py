"""Greedy selection of the streams with which a crowded cell starts.

From a start with all streams on, the first rounds switch off whichever are crowded, and a silent
stream seldom returns. The selection looks at whole sets instead. It rates a set by its uplink with
MMSE receivers, whose rates the downlink can reach too: with G the Gram matrix of the set's
channels, stream i has the rate −ln [(I + G)⁻¹]_ii.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import error, links
from torchia.network.csi import CSI, antenna_count, is_padded, with_band_axis
from torchia.network.groups import group_mean
from torchia.network.records import Design, Memory, state_of, stream_mean, with_state
from torchia.network.rowspace import Reduced
from torchia.problem import rate
from torchia.problem.gains import Gains, gains_through
from torchia.stages.switching import with_selected_cells

SECOND_THOUGHTS = 2
"""The first picks knew nothing of the later ones, so this many are undone and made again."""
FULL_DOUBT = 0.6
"""The `_doubt` from which a stream that was not chosen starts like the others."""


class Exempt(Memory):
    """One for the cells that start with all their streams, else zero, ``[..., B]``."""

    cells: Tensor


def with_selected_streams(csi: CSI, design: Design, *, saves_power: bool) -> Design:
    """Give power and prices to the best streams within each cell, and then across the cells."""
    state, selects = state_of(design), partial(_may_select, design)
    selected = with_selected_cells(csi, _within_cells(csi, design), selects, saves_power)
    price, (cells, users, streams) = state_of(selected).price, design.power.shape[-3:]
    is_full = users * streams >= csi.h.shape[-1] or is_padded(csi)
    if price is None or cells == 1 or not is_full:
        return selected
    full = state.served.to(price).sum((-2, -1)) >= antenna_count(csi)
    applies = full.any(-1, keepdim=True) & selects().all(-1, keepdim=True)
    return with_state(selected, price=price * _discount(csi, design, applies))


def _may_select(design: Design) -> Tensor:
    """Whether each cell may leave streams out, ``[..., B]``."""
    state = state_of(design)
    selects = torch.ones_like(state.budget, dtype=torch.bool)
    if state.min_rate is not None:  # Those users must be served, however poorly they fit.
        selects = state.min_rate.amax(-1) == 0
    exempt = design.recall(Exempt)
    return selects if exempt is None else selects & (exempt.cells == 0)


def _discount(csi: CSI, design: Design, applies: Tensor) -> Tensor:
    """z^(−α) for each stream's first price, where α grows as the weights favour users of low z.

    Equal prices suit the plain sum rate. But they spend a full array on deep nulls toward near
    users, who hear most, and so shut out far ones, however much a scheduler raises their weights.
    """
    state, axes = state_of(design), (-3, -2, -1)
    level = gains_through(csi, design, design.combiner).disturbance(design.power).log()
    weight = torch.where(state.served, state.weight[..., None], 1.0).clamp(min=1e-9).log()
    x, y = (v - stream_mean(state, v, axes) for v in (csi.band_mean(level), weight))
    xy, xx, yy = (stream_mean(state, v, axes) for v in (x * y, x * x, y * y))
    correlation = xy * ((xx + 0.01) * (yy + 0.01)).rsqrt()
    return ((2 * correlation).clamp(-1, 0) * applies[..., None, None] * level).exp()


def _within_cells(csi: CSI, design: Design) -> Design:
    state, size = state_of(design), design.inner.shape[-2]
    streams = design.power.shape[-2:].numel()
    reduced = design.recall(Reduced)
    transmit = csi.h.shape[-1] if reduced is None else reduced.antennas
    if not (_is_crowded(csi, int(streams), int(size), int(transmit)) or is_padded(csi)):
        return design
    antennas = torch.zeros_like(state.budget) + antenna_count(csi)
    room = antennas.clamp(max=size)
    if design.outer is not None:
        columns = (linalg.abs2(design.outer).sum(-2) > 0).to(room).sum(-1)
        room = torch.minimum(room, with_band_axis(csi, columns))
    count = state.served.to(room).sum((-2, -1))
    selects = _may_select(design) & _is_crowded(csi, count, room, antennas)

    gains = gains_through(csi, design, design.combiner)
    gram = _uplink_gram(csi, design, gains, linalg.divide(count, room).clamp(min=1))
    weight = (state.weight.detach()[..., None] * state.served).flatten(-2)
    steps = min(size, streams)
    chosen = _greedy(csi, gram, weight, room[..., None, None], steps, state.group_size)
    rest = (_doubt(csi, design, gains) / FULL_DOUBT).clamp(max=1) ** 2
    share = torch.where(chosen | ~selects[..., None], 1.0, rest[..., None]).view_as(design.power)
    before, after = (x.sum((-2, -1), keepdim=True) for x in (design.power, design.power * share))
    design = design.replace(power=design.power * share * linalg.divide(before, after))
    return design if state.price is None else with_state(design, price=state.price * share)


def _is_crowded(csi: CSI, streams: Any, room: Any, antennas: Any) -> Any:
    """Single-antenna users are often too alike to separate, with under two antennas for each."""
    if csi.h.shape[-2] > 1:
        return streams > room
    return (streams > room) | ((2 * streams > antennas) & (streams > 1))


def _doubt(csi: CSI, design: Design, gains: Gains) -> Tensor:
    """The mean share of the users' channels that their first streams do not use, ``[..., B]``.

    The selection takes combiners and other cells as fixed. The more of a channel lies in further
    modes and in other cells' links, the more the rounds can find that the selection did not see.
    """
    served = state_of(design).served[..., 0].to(gains.own)
    used = gains.own.reshape(design.power.shape)[..., 0] * rate.curve_of(design).gap
    whole = linalg.abs2(csi.h).sum((-3, -2, -1))
    if not error.is_white(csi):
        whole = whole + csi.h.shape[-2:].numel() * error.variance(csi).sum(-1)
    unused = 1 - linalg.divide(used, whole)
    return csi.band_mean(linalg.divide((unused * served).sum(-1), served.sum(-1)))


def _uplink_gram(csi: CSI, design: Design, gains: Gains, boost: Tensor) -> Tensor:
    """G, ``[..., B, Kd, Kd]``, at ``boost`` times the present powers. Other cells are noise."""
    power = design.power
    noise, cells = links.noise_and_error(csi, design)[..., None], power.shape[-3]
    if cells > 1:
        by_cell = (gains.cross * power.flatten(-3)[..., None, :]).unflatten(-1, (cells, -1)).sum(-1)
        others = 1 - linalg.eye(cells, power)[:, None, None, :]
        noise = noise + (by_cell.view(*power.shape, cells) * others).sum(-1)
    snr = gains.own.reshape(power.shape) * power * boost[..., None, None] / noise
    columns = links.side_by_side(design.inner * linalg.sqrt(snr)[..., None, :]).detach()
    return columns.mH @ columns


class _Set(NamedTuple):
    """A set of streams in T places, some of them empty, with what it leaves to all S streams.

    Attributes:
        members: One where a place holds a stream, ``[..., T, S]``.
        inverse: The inverse of the members' block of I + G, ``[..., T, T]``.
        mixture: That inverse times the members' rows of I + G, ``[..., T, S]``.
        pivot: One plus the SINR that each stream would get beside the members, ``[..., 1, S]``.
    """

    members: Tensor
    inverse: Tensor
    mixture: Tensor
    pivot: Tensor

    def gain(self, weight: Tensor) -> Tensor:
        """Each stream's weighted rate if it joined, less what the members would lose."""
        pivot = self.pivot.clamp(min=1)
        error = linalg.as_divisor(linalg.diagonal(self.inverse))[..., None]
        loss = (linalg.abs2(self.mixture) / (error * pivot)).log1p()
        losers = (self.members * weight).sum(-1, keepdim=True)
        return weight * pivot.log() - (losers * loss).sum(-2, keepdim=True)

    def joined(self, place: Tensor, picked: Tensor, row: Tensor) -> "_Set":
        """With the one-hot ``picked`` stream, if any, which has that ``row`` of I + G."""
        overlap = (self.members * row).sum(-1, keepdim=True)
        scale = linalg.as_divisor((self.pivot.clamp(min=1) * picked).sum(-1, keepdim=True)).rsqrt()
        rest = (row - (overlap * self.mixture).sum(-2, keepdim=True)) * scale
        change = (place - (self.mixture * picked).sum(-1, keepdim=True)) * scale
        return _Set(
            torch.addcmul(self.members, place, picked),
            torch.addcmul(self.inverse, change, change.mH),
            torch.addcmul(self.mixture, change, rest),
            self.pivot - linalg.abs2(rest),
        )

    def without(self, index: int, place: Tensor) -> "_Set":
        column, row = self.inverse[..., index, None], self.mixture[..., index, None, :]
        scale = linalg.as_divisor(column[..., index, None, :].real).reciprocal()
        return _Set(
            self.members * (1 - place),
            (self.inverse - column * (column.mH * scale)) * ((1 - place) * (1 - place.mT)),
            (self.mixture - column * (row * scale)) * (1 - place),
            self.pivot + linalg.abs2(row) * scale,
        )


def _greedy(csi: CSI, gram: Tensor, weight: Tensor, room: Tensor, steps: int, group: int) -> Tensor:
    """Whether each stream is among the at most ``room`` chosen ones, ``[..., B, Kd]``."""
    # What is below the rounding error of a channel must not pass for a free dimension.
    gram = gram + torch.diag_embed(1 + 100 * linalg.epsilon(gram) * linalg.diagonal(gram))
    order, weight = torch.arange(weight.shape[-1], device=weight.device), weight[..., None, :]
    empty, places = torch.zeros_like(gram[..., :steps, :]), linalg.eye(steps, weight).split(1, -1)
    found = _Set(empty.real, empty[..., :steps], empty, linalg.diagonal(gram)[..., None, :])
    for turn, step in enumerate([*range(steps), *range(min(SECOND_THOUGHTS, steps))]):
        found = found if turn < steps else found.without(step, places[step])
        best, index = group_mean(csi, found.gain(weight), group).max(-1, keepdim=True)
        picked = ((order == index) & ((best > 0) & (room > step))).to(weight)
        row = gram.gather(-2, index.expand_as(picked))
        found = found.joined(places[step], picked, row)
    return found.members.sum(-2) > 0
