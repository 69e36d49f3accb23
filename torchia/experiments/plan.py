"""The description of a sweep, which is also its config."""

import dataclasses
import math
import re
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

from matplotlib.mathtext import MathTextParser
from torch import nn

from torchia import checks
from torchia.channels import Rayleigh, Scenario
from torchia.estimation import FrontEnd
from torchia.estimation.front_ends import sounding_of, takes_covariance
from torchia.estimation.observing import PILOT_POWER_DBM
from torchia.experiments import knowledge
from torchia.experiments.figures_of_merit import FIGURES
from torchia.experiments.methods import FOR_EVERY_METHOD, arguments_of, plain_name
from torchia.experiments.options import PASSED_ON, MethodOptions, arguments_for, samples_in
from torchia.files.reader import FileOptions
from torchia.problem import AntennaLimit

MAX_DRAWS = 10**9
CHUNK_SIZE = 256
LEAST_COUNTS = {"draws": 2, "slots": 1, "warm_up": 0, "seed": 0, "chunk_size": 1}
TRANSLATED = {
    "max_power_dbm": "max_power",
    "max_antenna_power_dbm": "limits",
    "antenna_group_size": "limits",
    "antenna_groups": "limits",
    "user_weights": "weights",
    "scheduler_window": "scheduler_window",
    "gap_db": "rate_model",
    "max_stream_rate": "rate_model",
}
"""Settings that reach a method under another name. A contender may have its own."""
OWN_SETTINGS = (
    *("max_power_dbm", "max_antenna_power_dbm", "antenna_group_size", "streams", "error_radius"),
    "pilot_power_dbm",
    *(name for name in PASSED_ON if name != "objective"),
)
FILE_SETTINGS = (
    *("error", "error_variance", "noise_power", "noise_power_dbm", "subbands", "bandwidth_hz"),
)
OF_THE_ESTIMATE = ("error", "delay")
"""Settings of the estimate that comes with the draws, which a front end replaces."""
FORMULA = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")

Point = dict[str, int | float]


@dataclass
class Contender:
    """One curve of a sweep: a method, its label, and what it is told.

    Args:
        method: A built-in name, or the import path of your own class. Your class is built with
            those of the sweep's settings that it takes. It is called as ``method(csi)``, and in
            later slots as ``method(csi, design)``.
        label: The curve's name. By default it is the method's name.
        options: Arguments of the method, or settings of the sweep for this curve alone. They
            override the sweep's. ``weights`` may name a checkpoint or a weights file.
        robust: Tell the method the estimate's error. With false, it takes the estimate as exact.
            With white, it is told one variance for each link in place of an error covariance.
        reference: This curve is meant to ignore some of the sweep's settings, so do not warn.
        front_end: How this curve's stations come to know the channel. By default it is the one
            stored with the method's weights, or else the sweep's.
        math: Typeset what stands between dollar signs in the label as mathematics, in the legend
            and in results.tex. Otherwise a label is plain text.

    Example:
        >>> Contender("priced", options={"rounds": 3}).name
        'priced'
    """

    method: str
    label: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    robust: bool | Literal["white"] = True
    reference: bool = False
    front_end: FrontEnd | None = None
    math: bool = False

    def __post_init__(self) -> None:
        self.method = plain_name(self.method)
        if self.robust not in (True, False, "white"):
            raise ValueError(f"robust must be true, false or white, but is {self.robust!r}")
        if self.math:
            _require_mathematics(self.name)

    @property
    def name(self) -> str:
        """The label, or else the method."""
        return self.label or self.method


