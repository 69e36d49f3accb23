"""The trained weights that ship beside this file."""

from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from torchia import checks

FILES = {"priced": "priced", "paper": "paper_ee_7"}
WMMSE: dict[str, Any] = {"learn": True, "learned_rounds": 7}
PRICED: dict[str, Any] = {"rounds": 7, "learn": True, "neighbours": 20, "beam_steps": 2}
"""These two hold the arguments of the methods that the weights were trained in."""


def shipped(preset: str, rounds: int, objective: object) -> dict[str, Tensor]:
    """The shipped tensors for a setting."""
    checks.require_choice(preset, FILES, "preset")
    if preset == "paper" and (rounds, objective) != (7, "ee"):
        raise ValueError(
            f"the paper preset's shipped weights are for 7 rounds and the objective ee, not for "
            f"{rounds} and {objective}: use the priced preset's, or train your own"
        )
    return tensors(FILES[preset])


def tensors(name: str) -> dict[str, Tensor]:
    return safetensors.torch.load(Path(__file__).with_name(f"{name}.safetensors").read_bytes())
