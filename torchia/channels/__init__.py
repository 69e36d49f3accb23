"""Simulated networks: fading, geometry, ageing and imperfect estimates."""

from torchia.channels.bounded import bounded_error, search_worst_case
from torchia.channels.layouts import CellFree, Hexagonal, Rayleigh
from torchia.channels.scenario import Draw, Scenario
from torchia.channels.tr38901 import TR38901

__all__ = [
    "TR38901",
    "CellFree",
    "Draw",
    "Hexagonal",
    "Rayleigh",
    "Scenario",
    "bounded_error",
    "search_worst_case",
]
