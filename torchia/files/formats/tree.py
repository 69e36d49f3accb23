"""What a file holds, in any format: arrays inside named groups and numbered lists."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchia.network.csi import CSI

NUMBERS = (int, float, complex, np.number)
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


@dataclass(frozen=True)
class Entry:
    """An array that is not loaded yet. Only MATLAB drops and adds axes of size one.

    ``band`` marks the channel of a stored `CSI` that is a band.
    """

    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[], Any]
    matlab: bool = False
    band: bool = False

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
    if isinstance(value, Unopened):
        return value
    if isinstance(value, CSI):
        beside = ("error_variance", "noise_power", "antennas", "covariance")
        h = Entry(tuple(value.h.shape), value.h.itemsize, lambda: value.h, band=value.band)
        return {"h": h} | {name: in_memory(getattr(value, name)) for name in beside}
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


def cells(items: Sequence[Node], shape: Sequence[int]) -> Node:
    """Items in MATLAB's order as nested lists, where a row or a column is one list."""
    if len(shape) == 2 and 1 in shape:
        return list(items)

    def nest(numbers: np.ndarray) -> Node:
        return [nest(row) for row in numbers] if numbers.ndim else items[int(numbers)]

    return nest(np.arange(len(items)).reshape(shape, order="F"))


def struct_array(fields: dict[str, list[Node]], shape: Sequence[int]) -> Node:
    """Structs from the items of each field, in MATLAB's order. A single struct is no axis."""
    records = zip(*fields.values(), strict=True)
    items: list[Node] = [dict(zip(fields, record, strict=True)) for record in records]
    return cells(items, shape) if len(items) > 1 else next(iter(items), None)


def stacked(node: Node) -> Node:
    """The same tree without lists: items of one shape become the leading axes of one array."""
    if isinstance(node, dict):
        members = {name: stacked(child) for name, child in node.items()}
        whole = _stack(_numbered(members))
        return whole if isinstance(whole, Entry) else members
    return _stack([stacked(item) for item in node]) if isinstance(node, list) else node


def _numbered(group: dict[str, Node]) -> list[Node]:
    """The members of a group that stands for a list, as HDF5 has none: 0, 1, 2 or 1, 2, 3."""
    for first in (0, 1):
        names = [str(first + index) for index in range(len(group))]
        if len(names) > 1 and set(names) == set(group):
            return [group[name] for name in names]
    return []


def _stack(items: list[Node]) -> Node:
    groups = [item for item in items if isinstance(item, dict)]
    if groups and len(groups) == len(items):
        names = dict.fromkeys(name for group in groups for name in group)
        return {name: _stack([group.get(name) for group in groups]) for name in names}
    entries = [item for item in items if isinstance(item, Entry)]
    shapes = list(dict.fromkeys(entry.shape for entry in entries))
    if len(shapes) == 1 and len(entries) == len(items):
        fetch = functools.partial(_load_all, entries)
        itemsize = max(entry.itemsize for entry in entries)
        return replace(entries[0], shape=(len(items), *shapes[0]), itemsize=itemsize, fetch=fetch)
    if unopened := [item for item in items if isinstance(item, Unopened)]:
        return unopened[0]
    if not groups and all(np.prod(shape) <= 1 for shape in shapes):
        return None
    if len(shapes) > 1:
        return Unopened(f"its items differ in shape, as {list(shapes[0])} and {list(shapes[1])} do")
    return Unopened("its items are not all arrays")


def _load_all(entries: list[Entry]) -> Tensor:
    return torch.stack([entry.load() for entry in entries])


def child(node: Node, name: str) -> Node:
    """A group's member, a list's item by its number from 0, or that member of every item."""
    if isinstance(node, dict):
        return node.get(name)
    if not isinstance(node, list):
        return None
    if name.isdecimal():
        return node[int(name)] if int(name) < len(node) else None
    return [child(item, name) for item in node]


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
