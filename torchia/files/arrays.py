"""The numeric arrays in a file of any supported format, listed before they are loaded."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
from torch import Tensor

from torchia import checks
from torchia.files.formats import hdf5, matlab, octave, python, text, tree
from torchia.files.formats.tree import Entry, Explained, Node, Unopened

Lister = Callable[[Path], Node]

BY_SIGNATURE: dict[bytes, Lister] = {
    b"\x93NUMPY": python.npy,
    b"MATLAB 5.0": matlab.mat,
    b"MATLAB 7.3": hdf5.hdf5,
    b"\x80\x02\x8a\x0a": python.pytorch,
}
BY_EXTENSION: dict[str, Lister] = {
    ".npy": python.npy,
    ".npz": python.npz,
    ".pt": python.pytorch,
    ".pth": python.pytorch,
    ".pkl": python.pickled,
    ".safetensors": python.safe_tensors,
    ".h5": hdf5.hdf5,
    ".hdf5": hdf5.hdf5,
    ".mat": matlab.mat,
    ".csv": text.table,
}
REFUSED = {
    b"Octave-1-": "in Octave's own binary format: save it with -v7",
    b"\x1f\x8b\x08": "compressed by gzip: unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save it as CSV",
}
SOLE_NAME = "h"
"""The name of an array or list that is a file's whole content."""


class Arrays:
    """The numeric arrays of a file by name, and what is ``unopened`` but could hide others."""

    def __init__(self, path: str | Path) -> None:
        self.path = checks.existing_file(path)
        with self._explaining():
            content = _lister(self.path)(self.path)
            whole = tree.stacked(content)
            self.is_sole = not isinstance(content, dict) or isinstance(whole, Entry)
            self._tree: Node = {SOLE_NAME: content} if self.is_sole else content
            found = dict(tree.leaves(whole, SOLE_NAME if self.is_sole else ""))
        self.entries = {name: x for name, x in found.items() if isinstance(x, Entry)}
        self.unopened = {name: x for name, x in found.items() if isinstance(x, Unopened)}

    def below(self, key: str) -> dict[str, Entry | Unopened]:
        """The array at a key such as ``run/H/0``, or all those in the group there."""
        if key in self.entries:
            return {key: self.entries[key]}
        node, steps = self._tree, key.split("/")
        if self.is_sole and steps[0] != SOLE_NAME:
            steps.insert(0, SOLE_NAME)
        for step in steps:
            node = tree.child(node, step)
        return dict(tree.leaves(tree.stacked(node), key))

    def entry(self, key: str) -> Entry | None:
        found = self.below(key).get(key)
        return found if isinstance(found, Entry) else None

    def load(self, key: str, entry: Entry | None = None) -> Tensor:
        entry = entry or self.entries[key]
        what = f"{key!r} of shape {list(entry.shape)} in {self.path}"
        checks.require_memory(math.prod(entry.shape) * entry.itemsize, what)
        with self._explaining():
            return entry.load()

    def __str__(self) -> str:
        listed = [f"{name} {list(entry.shape)}" for name, entry in self.entries.items()]
        listed += [f"{name} (not read: {what.cause})" for name, what in self.unopened.items()]
        return ", ".join(listed) or "no numeric array"

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (checks.TooLarge, Explained, PermissionError):
            raise
        except Exception as error:  # Each library fails in its own ways on a damaged file.
            kind = self.path.suffix.lower() or "channel"
            raise ValueError(f"{self.path} is cut off, or no {kind} file: {error}") from error


def _lister(path: Path) -> Lister:
    """The format by the file's content, and only failing that by its extension."""
    with path.open("rb") as file:
        head = file.read(4096)
    if h5py.is_hdf5(path):
        return hdf5.hdf5
    if head.startswith(b"PK\x03\x04"):
        return _zip_lister(path)
    for signature, lister in BY_SIGNATURE.items():
        if head.startswith(signature):
            return lister
    if head[7:10] == b'\x00{"':
        return python.safe_tensors
    for signature, cause in REFUSED.items():
        if head.startswith(signature):
            raise Explained(f"{path} is {cause}")
    if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        return python.pickled
    start = text.decode(head)
    if octave.VARIABLE.search(start):
        return octave.octave_text
    is_text = any(map(str.isdigit, start)) and all(c >= " " or c.isspace() for c in start)
    if is_text and path.suffix.lower() != ".pkl":
        return text.table
    if path.suffix.lower() not in BY_EXTENSION:
        raise Explained(f"{path} is of no known format: save it as {', '.join(BY_EXTENSION)}")
    return BY_EXTENSION[path.suffix.lower()]


def _zip_lister(path: Path) -> Lister:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise Explained(f"{path} is a spreadsheet: save it as CSV")
    return python.pytorch if any(name.endswith("data.pkl") for name in members) else python.npz