@dataclass(kw_only=True)
class Sweep(FileOptions, MethodOptions):
    """A Monte Carlo comparison of methods, while one setting varies. `run_sweep` runs it.

    All methods get the same channel realisations. Each designs on the estimate, and is scored on
    the true channel.

    Args:
        name: The name of the run's folder.
        methods: The curves. Each is a method's name or a `Contender`.
        setting: What varies. It can be a number of the problem, such as max_power_dbm, rounds or
            min_rate. It can also be an argument of the scenario, a method or a front end.
        values: The values that the setting takes.
        panel_setting: A second setting. Each of its values gets a column of plots.
        panel_values: The values of the second setting.
        metrics: What to measure: rate, rate_after_combiner, outage_rate (at the sweep's outage, or
            0.05), outage_probability (of min_rate), ee, worst_case_ee, pf, maxmin, served,
            percentile_5, throughput, objective, power, feasible, updates or time. With throughput,
            the metrics of fairness use each user's mean rate over the slots. A scheduler adds
            throughput and percentile_5. A rate is one cell's, and the objective that of all cells.
            With time, the other metrics are also plotted against it.
        relative_to: A method's label. The sweep then also gives each method's ratio to that one,
            with a paired interval, in relative.csv.
        save_draws: Write each metric's value for every realisation to draws.csv.
        scenario: The network to simulate, unless there is a file.
        file: Your own channel estimates. True channels are drawn around them, from their error.
        error: With a file: take its channels as true, and draw estimates that miss this share ε.
        front_end: Simulate pilots on the true channels, and design on what this module makes of
            them, such as LinearPredictor. The slots that it observes come before the others.
        pilot_power_dbm: A user's pilot power over the whole band, times the processing gain.
        error_radius: For worst_case_ee: the largest error ‖Δ‖² of a link, as a share of its ‖Ĥ‖².
        draws: The number of channel realisations for each value. A file's are taken from all over
            it, and none is used twice.
        slots: How many time slots each realisation is followed for. Results are means over them.
        warm_up: How many first slots are not scored.
        seed: The seed of the random realisations.
        chunk_size: The most realisations in memory at once. At its default, a GPU takes several
            chunks. Changing it changes the realisations.
        log_x: Plot the setting on a logarithmic axis.
        output: Where the run's folder is made.

    Example:
        >>> Sweep(methods=["priced", "wmmse"], setting="error", values=[0.0, 0.1]).points
        [{'error': 0.0}, {'error': 0.1}]
    """

    name: str = "sweep"
    methods: list[str | Contender] = field(default_factory=lambda: ["paper", "priced", "wmmse"])
    setting: str = "max_power_dbm"
    values: list[int | float] = field(default_factory=lambda: [30, 34, 38, 42, 46])
    panel_setting: str | None = None
    panel_values: list[int | float] = field(default_factory=list)
    metrics: list[str] = field(default_factory=lambda: ["rate", "ee"])
    relative_to: str | None = None
    save_draws: bool = False
    scenario: Scenario = field(default_factory=Rayleigh)
    file: str | None = None
    error: float | None = None
    front_end: FrontEnd | None = None
    pilot_power_dbm: float = PILOT_POWER_DBM
    error_radius: float = 0.05
    draws: int = 128
    slots: int = 1
    warm_up: int = 0
    seed: int = 0
    chunk_size: int = CHUNK_SIZE
    log_x: bool = False
    output: str = "runs"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.metrics = [plain_name(metric) for metric in self.metrics]
        self.setting = self._as_known(self.setting)
        self.panel_setting = self.panel_setting and self._as_known(self.panel_setting)
        for name, least in LEAST_COUNTS.items():
            checks.require_count(getattr(self, name), name, least)
        checks.require_positive(self.error_radius, "error_radius", or_zero=True)
        checks.require_dbm(self.pilot_power_dbm, "pilot_power_dbm")
        if self.draws > MAX_DRAWS:
            raise checks.TooLarge(f"draws is {self.draws:,}, but the limit is {MAX_DRAWS:,}")
        if self.warm_up >= self.slots:
            raise ValueError(
                f"warm_up of {self.warm_up} leaves none of {self.slots} slots to score"
            )
        if self.error is not None and not 0 <= self.error < 1:
            raise ValueError(f"error must be at least 0 and below 1, but is {self.error}")
        if self.file is not None and self.scenario != Rayleigh():
            raise ValueError("give a file or a scenario, not both")
        for name in FILE_SETTINGS:
            if self.file is None and getattr(self, name) is not None:
                raise ValueError(f"{name} belongs to a file; a scenario has settings of its own")
        if self._is_scheduled:
            if self.slots == 1:
                raise ValueError("a scheduler needs several slots: set slots, such as 100")
            self.metrics += [x for x in ("throughput", "percentile_5") if x not in self.metrics]
        for metric in self.metrics:
            checks.require_choice(metric, FIGURES, "metric")
        has_rate = self.min_rate is not None or "min_rate" in (self.setting, self.panel_setting)
        if "outage_probability" in self.metrics and not has_rate:
            raise ValueError("outage_probability counts the users below min_rate, so set that")
        labels = [contender.name for contender in self.contenders]
        _require_distinct(labels, "methods' labels")
        if self.relative_to is not None and self.relative_to not in labels:
            if plain_name(self.relative_to) not in labels:
                raise ValueError(
                    f"relative_to is {self.relative_to!r}, but the labels are {labels}"
                )
            self.relative_to = plain_name(self.relative_to)
        _require_distinct(self.metrics, "metrics")
        _require_values(self.values, "values")
        if self.panel_setting is not None or self.panel_values:
            if self.panel_setting is None:
                raise ValueError("panel_values needs a panel_setting")
            _require_values(self.panel_values, "panel_values")
            _require_distinct([self.setting, self.panel_setting], "setting and panel_setting")

    @property
    def contenders(self) -> list[Contender]:
        """The methods, each as a `Contender`."""
        return [Contender(item) if isinstance(item, str) else item for item in self.methods]

    @property
    def _is_scheduled(self) -> bool:
        """Whether any curve has a scheduler."""
        own = (x.options.get("scheduler_window", self.scheduler_window) for x in self.contenders)
        swept = "scheduler_window" in (self.setting, self.panel_setting)
        return swept or any(window is not None for window in own)

    @property
    def _most_samples(self) -> int:
        """The most channels that any curve draws for an estimate, at any point."""
        asked = [vars(self), *self.points, *(x.options for x in self.contenders)]
        return max(map(samples_in, asked))

    @property
    def points(self) -> list[Point]:
        """Every combination of the setting's and the panels' values."""
        panels = [{str(self.panel_setting): value} for value in self.panel_values] or [{}]
        return [{self.setting: value} | panel for panel in panels for value in self.values]

    def front_end_of(self, contender: Contender) -> nn.Module | None:
        """How a curve's stations come to know the channel, if not by the draws' own estimate."""
        weights = contender.options.get("weights")
        return knowledge.chosen(contender.front_end, self.front_end, weights)

    def _as_known(self, setting: str) -> str:
        options = {name for x in self.contenders for name in arguments_of(x.method, x.options)}
        known = sorted({*OWN_SETTINGS, *_data_settings(self), *options})
        if setting not in known:
            used = map(self.front_end_of, self.contenders)
            known += sorted({name for x in used for name in knowledge.settings_of(x)} - {*known})
            setting = setting.removeprefix("front_end.")
        setting = setting if setting in known else plain_name(setting.removeprefix("scenario."))
        checks.require_choice(setting, known, "setting")
        return setting


