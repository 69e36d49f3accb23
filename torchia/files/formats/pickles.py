"""Arrays out of pickles, without calling anything that a pickle names.

Every class or function in the file, NumPy's too, is replaced by a stand-in that only keeps its
arguments. Arrays are then rebuilt here from their bytes.
"""

import io
import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchia import checks
from torchia.files.formats.tree import Explained, Unopened


class _StandIn:
    name = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        """Drop the items of a class derived from dict."""

    def extend(self, items: Any) -> None:
        """Drop the items of a class derived from list."""


def _stand_in(name: str) -> type[_StandIn]:
    return type("StandIn", (_StandIn,), {"name": name})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("collections", "defaultdict"):
            return lambda *_: {}
        return _stand_in(f"{module}.{name}")


def load(file: IO[bytes]) -> Any:
    """The numbers, arrays and plain containers of a pickle. Anything else is `Unopened`."""
    return _rebuilt(_Unpickler(file, encoding="latin1").load())


def load_pytorch(path: Path) -> Any:
    """The same, with tensors, from what ``torch.save`` wrote."""
    names = {f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in BUILDERS}
    names |= {"numpy.ndarray", "numpy.dtype"}
    if zipfile.is_zipfile(path):
        names |= set(torch.serialization.get_unsafe_globals_in_checkpoint(path))
    with torch.serialization.safe_globals([(_stand_in(name), name) for name in names]):
        return _rebuilt(read_tensors(path))


def read_tensors(path: Path) -> Any:
    """What ``torch.save`` wrote, provided that it is only tensors and plain containers."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                checks.require_memory(sum(item.file_size for item in archive.infolist()), str(path))
        return torch.load(path, map_location="cpu", weights_only=True)
    except checks.TooLarge:
        raise
    except Exception as error:  # A damaged pickle can fail in any way.
        raise Explained(
            f"{path} is damaged, or holds objects other than tensors, which are never unpickled"
        ) from error


def _rebuilt(value: Any) -> Any:
    if isinstance(value, tuple) and hasattr(value, "_asdict"):  # Only torchia's own gets here.
        value = value._asdict()
    if isinstance(value, dict):
        return {_rebuilt(key): _rebuilt(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_rebuilt(item) for item in value)
    if not isinstance(value, _StandIn):
        return value
    module, _, name = value.name.rpartition(".")
    if module.partition(".")[0] == "numpy" and name in BUILDERS:
        return BUILDERS[name](value)
    if value.name == "torch._utils._rebuild_tensor_v2":
        return _tensor(*value.arguments)
    if name == "complex":
        return complex(*value.arguments)
    return Unopened(f"it is a pickled {value.name}, and pickled code is never run")


def _tensor(stored: _StandIn, offset: int, shape: Any, strides: Any, *rest: Any) -> torch.Tensor:
    """In a plain pickle, a tensor's storage is the bytes that ``torch.save`` gives for it."""
    storage = torch.load(io.BytesIO(stored.arguments[0]), map_location="cpu", weights_only=True)
    values = torch.empty(0, dtype=storage.dtype).set_(storage).as_strided(shape, strides, offset)
    lazy = rest[2] if len(rest) > 2 else {}
    values = values.conj() if lazy.get("conj") else values
    return -values if lazy.get("neg") else values


def _array(dtype: Any, data: Any, shape: tuple[int, ...], order: Any = "C") -> Any:
    if isinstance(dtype, _StandIn):
        dtype = np.dtype(str(dtype.arguments[0])).newbyteorder(dtype.state[1])
    if dtype.kind == "O":
        items = np.fromiter(map(_rebuilt, data), object, len(data))
        return items.reshape(shape)
    if dtype.kind == "V":
        return Unopened("it is a pickled array of records")
    if dtype.kind not in "biufc":
        return None
    if isinstance(data, _StandIn):  # Old protocols spell bytes as encode(text), or as bytes().
        data = data.arguments[0] if data.arguments else b""
    data = data.encode("latin1") if isinstance(data, str) else data
    return np.frombuffer(data, dtype).reshape(shape, order=order)


def _reconstruct(array: _StandIn) -> Any:
    shape, dtype, is_fortran, data = array.state[-4:]
    return _array(dtype, data, shape, "F" if is_fortran else "C")


def _from_buffer(array: _StandIn) -> Any:
    data, dtype, shape, order, *axis_order = array.arguments
    if order == "K":
        return _array(dtype, data, shape).transpose(*axis_order)
    return _array(dtype, data, shape, order)


def _scalar(number: _StandIn) -> Any:
    dtype, data = number.arguments
    values = _array(dtype, data, ())
    return values[()] if isinstance(values, np.ndarray) else values


BUILDERS = {"_reconstruct": _reconstruct, "_frombuffer": _from_buffer, "scalar": _scalar}
