"""The method that is trained, the two that validation compares it with, and how all are judged."""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn

from torchia import checks
from torchia.baselines import WMMSE
from torchia.files import descriptions
from torchia.methods.method import Method
from torchia.pipeline import Pipeline
from torchia.problem.objectives import as_objective
from torchia.stages.receiver import FDPMReceiver
from torchia.training.scoring import Judge, Slot
from torchia.training.tasks import Task, problem_of, site_limits
from torchia.training.variants import posed

PRESETS: dict[str, Callable[..., Method]] = {
    "priced": Pipeline.priced,
    "paper": Pipeline.paper,
    "wmmse": WMMSE,
}
SHARED = ("objective", "power_model", "limits", "min_rate", "weights", "streams", "group_size")


class Lineup:
    """It is no module, so that the rivals stay out of checkpoints."""

    def __init__(
        self, method: nn.Module, analytic: Method | None, problem: dict[str, Any], rounds: int
    ) -> None:
        self.problem = _own_problem(method) | problem
        shared = {name: self.problem[name] for name in SHARED if name in self.problem}
        self.methods = {
            "learned": method,
            "analytic": analytic or _untrained(method) or Pipeline.priced(**shared),
            "wmmse": WMMSE(rounds=rounds, **shared),
        }

    def slot(self, name: str, task: Task) -> Slot:
        """One of the three, posed and judged as the task asks."""
        asked = problem_of(task)
        if sites := site_limits(task):
            asked["limits"] = (*(self.problem | asked).get("limits", ()), *sites)
        problem = self.problem | asked
        if name == "wmmse":
            asked = {key: value for key, value in asked.items() if key in SHARED}
        judge = Judge(
            as_objective(problem.get("objective", "ee"), problem.get("power_model")),
            problem.get("min_rate", 0.0),
            isinstance(getattr(self.methods["learned"], "receiver", None), FDPMReceiver),
        )
        method = posed(self.methods[name], asked, strict=name == "learned")
        return Slot(method, judge, problem.get("limits", ()))


def build_preset(
    preset: str, arguments: dict[str, Any], learning: dict[str, Any]
) -> tuple[Method, Method]:
    """A preset with learned steps, and the same with analytic ones."""
    checks.require_choice(preset, PRESETS, "preset")
    build = functools.partial(PRESETS[preset], **arguments)
    try:
        return build(learn=True, **learning), build()
    except TypeError as error:
        raise ValueError(f"the {preset} preset does not take these settings: {error}") from error


def _own_problem(method: nn.Module) -> dict[str, Any]:
    if not isinstance(method, Method):
        return {}
    return {name: getattr(method, name) for name in SHARED if hasattr(method, name)}


def _untrained(method: nn.Module) -> Method | None:
    """The analytic twin of a method whose parts are all built in."""
    try:
        described = descriptions.with_settings(descriptions.describe(method), {"learn": False})
        return descriptions.build(described)
    except descriptions.NeedsClass:
        return None
