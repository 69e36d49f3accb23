"""The trained weights that ship beside this file."""

from pathlib import Path

from torchia import checks

FILES = {"priced": "priced", "paper": "paper_ee_7"}


def shipped(preset: str, rounds: int, objective: object) -> Path:
    """The shipped file for a setting."""
    checks.require_choice(preset, FILES, "preset")
    if preset == "paper" and (rounds, objective) != (7, "ee"):
        raise ValueError(
            f"the paper preset's shipped weights are for 7 rounds and the objective ee, not for "
            f"{rounds} and {objective}: use the priced preset's, or train your own"
        )
    return Path(__file__).parent / f"{FILES[preset]}.safetensors"
