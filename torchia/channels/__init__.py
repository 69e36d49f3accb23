"""Simulated networks: fading, geometry, ageing and imperfect estimates."""

from torchia.channels.bounded import bounded_error, search_worst_case
from torchia.channels.layouts import CellFree, Hexagonal, Rayleigh
from torchia.channels.scenario import Draw, Scenario

__all__ = [
    "CellFree",
    "Draw",
    "Hexagonal",
    "Rayleigh",
    "Scenario",
    "bounded_error",
    "search_worst_case",
]
