"""What a file holds, in any format: arrays inside named groups and numbered lists."""

import fnmatch
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

NUMBERS = (int, float, complex, np.number)
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
PATTERN = re.compile(r"[*?[]")
RANGE = re.compile(r"(-?\d+)?:(-?\d+)?(?::([1-9]\d*))?")


@dataclass(frozen=True)
class Entry:
    """An array that is not loaded yet. Only MATLAB drops and adds axes of size one.

    ``band`` marks the channel of a stored `CSI` that is a band. Along the ``padded`` axes, the
    items of a list differ in length, and the shorter ones are filled with zeros.
    """

    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[], Any]
    matlab: bool = False
    band: bool = False
    padded: frozenset[int] = frozenset()

    def load(self) -> Tensor:
        return _as_tensor(self.fetch()).reshape(self.shape)


@dataclass(frozen=True)
class Unopened:
    """Something that may hold numbers, and why they cannot be read."""

    cause: str


Node: TypeAlias = "Entry | Unopened | dict[str, Node] | list[Node] | None"
"""``None`` is what cannot hold a channel, such as text."""


class Explained(ValueError):
    """A fault of a file whose message already names the cause."""


def in_memory(value: Any, matlab: bool = False) -> Node:
    """What is loaded already, through any dictionaries, lists, cells and structs."""
    is_list = isinstance(value, list | tuple)
    if isinstance(value, NUMBERS) or (is_list and all(isinstance(x, NUMBERS) for x in value)):
        value = np.array(value)
    if isinstance(value, Entry | Unopened):
        return value
    if isinstance(value, dict):
        return {str(key): in_memory(item, matlab) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [in_memory(item, matlab) for item in value]
    if isinstance(value, Tensor):
        return Entry(tuple(value.shape), value.itemsize, lambda: value)
    if scipy.sparse.issparse(value):
        return Entry(value.shape, value.dtype.itemsize, value.toarray, matlab)
    if not isinstance(value, np.ndarray):
        return None
    if is_numeric(value.dtype):
        return Entry(value.shape, value.itemsize, lambda: value, matlab)

    def items(array: np.ndarray) -> list[Node]:
        return [in_memory(item, matlab) for item in array.ravel("F")]

    if fields := value.dtype.names:
        return struct_array({field: items(value[field]) for field in fields}, value.shape)
    return cells(items(value), value.shape) if value.dtype.hasobject else None


def records(shape: tuple[int, ...], dtype: np.dtype, fetch: Callable[[], np.ndarray]) -> Node:
    """An array that is not loaded yet. If it is a table of records, each field is an array."""
    shape, dtype = (*shape, *dtype.shape), dtype.base
    if is_numeric(dtype):
        return Entry(shape, dtype.itemsize, fetch)

    def field(name: str) -> Node:
        return records(shape, dtype[name], lambda: fetch()[name].copy())

    return {name: field(name) for name in dtype.names or ()} or None


def attributes(marks: Mapping[str, Any]) -> dict[str, Node]:
    """Those that tell of the noise or the error. No other may pass for the channel."""
    names = [name for name in marks if name.lower().startswith(("noise", "error_"))]
    return {name: in_memory(marks[name]) for name in names}


def unpacked(values: np.ndarray, marks: Mapping[str, Any]) -> np.ndarray:
    """NetCDF may store numbers as scaled integers, and has a mark for missing ones."""
    if values.dtype.kind not in "iuf":
        return values
    if "_FillValue" in marks and marks["_FillValue"] != 0:
        values = np.where(values == marks["_FillValue"], np.nan, values)
    if "scale_factor" in marks or "add_offset" in marks:
        values = values * marks.get("scale_factor", 1.0) + marks.get("add_offset", 0.0)
    return np.asarray(values)


def cells(items: Sequence[Node], shape: Sequence[int]) -> Node:
    """Items in MATLAB's order as nested lists, where a row or a column is one list."""
    if not items or (len(shape) == 2 and 1 in shape):
        return list(items)

    def nest(numbers: np.ndarray) -> Node:
        return [nest(row) for row in numbers] if numbers.ndim else items[int(numbers)]

    return nest(np.arange(len(items)).reshape(shape, order="F"))


def struct_array(fields: dict[str, list[Node]], shape: Sequence[int]) -> Node:
    """Structs from the items of each field, in MATLAB's order. A single struct is no axis."""
    records = zip(*fields.values(), strict=True)
    items: list[Node] = [dict(zip(fields, record, strict=True)) for record in records]
    return cells(items, shape) if len(items) > 1 else next(iter(items), None)


def stacked(node: Node, pad: bool = False) -> Node:
    """The same tree without lists: items of one shape become the leading axes of one array.

    With ``pad``, so do items that differ in length.
    """
    if isinstance(node, dict):
        members = {name: stacked(child, pad) for name, child in node.items()}
        whole = _stack(_numbered(members), pad)
        return whole if isinstance(whole, Entry) else members
    return _stack([stacked(item, pad) for item in node], pad) if isinstance(node, list) else node


def _numbered(group: dict[str, Node]) -> list[Node]:
    """The members of a group that stands for a list, as HDF5 has none: 0, 1, 2 or 1, 2, 3."""
    for first in (0, 1):
        names = [str(first + index) for index in range(len(group))]
        if len(names) > 1 and set(names) == set(group):
            return [group[name] for name in names]
    return []


def _stack(items: list[Node], pad: bool) -> Node:
    groups = [item for item in items if isinstance(item, dict)]
    if groups and len(groups) == len(items):
        names = dict.fromkeys(name for group in groups for name in group)
        return {name: _stack([group.get(name) for group in groups], pad) for name in names}
    entries = [item for item in items if isinstance(item, Entry)]
    shapes = list(dict.fromkeys(entry.shape for entry in entries))
    can_pad = pad and (len(set(map(len, shapes))) == 1 or all(x.matlab for x in entries))
    if entries and len(entries) == len(items) and (len(shapes) == 1 or can_pad):
        return _joined(entries, [shape for shape in shapes if 0 not in shape] or shapes)
    if unopened := [item for item in items if isinstance(item, Unopened)]:
        return unopened[0]
    if not groups and all(np.prod(shape) <= 1 for shape in shapes):
        return None
    if len(shapes) > 1:
        return Unopened(f"its items differ in shape, as {list(shapes[0])} and {list(shapes[1])} do")
    return Unopened("its items are not all arrays")


def _joined(entries: list[Entry], shapes: list[tuple[int, ...]]) -> Entry:
    lengths = list(itertools.zip_longest(*shapes, fillvalue=1))  # MATLAB drops trailing ones.
    shape = tuple(map(max, lengths))
    padded = {axis for axis, each in enumerate(lengths) if len(set(each)) > 1}
    return replace(
        entries[0],
        shape=(len(entries), *shape),
        itemsize=max(entry.itemsize for entry in entries),
        fetch=lambda: torch.stack([_filled(entry.load(), shape) for entry in entries]),
        padded=frozenset(axis + 1 for axis in padded.union(*(x.padded for x in entries))),
    )


def _filled(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape == shape:
        return values
    whole = values.new_zeros(shape)
    if values.numel():
        values = values[(..., *[None] * (len(shape) - values.ndim))]
        whole[tuple(map(slice, values.shape))] = values
    return whole


def select(node: Node, steps: Sequence[str]) -> Node:
    """What the steps of a key lead to. A pattern such as ``ue*``, or a range, gives a list.

    A step is a group's member, a list's item by its number from 0, or that member of every item.
    """
    if not steps:
        return node
    if isinstance(node, list):
        if not any(is_kind(steps[0]) for is_kind in (str.isdecimal, RANGE.fullmatch, "*".__eq__)):
            return [select(item, steps) for item in node]
        node = {str(number): item for number, item in enumerate(node)}
    if not isinstance(node, dict):
        return None
    (name, *rest), members = steps, _nested(node, len(steps) > 1)
    if name in members:
        return select(members[name], rest)
    matches = [members[match] for match in _matches(members, name)]
    # A loose array may share the pattern of the groups, but a group may not lack a member.
    kinds = dict | list if rest else dict | list | Entry | Unopened
    return [select(match, rest) for match in matches if isinstance(match, kinds)] or None


def _nested(group: dict[str, Node], goes_on: bool) -> dict[str, Node]:
    """Names with slashes as groups. An array gives way to its attributes if the key ``goes_on``."""
    members = {name: node for name, node in group.items() if "/" not in name}
    for name, node in group.items():
        head, _, tail = name.partition("/")
        if tail and isinstance(inner := members.get(head), dict):
            members[head] = inner | {tail: node}
        elif tail and (goes_on or inner is None):
            members[head] = {tail: node}
    return members


def _matches(group: dict[str, Node], step: str) -> list[str]:
    if ends := RANGE.fullmatch(step):
        numbers = {int(name): name for name in group if name.isdecimal()}
        part = slice(*(None if end is None else int(end) for end in ends.groups()))
        count = max(numbers, default=-1) + 1
        chosen = range(count)[part] if (part.stop or 0) <= count else ()
        return [numbers[number] for number in sorted(numbers) if number in chosen]
    is_match = functools.partial(fnmatch.fnmatchcase, pat=step)
    return sorted(filter(is_match, group), key=natural) if PATTERN.search(step) else []


def natural(name: str) -> list[str | int]:
    """A key that sorts ue2 before ue10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def depth(node: Node) -> int:
    """How many leading axes the items of a list will be."""
    return 1 + depth(node[0]) if isinstance(node, list) and node else 0


def leaves(node: Node, name: str = "") -> Iterator[tuple[str, Entry | Unopened]]:
    """Everything in a tree without lists, under names such as ``run/H``."""
    if isinstance(node, dict):
        for key, member in node.items():
            yield from leaves(member, f"{name}/{key}" if name else key)
    elif isinstance(node, Entry | Unopened):
        yield name, node


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or _complex_fields(dtype) is not None


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    if dtype.hasobject:
        return None
    return next((pair for pair in COMPLEX_FIELDS if set(pair) == set(dtype.names or ())), None)


def as_numbers(values: np.ndarray) -> np.ndarray:
    """An array of (real, imaginary) records as complex numbers, and any other as it is."""
    fields = _complex_fields(values.dtype)
    if fields is None:
        return values
    numbers = np.empty(values.shape, np.result_type(values.dtype[0], np.complex64))
    numbers.real, numbers.imag = values[fields[0]], values[fields[1]]
    return numbers


def _as_tensor(values: Any) -> Tensor:
    """Single or double precision in native byte order, copied only if it is not that already."""
    if isinstance(values, Tensor):
        values = values.detach().to_dense().resolve_conj()
        is_rounded = values.is_floating_point() or values.is_complex()
        return values.to(torch.promote_types(values.dtype, torch.float32)) if is_rounded else values
    values = as_numbers(values.toarray() if scipy.sparse.issparse(values) else values)
    if values.dtype.kind == "c":
        dtype: Any = np.complex64 if values.itemsize <= 8 else np.complex128
    elif values.dtype.kind == "f":
        dtype = np.float32 if values.itemsize <= 4 else np.float64
    else:
        dtype = np.int64
    return torch.from_numpy(np.require(values, dtype, ["WRITEABLE", "ALIGNED"]))
