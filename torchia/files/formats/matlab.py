"""MATLAB's files up to version 7. Those of version 7.3 are HDF5."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from torchia.files.formats.tree import Entry, Node, Unopened, in_memory

NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")
WITHOUT_NUMBERS = ("char", "string", "datetime", "duration", "categorical", "function_handle")


def mat(path: Path) -> Node:
    def fetch(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    try:
        listed = scipy.io.whosmat(path)
    except TypeError:  # SciPy cannot list a file with an object, such as a string or a table.
        return in_memory(_each_variable(path), matlab=True)
    found: dict[str, Node] = {}
    for name, shape, kind in listed:
        if name.startswith("__"):
            continue
        if kind.startswith(NUMBERS):
            size = 8 if kind == "single" else 16
            found[name] = Entry(shape, size, functools.partial(fetch, name), matlab=True)
        elif kind != "char":
            found[name] = in_memory(_without_objects(fetch(name)), matlab=True)
    return found


def unopened_object(kind: str) -> Unopened | None:
    if kind in WITHOUT_NUMBERS:
        return None
    return Unopened(f"it is a {kind} object, which only MATLAB can open: save it as an array")


def _each_variable(path: Path) -> dict[str, Any]:
    """One at a time, since SciPy gives all objects one name."""
    found = {}
    with path.open("rb") as file:
        for name, alone in scipy.io.matlab.varmats_from_mat(file):
            if name and not name.startswith("__"):
                loaded = scipy.io.loadmat(alone).items()
                value = next(value for key, value in loaded if not key.startswith("__"))
                name = _describe(value)[0] if isinstance(value, MatlabOpaque) else name
                found[name] = _without_objects(value)
    return found


def _without_objects(value: Any) -> Any:
    """An object's fields are only references into MATLAB's own store, so they must not be read."""
    if isinstance(value, MatlabFunction):
        return None
    if isinstance(value, MatlabOpaque):
        return unopened_object(_describe(value)[1])
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        for items in [value[field] for field in value.dtype.names or ()] or [value]:
            for index in np.ndindex(items.shape):
                items[index] = _without_objects(items[index])
    return value


def _describe(value: MatlabOpaque) -> tuple[str, str]:
    """An object's name and class."""
    *texts, _ = value.item(0)
    texts = [text.decode() if isinstance(text, bytes) else str(text) for text in texts]
    return texts[0], texts[-1]
