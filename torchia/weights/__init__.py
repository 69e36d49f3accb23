"""The stored form of a pipeline, and the trained weights that ship beside this file.

A stored pipeline is a JSON description and its tensors. The description can name only the built-in
stages, and no reader unpickles code, so opening a file cannot run anything that it names.
"""

import dataclasses
import inspect
import json
import zipfile
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn

from torchia import checks
from torchia.metrics import PowerModel
from torchia.stages.inner import SLNRBeamformer
from torchia.stages.outer import GrassmannTracker
from torchia.stages.power import EEPowerAllocator
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver

FORMAT_VERSION = 1
KEY = "torchia"
STAGES = {
    stage.__name__: stage
    for stage in (GrassmannTracker, SLNRBeamformer, EEPowerAllocator, FDPMReceiver, MMSEReceiver)
}


class Unreadable(ValueError):
    """A file of ``torch.save`` that is damaged, or that only unpickling could open."""


def describe_stage(stage: nn.Module | None) -> dict[str, Any] | None:
    """A stage's class and arguments, which it keeps as attributes of the same names."""
    if stage is None:
        return None
    if type(stage) not in STAGES.values():
        raise TypeError(
            f"{type(stage).__name__} is not a built-in stage, so it cannot be stored: "
            "save the pipeline's state_dict instead"
        )
    arguments = {name: getattr(stage, name) for name in inspect.signature(type(stage)).parameters}
    if "power_model" in arguments:
        arguments["power_model"] = dataclasses.asdict(arguments["power_model"])
    return {"class": type(stage).__name__, "arguments": arguments}


def build_stage(description: dict[str, Any] | None) -> nn.Module | None:
    if description is None:
        return None
    checks.require_choice(description["class"], STAGES, "stage")
    arguments = dict(description["arguments"])
    if "power_model" in arguments:
        arguments["power_model"] = PowerModel(**arguments["power_model"])
    return STAGES[description["class"]](**arguments)


def read(path: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and tensors of an exported file or a Lightning checkpoint."""
    path = checks.existing_file(path)
    try:
        if zipfile.is_zipfile(path):
            checkpoint = read_tensors(path)
            text, state = checkpoint.get(KEY), checkpoint.get("state_dict", {})
            tensors = {name.removeprefix("pipeline."): value for name, value in state.items()}
        else:
            with safetensors.safe_open(path, "pt") as file:
                text = (file.metadata() or {}).get(KEY)
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        description = json.loads(text or "{}")
        version = description.get("format_version")
    except (safetensors.SafetensorError, AttributeError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is cut off, or no weights file or checkpoint: {error}") from error
    if version is None:
        raise ValueError(f"{path} holds no torchia pipeline")
    checks.require_version(version, FORMAT_VERSION, path)
    return description, tensors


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
