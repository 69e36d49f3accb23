"""What a method is asked for: an objective, and limits on power beside each station's budget."""

from torchia.network.rate_model import RateModel
from torchia.problem.limits import AntennaLimit, Limit
from torchia.problem.objectives import (
    EnergyEfficiency,
    MaxMin,
    MinPower,
    Objective,
    Performance,
    ProportionalFair,
    SumRate,
)

__all__ = [
    "AntennaLimit",
    "EnergyEfficiency",
    "Limit",
    "MaxMin",
    "MinPower",
    "Objective",
    "Performance",
    "ProportionalFair",
    "RateModel",
    "SumRate",
]
