"""Pictures of one network: where its users stand, and where a station sends its power."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.experiments import plots
from torchia.experiments.figures_of_merit import SOME_RATE

RANGE_DB = 40
COLOURS = [*plots.COLOURS.values()]


def plot_layout(
    stations: TensorLike,
    users: TensorLike,
    rates: TensorLike | None = None,
    *,
    axes: Axes | None = None,
) -> Figure:
    """Draw a map of the base stations and users. A line joins each user to its station.

    Args:
        stations: Positions as complex numbers x + jy, ``[B]``, or ``[B·sites]`` for access points.
        users: Positions likewise, ``[B, K]``.
        rates: Each user's rate ``[B, K]``, shown as a colour. A cross marks an unserved user.
        axes: Where to draw; by default in a new figure.

    Example:
        >>> from torchia.channels import Hexagonal
        >>> stations, users = Hexagonal(cells=7).positions(1, seed=0)
        >>> plot_layout(stations, users[0]).axes[0].get_aspect()
        1.0
    """
    sites, seats = (checks.as_complex(x, "a position").numpy(force=True) for x in (stations, users))
    if sites.ndim != 1 or seats.ndim != 2 or len(sites) % len(seats):
        raise ValueError(
            f"one network has stations [B] and users [B, K], not {list(sites.shape)} and "
            f"{list(seats.shape)}"
        )
    figure, axes = _canvas(axes, (5.2, 4.6))
    if len(sites) == len(seats):
        ends = np.stack(np.broadcast_arrays(sites[:, None], seats)).reshape(2, -1)
        axes.plot(ends.real, ends.imag, color="0.8", linewidth=0.8, zorder=0)
    axes.scatter(sites.real, sites.imag, 70, "black", marker="^", label="station")
    if rates is None:
        axes.scatter(seats.real, seats.imag, 30, COLOURS[0], label="user")
    else:
        values = checks.expand(checks.as_tensor(rates), seats.shape, "rates").numpy(force=True)
        served, left_out = seats[values >= SOME_RATE], seats[values < SOME_RATE]
        shades = values[values >= SOME_RATE]
        dots = axes.scatter(served.real, served.imag, 30, shades, vmin=0, label="user")
        figure.colorbar(dots, ax=axes, label="Rate (bit/s/Hz)", shrink=0.8)
        if left_out.size:
            axes.scatter(left_out.real, left_out.imag, 30, COLOURS[1], marker="x", label="no rate")
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def plot_beam_pattern(
    precoder: TensorLike,
    directions: TensorLike | None = None,
    *,
    spacing: float = 0.5,
    axes: Axes | None = None,
) -> Figure:
    """Plot the power that one base station sends in each direction, with a curve for each user.

    The curve of user k is ‖a(θ)W_k‖². The array is linear, with the response a_m = e^(j2πms·sin θ).

    Args:
        precoder: The station's W, ``[K, M, d]``, or ``[F, K, M, d]`` to sum over a band.
        directions: Each user's angle θ in radians ``[K]``, to mark. One behind the array is
            mirrored, since a linear array cannot tell front from back.
        spacing: s, the distance between antennas in wavelengths.
        axes: Where to draw; by default in a new figure.

    Example:
        >>> degrees, dbm = plot_beam_pattern(torch.ones(1, 8, 1)).axes[0].lines[0].get_data()
        >>> float(degrees[dbm.argmax()])
        0.0
    """
    beams = checks.as_complex(precoder, "precoder").detach().cpu()
    if beams.ndim not in (3, 4):
        raise ValueError(f"one station's precoder is [K, M, d], not {list(beams.shape)}")
    checks.require_positive(spacing, "spacing")
    degrees = torch.arange(-900, 901, dtype=torch.float64) / 10
    phases = math.tau * spacing * degrees.deg2rad().sin()[:, None] * torch.arange(beams.shape[-2])
    watts = linalg.abs2(torch.exp(1j * phases).to(beams.dtype) @ beams).sum(-1)
    dbm = 10 * (watts.sum(0) if beams.ndim == 4 else watts).log10() + 30
    top = float(dbm.max().nan_to_num(neginf=0.0)) + 3
    figure, axes = _canvas(axes, (6.4, 3.4))
    for user, pattern in enumerate(dbm):
        colour = COLOURS[user % len(COLOURS)]
        axes.plot(degrees.numpy(), pattern.numpy(), color=colour, lw=1.2, label=f"user {user}")
        if directions is not None:
            angle = checks.expand(checks.as_tensor(directions), [len(dbm)], "directions")[user]
            axes.axvline(float(angle.sin().asin().rad2deg()), color=colour, linestyle=":")
    axes.set(xlim=(-90, 90), ylim=(top - RANGE_DB, top), xticks=range(-90, 91, 30))
    axes.set(xlabel="Angle from broadside (degrees)", ylabel="Power with array gain (dBm)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return figure


def _canvas(axes: Axes | None, inches: tuple[float, float]) -> tuple[Figure, Axes]:
    axes = axes or Figure(inches, layout="constrained").add_subplot()
    figure = axes.figure.figure  # That of a subfigure is the whole one.
    return figure, axes
