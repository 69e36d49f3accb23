"""The pure functions under the stages. They take plain tensors and need no cellular network."""

from torchia.functional.fdpm import fdpm
from torchia.functional.slnr import min_leakage_beams
from torchia.functional.subspace import minor_subspace
from torchia.functional.waterfilling import water_fill

__all__ = ["fdpm", "min_leakage_beams", "minor_subspace", "water_fill"]
