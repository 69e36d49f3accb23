"""Which cells start switched on, where stations have too few antennas to null the interference.

Between single-antenna links the best powers are nearly all or nothing, and the rounds find only
the optimum next to their start. So a greedy search picks at most one stream in each cell, at the
cell's whole power. It runs from each of the strongest streams, and the best set is taken.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.csi import CSI, antenna_count, is_padded
from torchia.network.groups import group_mean
from torchia.network.records import Design, state_of, with_state
from torchia.problem import rate
from torchia.problem.gains import Gains, gains_through

LEADERS, PICKS = 8, 5
"""Only the first picks are hard. The rounds switch on whatever else still fits."""
QUIET, QUIET_IF_UNSURE = 1e-5, 0.2
"""The share of its power that a stream keeps if not picked. The search takes beams and powers as
fixed, so it is unsure with several antennas, and for an objective that saves power."""


def with_selected_cells(
    csi: CSI, design: Design, selects: Callable[[], Tensor], saves_power: bool
) -> Design:
    """Give the power to the best set, where all cells have ``selects()`` ``[..., B]``."""
    state, (receive, transmit) = state_of(design), map(int, csi.h.shape[-2:])  # Also in a trace.
    cells, streams = design.power.shape[-3], int(design.power.shape[-3:].numel())
    if cells == 1 or not _cannot_null(receive, 1 if is_padded(csi) else transmit, streams):
        return design
    antennas = (torch.zeros_like(state.budget) + antenna_count(csi)).amax(-1, keepdim=True)
    served = state.served.to(antennas)
    applies = _cannot_null(receive, antennas, served.sum((-3, -2, -1))[..., None])
    applies = applies & selects().all(-1, keepdim=True)

    gains = gains_through(csi, design, design.combiner)
    # These are the gains of matched beams, which the rounds will turn away from their victims.
    gains = Gains(gains.own.detach(), (gains.cross / antennas[..., None] ** 2).detach())
    whole = design.power.sum((-2, -1), keepdim=True) * served
    chosen = _best_set(csi, design, gains, whole.detach()).view_as(whole) * served
    if_alone = torch.full_like(antennas, QUIET_IF_UNSURE if saves_power else QUIET)
    quiet = torch.where(antennas > 1, QUIET_IF_UNSURE, if_alone)
    quiet = torch.where(applies, quiet, 1.0)[..., None, None]
    design = design.replace(power=torch.lerp(chosen * whole, design.power, quiet))
    if state.price is None:
        return design
    return with_state(
        design, price=torch.lerp(chosen * state.weight[..., None], state.price, quiet)
    )


def _cannot_null(receive: int, transmit: Tensor | int, streams: Tensor | int) -> Tensor | bool:
    """Whether one end of a link has a lone antenna, and the other few for all the streams."""
    spare = receive * transmit - 1
    return ((receive - 1) * (transmit - 1) == 0) & (spare <= 3) & (streams > 4 * spare)


def _best_set(csi: CSI, design: Design, gains: Gains, power: Tensor) -> Tensor:
    """One for each stream of the best set, ``[..., 1, S]``. Each row searches from one leader."""
    state, cells = state_of(design), power.shape[-3]
    weight = (state.weight.detach()[..., None] * state.served).flatten(-3)[..., None, :]
    power = power.flatten(-3)[..., None, :]
    signal, cross = gains.own[..., None, :] * power, gains.cross * power
    order = torch.arange(power.shape[-1], device=power.device)
    cell = order // (len(order) // cells)

    def rates(weight: Tensor, sinr: Tensor) -> Tensor:
        return group_mean(csi, weight * rate.curve_of(design).value(sinr), state.group_size)

    disturbance = 1 + linalg.diagonal(cross)[..., None, :]
    alone = rates(weight, signal / disturbance)
    free = linalg.ranks(alone) == order[:LEADERS, None]
    weight, signal, disturbance = (x.expand(free.shape) for x in (weight, signal, disturbance))
    unused = weight > 0
    members: list[tuple[Tensor, Tensor]] = []  # Each one's index, and what it hears of each stream.
    chosen = best = torch.zeros_like(weight)
    highest = best[..., :1]
    for _ in range(min(PICKS, cells)):
        # The set's weighted sum rate if each stream joined it.
        value = rates(weight, signal / disturbance)
        for at, from_each in members:
            sinr = signal.gather(-1, at) / (disturbance.gather(-1, at) + from_each)
            value = value + rates(weight.gather(-1, at), sinr)
        value, at = value.masked_fill(~free, -1.0).max(-1, keepdim=True)
        picked, row = (order == at).to(weight), at.expand_as(weight)
        members.append((at, cross.gather(-2, row)))
        disturbance = disturbance + cross.mT.gather(-2, row) * (1 - picked)
        free = unused = unused & (cell != (picked * cell).sum(-1, keepdim=True))
        chosen = chosen + picked
        best, highest = torch.where(value > highest, chosen, best), highest.maximum(value)
    return best.gather(-2, highest.max(-2, keepdim=True).indices.expand_as(power))
