"""From an array with named axes to ``[..., B, K, B, N, M]``."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchia import checks
from torchia.checks import TensorLike
from torchia.files import axes as named
from torchia.network import blocks
from torchia.network.csi import CSI, warn_of_absurd_snr
from torchia.network.tree import unexpanded

Association = Literal["order", "strongest"]

BAND_AXES = ("freq", *named.NETWORK_AXES)
SHARED_ACROSS = {
    "error_variance": ("rx", "tx"),
    "noise_power": ("bs", "rx", "tx"),
    "covariance": ("freq", "rx", "tx"),
    "error_covariance": ("freq", "rx", "tx"),
    "serves": ("freq", "bs", "rx", "tx"),
    "antennas": ("freq", "cell", "user", "rx", "tx"),
}
"""What may come beside a channel, and which of the channel's axes it lacks."""
MATRICES = ("covariance", "error_covariance")
"""Those that end in M×M. On their way here, blocks ``[L, A, A]`` are stacked to M×A."""
EMPTY_SEAT = -1


class Channels(NamedTuple):
    """Channels in torchia's layout, with what you need to map a design back to your data.

    Attributes:
        csi: The estimate, ``[..., B, K, B, N, M]``, or ``[..., F, B, K, B, N, M]`` for a band.
            Batch and time axes lead, in their original order.
        user_index: Which of your users became user k of cell b, ``[..., B, K]``. It counts from 0,
            and is −1 where a small cell is padded.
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
    sizes: Mapping[str, int] | None = None,
    conjugate: bool = False,
    error_variance: TensorLike = 0.0,
    noise_power: TensorLike = 1.0,
    association: Association = "order",
    covariance: TensorLike | None = None,
    antennas: TensorLike | None = None,
    delays: TensorLike | None = None,
    subbands: int | None = None,
    bandwidth_hz: float | None = None,
    error_covariance: TensorLike | None = None,
    error_blocks: TensorLike | None = None,
    serves: TensorLike | None = None,
) -> Channels:
    """Bring a channel with any order of axes into the layout ``[..., B, K, B, N, M]``.

    Args:
        h: The channel estimate.
        axes: A name for each axis, from ``batch``, ``time``, ``freq``, ``cell``, ``user``, ``bs``,
            ``rx``, ``tx``, ``part`` (real, imaginary) and ``path``. Leave out axes of size one.
            A repeated name merges axes, and brackets, as in ``(user rx)``, split one. In both, the
            first changes slowest. ``None`` stands for torchia's own layout.
        sizes: The sizes that split the axes in brackets, such as ``{"rx": 2}``.
        conjugate: Whether ``h`` was meant for y = hᴴw. The model here is y = Hx.
        error_variance: The variance σ² of each entry's error. It broadcasts to the shape of ``h``
            without its ``rx`` and ``tx`` axes.
        noise_power: Each user's noise power in watts. It broadcasts to that shape without ``bs``.
        association: Who serves whom, if there is a ``bs`` axis but no ``cell`` axis. ``"order"``
            splits the users evenly. ``"strongest"`` gives each to the base station that is
            strongest on average over time and the band.
        covariance: Each link's long-term E[HᴴH]. It has the axes of ``error_variance`` without
            ``freq``, and then M×M.
        error_covariance: E[eᴴe] for a row e of each link's error, with the axes of ``covariance``.
            It adds to σ²I. With ``conjugate`` it is the usual E[eeᴴ] of a column's error e.
        error_blocks: In its place, a block for each access point. It ends in ``[L, A, A]``.
        serves: Which access points serve each user. It has the axes of ``noise_power`` without
            ``freq``, and then L.
        antennas: How many antennas each base station has, along the ``bs`` axis.
        delays: Each path's delay in seconds. With ``subbands`` and ``bandwidth_hz``, it turns the
            paths into a band. Otherwise the paths are summed.
        subbands: The number F of subbands in that band.
        bandwidth_hz: The width of that band.

    Example:
        >>> gain = torch.tensor([[1.0, 2.0], [3.0, 1.0], [1.0, 5.0]])
        >>> arrange(gain, "user bs", association="strongest").user_index
        tensor([[ 1, -1],
                [ 0,  2]])
        >>> arrange(torch.ones(6, 8, 16), "(user rx) tx freq", sizes={"rx": 2}).csi.h.shape
        torch.Size([16, 1, 3, 1, 2, 8])
    """
    h = checks.as_tensor(h)
    names, shape = named.resolve(axes, h.shape, sizes)
    h, names = named.to_channel(h.reshape(shape), names, conjugate, delays, subbands, bandwidth_hz)
    if error_blocks is not None:
        given = checks.as_complex(error_blocks, "error_blocks")
        blocks.require_blocks(given, shape_beside("covariance", names, h.shape)[-1], "error_blocks")
        if error_covariance is not None:
            raise ValueError("give error_covariance or error_blocks, not both")
        error_covariance = given.flatten(-3, -2)
    beside = {"covariance": covariance, "antennas": antennas, "error_covariance": error_covariance}
    beside["serves"] = serves
    return plausible(lay_out(h, names, error_variance, noise_power, association, (), **beside))


def plausible(channels: Channels) -> Channels:
    """The same channels, after a warning if their noise power must be wrong."""
    if channels.csi.h.is_cpu:  # Reading would stall any other device.
        warn_of_absurd_snr(channels.csi)
    return channels


def lay_out(
    h: Tensor,
    names: list[str],
    error_variance: TensorLike,
    noise_power: TensorLike,
    association: Association | Tensor,
    steady: tuple[int, ...] = (),
    covariance: TensorLike | None = None,
    antennas: TensorLike | None = None,
    error_covariance: TensorLike | None = None,
    serves: TensorLike | None = None,
) -> Channels:
    """`arrange`, where users keep their seats over time and along the ``steady`` leading axes.

    The ``association`` may also be the number of each user's station.
    """
    checks.require_positive(error_variance, "error_variance", or_zero=True)
    checks.require_positive(noise_power, "noise_power")
    of_users = {
        "h": _in_order(h, names),
        "error_variance": _beside(error_variance, "error_variance", h, names),
        "noise_power": _beside(noise_power, "noise_power", h, names),
    }
    for name, matrices in zip(MATRICES, (covariance, error_covariance), strict=True):
        if matrices is not None:
            of_users[name] = _beside(matrices, name, h, names)
    if serves is not None:
        of_users["serves"] = _beside(serves, "serves", h, names)
    if antennas is not None:
        antennas = _beside(antennas, "antennas", h, names)[..., 0, 0, 0, :, 0, 0]
    leading = [name for name in names if name not in BAND_AXES]
    time_axis = leading.index("time") if "time" in leading else None

    cells, _, stations = of_users["h"].shape[-5:-2]
    if "cell" in names and cells != stations:
        raise ValueError(
            f"there are {cells} cells but {stations} base stations: each user needs its link from "
            "every station. Name the cell axis batch if the cells are isolated"
        )
    if isinstance(association, str):
        checks.require_choice(association, ("order", "strongest"), "association")
    if isinstance(association, str) and association == "order":
        seats = _even_seats(of_users["h"])
        seated = {name: _in_cells(x, seats) for name, x in of_users.items()}
    else:
        if isinstance(association, str):
            averaged = steady if time_axis is None else (*steady, time_axis)
            association = _strongest_stations(of_users, averaged)
        seats = _seats_at(association, of_users["h"])
        seated = {name: _seated(x, seats, name) for name, x in of_users.items()}

    band = "freq" in names
    long_term = {
        name: seated.pop(name).squeeze(-6) for name in (*MATRICES, "serves") if name in seated
    }
    seated = {name: x if band else x.squeeze(-6) for name, x in seated.items()}
    csi = CSI(
        seated["h"],
        seated["error_variance"][..., 0, 0],
        seated["noise_power"][..., 0, 0, 0],
        band=band,
        antennas=antennas,
        **dict(_as_field(name, x) for name, x in long_term.items()),
    )
    return Channels(csi, seats, time_axis)


def _as_field(name: str, x: Tensor) -> tuple[str, Tensor]:
    if name == "serves":
        return name, x[..., 0, 0, :]
    if x.shape[-1] == x.shape[-2]:
        return name, x
    return name.replace("error_covariance", "error_blocks"), x.unflatten(-2, (-1, x.shape[-1]))


def fits_matrices(shape: Sequence[int], wanted: list[int]) -> bool:
    """Whether an array broadcasts to ``wanted``, which ends in M×M, whole or as stacked blocks."""
    if len(shape) < 2 or shape[-2] != wanted[-2] or not shape[-1] or shape[-2] % shape[-1]:
        return False
    return named.broadcasts(shape[:-1], wanted[:-1])


def shape_beside(quantity: str, names: Sequence[str], shape: Sequence[int]) -> list[int]:
    """The shape to which a quantity beside a channel broadcasts."""
    sizes = named.without([*SHARED_ACROSS[quantity], "part", "path"], names, shape)[1]
    antennas = math.prod(size for name, size in zip(names, shape, strict=True) if name == "tx")
    return [*sizes, antennas, antennas] if quantity in MATRICES else sizes


def _beside(value: TensorLike, quantity: str, h: Tensor, names: list[str]) -> Tensor:
    """A quantity with its axes in the same places as the channel's."""
    shape = shape_beside(quantity, names, h.shape)
    kept = [name for name in names if name not in SHARED_ACROSS[quantity]]
    if quantity == "serves":
        mask = checks.as_tensor(value).to(h.device)
        return _in_order(checks.expand(mask, (*shape, *mask.shape[-1:]), quantity), [*kept, "tx"])
    if quantity not in MATRICES:
        return _in_order(checks.expand_real(value, shape, h, quantity), kept)
    matrices = checks.as_complex(value, quantity).to(h)
    if not fits_matrices(matrices.shape, shape):
        raise ValueError(f"{quantity} of shape {list(matrices.shape)} must broadcast to {shape}")
    return _in_order(matrices.expand(*shape[:-1], -1), [*kept, "rx", "tx"])


