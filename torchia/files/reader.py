"""The one reader of channel files, behind every command."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from torchia import checks
from torchia.checks import TensorLike
from torchia.files import axes as named
from torchia.files import layout, missing
from torchia.files.arrays import Arrays, Paths
from torchia.files.beside import Beside
from torchia.files.choice import choose_channel
from torchia.files.formats.tree import Entry
from torchia.files.layout import Association, Channels
from torchia.metrics import dbm_to_watts

LEAST_TO_JUDGE = 8
"""Fewer entries than this may look like anything by chance."""


def read_channels(
    path: Paths,
    *,
    key: str | None = None,
    axes: str | None = None,
    sizes: Mapping[str, int] | None = None,
    conjugate: bool = False,
    error_variance: TensorLike | None = None,
    noise_power: TensorLike | None = None,
    association: Association = "order",
    delays: str | None = None,
    subbands: int | None = None,
    bandwidth_hz: float | None = None,
    noise_power_dbm: float | None = None,
    error_covariance: TensorLike | None = None,
) -> Channels:
    """Read a channel estimate from a NumPy, PyTorch, MATLAB, Octave, HDF5, NetCDF or CSV file.

    Arrays beside the channel are read too, if they are named ``noise_power``, ``noise_power_dbm``,
    ``error_variance``, ``error_covariance``, ``error_blocks``, ``covariance``, ``serves`` or
    ``antennas``. The arguments that are not listed here are those of `arrange`.

    Args:
        path: The file. A list of files, or a pattern such as ``"user*.npy"``, is stacked as the
            first axis.
        key: The channel's array. By default it is ``h`` or ``H``, or the only one that could be a
            channel. The items of a cell array or list are its leading axes: ``"H/0"`` picks one,
            and ``"H/2:5"`` a range. A pattern such as ``"ue*"`` stacks its matches as the first
            axis, with ue2 before ue10. ``"A+B"`` joins real and imaginary parts.
        error_variance: Replaces the file's. With neither, it is 0.
        error_covariance: Replaces the file's.
        noise_power: Replaces the file's, in watts. With neither, it is 1 W.
        noise_power_dbm: The same in dBm.
        delays: The array of the paths' delays; by default ``tau``, ``delays`` or ``delay``.

    Example:
        >>> import tempfile, torch
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save({"coeff": 1j * torch.ones(4, 2, 64, 6)}, f"{folder}/mine.pt")
        ...     read_channels(f"{folder}/mine.pt", axes="user rx tx batch").csi.h.shape
        torch.Size([6, 1, 4, 1, 2, 64])
    """
    options = FileOptions(
        key=key,
        axes=axes,
        sizes=None if sizes is None else dict(sizes),
        conjugate=conjugate,
        association=association,
        delays=delays,
        subbands=subbands,
        bandwidth_hz=bandwidth_hz,
        noise_power_dbm=noise_power_dbm,
    )
    return _read(path, options, error_variance, noise_power, error_covariance)[0]


@dataclass(kw_only=True)
class FileOptions:
    """How to read a file of channels, as commands and configs give it.

    Args:
        key: The file's array, where several could be the channel. H/0 is the first item of a cell
            array, H/2:5 a range of items, and ue* stacks all matching arrays as the first axis.
        axes: A name for each of its axes, from batch, time, freq, cell, user, bs, rx, tx, part
            (real, imaginary) and path. A name may repeat, and (user rx) splits an axis. By default
            the last five are cell, user, bs, rx, tx.
        sizes: The sizes that split the axes in brackets, such as rx=2.
        conjugate: The file is meant for y = h^H w, so conjugate it. The model here is y = Hx.
        association: Who serves whom, if there is a bs axis but no cell axis. order splits the users
            evenly, and strongest gives each to its strongest base station.
        error_variance: Replaces the file's error variance, which by default is 0.
        noise_power: Replaces the file's noise power, in watts, which by default is 1. In a band it
            is that of one subband.
        noise_power_dbm: The same in dBm.
        subbands: Turn the file's path axis into a band of this many subbands. Without it, paths
            are summed.
        bandwidth_hz: The width of that band.
        delays: The file's array of the paths' delays in seconds; by default tau, delays or delay.
    """

    key: str | None = None
    axes: str | None = None
    sizes: dict[str, int] | None = None
    conjugate: bool = False
    association: Association = "order"
    error_variance: float | None = None
    noise_power: float | None = None
    noise_power_dbm: float | None = None
    subbands: int | None = None
    bandwidth_hz: float | None = None
    delays: str | None = None

    def read(self, path: Paths) -> Channels:
        """`read_channels` with these options."""
        return read_with_account(path, self)[0]


def read_with_account(path: Paths, options: FileOptions) -> tuple[Channels, str]:
    """The channels, and a line that tells which arrays, axes and model were used."""
    return _read(path, options, options.error_variance, options.noise_power)


def _read(
    paths: Paths,
    options: FileOptions,
    error_variance: TensorLike | None,
    noise_power: TensorLike | None,
    error_covariance: TensorLike | None = None,
) -> tuple[Channels, str]:
    if options.noise_power_dbm is not None:
        if noise_power is not None:
            raise ValueError("give noise_power or noise_power_dbm, not both")
        checks.require_dbm(options.noise_power_dbm, "noise_power_dbm")
        noise_power = dbm_to_watts(options.noise_power_dbm)
    given = {name for group in named.parse(options.axes or "") for name in group}
    arrays = Arrays(paths, pad="path" in given)
    key, entry = choose_channel(arrays, options.key, lambda x: _fits(x, options), "part" in given)
    what = f"{key} in {arrays.path}"
    if entry.band and options.axes is None:
        leading = ["batch"] * (len(entry.shape) - len(layout.BAND_AXES))
        options = replace(options, axes=" ".join([*leading, *layout.BAND_AXES]))
    names, shape = _resolve(entry, options, what)
    h = arrays.load(key, entry)
    if (gaps := missing.unmeasured(h.reshape(shape), names)) is not None:
        h = h.masked_fill(gaps := gaps.expand(shape).reshape(h.shape), 0)
    checks.require_finite(h, what)
    h, kept = named.join_parts(h.reshape(shape), names)

    beside = Beside(arrays, key, names, shape)
    error_covariance = beside.error_covariance() if error_covariance is None else error_covariance
    if h.any():
        _warn_of_a_doubtful_channel(h, "part" in names, what)
    elif h.numel() and error_covariance is None:
        warnings.warn(f"{what} is all zero, so no user can be served", stacklevel=3)
    wants_band = "path" in names and options.subbands is not None
    delays = beside.delays(options.delays) if wants_band or options.delays else None
    band = (delays, options.subbands, options.bandwidth_hz)
    channels = layout.lay_out(
        *named.to_channel(h, kept, options.conjugate, *band),
        error_covariance=error_covariance,
        error_variance=beside.error_variance() if error_variance is None else error_variance,
        noise_power=beside.noise_power() if noise_power is None else noise_power,
        association=options.association,
        covariance=beside.covariance(),
        antennas=beside.antennas(),
        serves=beside.serves(),
    )
    if gaps is not None:
        channels = missing.without_empty_items(channels, int(gaps.sum()) / gaps.numel(), what)
    channels.csi.check()

    axes = " ".join((options.axes or " ".join(names)).split())
    model = "conjugated for y = Hx" if options.conjugate else "y = Hx"
    stored_shape = list(_full_shape(entry, options.axes))
    account = [f'{key} {stored_shape} of {arrays.path} as "{axes}", {model}']
    if "path" in names and not wants_band:
        account.append("paths summed")
    if beside.used:
        account.append(f"with its {', '.join(beside.used.values())}")
    if noise_power is None and "noise_power" not in beside.used:
        account.append("noise 1 W by default")
    return channels, "; ".join(account)


def _fits(entry: Entry, options: FileOptions) -> bool:
    try:
        _resolve(entry, options, "")
    except ValueError:
        return False
    return True


def _resolve(entry: Entry, options: FileOptions, what: str) -> tuple[list[str], list[int]]:
    """The name and size of each axis. Of a list's items, only the counts of paths may differ."""
    shape = _full_shape(entry, options.axes)
    resolved = named.resolve(options.axes, shape, options.sizes, what)
    stored = [axis for axis, size in enumerate(entry.shape) if size != 1]
    groups = [
        x for x, size in zip(named.parse(options.axes or ""), shape, strict=False) if size != 1
    ]
    for axis, group in zip(stored, groups, strict=False):
        if axis in entry.padded and group != ["path"]:
            raise ValueError(
                f"the items of {what} differ in shape along {' '.join(group)}, but only their "
                "counts of paths may differ"
            )
    return resolved


