"""The one reader of channel files, behind every command."""

import math
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torchia import checks
from torchia.checks import TensorLike
from torchia.files import layout
from torchia.files.arrays import Arrays, Entry
from torchia.files.layout import Association, Channels
from torchia.metrics import dbm_to_watts


def read_channels(
    path: str | Path,
    *,
    key: str | None = None,
    axes: str | None = None,
    error_variance: TensorLike | None = None,
    noise_power: TensorLike | None = None,
    association: Association = "order",
) -> Channels:
    """Read a channel estimate from .npy, .npz, .pt, .safetensors, HDF5 or .mat, and check it.

    The channel is the array ``key``, or else ``h``, or else the only one that could be a channel.
    ``error_variance`` and ``noise_power`` replace the arrays of those names beside it; with
    neither, they are 0 and 1 W. The other arguments are those of `arrange`.

    Example:
        >>> import tempfile, torch
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save({"coeff": torch.ones(4, 2, 64, 6)}, f"{folder}/mine.pt")
        ...     read_channels(f"{folder}/mine.pt", axes="user rx tx batch").csi
        CSI(h=[6, 1, 4, 1, 2, 64], error_variance=[6, 1, 4, 1], noise_power=[6, 1, 4])
    """
    arrays = Arrays(path)
    key = _find_channel(arrays, axes) if key is None else key.lstrip("/")
    if key not in arrays.entries:
        raise ValueError(f"{path} has no array {key!r}. It holds {arrays}")
    shape = _full_shape(arrays.entries[key], axes)
    names = layout.axis_names(axes, shape)
    h = arrays.load(key).reshape(shape)
    checks.require_finite(h, f"{key} in {path}")

    def beside(quantity: str, given: TensorLike | None, default: float) -> TensorLike:
        if given is not None:
            return given
        for name in (f"{key.rpartition('/')[0]}/{quantity}", quantity):
            if name in arrays.entries:
                wanted = layout.shape_beside(quantity, shape, names)
                return _aligned(arrays.load(name), arrays.entries[name].matlab, wanted, name)
        return default

    channels = layout.arrange(
        h,
        axes,
        error_variance=beside("error_variance", error_variance, 0.0),
        noise_power=beside("noise_power", noise_power, 1.0),
        association=association,
    )
    channels.csi.check()
    return channels


@dataclass(kw_only=True)
class FileOptions:
    """How to read a file of channels, as commands and configs give it.

    Args:
        key: The file's array, where several could be the channel.
        axes: A name for each of its axes, from batch (which may repeat), time, cell, user, bs, rx
            and tx. By default the last five are cell, user, bs, rx, tx.
        association: With bs and no cell, split the users evenly in order, or give each to its
            strongest station.
        error_variance: Replaces the file's error variance, which by default is 0.
        noise_power: Replaces the file's noise power, in watts, which by default is 1.
        noise_power_dbm: The same in dBm.
    """

    key: str | None = None
    axes: str | None = None
    association: Association = "order"
    error_variance: float | None = None
    noise_power: float | None = None
    noise_power_dbm: float | None = None

    def read(self, path: str | Path) -> Channels:
        """`read_channels` with these options."""
        noise_power = self.noise_power
        if self.noise_power_dbm is not None:
            if noise_power is not None:
                raise ValueError("give noise_power or noise_power_dbm, not both")
            checks.require_dbm(self.noise_power_dbm, "noise_power_dbm")
            noise_power = dbm_to_watts(self.noise_power_dbm)
        return read_channels(
            path,
            key=self.key,
            axes=self.axes,
            error_variance=self.error_variance,
            noise_power=noise_power,
            association=self.association,
        )


def _find_channel(arrays: Arrays, axes: str | None) -> str:
    """``h``, or the one array that is left after ruling out others by name, shape and type."""
    names = [
        name
        for name, entry in arrays.entries.items()
        if name.rpartition("/")[2] not in layout.SHARED_ACROSS and math.prod(entry.shape) != 1
    ]
    if "h" in (names or arrays.entries):
        return "h"
    if len(names) > 1:
        names = [name for name in names if _fits(arrays.entries[name], axes)]
    if len(names) > 1 or arrays.containers:
        names = [name for name in names if arrays.load(name).is_complex()]
    if len(names) != 1:
        raise ValueError(
            f"cannot tell which array of {arrays.path} is the channel: choose one with --key and "
            f"name its --axes. It holds {arrays}"
        )
    return names[0]


def _fits(entry: Entry, axes: str | None) -> bool:
    shape = _full_shape(entry, axes)
    try:
        layout.axis_names(axes, shape)
    except ValueError:
        return False
    return True


def _full_shape(entry: Entry, axes: str | None) -> tuple[int, ...]:
    """The shape with the trailing axes of size one that MATLAB drops or adds."""
    if axes is None or not entry.matlab:
        return entry.shape
    count = len(layout.split_axes(axes))
    if math.prod(entry.shape[count:]) != 1:
        return entry.shape
    return (*entry.shape, *[1] * count)[:count]


def _aligned(values: Tensor, matlab: bool, wanted: list[int], name: str) -> Tensor:
    """MATLAB lines up first axes and NumPy last ones, and SciPy writes .mat files from NumPy."""
    if values.numel() == 1:
        return values.reshape(())
    if not matlab or values.ndim == len(wanted):
        return values
    ones = (1,) * len(wanted)
    readings = {(*values.shape, *ones)[: len(wanted)], (*ones, *values.shape)[-len(wanted) :]}
    fitting = [
        shape
        for shape in readings
        if math.prod(shape) == values.numel()
        and all(size in (1, full) for size, full in zip(shape, wanted, strict=True))
    ]
    if len(fitting) > 1:
        raise ValueError(
            f"{name} of shape {list(values.shape)} fits {wanted} in two ways: store it in full"
        )
    return values.reshape(fitting[0]) if fitting else values
