"""Which of a file's arrays is the channel."""

import functools
import math
import re
import warnings
from collections.abc import Callable

from torchia.files.arrays import Arrays
from torchia.files.formats.tree import Entry, Unopened

CHANNEL_LIKE = re.compile(r"(^|[/_])[hH]($|[/_\dA-Z])|(^|/)H[a-z]{1,3}$|(?i:chan|coef|csi|cfr)")
NO_CHANNEL = re.compile(r"(^|/)(noise_power(_dbm)?|error_variance|covariance|antennas)$")
PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))
H, H_IN_A_GROUP, SUGGESTIVE, OTHER = range(4)

Found = dict[str, Entry | Unopened]


def choose_channel(
    arrays: Arrays, key: str | None, fits: Callable[[Entry], bool], has_parts: bool
) -> tuple[str, Entry]:
    """The array ``key``, or the best named, or the only one that could be the channel.

    ``fits`` tells whether an array suits the named axes. If it ``has_parts``, it is real.
    """
    found: Found = {**arrays.entries, **arrays.unopened}
    found = _with_parts_joined(arrays, found) if key is None else _at_key(arrays, key, found)
    if len(found) > 1:
        found = {n: x for n, x in found.items() if _size(x) > 1 and not NO_CHANNEL.search(n)}
    entries = {name: x for name, x in found.items() if isinstance(x, Entry)}

    @functools.cache
    def is_right_type(name: str) -> bool:
        return arrays.load(name, entries[name]).is_complex() != has_parts

    def largest_likely() -> float:
        likely = (name for name in entries if fits(entries[name]) and is_right_type(name))
        return max((_size(entries[name]) for name in likely), default=0)

    # A few real numbers called channel_length are no rival to a complex array called G.
    for name in [name for name in entries if _rank(name) == SUGGESTIVE and len(entries) > 1]:
        if not is_right_type(name) and _size(entries[name]) < largest_likely():
            del found[name]

    best = min(map(_rank, found), default=0)
    rivals = [name for name in found if _rank(name) == best]
    if len(rivals) == 1 and isinstance(unopened := found[rivals[0]], Unopened):
        raise ValueError(
            f"cannot read {rivals[0]} of {arrays.path}: {unopened.cause}. Choose another array, "
            f"or an item as in {rivals[0]}/0, with --key. The file holds {arrays}"
        )
    left = rivals if set(rivals) <= set(entries) else []
    if len(left) > 1:
        left = [name for name in left if fits(entries[name])]
    if len(left) > 1 or (left and best == SUGGESTIVE and len(entries) > 1 and largest_likely()):
        left = list(filter(is_right_type, left))
    if len(left) != 1:
        raise ValueError(
            f"cannot tell which array of {arrays.path} is the channel: choose one with --key and "
            f"name its --axes. It holds {arrays}"
        )

    name, entry = left[0], entries[left[0]]
    for rival in rivals:
        lost_by_axes = rival != name and not fits(entries[rival])
        if lost_by_axes and _size(entries[rival]) >= _size(entry) and is_right_type(rival):
            warnings.warn(
                f"{name} {list(entry.shape)} is taken for the channel only because {rival} "
                f"{list(entries[rival].shape)} does not fit the axes: choose one with --key",
                stacklevel=4,
            )
    return name, entry


def _rank(name: str) -> int:
    """How plainly a name says channel. The least wins."""
    if name.rpartition("/")[2] in ("h", "H"):
        return H_IN_A_GROUP if "/" in name else H
    return SUGGESTIVE if CHANNEL_LIKE.search(name) else OTHER


def _size(found: Entry | Unopened) -> float:
    return math.prod(found.shape) if isinstance(found, Entry) else math.inf


def _at_key(arrays: Arrays, key: str, everything: Found) -> Found:
    """The array or group that a key names. ``A+B`` is the pair of parts A + jB."""
    key = key.strip("/")
    real, _, imaginary = key.partition("+")
    found = arrays.below(key)
    if not found and (pair := _pair(arrays, real, imaginary, {})):
        return {key: pair}
    if not found:
        joined = _with_parts_joined(arrays, everything).items()
        found = {name: x for name, x in joined if f"{name}/".startswith(f"{key}/")}
    if not found:
        raise ValueError(f"{arrays.path} has no array {key!r}. It holds {arrays}")
    return _with_parts_joined(arrays, found)


def _with_parts_joined(arrays: Arrays, found: Found) -> Found:
    """Each pair such as ``H_real`` and ``H_imag`` as the one array ``H``."""
    joined = dict(found)
    for name in found:
        for stem, partner in _partners(name):
            if partner in found and (pair := _pair(arrays, name, partner, found)):
                joined.pop(name, None)
                joined.pop(partner, None)
                joined.setdefault(stem or f"{name}+{partner}", pair)
    return joined


def _partners(name: str) -> list[tuple[str, str]]:
    """If a name could be a real part's: what the whole, and the imaginary part, would be called."""
    spellings = [
        (case(real), case(imaginary))
        for real, imaginary in PARTS
        for case in (str.lower, str.capitalize, str.upper)
    ]
    return [
        (
            (name[: match.start()].rstrip("_.- ") + name[match.end() :]).strip("_.-/ "),
            name[: match.start()] + imaginary + name[match.end() :],
        )
        for real, imaginary in spellings
        for match in re.finditer(real, name)
    ]


def _pair(arrays: Arrays, real: str, imaginary: str, found: Found) -> Entry | None:
    first, second = (found.get(name) or arrays.entry(name) for name in (real, imaginary))
    if not isinstance(first, Entry) or not isinstance(second, Entry) or first.shape != second.shape:
        return None
    parts = arrays.load(real, first), arrays.load(imaginary, second)
    if any(part.is_complex() for part in parts):
        return None
    return Entry(first.shape, 16, lambda: parts[0] + 1j * parts[1], first.matlab)