def _full_shape(entry: Entry, axes: str | None) -> tuple[int, ...]:
    """The shape with the axes of size one that MATLAB drops, or without those that it adds.

    It drops trailing ones, and adds one to each vector, also inside a cell.
    """
    if axes is None or not entry.matlab:
        return entry.shape
    shape, count = entry.shape, len(named.parse(axes))
    if math.prod(shape[count:]) == 1:
        return (*shape, *[1] * count)[:count]
    readings = {
        kept for kept in itertools.combinations(shape, count) if math.prod(kept) == math.prod(shape)
    }
    return readings.pop() if len(readings) == 1 else shape


def _warn_of_a_doubtful_channel(h: Tensor, has_parts: bool, what: str) -> None:
    """Warn of numbers that were probably stored in another form than real and imaginary parts."""
    spread, middle = h.std(correction=0), h.mean()
    turn = h.imag.max() - h.imag.min()
    if not has_parts and not h.imag.any():
        doubt = (
            "is real, which channels seldom are. If an axis holds the real and imaginary parts, "
            "name it part in --axes; if two arrays do, give both as --key RE+IM"
        )
    elif h.numel() < LEAST_TO_JUDGE:
        return
    elif abs(middle.real - middle.imag) < abs(middle.real) / 4 and 0 < spread < abs(middle.real):
        doubt = (
            f"has an offset: its real and imaginary parts both lie around "
            f"{(middle.real + middle.imag) / 2:.2g}, as in data that was scaled for a neural "
            "network. Subtract the offset from both parts, and undo the scaling"
        )
    elif h.real.min() > 0 and (math.pi < turn < 6.3 or 180 < turn <= 360):
        doubt = (
            "looks like amplitudes and phases, but is read as real and imaginary parts. If it is "
            "those, store them as two arrays named H_amplitude and H_phase"
        )
    else:
        return
    warnings.warn(f"{what} {doubt}", stacklevel=4)