def _in_order(tensor: Tensor, names: list[str]) -> Tensor:
    """``[..., F, cell, user, bs, rx, tx]``, which is a view unless axes are merged."""
    groups = [[index] for index, name in enumerate(names) if name not in BAND_AXES]
    groups += [[index for index, name in enumerate(names) if name == axis] for axis in BAND_AXES]
    shape = [math.prod(tensor.shape[index] for index in group) for group in groups]
    return tensor.permute([index for group in groups for index in group]).reshape(shape)


def _even_seats(h: Tensor) -> Tensor:
    users, stations = h.shape[-5:-3].numel(), h.shape[-3]
    if users % stations:
        raise ValueError(
            f"{users} users do not split evenly among {stations} stations: "
            "set association to strongest"
        )
    return torch.arange(users, device=h.device).view(stations, -1).expand(*h.shape[:-6], -1, -1)


def _in_cells(x: Tensor, seats: Tensor) -> Tensor:
    return x.reshape(*x.shape[:-5], *seats.shape[-2:], *x.shape[-3:])


def _strongest_stations(of_users: dict[str, Tensor], averaged: tuple[int, ...]) -> Tensor:
    """Each user's station, the same along the ``averaged`` axes. One with no channel has none."""
    h, error = of_users["h"].detach(), of_users.get("error_covariance")
    gain = torch.linalg.vector_norm(h, dim=(-2, -1)).double().square()
    if error is not None:  # A link may be known by its covariance alone.
        parts = error.detach().unflatten(-2, (-1, error.shape[-1]))
        gain = gain + h.shape[-2] * parts.diagonal(0, -2, -1).real.sum((-2, -1))
    gain = gain.sum(-4).flatten(-3, -2)
    best = (gain.sum(averaged, keepdim=True) if averaged else gain).max(-1)
    serving = best.indices.where(best.values != 0, EMPTY_SEAT)
    if error is not None and serving.numel():
        first = serving[(0,) * (serving.ndim - 1)]
        if (serving == first).all():  # Then the realisations can go on sharing the covariance.
            return first
    return serving


