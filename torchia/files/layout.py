"""From an array with named axes to ``[..., B, K, B, N, M]``."""

import math
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchia import checks
from torchia.checks import TensorLike
from torchia.network.records import CSI

Association = Literal["order", "strongest"]

NETWORK_AXES = ("cell", "user", "bs", "rx", "tx")
SHARED_ACROSS = {"error_variance": ("rx", "tx"), "noise_power": ("bs", "rx", "tx")}
EMPTY_SEAT = -1
PLAUSIBLE_SNR_DB = (-40.0, 90.0)


class Channels(NamedTuple):
    """Channels in torchia's layout, and where they came from.

    Attributes:
        csi: The estimate, ``[..., B, K, B, N, M]``. Batch and time axes lead, in their old order.
        user_index: The original number of the user in each seat, or −1 for an empty one,
            ``[..., B, K]``.
        time_axis: Which leading axis is time, if any.

    Example:
        >>> arrange(torch.ones(5, 9, 2, 8), "batch time user tx").time_axis
        1
    """

    csi: CSI
    user_index: Tensor
    time_axis: int | None


def arrange(
    h: TensorLike,
    axes: str | None = None,
    *,
    error_variance: TensorLike = 0.0,
    noise_power: TensorLike = 1.0,
    association: Association = "order",
) -> Channels:
    """Bring a channel with any order of axes into the layout ``[..., B, K, B, N, M]``.

    Args:
        h: The channel estimate.
        axes: A name for each axis, from ``batch`` (which may repeat), ``time``, ``cell``, ``user``,
            ``bs``, ``rx`` and ``tx``. Missing axes have size one. ``None`` is torchia's own layout.
        error_variance: σ². Broadcasts to the shape of ``h`` without its ``rx`` and ``tx`` axes.
        noise_power: δ² in watts. Broadcasts to that shape without ``bs`` too.
        association: With ``bs`` and no ``cell``, split the users evenly in their ``"order"``, or
            give each to its ``"strongest"`` station, on average over time.

    Example:
        >>> gain = torch.tensor([[1.0, 2.0], [3.0, 1.0], [1.0, 5.0]])
        >>> arrange(gain, "user bs", association="strongest").user_index
        tensor([[ 1, -1],
                [ 0,  2]])
    """
    h = checks.as_complex(h, "h")
    return lay_out(h, axis_names(axes, h.shape), error_variance, noise_power, association)


