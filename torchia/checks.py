"""Conversion and validation of what callers pass in."""

import math
import os
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

TensorLike = Tensor | np.ndarray | int | float | Sequence[Any]

CHUNK_BYTES = 2**29
WORKING_BYTES = 64
"""For each entry of a network's largest arrays: eight copies in single precision."""
LARGEST = {"starts": 10**4} | dict.fromkeys(
    [
        "rounds",
        "learned_rounds",
        "reference_rounds",
        "steps",
        "snapshots",
        "samples",
        "slots",
        "delay",
    ],
    10**6,
)
"""Limits on counts, far above any use. A larger count is taken for a slip of the hand."""


class TooLarge(ValueError):
    """Something declares a size that cannot fit in memory."""


def as_tensor(value: TensorLike) -> Tensor:
    """A tensor of the same precision, from an array of any byte or memory order."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected a tensor or an array of numbers, not {type(value).__name__}")
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def as_complex(value: TensorLike, name: str) -> Tensor:
    """A complex64 or complex128 tensor. Real input keeps its precision."""
    tensor = as_tensor(value)
    if tensor.dtype in (torch.float16, torch.bfloat16, torch.complex32):
        raise TypeError(f"{name} is {tensor.dtype}: half precision cannot hold channel gains")
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def as_channel(value: TensorLike, name: str = "h") -> Tensor:
    """A complex tensor of shape ``[..., B, K, B, N, M]``."""
    h = as_complex(value, name)
    if h.ndim < 5 or h.shape[-5] != h.shape[-3] or 0 in h.shape[-5:]:
        raise ValueError(
            f"{name} must have shape [..., B, K, B, N, M] (cell, user, base station, receive "
            f"antenna, transmit antenna), none of them empty, but has shape {list(h.shape)}"
        )
    return h


def expand_real(value: TensorLike, shape: Sequence[int], like: Tensor, name: str) -> Tensor:
    """``value`` broadcast to ``shape``, in the real precision and on the device of ``like``."""
    dtype = like.real.dtype
    if isinstance(value, int | float):
        return torch.full((), value, dtype=dtype, device=like.device).expand(shape)
    in_graph = not like.is_cpu or torch.compiler.is_compiling()
    listed = in_graph and isinstance(value, list | tuple) and _is_plain(value)
    tensor = _filled_in(value, dtype, like.device) if listed else as_tensor(value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, but is {tensor.dtype}")
    return expand(tensor.to(like.device, dtype), shape, name)


def _is_plain(value: Any) -> bool:
    numbers = entries(value)
    return bool(numbers) and all(isinstance(number, int | float) for number in numbers)


def _filled_in(value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Nested lists, written on the device: a graph cannot hold NumPy or a copy from the host."""
    fills = {x: torch.full((), x, dtype=dtype, device=device) for x in set(entries(value))}

    def build(part: Any) -> Tensor:
        return torch.stack([*map(build, part)]) if isinstance(part, list | tuple) else fills[part]

    return build(value)


def expand(tensor: Tensor, shape: Sequence[int], name: str) -> Tensor:
    sizes = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.ndim > len(shape) or any(given not in (1, wanted) for given, wanted in sizes):
        raise ValueError(f"{name} of shape {list(tensor.shape)} must broadcast to {list(shape)}")
    return tensor.expand(shape)


def as_plain(value: Any, name: str) -> Any:
    """Python numbers, which belong to no device or precision and can be stored as JSON."""
    if getattr(value, "requires_grad", False):
        raise ValueError(
            f"{name} is kept as plain numbers, so no gradient would reach it: detach it, or pass "
            "a differentiable max_power= or weights= in the call"
        )
    return value.tolist() if hasattr(value, "tolist") else value


def entries(value: Any) -> list[Any]:
    """Every number in a nest of lists."""
    if isinstance(value, list | tuple | range):
        return [entry for item in value for entry in entries(item)]
    return entries(value.tolist()) if hasattr(value, "tolist") else [value]


def require_all(condition: Tensor, values: Tensor, name: str, rule: str) -> None:
    """Name the first entry that breaks a rule. This reads from the device."""
    if not bool(condition.all()):
        index = tuple((~condition).nonzero()[0].tolist())
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{name} must be {rule}, but is {values[index].item()}{place}")


def require_finite(values: Tensor, name: str) -> None:
    if not values.sum().isfinite():  # The sum spares a large input the memory of a mask.
        require_all(values.isfinite(), values, name, "finite")


def require_positive(value: TensorLike, name: str, *, or_zero: bool = False) -> None:
    """Check numbers and arrays. A tensor passes unread, since reading would stall its device."""
    if isinstance(value, Tensor):
        return
    # Sound plain numbers pass without NumPy, on whose values torch.compile cannot branch.
    if _is_plain(value) and all(0 < x < math.inf or (or_zero and x == 0) for x in entries(value)):
        return
    values = np.asarray(value, dtype=None if np.iscomplexobj(value) else float).real
    valid = (values >= 0 if or_zero else values > 0) & (values < math.inf)
    if not valid.all():
        index = np.argwhere(~np.atleast_1d(valid))[0].tolist()
        place = f" at index {index}" if values.ndim else ""
        rule = "not negative" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {rule}, but is {values[~valid][0]}{place}")


def require_count(value: int, name: str, minimum: int = 1) -> None:
    """A whole number from ``minimum`` up to the limit that `LARGEST` has for ``name``, if any."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but is {value!r}")
    if value > LARGEST.get(name, math.inf):
        raise TooLarge(f"{name} must be at most {LARGEST[name]:,}, but is {value:,}")


def require_outage(outage: float, draws: int, parts: int = 1) -> None:
    """A probability that is at least one draw in each of the ``parts`` of the ``draws``."""
    if not isinstance(outage, Real) or not 0 < outage <= 0.5:
        raise ValueError(f"outage must be above 0 and at most 0.5, but is {outage!r}")
    if draws < (needed := parts * math.ceil(1 / float(outage) - 1e-6)):
        raise ValueError(
            f"an outage of {outage} needs at least {needed} samples, and does better with "
            f"{10 * needed}, but there are {draws}"
        )


def require_choice(value: str, choices: Collection[str], name: str) -> None:
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def require_memory(size: int, what: str) -> None:
    """Refuse, before allocating it, what would take more than half of this machine's memory."""
    try:
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    except (AttributeError, ValueError):  # Windows has no sysconf.
        limit = 64 * 10**9
    if size > limit:
        raise TooLarge(
            f"{what} would take {size / 1e9:,.1f} GB; the limit is {limit / 1e9:,.1f} GB, "
            "half of this machine's memory"
        )


def networks_per_chunk(shape: Sequence[int]) -> int:
    """How many networks ``(B, K, B, N, M)`` to design at once. It refuses one that cannot fit."""
    cells, users, _, receive, transmit = shape
    # Channels, couplings between streams, snapshots, and each station's M×M matrices.
    per_user = receive * (cells * transmit + receive**2 * cells * users + 128)
    entries = cells * (users * per_user + transmit**2)
    require_memory(WORKING_BYTES * entries, f"work on one realisation of shape {list(shape)}")
    return max(1, CHUNK_BYTES // (WORKING_BYTES * entries))


def require_dbm(value: float, name: str) -> None:
    if not -300 <= value <= 300:
        raise ValueError(f"{name} must lie between -300 and 300, but is {value}")


def require_version(found: object, newest: int, source: object) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{source} has format version {found}, but this release of torchia reads up to "
            f"version {newest}: upgrade torchia"
        )


def existing_file(path: str | Path) -> Path:
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    return path
