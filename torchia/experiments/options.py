"""The settings that ``design`` and a sweep share, and what they ask of a method."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchia import checks, metrics, settings
from torchia.channels.scenario import antenna_counts
from torchia.metrics import PowerModel, dbm_to_watts
from torchia.network.csi import CSI
from torchia.problem import Limit, Objective
from torchia.sample_average import SAMPLES

PASSED_ON = [*settings.flags()]


@dataclass(kw_only=True)
class MethodOptions(settings.Flags):
    """The problem that a method is to solve, and how.

    Args:
        objective: What to maximise: ee (energy efficiency), rate (sum rate), pf (the geometric mean
            of the users' rates), maxmin (the lowest rate), power (the least that meets min_rate),
            or the import path of an Objective. The default is ee, or what stored weights were
            trained for.
        user_weights: The weight of each user's rate. Give one for each user in the order of the
            input, or K weights that every cell uses.
        max_power_dbm: Each base station's power budget, over the whole band.
        limits: Further power limits. Each is the class_path and init_args of a Limit.
        station_antennas: How many of the M antennas each station has.
        power_model: The power that a station consumes, for the energy efficiency.
        streams: The number of streams d for each user.
        fuse: Compile the method for the CPU. That pays from about ten thousand realisations on.
        device: auto, cpu, cuda or cuda:N.
    """

    objective: str | Objective | None = None
    user_weights: list[float] | None = None
    max_power_dbm: float = 42.0
    limits: list[Limit] = field(default_factory=list)
    station_antennas: list[int] | None = None
    power_model: PowerModel = field(default_factory=PowerModel)
    streams: int = 1
    analog: bool = False
    statistical: bool = False
    fuse: bool = False
    device: str = "auto"

    def __post_init__(self) -> None:
        self.device = self.device.lower()
        checks.require_dbm(self.max_power_dbm, "max_power_dbm")
        checks.require_positive(self.min_rate or 0.0, "min_rate", or_zero=True)
        if self.scheduler_window is not None:
            checks.require_count(self.scheduler_window, "scheduler_window")
        if self.user_weights is not None:
            checks.require_positive(self.user_weights, "user_weights", or_zero=True)
            checks.require_positive(sum(self.user_weights), "the sum of user_weights")
        if self.max_antenna_power_dbm is not None:
            checks.require_dbm(self.max_antenna_power_dbm, "max_antenna_power_dbm")


def arguments_for(options: MethodOptions) -> dict[str, Any]:
    """A method's arguments: the budget, the streams, and all that was given."""
    given: dict[str, Any] = settings.from_flags(options) | {"objective": options.objective}
    if options.power_model != PowerModel():  # The default leaves a stored method its own.
        given["power_model"] = options.power_model
    given["limits"] = (*options.limits, *given.get("limits", ())) or None
    return {
        "max_power": dbm_to_watts(options.max_power_dbm),
        "streams": options.streams,
        **{
            name: value for name, value in given.items() if value is not None and value is not False
        },
    }


def samples_in(asked: Mapping[str, Any]) -> int:
    """How many channels these settings draw for each estimate, which sets the size of a chunk."""
    samples = asked.get("samples") or (SAMPLES if asked.get("outage") else 1)
    return samples if isinstance(samples, int) else 1


def with_antennas(csi: CSI, options: MethodOptions) -> CSI:
    if options.station_antennas is None:
        return csi
    cells, *_, most = csi.h.shape[-5:]
    return csi.replace(antennas=antenna_counts(options.station_antennas, cells, most))


def seated_weights(weights: list[float] | None, user_index: Tensor) -> Tensor | None:
    """Each seat's weight ``[..., B, K]``, where users may have moved to their strongest station."""
    if weights is None:
        return None
    users, seats = int(user_index.max()) + 1, user_index.shape[-1]
    in_order = bool((user_index.flatten(-2) == torch.arange(user_index.shape[-2] * seats)).all())
    if len(weights) == seats and in_order:
        return torch.tensor(weights).expand(user_index.shape)
    if len(weights) < users or (len(weights) > users and in_order):
        per_cell = f", or {seats} for every cell" * (in_order and seats != users)
        raise ValueError(f"user_weights has {len(weights)} values, but needs {users}{per_cell}")
    return torch.tensor(weights)[user_index] * (user_index >= 0)


def warn_if_over_budget(name: str, antenna_power: Tensor, max_power: Any) -> None:
    radiated, budget = antenna_power.sum(-1).cpu(), torch.as_tensor(max_power)
    if (radiated > 1.01 * budget).any():
        warnings.warn(
            f"{name} exceeds the budget of {metrics.watts_to_dbm(float(budget.max())):g} dBm, "
            "which a method gets only if it has the argument max_power",
            stacklevel=1,
        )
