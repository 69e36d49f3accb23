"""The one table of a method's settings, and the flags by which commands and configs give them.

A row and its flags are all that a new setting needs. Every method and preset then takes it as a
keyword and keeps it as an attribute, and it is fused, stored, designed for, swept and trained for.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

from torchia import checks
from torchia.metrics import dbm_to_watts
from torchia.problem import AntennaLimit, RateModel

WINDOW = "scheduler_window"
DRAWS = ("samples", "outage")
"""The flags that are no keywords of a method: a `Scheduler` or a `SampleAverage` goes around it."""

Role = Literal["goal", "layout", "budget", "search", "outer"]


@dataclass(kw_only=True)
class Flags:
    """The settings that ``design``, a sweep, a training and each of its tasks share.

    Args:
        min_rate: The bit/s/Hz that each user must get.
        max_antenna_power_dbm: A limit on each antenna, or on each group of them.
        antenna_group_size: How many adjacent antennas share that limit.
        antenna_groups: Or each group's antennas, counted from 0, as in [[0, 1], [2, 3, 4]].
        scheduler_window: Share the slots fairly among the users, by their average throughputs over
            this many slots, such as 50. The objective of each slot is then rate by default.
        outer_dim: m, the outer beamformer's dimension, or one for each cell. By default min(Kd, M)
            where a method or a setting needs an outer beamformer, and else there is none.
        analog: Give the outer beamformer entries of one modulus.
        statistical: Choose the outer beamformer from the channels' long-term covariance.
        group_size: How many adjacent subbands share a precoder.
        rounds: Rounds or iterations; by default 7, and enough to converge for a comparison scheme.
        starts: Design from this many starts, and keep the best for each channel realisation.
        gap_db: A real stream's gap to capacity: 3.7 for 5G's 256-QAM table, 3.2 for 64-QAM.
        max_stream_rate: The most bit/s/Hz that a stream carries: 7.15 and 5.48 for those tables.
        hardening: Design for the hardening bound, and score by it. The band's axis then holds the
            realisations of the fading, and the budget and the limits hold for the mean power.
        samples: Design one precoder for this many true channels, drawn from the estimate's error.
        outage: Design for the rate that a user misses with this probability, such as 0.05. It
            implies 64 samples, and 256 do better.
    """

    min_rate: float | None = None
    max_antenna_power_dbm: float | None = None
    antenna_group_size: int = 1
    antenna_groups: list[list[int]] | None = None
    scheduler_window: int | None = None
    outer_dim: int | list[int] | None = None
    analog: bool | None = None
    statistical: bool | None = None
    group_size: int | None = None
    rounds: int | None = None
    starts: int | None = None
    gap_db: float | None = None
    max_stream_rate: float | None = None
    hardening: bool | None = None
    samples: int | None = None
    outage: float | None = None


class Setting(NamedTuple):
    """A keyword of the methods. Learned values carry over to any other value of it.

    Attributes:
        name: The keyword, and its flag unless ``flags`` names others.
        role: A goal decides how a design is scored, and training enforces it by itself. Rivals
            get the goals and the layout. The outer settings belong to the outer stage.
        flags: The flags that it is made from.
        make: Makes it from those flags' values, or gives ``None`` if they ask for nothing.
        named: Whether constructors name it. Otherwise it passes through their ``**more``.
    """

    name: str
    role: Role
    flags: tuple[str, ...] = ()
    make: Callable[..., Any] | None = None
    named: bool = True


def _limits(dbm: float | None, size: int, groups: list[list[int]] | None) -> Any:
    if dbm is not None:
        checks.require_dbm(dbm, "max_antenna_power_dbm")
        return (AntennaLimit(dbm_to_watts(dbm), size, groups),)
    if size != 1 or groups is not None:
        name = "antenna_group_size" if groups is None else "antenna_groups"
        raise ValueError(f"{name} needs its limit, max_antenna_power_dbm")
    return None


def _rate_model(gap_db: float | None, cap: float | None) -> RateModel | None:
    return None if gap_db is None and cap is None else RateModel(gap_db or 0.0, cap)


TABLE = [
    Setting("objective", "goal"),
    Setting("power_model", "goal"),
    Setting(
        "limits", "goal", ("max_antenna_power_dbm", "antenna_group_size", "antenna_groups"), _limits
    ),
    Setting("min_rate", "goal"),
    Setting("rate_model", "goal", ("gap_db", "max_stream_rate"), _rate_model, named=False),
    Setting("hardening", "goal", named=False),
    Setting("max_power", "budget"),
    Setting("weights", "layout"),
    Setting("streams", "layout"),
    Setting("group_size", "layout"),
    Setting("rounds", "search"),
    Setting("starts", "search"),
    Setting("outer_dim", "outer"),
    Setting("analog", "outer"),
    Setting("statistical", "outer"),
]


def names(*roles: Role) -> list[str]:
    """The settings with one of these roles, or all."""
    return [row.name for row in TABLE if not roles or row.role in roles]


def flags() -> dict[str, str]:
    """Each of the shared flags, and the setting that it goes into."""
    made = {flag: row.name for row in TABLE for flag in row.flags}
    return {item.name: made.get(item.name, item.name) for item in fields(Flags)}


def from_flags(given: Flags) -> dict[str, Any]:
    """The settings that were asked for, as a method takes them."""
    found = {name: getattr(given, name) for flag, name in flags().items() if flag == name}
    for name in (name for name in checks.LARGEST if found.get(name) is not None):
        checks.require_count(found[name], name)  # Before a file is read, and for any method.
    for row in (row for row in TABLE if row.make is not None):
        found[row.name] = row.make(*(getattr(given, flag) for flag in row.flags))  # type: ignore[misc]
    return {name: value for name, value in found.items() if value is not None}


def with_implied(asked: Mapping[str, Any]) -> dict[str, Any]:
    """A scheduler weighs the users' rates, so it implies the objective rate, if none is given."""
    return ({} if asked.get(WINDOW) is None else {"objective": "rate"}) | dict(asked)


def among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in names() if name in arguments}


def of_method(arguments: Mapping[str, Any], but: Collection[str] = ()) -> dict[str, Any]:
    """Those of a constructor's arguments that it hands on to `Method`."""
    return {k: x for k, x in among(arguments).items() if k not in (*names("outer"), *but)}


def by_keyword(more: Mapping[str, Any], owner: str = "") -> dict[str, Any]:
    """The settings that constructors do not name, each as in ``more`` or else ``None``."""
    found = {row.name: more.get(row.name) for row in TABLE if not row.named}
    for name in more.keys() - found.keys():
        raise TypeError(f"{owner} got an unexpected keyword argument {name!r}".strip())
    return found
