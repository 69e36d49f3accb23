"""The method that is trained, the two that validation compares it with, and how all are judged."""

import warnings
from typing import Any

from torch import nn

from torchia import checks, settings
from torchia.baselines import WMMSE
from torchia.experiments import methods
from torchia.experiments.figures_of_merit import Models
from torchia.files import descriptions
from torchia.methods.method import Method
from torchia.pipeline import Pipeline
from torchia.problem.objectives import as_objective
from torchia.sample_average import on_draws
from torchia.stages.receiver import FDPMReceiver
from torchia.training.scoring import Judge, Slot
from torchia.training.tasks import Task, problem_of, site_limits
from torchia.training.variants import with_settings

PRESETS = ("priced", "paper", "wmmse")


class References:
    """It is no module, so that the references stay out of checkpoints."""

    def __init__(
        self,
        method: nn.Module,
        analytic: Method | None,
        problem: dict[str, Any],
        rounds: int,
        window: int | None,
    ) -> None:
        self.given, self.rounds, self.window = problem, rounds, window
        self.problem = _own_problem(method) | problem
        shared = _for_rivals(self.problem)
        self.methods = {
            "learned": method,
            "analytic": analytic or _untrained(method) or Pipeline.priced(**shared),
            "wmmse": WMMSE(rounds=rounds, start="mmse", **shared),
        }

    def around(self, method: nn.Module) -> "References":
        """Those of another method, for the same problem."""
        return References(method, None, self.given, self.rounds, self.window)

    def slot(self, name: str, task: Task) -> Slot:
        """One of the three, set up and judged as the task asks."""
        asked = problem_of(task)
        asked = asked if "objective" in self.given else settings.with_implied(asked)
        window = asked.pop(settings.WINDOW, self.window)
        if window is not None and task.slots == 1:
            raise ValueError("a scheduler needs several slots: set the task's slots, such as 20")
        if sites := site_limits(task):
            asked["limits"] = (*(self.problem | asked).get("limits", ()), *sites)
        problem = self.problem | asked
        if name == "wmmse":
            asked = _for_rivals(asked)
        judge = Judge(
            as_objective(problem.get("objective", "ee"), problem.get("power_model")),
            problem.get("min_rate", 0.0),
            isinstance(getattr(self.methods["learned"], "receiver", None), FDPMReceiver),
            Models(
                problem.get("rate_model"),
                None,
                bool(problem.get("hardening")),
                problem.get("outage"),
            ),
        )
        method = with_settings(self.methods[name], without_draws(asked), strict=name == "learned")
        return Slot(on_draws(method, problem), judge, problem.get("limits", ()), window)


def build_preset(
    preset: str, arguments: dict[str, Any], learning: dict[str, Any]
) -> tuple[Any, Any]:
    """A preset with learned steps, and the same with analytic ones."""
    checks.require_choice(preset, PRESETS, "preset")
    name = methods.with_outer_stage(preset, arguments)
    try:
        learned = methods.from_settings(name, arguments | learning | {"learn": True})
        with warnings.catch_warnings(action="ignore"):  # Its networks go without parameters.
            return learned, methods.from_settings(name, arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the {preset} preset does not take these settings: {error}") from error


def without_draws(problem: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in problem.items() if name not in settings.DRAWS}


def _for_rivals(problem: dict[str, Any]) -> dict[str, Any]:
    return {name: problem[name] for name in settings.names("goal", "layout") if name in problem}


def _own_problem(method: nn.Module) -> dict[str, Any]:
    names = settings.names("goal", "layout") if isinstance(method, Method) else ()
    return {name: getattr(method, name) for name in names}


def _untrained(method: nn.Module) -> Method | None:
    """The analytic twin of a method whose parts are all built in."""
    try:
        described = descriptions.with_settings(descriptions.describe(method), {"learn": False})
        with warnings.catch_warnings(action="ignore"):
            return descriptions.build(described)
    except descriptions.NeedsClass:
        return None
