"""Methods by name, as the command line and configs give them."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any, Literal

import torch

from torchia import baselines, checks
from torchia.files.pipelines import load
from torchia.fusion.fused import Fused, fuse
from torchia.methods.method import Method, Objective
from torchia.metrics import PowerModel
from torchia.network.records import CSI, Design
from torchia.pipeline import Pipeline
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver

Designer = Callable[..., Design]
RECEIVERS = {"mmse": MMSEReceiver, "fdpm": FDPMReceiver}


def _learned(
    max_power: float,
    streams: int = 1,
    rounds: int | None = None,
    outer_dim: int | None = None,
    objective: Objective | None = None,
    preset: Literal["priced", "paper"] = "priced",
    weights: str | None = None,
) -> Pipeline:
    if weights is None:
        rounds, objective = 7 if rounds is None else rounds, objective or "ee"
        return Pipeline.pretrained(
            max_power,
            rounds,
            streams=streams,
            outer_dim=outer_dim,
            objective=objective,
            preset=preset,
        )
    pipeline = load(weights, max_power=max_power, streams=streams, outer_dim=outer_dim)
    trained = getattr(pipeline.power, "objective", objective)
    for name, asked, stored in (
        ("rounds", rounds, pipeline.rounds),
        ("objective", objective, trained),
    ):
        if asked not in (None, stored):
            raise ValueError(f"{weights} was trained with {name} {stored}, not {asked}")
    return pipeline


METHODS: dict[str, Callable[..., Designer]] = {
    "paper": Pipeline.paper,
    "priced": Pipeline.priced,
    "learned": _learned,
    "wmmse": baselines.WMMSE,
    "chen_lau": baselines.ChenLau,
    "trace_quotient": baselines.TraceQuotient,
    "min_leakage": baselines.MinLeakage,
    "max_sinr": baselines.MaxSINR,
    "rzf": baselines.RZF,
    "zf": baselines.ZF,
    "mrt": baselines.MRT,
}


def plain_name(name: str) -> str:
    """A built-in name in lower case and with underscores. An import path is left as it is."""
    return name if "." in name or ":" in name else name.lower().replace("-", "_")


def arguments_of(name: str) -> set[str]:
    """The settings that a method takes."""
    return set(inspect.signature(_factory(name)).parameters)


def build_method(
    name: str, shared: dict[str, Any], options: dict[str, Any], device: torch.device, fused: bool
) -> Designer:
    """The method with all its ``options``, and those ``shared`` settings that it takes."""
    taken = arguments_of(name)
    arguments = {key: value for key, value in shared.items() if key in taken and value is not None}
    arguments |= options
    try:
        inspect.signature(_factory(name)).bind(**arguments)
    except TypeError as error:
        raise ValueError(f"method {name} {error}; it takes {', '.join(sorted(taken))}") from None
    if name in METHODS and isinstance(arguments.get("receiver"), str):
        checks.require_choice(arguments["receiver"], RECEIVERS, "receiver")
        arguments["receiver"] = RECEIVERS[arguments["receiver"]]()
    if isinstance(arguments.get("power_model"), dict):
        arguments["power_model"] = PowerModel(**arguments["power_model"])
    method = _factory(name)(**arguments)
    if isinstance(method, torch.nn.Module):
        method = method.to(device).eval()
    return fuse(method) if fused and isinstance(method, Method) else method


def call(method: Designer, csi: CSI, previous: Design | None, channel: torch.Tensor) -> Design:
    """Run any method. Only pipelines are shown the truth, which only their receivers see."""
    arguments = (csi,) if previous is None else (csi, previous)
    eager = method.method if isinstance(method, Fused) else method
    observed = {"channel": channel} if isinstance(eager, Pipeline) else {}
    design = method(*arguments, **observed)
    if not isinstance(design, Design):
        raise TypeError(
            f"{type(method).__name__} must return a Design, not {type(design).__name__}"
        )
    return design


def _factory(name: str) -> Callable[..., Designer]:
    module, _, attribute = name.replace(":", ".").rpartition(".")
    if not module:
        checks.require_choice(name, METHODS, "method")
        return METHODS[name]
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import the method {name}: {error}") from error
