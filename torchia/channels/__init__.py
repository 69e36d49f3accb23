"""Simulated networks: fading, geometry, ageing and imperfect estimates."""

from torchia.channels.bounded import bounded_error, search_worst_case
from torchia.channels.layouts import Hexagonal, Rayleigh
from torchia.channels.scenario import Draw, Scenario

__all__ = ["Draw", "Hexagonal", "Rayleigh", "Scenario", "bounded_error", "search_worst_case"]
