"""Methods by name, as the command line and configs give them."""

import contextlib
import functools
import inspect
import pkgutil
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from torchia import baselines, checks, settings
from torchia.files import descriptions, pipelines
from torchia.fusion.fused import fuse
from torchia.methods.calls import call, shown, takes, unwrapped, within_limits
from torchia.methods.method import Method
from torchia.metrics import PowerModel
from torchia.network import fading
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.pipeline import Pipeline
from torchia.problem import Limit, RateModel
from torchia.sample_average import on_draws
from torchia.scheduler import Scheduler
from torchia.stages.outer import GrassmannTracker
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver

Designer = Callable[..., Design]
RECEIVERS = {"mmse": MMSEReceiver, "fdpm": FDPMReceiver}
OUTER_SETTINGS = settings.names("outer")
STORABLE = {"learned": None, "wmmse": baselines.WMMSE, "hybrid_wmmse": baselines.WMMSE}
"""The built-in methods that may come from a file, and the class that it must then hold."""
FOR_EVERY_METHOD = ("max_power", "limits", "hardening", settings.WINDOW)
"""What reaches a method with no argument for it: in the call, or by something put around it."""


@dataclass(frozen=True)
class _WithinLimits:
    """A method that knows no limits, with each station scaled down until they hold."""

    func: Designer
    limits: tuple[Limit, ...]
    max_power: Any

    @property
    def _wrapped(self) -> Designer:
        return self.func

    def __call__(self, csi: CSI, design: Design | None = None, **keywords: Any) -> Design:
        design = call(self.func, csi, design, **keywords)
        return within_limits(design, csi, self.max_power, self.limits)


@dataclass(frozen=True)
class _OnMeanPower:
    """A method that knows no hardening, with its budget and limits held for the mean power."""

    func: Designer

    @property
    def _wrapped(self) -> Designer:
        return self.func

    def __call__(self, csi: CSI, design: Design | None = None, **keywords: Any) -> Design:
        design = None if design is None else design.replace(power=design.power / csi.subbands)
        design = call(self.func, fading.as_a_band(csi), design, **keywords)
        return design.replace(power=design.power * csi.subbands)


def _hybrid_wmmse(
    outer_dim: Any = None, analog: bool = False, statistical: bool = False, **arguments: Any
) -> Designer:
    outer = GrassmannTracker(
        outer_dim, steps=2, priced=True, beams=True, analog=analog, statistical=statistical
    )
    return baselines.WMMSE(outer=outer, **arguments)


METHODS: dict[str, Callable[..., Designer]] = {
    "paper": Pipeline.paper,
    "priced": Pipeline.priced,
    "learned": Pipeline.pretrained,
    "wmmse": baselines.WMMSE,
    "hybrid_wmmse": _hybrid_wmmse,
    "chen_lau": baselines.ChenLau,
    "trace_quotient": baselines.TraceQuotient,
    "min_leakage": baselines.MinLeakage,
    "max_sinr": baselines.MaxSINR,
    "min_mse": baselines.MinMSE,
    "mmse": baselines.MultiCellMMSE,
    "rzf": baselines.RZF,
    "zf": baselines.ZF,
    "mrt": baselines.MRT,
}


def plain_name(name: str) -> str:
    """A built-in name in lower case and with underscores. An import path is left as it is."""
    return name if _is_path(name) else name.lower().replace("-", "_")


def arguments_of(name: str, options: dict[str, Any]) -> set[str]:
    """The settings that a method takes. Its ``options`` tell whether it comes from a file."""
    taken = _keywords(_factory(name))
    taken |= {*settings.DRAWS} if "group_size" in taken else set()
    if name == "hybrid_wmmse":
        return (arguments_of("wmmse", {}) | {*OUTER_SETTINGS}) - {"outer"}
    if (path := _stored_at(options)) is not None and _is_path(name):
        # The name may be that of a stage, and then the stored method around it takes more.
        stored = pipelines.read(path).description
        for setting in settings.names():
            with contextlib.suppress(ValueError):
                descriptions.with_settings(stored, {setting: None})
                taken.add(setting)
    return taken


def unsupported(name: str, shared: dict[str, Any], options: dict[str, Any]) -> list[str]:
    """Those ``shared`` settings that ask for something which the method cannot do."""
    asked = shared.keys() - {
        *FOR_EVERY_METHOD,
        "power_model",
        "rate_model",  # The figures follow these two, whatever the method does.
        *["streams"] * (shared["streams"] == 1),
    }
    return sorted(asked - arguments_of(name, options))