def _seats_at(serving: Tensor, h: Tensor) -> Tensor:
    """Seat the users in their order at their ``serving`` stations, ``[..., B, K]``."""
    users, stations = h.shape[-5:-3].numel(), h.shape[-3]
    if serving.shape[-1:] != (users,) or (serving >= stations).any():
        raise ValueError(
            f"the association must give each of {users} users a station from 0 to {stations - 1}"
        )
    chosen = serving[..., None, :] == torch.arange(stations, device=serving.device)[:, None]
    fullest = max(1, int(chosen.sum(-1).max())) if chosen.numel() else 1
    numbers = torch.arange(users, device=serving.device).where(chosen, users)
    seats = numbers.sort(-1).values[..., :fullest].to(h.device)
    return seats.where(seats < users, EMPTY_SEAT).expand(*h.shape[:-6], -1, -1)


def _seated(x: Tensor, seats: Tensor, name: str) -> Tensor:
    """Gather the users into their seats. An empty one has no channel, so gets no power."""
    leading = x.shape[:-5]
    # What realisations share is not copied, as long as they share their seats.
    x, seats = (unexpanded(each, seats.ndim - 2) for each in (x, seats))
    index = seats.flatten(-2)[..., None, :, None, None, None]
    x = x.flatten(-5, -4).take_along_dim(index.clamp(min=0), -4)
    x = x if name == "noise_power" else x.masked_fill(index == EMPTY_SEAT, 0)
    return x.unflatten(-4, seats.shape[-2:]).expand(*leading, -1, -1, -1, -1, -1)