def at_point(sweep: Sweep, point: Point) -> Sweep:
    """The sweep with a point's values in place."""
    own = OWN_SETTINGS if sweep.file is None else OWN_SETTINGS + FILE_SETTINGS
    changes: dict[str, Any] = {name: value for name, value in point.items() if name in own}
    if sweep.file is None:
        fields: dict[str, Any] = {
            name: point[name] for name in _data_settings(sweep) if name in point
        }
        if sweep.statistical or any(
            x.options.get("statistical") or takes_covariance(sweep.front_end_of(x))
            for x in sweep.contenders
        ):
            fields["covariance"] = True
        changes["scenario"] = dataclasses.replace(sweep.scenario, **fields)
    return dataclasses.replace(sweep, **changes)


def asked_of(
    contender: Contender, sweep: Sweep, point: Point
) -> tuple[Sweep, dict[str, Any], dict[str, Any]]:
    """The sweep as a contender has it, the arguments that it shares, and the contender's own."""
    taken = arguments_of(contender.method, contender.options)
    own = {key: x for key, x in contender.options.items() if key in TRANSLATED.keys() - taken}
    sweep = dataclasses.replace(sweep, **own)
    shared = arguments_for(sweep)
    shared.update({key: x for key, x in point.items() if key not in own})
    if (sites := sweep.scenario.sites) > 1:
        share = AntennaLimit(shared["max_power"] / sites, sweep.scenario.transmit_antennas // sites)
        shared["limits"] = (*shared.get("limits", ()), share)
    return sweep, shared, {key: x for key, x in contender.options.items() if key not in own}


def warn_of_idle_settings(sweep: Sweep) -> None:
    """A curve that cannot follow the setting would look like a finding."""
    for name, default in vars(FileOptions()).items():
        if sweep.file is None and getattr(sweep, name) != default:
            warnings.warn(f"{name} tells how to read a file, but there is none", stacklevel=3)
    for contender in (x for x in sweep.contenders if not x.reference):
        front_end, delay = sweep.front_end_of(contender), sweep.scenario.delay
        if delay and front_end is not None and (age := sounding_of(front_end).horizon) != delay:
            warnings.warn(
                f"{contender.name} has pilots that are {age} slots old, not the scenario's delay "
                f"of {delay}: set its front end's horizon, or give the method reference: true",
                stacklevel=3,
            )
    for setting in sweep.points[0]:
        argument = TRANSLATED.get(setting, setting)
        of_the_draws = (
            setting in (*_data_settings(sweep), "error_radius") or argument == "rate_model"
        )
        for contender in (x for x in sweep.contenders if not x.reference):
            taken = arguments_of(contender.method, contender.options)
            front_end = sweep.front_end_of(contender)
            if setting in knowledge.settings_of(front_end):
                continue
            if setting == "pilot_power_dbm":
                if front_end is not None and sounding_of(front_end).pilot_power is None:
                    continue
                reason = "it has no front end, or one with a pilot_power of its own"
            elif setting in OF_THE_ESTIMATE and front_end is not None:
                reason = "its front end makes its own estimate, by pilot_power_dbm and its horizon"
            elif own := sorted({setting, argument} & contender.options.keys()):
                reason = f"its own option {own[0]} overrides it"
            elif argument not in (*taken, *FOR_EVERY_METHOD) and not of_the_draws:
                instead = " (hybrid_wmmse has)" * (
                    (contender.method, setting) == ("wmmse", "outer_dim")
                )
                reason = f"{contender.method} has no {argument}{instead}"
            else:
                continue
            warnings.warn(
                f"{contender.name} does not follow {setting}, since {reason}. If that is meant, "
                "give the method reference: true",
                stacklevel=3,
            )


def _data_settings(sweep: Sweep) -> tuple[str, ...]:
    if sweep.file is not None:
        return FILE_SETTINGS
    return tuple(item.name for item in dataclasses.fields(sweep.scenario) if item.init)


def _require_mathematics(label: str) -> None:
    """A mistake in a label should not wait for the sweep to finish."""
    try:
        MathTextParser("path").parse(label)
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"cannot typeset the label {label!r}: {reason}") from error


def _require_values(values: list[int | float], name: str) -> None:
    _require_distinct(values, name)
    if not all(math.isfinite(value) for value in values):
        raise ValueError(f"{name} must be finite, but are {values}")


def _require_distinct(items: list[Any], name: str) -> None:
    if not items or len(set(items)) < len(items):
        raise ValueError(f"{name} must be one or more, and all different, but are {items}")
