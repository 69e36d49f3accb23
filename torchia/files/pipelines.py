"""Saving and loading pipelines."""

from pathlib import Path

import safetensors.torch

from torchia import weights
from torchia.checks import TensorLike
from torchia.files.atomic import replacing
from torchia.pipeline import Pipeline, describe, restore


def save(pipeline: Pipeline, path: str | Path) -> None:
    """Export a pipeline of built-in stages as safetensors, with its settings and a format version.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(Pipeline.priced(rounds=3, learn=True), f"{folder}/mine.safetensors")
        ...     load(f"{folder}/mine.safetensors").rounds
        3
    """
    if not isinstance(pipeline, Pipeline):
        raise TypeError(f"save takes a Pipeline, not {type(pipeline).__name__}")
    tensors = {name: value.cpu().contiguous() for name, value in pipeline.state_dict().items()}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {weights.KEY: describe(pipeline)}))


def load(
    path: str | Path,
    *,
    max_power: TensorLike | None = None,
    streams: TensorLike | None = None,
    outer_dim: int | None = None,
) -> Pipeline:
    """Open an exported file or a Lightning checkpoint, without running any code from it.

    The learned values fit any sizes, so the keyword arguments may replace the stored settings.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(Pipeline.priced(max_power=10.0), f"{folder}/mine.safetensors")
        ...     load(f"{folder}/mine.safetensors", max_power=1.0).max_power
        1.0
    """
    return restore(path, max_power=max_power, streams=streams, outer_dim=outer_dim)