def lay_out(
    h: Tensor,
    names: list[str],
    error_variance: TensorLike,
    noise_power: TensorLike,
    association: Association,
    steady: tuple[int, ...] = (),
) -> Channels:
    """`arrange`, where users keep their seats over time and along the ``steady`` leading axes."""
    checks.require_choice(association, ("order", "strongest"), "association")
    checks.require_positive(error_variance, "error_variance", or_zero=True)
    checks.require_positive(noise_power, "noise_power")
    variance = _beside(error_variance, "error_variance", h, names)
    noise = _beside(noise_power, "noise_power", h, names)
    h = _in_order(h, names)
    leading = [name for name in names if name not in NETWORK_AXES]
    time_axis = leading.index("time") if "time" in leading else None

    cells, users, stations = h.shape[-5:-2]
    if "cell" in names and cells != stations:
        raise ValueError(
            f"there are {cells} cells but {stations} base stations: each user needs its link from "
            "every station. Name the cell axis batch if the cells are isolated"
        )
    if association == "strongest":
        h, variance, noise = (x.flatten(-5, -4) for x in (h, variance, noise))
        seats = _strongest_seats(h, steady if time_axis is None else (*steady, time_axis))
        csi = _seated(h, variance, noise, seats)
    elif (cells * users) % stations:
        raise ValueError(
            f"{users} users do not split evenly among {stations} stations: "
            "set association to strongest"
        )
    else:
        split = (stations, cells * users // stations)
        if cells != stations:
            h, variance, noise = (x.squeeze(-5).unflatten(-4, split) for x in (h, variance, noise))
        seats = torch.arange(cells * users, device=h.device).view(split).expand(h.shape[:-3])
        csi = CSI(h, variance[..., 0, 0], noise[..., 0, 0, 0])
    _warn_of_absurd_snr(csi)
    return Channels(csi, seats, time_axis)


def axis_names(axes: str | None, shape: Sequence[int]) -> list[str]:
    """One name for each axis of ``shape``."""
    if axes is None:
        if len(shape) < 5 or shape[-5] != shape[-3]:
            raise ValueError(
                f"the channel has shape {list(shape)}, which is not [..., cell, user, bs, rx, tx]: "
                'name its axes, as in --axes "user rx tx batch"'
            )
        names = ["batch"] * (len(shape) - 5) + list(NETWORK_AXES)
    else:
        names = split_axes(axes)
    if len(names) != len(shape):
        raise ValueError(f"{len(names)} axes are named, but the channel has shape {list(shape)}")
    for name, size in zip(names, shape, strict=True):
        if size == 0 and name != "batch":
            raise ValueError(f"the {name} axis of the channel of shape {list(shape)} is empty")
    return names


def split_axes(axes: str) -> list[str]:
    names = axes.lower().replace(",", " ").split()
    for name in names:
        checks.require_choice(name, ("batch", "time", *NETWORK_AXES), "axis")
        if name != "batch" and names.count(name) > 1:
            raise ValueError(f"the axis {name} is named twice; only batch may repeat")
    return names


def shape_beside(quantity: str, shape: Sequence[int], names: Sequence[str]) -> list[int]:
    """The shape to which the error variance or the noise power of a channel broadcasts."""
    pairs = zip(shape, names, strict=True)
    return [size for size, name in pairs if name not in SHARED_ACROSS[quantity]]


def _strongest_seats(h: Tensor, averaged: tuple[int, ...]) -> Tensor:
    """Seat the users of ``[..., U, B, N, M]`` at their strongest stations, ``[..., B, K]``.

    Users keep their seat along the ``averaged`` axes. One without any channel gets no seat.
    """
    users, stations = h.shape[-4:-2]
    gain = torch.linalg.vector_norm(h.detach(), dim=(-2, -1)).double().square()
    best = (gain.sum(averaged, keepdim=True) if averaged else gain).max(-1)
    chosen = best.indices[..., None, :] == torch.arange(stations, device=h.device)[:, None]
    chosen &= best.values[..., None, :] != 0
    fullest = max(1, int(chosen.sum(-1).max())) if chosen.numel() else 1
    numbers = torch.arange(users, device=h.device).where(chosen, users)
    seats = numbers.sort(-1).values[..., :fullest]
    return seats.where(seats < users, EMPTY_SEAT).expand(*h.shape[:-4], -1, -1)


def _seated(h: Tensor, variance: Tensor, noise: Tensor, seats: Tensor) -> CSI:
    """Gather ``[..., U, B, N, M]`` into seats. An empty one has no channel, so gets no power."""
    index = seats.flatten(-2)[..., None, None, None]

    def gather(x: Tensor) -> Tensor:
        return x.take_along_dim(index.clamp(min=0), -4).unflatten(-4, seats.shape[-2:])

    empty = (seats == EMPTY_SEAT)[..., None, None, None]
    h, variance = (gather(x).masked_fill(empty, 0) for x in (h, variance))
    return CSI(h, variance[..., 0, 0], gather(noise)[..., 0, 0, 0])


def _beside(value: TensorLike, quantity: str, h: Tensor, names: list[str]) -> Tensor:
    """The error variance or noise power, with its axes in the same places as the channel's."""
    expanded = checks.expand_real(value, shape_beside(quantity, h.shape, names), h, quantity)
    return _in_order(expanded, [name for name in names if name not in SHARED_ACROSS[quantity]])


def _in_order(tensor: Tensor, names: list[str]) -> Tensor:
    """A view with the network's five axes last."""
    missing = [name for name in NETWORK_AXES if name not in names]
    tensor, names = tensor[(..., *[None] * len(missing))], names + missing
    return tensor.movedim([names.index(name) for name in NETWORK_AXES], list(range(-5, 0)))


def _warn_of_absurd_snr(csi: CSI) -> None:
    if not csi.h.is_cpu:  # Reading would stall the device.
        return
    size = torch.linalg.vector_norm(csi.h.detach(), dim=(-2, -1)).double()
    snr = (size.square() / csi.h.shape[-2:].numel() / csi.noise_power.detach()[..., None])[size > 0]
    if not snr.numel() or not (snr > 0).all():
        return
    weakest, strongest = (10 * math.log10(extreme) for extreme in snr.aminmax())
    if strongest < PLAUSIBLE_SNR_DB[0] or weakest > PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"every link has an SNR between {weakest:.0f} and {strongest:.0f} dB at 1 W, "
            "so the noise power is probably wrong. Set it in watts (--noise_power 4e-13) or in dBm "
            "(--noise_power_dbm -94); in Python, pass noise_power",
            stacklevel=4,
        )
