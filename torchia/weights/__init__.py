"""The trained weights that ship beside this file."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from torchia import checks


class Unreadable(ValueError):
    """A file of ``torch.save`` that is damaged, or that only unpickling could open."""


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
        raise Unreadable(
            f"{path} is damaged, or holds objects other than tensors, which are never unpickled"
        ) from error


def shipped(preset: str, rounds: int, objective: str, has_outer: bool) -> Path:
    """The shipped file for a setting."""
    folder = Path(__file__).parent
    outer = "_outer" if has_outer and preset == "priced" else ""
    name = f"{preset}_{objective}_{rounds}{outer}"
    names = sorted(path.stem for path in folder.glob("*.safetensors"))
    if name not in names:
        raise ValueError(
            f"no weights are shipped for preset {preset}, objective {objective}, {rounds} rounds "
            f"and {'an' if has_outer else 'no'} outer_dim. "
            f"These exist, named preset_objective_rounds[_outer]: {', '.join(names)}"
        )
    return folder / f"{name}.safetensors"
