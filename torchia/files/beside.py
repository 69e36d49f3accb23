"""The arrays beside a channel: its noise, error, covariances, counts of antennas and delays."""

import math
import re
import warnings
from collections.abc import Sequence

from torch import Tensor

from torchia import checks
from torchia.files import axes as named
from torchia.files import layout
from torchia.files.arrays import Arrays
from torchia.files.formats.tree import Entry
from torchia.metrics import dbm_to_watts

DELAYS = ("tau", "delays", "delay")
NOISE_LIKE = re.compile(r"(^|/)(noise\w*|sigma_?(2|sq\w*|n\w*)?|n0|no|n_?var)$", re.I)
ERROR_LIKE = re.compile(r"(^|/)(err(or)?_?var\w*|sigma_?2?_?e(rr\w*)?_?2?)$", re.I)


class Beside:
    """Finds each quantity nearest to the channel ``key``, and keeps the names of those ``used``."""

    def __init__(self, arrays: Arrays, key: str, names: list[str], shape: list[int]) -> None:
        self.arrays, self.key, self.names, self.shape = arrays, key, names, shape
        self.used: dict[str, str] = {}

    def error_variance(self) -> Tensor | float:
        values = self._aligned("error_variance", "error_variance")
        if values is not None:
            return values
        self._point_out(ERROR_LIKE, "error_variance", 0, "the estimate is taken as exact")
        return 0.0

    def noise_power(self) -> Tensor | float:
        if (watts := self._aligned("noise_power", "noise_power")) is not None:
            return watts
        if (dbm := self._aligned("noise_power_dbm", "noise_power")) is not None:
            return dbm_to_watts(dbm.double())
        self._point_out(NOISE_LIKE, "noise_power", 1, "the noise is taken as 1 W")
        return 1.0

    def covariance(self) -> Tensor | None:
        values = self._aligned("covariance", "covariance")
        if values is None:
            return None
        wanted = layout.shape_beside("covariance", self.names, self.shape)
        if named.broadcasts(values.shape, wanted) and list(values.shape[-2:]) == wanted[-2:]:
            checks.require_finite(values, "covariance")
            return values
        self._pass_over("covariance", f"does not broadcast to {wanted}")
        return None

    def antennas(self) -> Tensor | None:
        values = self._aligned("antennas", "antennas")
        if values is None or not values.ndim:  # A lone number only notes the size of the array.
            self.used.pop("antennas", None)
            return None
        wanted = layout.shape_beside("antennas", self.names, self.shape)
        most = layout.shape_beside("covariance", self.names, self.shape)[-1]
        is_valid = not values.is_complex() and named.broadcasts(values.shape, wanted)
        if is_valid and ((values % 1 == 0) & (values >= 1) & (values <= most)).all():
            return values
        self._pass_over("antennas", f"is not a count from 1 to {most} for each station, {wanted}")
        return None

    def delays(self, key: str | None) -> Tensor:
        found = next(filter(None, map(self._nearest, [key] if key else DELAYS)), None)
        if found is None:
            raise ValueError(
                f"{self.arrays.path} has no array {key or ' or '.join(DELAYS)}: name the paths' "
                f"delays with --delays. It holds {self.arrays}"
            )
        self.used["delays"], entry = found
        values = self.arrays.load(*found)
        names, shape = named.without(["part"], self.names, self.shape)
        for lacking in named.delay_axes(names) if entry.matlab else ():
            wanted = named.without(lacking, names, shape)[1]
            if _squeezed(wanted) == _squeezed(values.shape):
                return values.reshape(wanted)
        return values

    def _nearest(self, name: str) -> tuple[str, Entry] | None:
        """An attribute of the channel, or an array in its group or in any group above."""
        steps = self.key.split("/")
        for depth in range(len(steps), -1, -1):
            key = "/".join([*steps[:depth], name])
            if entry := self.arrays.entry(key):
                return key, entry
        return None

    def _aligned(self, name: str, quantity: str) -> Tensor | None:
        if (found := self._nearest(name)) is None:
            return None
        self.used[quantity], entry = found
        values = self.arrays.load(*found)
        if values.numel() == 1:
            return values.reshape(())
        wanted = layout.shape_beside(quantity, self.names, self.shape)
        if values.ndim == len(wanted) and named.broadcasts(values.shape, wanted):
            return values
        lacking = (*layout.SHARED_ACROSS[quantity], "part", "path")
        names = named.without(lacking, self.names, self.shape)[0]
        fitting = [
            shape
            for shape in _readings(values.shape, len(wanted), entry.matlab, names)
            if math.prod(shape) == values.numel() and named.broadcasts(shape, wanted)
        ]
        if len(fitting) > 1:
            raise ValueError(
                f"{name} of shape {list(values.shape)} fits {wanted} in two ways: store it in full"
            )
        return values.reshape(fitting[0]) if fitting else values

    def _point_out(self, like: re.Pattern[str], quantity: str, default: int, effect: str) -> None:
        """Warn of each array that sounds like a quantity for which the default is taken."""
        for name in filter(like.search, self.arrays.entries):
            if math.prod(self.arrays.entries[name].shape) != 1 or self.arrays.load(name) != default:
                warnings.warn(
                    f"{effect}, and {name} in {self.arrays.path} is not used: give --{quantity}, "
                    f"or store it as {quantity} beside {self.key}",
                    stacklevel=5,
                )

    def _pass_over(self, quantity: str, fault: str) -> None:
        name = self.used.pop(quantity)
        warnings.warn(f"{name} in {self.arrays.path} is not used: it {fault}", stacklevel=5)


def _readings(
    shape: Sequence[int], count: int, matlab: bool, names: list[str]
) -> set[tuple[int, ...]]:
    """The ways to give an array ``count`` axes.

    NumPy lines up last axes and MATLAB first ones, and SciPy writes .mat files from NumPy. What is
    the same over a band may also lack just that axis.
    """
    ones = (1,) * count
    readings = {(*ones, *shape)[len(shape) :]}
    if matlab:
        readings.add((*shape, *ones)[:count])
        if len(shape) == count == 2 and 1 in shape:  # A row and a column are both vectors.
            readings.add(tuple(reversed(shape)))
    if "freq" in names and len(shape) == count - 1:
        place = names.index("freq")
        readings.add((*shape[:place], 1, *shape[place:]))
    return readings


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
