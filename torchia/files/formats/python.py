"""The files of NumPy, PyTorch, safetensors, pickle and NetCDF 3."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
import safetensors
import scipy.io
import scipy.sparse
from torch import Tensor

from torchia import checks
from torchia.files.formats import pickles
from torchia.files.formats.tree import Entry, Node, attributes, in_memory, records, unpacked


def npy(path: Path) -> Node:
    with path.open("rb") as file:
        return _numpy(file, lambda: np.load(path, allow_pickle=False))


def npz(path: Path) -> Node:
    def fetch(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found: dict[str, Node] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    found[member[:-4]] = _numpy(file, functools.partial(fetch, member))
    is_sparse = {"format", "shape", "data"} <= set(found) and {"indptr", "row"} & set(found)
    return in_memory(scipy.sparse.load_npz(path)) if is_sparse else found


def _numpy(file: IO[bytes], fetch: Callable[[], np.ndarray]) -> Node:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return in_memory(pickles.load(file.read())) if dtype.hasobject else records(shape, dtype, fetch)


def pickled(path: Path) -> Node:
    """A pickle, or any file of ``torch.save``."""
    return in_memory(pickles.load_pytorch(path))


def netcdf(path: Path) -> Node:
    """NetCDF 3. Version 4 is HDF5."""
    checks.require_memory(2 * path.stat().st_size, str(path))
    with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=False) as file:
        found = attributes(vars(file))
        for name, variable in file.variables.items():
            found[name] = in_memory(unpacked(variable.data, vars(variable)))
            found |= {f"{name}/{key}": x for key, x in attributes(vars(variable)).items()}
    return found


def safe_tensors(path: Path) -> Node:
    def fetch(name: str) -> Tensor:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)

    with safetensors.safe_open(path, "pt") as file:
        return {
            name: Entry(tuple(file.get_slice(name).get_shape()), 8, functools.partial(fetch, name))
            for name in file.keys()  # noqa: SIM118
        }
