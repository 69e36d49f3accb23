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
from torchia.files.formats import tree
from torchia.files.formats.tree import Entry, Unopened
from torchia.metrics import dbm_to_watts
from torchia.network import blocks

DELAYS = ("tau", "delays", "delay")
NOISE_LIKE = re.compile(r"(^|/)(noise\w*|sigma_?(2|sq\w*|n\w*)?|n0|no|n_?var)$", re.I)
ERROR_LIKE = re.compile(r"(^|/)(err(or)?_?var\w*|sigma_?2?_?e(rr\w*)?_?2?)$", re.I)
ERROR_COVARIANCE_LIKE = re.compile(r"(^|/)(err(or)?_?cov\w*|(c|r|cov)_?err(or)?)$", re.I)


class Beside:
    """Finds each quantity nearest to the channel ``key``, and keeps the names of those ``used``."""

    def __init__(self, arrays: Arrays, key: str, names: list[str], shape: list[int]) -> None:
        self.arrays, self.key, self.names, self.shape = arrays, key, names, shape
        self.used: dict[str, str] = {}

    def error_variance(self) -> Tensor | float:
        values = self._aligned("error_variance", "error_variance")
        if values is not None:
            return values
        if "error_covariance" not in self.used:
            self._point_out(ERROR_LIKE, "error_variance", 0, "the estimate is taken as exact")
        return 0.0

    def error_covariance(self) -> Tensor | None:
        names = [name for name in ("error_covariance", "error_blocks") if self._nearest(name)]
        if len(names) > 1:
            raise ValueError(f"{self.arrays.path} has error_covariance and error_blocks: keep one")
        values = self._aligned(names[0], "error_covariance") if names else None
        if values is None:
            self._point_out(
                ERROR_COVARIANCE_LIKE, "error_covariance", 0, "the error is taken as white"
            )
        elif not self._are_matrices(values):
            wanted = layout.shape_beside("error_covariance", self.names, self.shape)
            raise ValueError(
                f"{self.used['error_covariance']} in {self.arrays.path} has shape "
                f"{list(values.shape)}, but must broadcast to {wanted}: one M×M matrix for each "
                "link, or an A×A block for each of its M/A access points, which the subbands and "
                "the receive antennas share"
                + ". If an axis holds subbands, name it freq in axes"
                * ("freq" not in self.names)
            )
        return values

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
        if self._are_matrices(values):
            checks.require_finite(values, "covariance")
            return values
        wanted = layout.shape_beside("covariance", self.names, self.shape)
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

    def serves(self) -> Tensor | None:
        """The access points stand last, or first. If both fit, as they do in the channel."""
        if (found := self._nearest("serves")) is None:
            return None
        self.used["serves"], entry, shared = found
        values = self.arrays.load(*found[:2])
        size = layout.shape_beside("covariance", self.names, self.shape)[-1]
        ways = [values, values.movedim(shared, -1)] if values.ndim > shared else []
        leads = "tx" in self.names and "user" in self.names[self.names.index("tx") :]
        for each in reversed(ways) if leads else ways:
            if each.shape[-1] and size % each.shape[-1] == 0:
                for fitting in self._fitting(each, "serves", entry.matlab, shared):
                    return fitting
        raise ValueError(
            f"{found[0]} in {self.arrays.path} has shape {list(values.shape)}, but must have the "
            f"users' axes and one for L access points that divide the {size} antennas"
        )

    def delays(self, key: str | None) -> Tensor:
        found = next(filter(None, map(self._nearest, [key] if key else DELAYS)), None)
        if found is None:
            raise ValueError(
                f"{self.arrays.path} has no array {key or ' or '.join(DELAYS)}: name the paths' "
                f"delays with --delays. It holds {self.arrays}"
            )
        self.used["delays"], entry, shared = found
        values = self.arrays.load(*found[:2])
        names, shape = named.without(["part"], self.names, self.shape)
        if shared and math.prod(values.shape[shared:]) == values.shape[-1] and values.ndim > shared:
            # Each item has its own list of delays, which lacks all its other axes.
            own = [size if name == "path" else 1 for name, size in zip(names, shape, strict=True)]
            own[:shared] = values.shape[:shared]
            values = values.reshape(own) if math.prod(own) == values.numel() else values
        return named.line_up(values, names, shape, entry.matlab) if "path" in names else values

    def _are_matrices(self, values: Tensor) -> bool:
        wanted = layout.shape_beside("covariance", self.names, self.shape)
        return layout.fits_matrices(values.shape, wanted)

    def _nearest(self, name: str) -> tuple[str, Entry, int] | None:
        """An attribute of the channel, or an array in its group or in any group above.

        The number counts the leading axes that it has from the same list as the channel.
        """
        steps = self.key.split("/")
        for depth in range(len(steps), -1, -1):
            key = "/".join([*steps[:depth], name])
            found = self.arrays.below(key).get(key)
            if isinstance(found, Entry) and found.padded and name in layout.SHARED_ACROSS:
                found = Unopened("its items differ in shape")
            if isinstance(found, Entry):
                return key, found, tree.depth(self.arrays.select("/".join(steps[:depth])))
            if found and name in ("error_covariance", "error_blocks", "serves"):
                raise ValueError(f"cannot read {key} of {self.arrays.path}: {found.cause}")
            if found:
                warnings.warn(
                    f"{key} in {self.arrays.path} is not used: {found.cause}", stacklevel=6
                )
        return None

    def _aligned(self, name: str, quantity: str) -> Tensor | None:
        """The array with the axes that it should have, or as it is if it cannot have them."""
        if (found := self._nearest(name)) is None:
            return None
        self.used[quantity], entry, shared = found
        values = self.arrays.load(*found[:2])
        if values.is_complex() and quantity in ("noise_power", "error_variance"):
            if values.imag.abs().sum() > 1e-5 * values.real.abs().sum():
                hint = ": store a matrix as error_covariance" * (quantity == "error_variance")
                raise ValueError(f"{name} in {self.arrays.path} must be real, but is complex{hint}")
            values = values.real  # MATLAB's h' * h is complex by its rounding.
        if values.numel() == 1:
            return values.reshape([1, 1] if quantity in layout.MATRICES else [])
        if quantity not in layout.MATRICES:
            fitting = self._fitting(values, quantity, entry.matlab, shared)
        else:
            # M×M stands last, or as MATLAB's users prefer, first or where the channel has its tx.
            size = layout.shape_beside(quantity, self.names, self.shape)[-1]
            places = [x for x in range(values.ndim - 1) if values.shape[x : x + 2] == (size, size)]
            turned = [values.movedim((x, x + 1), (-2, -1)) for x in reversed(places)]
            turned += _as_stacked_blocks(values, size, shared)
            fits = [
                x for each in turned if (x := self._fitting(each, quantity, entry.matlab, shared))
            ]
            fits = fits if len(fits) < 2 else [x for x in fits if _is_hermitian(x[0])] or fits
            fitting = fits[0] if fits else []
        if len(fitting) > 1:
            wanted = layout.shape_beside(quantity, self.names, self.shape)
            raise ValueError(
                f"{name} of shape {list(values.shape)} fits {wanted} in two ways: store it in full"
            )
        return fitting[0] if fitting else values

    def _fitting(self, values: Tensor, quantity: str, matlab: bool, shared: int) -> list[Tensor]:
        """Each way in which the values broadcast to the quantity's shape."""
        lacking = (*layout.SHARED_ACROSS[quantity], "part", "path")
        # The axes of a list come first, whatever its items lack. Brackets may have split them.
        items = values.shape[:shared].numel()
        count = next(
            (n for n in range(len(self.shape) + 1) if math.prod(self.shape[:n]) == items), 0
        )
        values = values.reshape(*self.shape[:count], *values.shape[shared:]) if count else values
        for axis in reversed(range(count)):
            if self.names[axis] in lacking:
                if quantity in ("antennas", "covariance"):  # A user's own, not its link's.
                    return []
                if (values != values.narrow(axis, 0, 1)).any():
                    raise ValueError(
                        f"{quantity} in {self.arrays.path} must be the same for every "
                        f"{self.names[axis]}, but differs"
                    )
                values = values.select(axis, 0)
        lead = sum(name not in lacking for name in self.names[:count])
        names, wanted = named.without(lacking, self.names[count:], self.shape[count:])
        shape = values.shape[
            lead : -2 if quantity in layout.MATRICES else {"serves": -1}.get(quantity)
        ]
        usual, other = _readings(shape, names, wanted, matlab)
        fitting = usual | other if quantity == "error_covariance" else usual or other
        ends = values.shape[:lead], values.shape[lead + len(shape) :]
        return [values.reshape((*ends[0], *reading, *ends[1])) for reading in fitting]

    def _point_out(self, like: re.Pattern[str], quantity: str, default: int, effect: str) -> None:
        """Warn of each array that sounds like a quantity for which the default is taken."""
        flag = "" if quantity in layout.MATRICES else f"give --{quantity}, or "
        for name in filter(like.search, self.arrays.entries):
            if math.prod(self.arrays.entries[name].shape) != 1 or self.arrays.load(name) != default:
                warnings.warn(
                    f"{effect}, and {name} in {self.arrays.path} is not used: {flag}store it as "
                    f"{quantity} beside {self.key}",
                    stacklevel=5,
                )

    def _pass_over(self, quantity: str, fault: str) -> None:
        name = self.used.pop(quantity)
        warnings.warn(f"{name} in {self.arrays.path} is not used: it {fault}", stacklevel=5)


