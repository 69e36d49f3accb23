"""HDF5 files: plain ones, MATLAB's of version 7.3, and Octave's. The last two reverse the axes."""

import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from torchia.files.formats import matlab, octave
from torchia.files.formats.tree import (
    Entry,
    Node,
    as_numbers,
    attributes,
    cells,
    in_memory,
    is_numeric,
    records,
    struct_array,
    unpacked,
)

SMALL_BYTES = 2**14
"""Arrays up to this size are read at once: a cell may hold thousands, and opening is slow."""


def hdf5(path: Path) -> Node:
    with h5py.File(path, "r") as file:
        return _Walk(path, file).node(file["/"])


class _Walk:
    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self.file, self.listed = path, file, set[Any]()

    def node(self, item: Any) -> Node:
        marks = item.attrs
        if "MATLAB_empty" in marks or "OCTAVE_EMPTY_MATRIX" in marks:
            return None
        if "MATLAB_class" in marks:
            return self._matlab(_text(marks["MATLAB_class"]), item)
        if "OCTAVE_NEW_FORMAT" in marks:
            return self._octave(_text(item["type"][()]), item["value"])
        if isinstance(item, h5py.Group):
            return self._group(item)
        return self._array(item, reverse=self.path.suffix.lower() == ".mat")

    def _group(self, group: h5py.Group) -> Node:
        if group.id in self.listed:
            return None
        self.listed.add(group.id)
        found = attributes(group.attrs)
        for name in group:
            # Other links lead out of the file, or to what is listed already.
            if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
                member = group[name]
                found[name] = self.node(member)
                found |= {f"{name}/{key}": x for key, x in attributes(member.attrs).items()}
        return found

    def _array(self, item: Any, reverse: bool) -> Node:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        if isinstance(h5py.check_vlen_dtype(item.dtype), np.dtype):  # Rows of their own lengths.
            return in_memory(item[()])
        if not is_numeric(item.dtype):
            return records(item.shape, item.dtype, functools.partial(_fetch, self.path, item.name))
        if item.nbytes <= SMALL_BYTES:
            values = unpacked(np.asarray(item[()]), item.attrs)
            return in_memory(values.T if reverse else values, reverse)
        fetch = functools.partial(_fetch, self.path, item.name, reverse)
        return Entry(
            item.shape[::-1] if reverse else item.shape, item.dtype.itemsize, fetch, reverse
        )

    def _matlab(self, kind: str, item: Any) -> Node:
        if "MATLAB_sparse" in item.attrs:
            data, rows = (item.get(name, np.zeros(0, int)) for name in ("data", "ir"))
            return _sparse(data, rows, item["jc"], item.attrs["MATLAB_sparse"])
        if kind.startswith(matlab.NUMBERS):
            return self._array(item, reverse=True)
        if kind == "cell":
            return cells(self._referred(item), item.shape[::-1])
        if kind != "struct":
            return matlab.unopened_object(kind)
        fields = dict(item.items())
        if not fields or any("MATLAB_class" in field.attrs for field in fields.values()):
            return {name: self.node(field) for name, field in fields.items()}
        # In a struct array, each field is an array of references with no class of its own.
        shape = next(iter(fields.values())).shape[::-1]
        return struct_array({name: self._referred(x) for name, x in fields.items()}, shape)

    def _referred(self, references: h5py.Dataset) -> list[Node]:
        return [self.node(self.file[reference]) for reference in references[()].flat]

    def _octave(self, kind: str, value: Any) -> Node:
        if kind == "scalar struct":
            return self._group(value)
        if kind == "cell":
            return cells(*self._octave_cell(value))
        if kind == "struct":
            fields = {name: self._octave_cell(field["value"]) for name, field in value.items()}
            shape = next(iter(fields.values()))[1] if fields else (0,)
            return struct_array({name: items for name, (items, _) in fields.items()}, shape)
        if kind.startswith("sparse") and isinstance(value, h5py.Group):
            return _sparse(value["data"], value["ridx"], value["cidx"], value["nr"][()])
        if kind.endswith(("matrix", "scalar", "bool")):
            return self._array(value, reverse=True)
        return octave.unopened(kind)

    def _octave_cell(self, value: Any) -> tuple[list[Node], tuple[int, ...]]:
        if not isinstance(value, h5py.Group):
            return [], (0,)
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        return [self.node(value[name]) for name in names], tuple(value["dims"][()].ravel()[::-1])


def _sparse(data: Any, rows: Any, starts: Any, height: Any) -> Node:
    data, rows, starts = (np.ravel(x[()]) for x in (data, rows, starts))
    shape = (int(np.ravel(height)[0]), len(starts) - 1)
    matrix = scipy.sparse.csc_array((as_numbers(data), rows.astype(int), starts.astype(int)), shape)
    matrix.check_format()
    return in_memory(matrix, matlab=True)


def _fetch(path: Path, name: str, reverse: bool = False) -> np.ndarray:
    with h5py.File(path, "r") as file:
        values = unpacked(file[name][()], file[name].attrs)
    return values.T if reverse else values


def _text(value: Any) -> str:
    return np.bytes_(value).decode()
