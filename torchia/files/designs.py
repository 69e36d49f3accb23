"""Designs as .npz or .mat files."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from torch import Tensor

from torchia import checks
from torchia.files.arrays import Arrays
from torchia.files.atomic import replacing
from torchia.network.records import Design
from torchia.scheduler import Averages, with_averages
from torchia.stages.outer import tracking_of, with_tracking

FORMAT_VERSION = 4
"""2 adds bands and analog beamformers, 3 a scheduler, and 4 the outer stage under a scheduler."""
TRACKING = "tracking_"
AVERAGES = {name: f"scheduler_{name}" for name in Averages._names}
EXTENSIONS = (".npz", ".mat")
MAT_LIMIT = 2**31


def write_design(design: Design, path: str | Path, *, user_index: Tensor | None = None) -> None:
    """Store a design as plain arrays, for NumPy, MATLAB or `read_design`.

    Each tensor is stored under its own name. Fields that are ``None`` are left out. So is the
    state, except for what a `Scheduler` carries over. An analog design has its phase shifters as
    ``outer`` and its digital part as ``inner``.

    Args:
        design: What a method returned.
        path: A name that ends in .npz or .mat. An old file is replaced once the new one is whole.
        user_index: From `read_channels`, to record which of your users each one is.

    Example:
        >>> import tempfile, torch, torchia
        >>> design = torchia.Pipeline.priced()(torchia.CSI(torch.ones(1, 2, 1, 1, 4)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_design(design, f"{folder}/design.mat")
        ...     read_design(f"{folder}/design.mat")
        Design(inner=[1, 2, 4, 1], power=[1, 2, 1], combiner=[1, 2, 1, 1])
    """
    extension = check_destination(path)
    fields = ("outer", "inner", "power", "precoder", "combiner", "feasible")
    tensors = {name: getattr(design, name) for name in fields} | {"user_index": user_index}
    if design.analog is not None:
        at_unit_power = design.replace(power=torch.ones_like(design.power))
        tensors["outer"], tensors["inner"] = at_unit_power.hybrid()
        tensors["analog"] = torch.tensor(True)
    if (averages := design.recall(Averages)) is not None:
        tensors |= {key: getattr(averages, name) for name, key in AVERAGES.items()}
        tensors |= {TRACKING + name: x for name, x in tracking_of(design).items()}
    arrays: dict[str, Any] = {
        name: x.numpy(force=True) for name, x in tensors.items() if x is not None
    }
    arrays["format_version"] = np.array(_oldest_version_for(design))
    if extension == ".mat" and max(array.nbytes for array in arrays.values()) >= MAT_LIMIT:
        raise ValueError(f"cannot write {path}: a .mat array holds under 2 GB, so use .npz")
    with replacing(path) as scratch, scratch.open("wb") as file:
        if extension == ".mat":
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)


def read_design(path: str | Path) -> Design:
    """Read what `write_design` or ``torchia design`` wrote. The result serves as a warm start.

    Example:
        >>> read_design("missing.npz")
        Traceback (most recent call last):
        FileNotFoundError: missing.npz does not exist
    """
    arrays = Arrays(path)
    if "format_version" in arrays.entries:
        checks.require_version(arrays.load("format_version").item(), FORMAT_VERSION, path)
    if not {"format_version", "inner", "power", "combiner"} <= set(arrays.entries):
        raise ValueError(f"{path} is no torchia design. It holds {arrays}")
    outer = arrays.load("outer") if "outer" in arrays.entries else None
    feasible = arrays.load("feasible").bool() if "feasible" in arrays.entries else None
    inner, power, combiner = map(arrays.load, ("inner", "power", "combiner"))
    design = Design(outer, inner, power, combiner, feasible)
    if any(key in arrays.entries for key in AVERAGES.values()):
        design = with_averages(design, _read_averages(arrays, power, path))
        keys = (key for key in arrays.entries if key.startswith(TRACKING))
        design = with_tracking(design, {x.removeprefix(TRACKING): arrays.load(x) for x in keys})
    if outer is None or "analog" not in arrays.entries:
        return design
    basis = torch.linalg.qr(outer).Q * outer.any(-2, keepdim=True)
    return design.with_outer(basis).replace(analog=outer)


def _read_averages(arrays: Arrays, power: Tensor, path: str | Path) -> Averages:
    users = power.shape[:-1]
    shapes = (users, users[:-3] + users[-2:])  # A band has one for all its subbands.
    found = {}
    for name, key in AVERAGES.items():
        if key not in arrays.entries or (x := arrays.load(key)).shape not in shapes:
            raise ValueError(f"{path} has a scheduler's averages, but no {key} for each user")
        checks.require_all(x.isfinite() & (x >= 0), x, key, "finite and not negative")
        found[name], shapes = x, (x.shape, x.shape)
    return Averages(**found)


def _oldest_version_for(design: Design) -> int:
    """Version 1 takes subbands for networks, which is right unless they share a part."""
    if design.recall(Averages) is not None:
        return 4 if tracking_of(design) else 3
    shares_outer = design.outer is not None and design.outer.ndim < design.power.ndim
    shares_feasible = design.feasible is not None and design.feasible.ndim < design.power.ndim - 1
    return 2 if shares_outer or shares_feasible or design.analog is not None else 1


def check_destination(path: str | Path) -> str:
    """The extension of a path that can take a design. It fails before the work, not after."""
    extension = Path(path).suffix.lower()
    parent = next(folder for folder in Path(path).absolute().parents if folder.exists())
    if Path(path).is_dir() or not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ValueError(f"cannot write {path}: it is a folder, or {parent} takes no new files")
    checks.require_choice(extension, EXTENSIONS, "extension for a design")
    return extension
