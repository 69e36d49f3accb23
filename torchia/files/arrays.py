"""The numeric arrays in a file of any supported format, listed before they are loaded."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import safetensors
import scipy.io
import torch
from torch import Tensor

from torchia import checks, weights

COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


class Entry(NamedTuple):
    """An array that is not loaded yet. Only MATLAB drops trailing axes of size one."""

    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[], Any]
    matlab: bool = False


class Arrays:
    """The numeric arrays of a file, by name, and the ``containers`` that could hide others."""

    def __init__(self, path: str | Path) -> None:
        self.path = checks.existing_file(path)
        checks.require_choice(self.path.suffix.lower(), LISTERS, "file extension")
        with self._explaining():
            found = dict(LISTERS[self.path.suffix.lower()](self.path))
        self.entries = {name: entry for name, entry in found.items() if entry is not None}
        self.containers = [name for name, entry in found.items() if entry is None]

    def load(self, name: str) -> Tensor:
        entry = self.entries[name]
        what = f"{name!r} of shape {list(entry.shape)} in {self.path}"
        checks.require_memory(math.prod(entry.shape) * entry.itemsize, what)
        with self._explaining():
            return _as_tensor(entry.fetch()).reshape(entry.shape)

    def __str__(self) -> str:
        listed = [f"{name} {list(entry.shape)}" for name, entry in self.entries.items()]
        if self.containers:
            listed.append(
                f"and {', '.join(self.containers)} (cells, struct arrays and pickled objects are "
                "never opened: save one numeric array)"
            )
        return ", ".join(listed).removeprefix("and ") or "no numeric array"

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (checks.TooLarge, weights.Unreadable, PermissionError):
            raise
        except Exception as error:  # Each library fails in its own ways on a damaged file.
            kind = self.path.suffix.lower()
            raise ValueError(f"{self.path} is cut off, or no {kind} file: {error}") from error


Listing = Iterator[tuple[str, Entry | None]]
"""Each array by name, or ``None`` for a container that is not opened."""


def _npy(path: Path) -> Listing:
    with path.open("rb") as file:
        yield from _numpy_entry("h", file, lambda: np.load(path, allow_pickle=False))


def _npz(path: Path) -> Listing:
    def fetch(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    yield from _numpy_entry(member[:-4], file, functools.partial(fetch, member))


def _numpy_entry(name: str, file: IO[bytes], fetch: Callable[[], Any]) -> Listing:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if _is_numeric(dtype):
        yield name, Entry(shape, dtype.itemsize, fetch)
    elif dtype.hasobject:
        yield name, None


def _torch(path: Path) -> Listing:
    content = weights.read_tensors(path)
    yield from _nested("" if isinstance(content, dict) else "h", content, matlab=False)


def _nested(name: str, value: Any, matlab: bool) -> Listing:
    """What is already in memory, through any dictionaries and MATLAB structs."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {field: value[field].item() for field in value.dtype.names}
    if isinstance(value, int | float):
        value = np.array(value)
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _nested(f"{name}/{key}" if name else str(key), item, matlab)
    elif isinstance(value, Tensor) or (isinstance(value, np.ndarray) and _is_numeric(value.dtype)):
        yield name, Entry(tuple(value.shape), value.itemsize, lambda: value, matlab)
    elif isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype.hasobject
    ):
        yield name, None


def _safetensors(path: Path) -> Listing:
    def fetch(name: str) -> Tensor:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)

    with safetensors.safe_open(path, "pt") as file:
        for name in file.keys():  # noqa: SIM118
            shape = tuple(file.get_slice(name).get_shape())
            yield name, Entry(shape, 8, functools.partial(fetch, name))


def _hdf5(path: Path, matlab: bool = False) -> Listing:
    """MATLAB stores its axes in reverse."""

    def fetch(name: str, reverse: bool) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][()])
        return values.T if reverse else values

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if isinstance(item, h5py.Dataset) and item.shape is not None and name[0] != "#":
                kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
                reverse = matlab or bool(kind)
                is_number = kind.startswith(MATLAB_NUMBERS) or not kind
                if is_number and _is_numeric(item.dtype) and "MATLAB_empty" not in item.attrs:
                    shape = item.shape[::-1] if reverse else item.shape
                    load = functools.partial(fetch, name, reverse)
                    yield name, Entry(shape, item.dtype.itemsize, load, reverse)
                elif kind == "cell":
                    yield name, None


def _mat(path: Path) -> Listing:
    def fetch(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    if h5py.is_hdf5(path):
        yield from _hdf5(path, matlab=True)
        return
    listed = scipy.io.whosmat(path)
    for name, shape, kind in listed:
        if kind == "struct" and shape == (1, 1):
            yield from _nested(name, fetch(name), matlab=True)
        elif kind.startswith(MATLAB_NUMBERS):
            size = 8 if kind == "single" else 16
            yield name, Entry(shape, size, functools.partial(fetch, name), matlab=True)
        elif kind in ("cell", "struct"):
            yield name, None


LISTERS: dict[str, Callable[[Path], Listing]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".pt": _torch,
    ".pth": _torch,
    ".safetensors": _safetensors,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".mat": _mat,
}


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or _complex_fields(dtype) is not None


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    return next((pair for pair in COMPLEX_FIELDS if set(pair) == set(dtype.names or ())), None)


def _as_tensor(values: np.ndarray | Tensor) -> Tensor:
    """Single or double precision in native byte order, copied only if it is not that already."""
    if isinstance(values, Tensor):
        values = values.detach().to_dense().resolve_conj()
        is_rounded = values.is_floating_point() or values.is_complex()
        return values.to(torch.promote_types(values.dtype, torch.float32)) if is_rounded else values
    if fields := _complex_fields(values.dtype):
        parts = values
        values = np.empty(parts.shape, np.result_type(parts.dtype[0], np.complex64))
        values.real, values.imag = parts[fields[0]], parts[fields[1]]
    if values.dtype.kind == "c":
        dtype: Any = np.complex64 if values.itemsize <= 8 else np.complex128
    elif values.dtype.kind == "f":
        dtype = np.float32 if values.itemsize <= 4 else np.float64
    else:
        dtype = np.int64
    return torch.from_numpy(np.require(values, dtype, ["WRITEABLE", "ALIGNED"]))