def build_method(
    name: str, shared: dict[str, Any], options: dict[str, Any], device: torch.device, fused: bool
) -> Designer:
    """The method with all its ``options``, and those ``shared`` settings that it takes."""
    factory, taken = _factory(name), arguments_of(name, options)
    if (window := (shared | options).get(settings.WINDOW)) is not None:
        shared = settings.with_implied(shared | {settings.WINDOW: window}) | {settings.WINDOW: None}
        options = {key: x for key, x in options.items() if key != settings.WINDOW}
        return Scheduler(build_method(name, shared, options, device, fused), window)
    arguments = {key: value for key, value in shared.items() if key in taken} | options
    draws = {x: arguments.pop(x) for x in {*settings.DRAWS} - _keywords(factory) if x in arguments}
    if (path := _stored_at(options)) is not None:
        if not _is_path(name) and name not in STORABLE:
            raise ValueError(f"stored weights belong to the method learned, not {name}")
        del arguments["weights"]
        arguments.pop("preset", None)  # The file knows its own.
        named = STORABLE.get(name, factory)
        method = pipelines.load_named(named, path, _as_objects(name, arguments))
    else:
        usual = {"power_model": PowerModel()} if "power_model" in taken else {}
        method = from_settings(name, usual | arguments)
    if isinstance(method, torch.nn.Module):
        method = method.to(device).eval()
    method = on_draws(method, draws)
    method = fuse(method) if fused else method
    budget = (shared | options)["max_power"]
    has_budget = "max_power" in arguments
    if takes(method, "max_power") and not (has_budget and isinstance(unwrapped(method), Method)):
        method = functools.partial(method, max_power=budget)
    elif not has_budget:
        warnings.warn(f"{name} has no argument max_power, so it keeps its own budget", stacklevel=1)
    if "limits" in shared and "limits" not in arguments:
        method = _WithinLimits(method, shared["limits"], budget)
    return _OnMeanPower(method) if shared.get("hardening") and "hardening" not in taken else method


def from_settings(name: str, arguments: dict[str, Any]) -> Designer:
    """A new method, as commands, sweeps and training all build it."""
    _require_arguments(name, arguments)
    return _factory(name)(**_as_objects(name, arguments))


def with_outer_stage(name: str, arguments: dict[str, Any]) -> str:
    """WMMSE goes by another name once the settings ask for an outer stage."""
    wants_outer = any(arguments.get(key) for key in OUTER_SETTINGS)
    return "hybrid_wmmse" if name == "wmmse" and wants_outer else name


def next_design(
    method: Designer,
    csi: CSI,
    previous: Design | None,
    channel: torch.Tensor | None = None,
    weights: torch.Tensor | None = None,
    delivered: torch.Tensor | None = None,
) -> Design:
    """The design for a slot. A scheduler is told what the ``previous`` one has ``delivered``."""
    scheduler = unwrapped(method)
    if isinstance(scheduler, Scheduler):
        told = {"channel": shown(scheduler.method, channel), "delivered": delivered}
    else:
        told = {"channel": shown(method, channel)}
    return call(method, csi, previous, weights=weights, **told)


def named_objective(objective: Any) -> Any:
    """An objective's name as the methods take it, or an object of the class at an import path."""
    if not isinstance(objective, str):
        return objective
    return _import(objective, "objective")() if _is_path(objective) else plain_name(objective)


def _as_objects(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """A config can give only names and numbers."""
    arguments = dict(arguments)
    if name in METHODS and isinstance(arguments.get("receiver"), str):
        checks.require_choice(arguments["receiver"].lower(), RECEIVERS, "receiver")
        arguments["receiver"] = RECEIVERS[arguments["receiver"].lower()]()
    if isinstance(arguments.get("power_model"), dict):
        arguments["power_model"] = PowerModel(**arguments["power_model"])
    if isinstance(arguments.get("rate_model"), dict):
        arguments["rate_model"] = RateModel(**arguments["rate_model"])
    for key, value in arguments.items():
        value = named_objective(value) if key == "objective" else value
        arguments[key] = tuple(map(_instance, value)) if key == "limits" else _instance(value)
    return arguments


def _instance(value: Any) -> Any:
    if not isinstance(value, dict) or "class_path" not in value:
        return value
    return _import(value["class_path"], "class")(**value.get("init_args", {}))


def _require_arguments(name: str, arguments: dict[str, Any]) -> None:
    factory = _factory(name)
    if name == "hybrid_wmmse":
        factory = baselines.WMMSE
        arguments = {key: x for key, x in arguments.items() if key not in OUTER_SETTINGS}
    try:
        more = inspect.signature(factory).bind(**arguments).arguments.get("more", {})
        settings.by_keyword(more if name in METHODS else {})
    except TypeError as error:
        taken = ", ".join(sorted(arguments_of(name, {})))
        raise ValueError(f"method {name} {error}; it takes {taken}") from None


def _stored_at(options: dict[str, Any]) -> str | None:
    """As text, ``weights`` names a file. As numbers it weighs the users."""
    return options["weights"] if isinstance(options.get("weights"), str) else None


def _keywords(factory: Callable[..., Designer]) -> set[str]:
    """A `Method` that passes ``**settings`` on takes its base's arguments too."""
    if isinstance(factory, type) and issubclass(factory, Method):
        return {*descriptions.parameters_of(factory)}
    parameters = inspect.signature(factory).parameters.values()
    names = {x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)}
    if factory in METHODS.values():
        names |= settings.by_keyword({}).keys()
    return names


def _is_path(name: str) -> bool:
    return "." in name or ":" in name


def _factory(name: str) -> Callable[..., Designer]:
    if _is_path(name):
        return _import(name, "method")
    checks.require_choice(name, METHODS, "method")
    return METHODS[name]


def _import(path: str, kind: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import the {kind} {path}: {error}") from error