def _readings(
    shape: Sequence[int], names: list[str], wanted: list[int], matlab: bool
) -> tuple[set[tuple[int, ...]], set[tuple[int, ...]]]:
    """The usual ways to give an array the ``wanted`` axes, and the others.

    NumPy lines up last axes and MATLAB first ones, and SciPy writes .mat files from NumPy. What is
    the same over a band may also lack just that axis, and likewise for the batch and the time.
    """

    def without(*dropped: str) -> tuple[int, ...]:
        sizes = iter(shape)
        found = tuple(1 if name in dropped else next(sizes, 0) for name in names)
        return found if next(sizes, None) is None else (0,)

    def fits(reading: tuple[int, ...]) -> bool:
        return math.prod(reading) == math.prod(shape) and named.broadcasts(reading, wanted)

    if len(shape) == len(wanted) and fits(tuple(shape)):
        return {tuple(shape)}, set()
    ones = (1,) * len(wanted)
    usual = {(*ones, *shape)[len(shape) :], without("freq")}
    if matlab:
        usual.add((*shape, *ones)[: len(wanted)])
        if len(shape) == len(wanted) == 2 and 1 in shape:  # A row and a column are both vectors.
            usual.add(tuple(reversed(shape)))
    other = {without("batch"), without("time"), without("batch", "time")}
    if named.squeezed(shape) == named.squeezed(wanted):
        other.add(tuple(wanted))
    return set(filter(fits, usual)), set(filter(fits, other))


def _as_stacked_blocks(values: Tensor, size: int, first: int) -> list[Tensor]:
    """``[..., M, A]``, if the array ends in ``[L, A, A]``, or begins as MATLAB's C(A,A,L,K)."""
    if values.ndim < first + 3:
        return []
    ways = (values, values.movedim((first, first + 1, first + 2), (-2, -1, -3)))
    return [x.flatten(-3, -2) for x in ways if blocks.are_blocks(x, size) and x.shape[-1] < size]


def _is_hermitian(matrices: Tensor) -> bool:
    matrices = matrices.unflatten(-2, (-1, matrices.shape[-1]))
    return bool((matrices - matrices.mH).abs().max() <= 1e-3 * matrices.abs().max())
