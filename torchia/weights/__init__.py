"""The trained weights that ship beside this file."""

from pathlib import Path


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
