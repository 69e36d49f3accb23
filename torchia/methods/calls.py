"""How any method is called, whether it is built in, wrapped or a user's plain function."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.problem import Limit, SumRate
from torchia.problem.limits import scaled_as_a_whole, within_clusters
from torchia.problem.problem import Problem

Call = Callable[..., Any]


def call(method: Call, csi: CSI, previous: Design | None = None, **keywords: Any) -> Design:
    """Run a method: warm if it takes the ``previous`` design, with the keywords that are set.

    What a plain function sends from outside a user's cluster is cut off.
    """
    design = ready(method, csi, previous, **keywords)()
    if not isinstance(design, Design):
        raise TypeError(f"{name_of(method)} must return a Design, not {type(design).__name__}")
    return (
        design
        if getattr(unwrapped(method), "uses_clusters", False)
        else within_clusters(csi, design)
    )


def ready(method: Call, csi: CSI, previous: Design | None, **keywords: Any) -> Call:
    """The method with its arguments in place."""
    keywords = {name: value for name, value in keywords.items() if value is not None}
    for index, parameter in enumerate([] if previous is None else _parameters(method)):
        if parameter.kind is parameter.VAR_POSITIONAL or (index == 1 and _fits_design(parameter)):
            return functools.partial(method, csi, previous, **keywords)
        if parameter.name in ("design", "previous"):
            keywords[parameter.name] = previous
    return functools.partial(method, csi, **keywords)


def shown(method: Call, channel: Tensor | None) -> Tensor | None:
    """The true channel, for a method that lets only its receivers see it. Others get nothing."""
    observes = getattr(unwrapped(method), "_observes", False)
    return channel if observes and takes(method, "channel") else None


def within_limits(design: Design, csi: CSI, max_power: Any, limits: Sequence[Limit]) -> Design:
    """The design of a method that knows no limits, with each station scaled until they hold."""
    state = Problem(SumRate(), 1.0, design.power.shape[-1]).state(csi, max_power, None)
    return design.replace(power=scaled_as_a_whole(limits, csi, design.replace(state=state)).power)


def unwrapped(method: Call) -> Call:
    """The method inside every partial call, and inside every wrapper that names it ``_wrapped``."""
    while isinstance(method, functools.partial) or hasattr(type(method), "_wrapped"):
        method = method.func if isinstance(method, functools.partial) else method._wrapped  # type: ignore[attr-defined]
    return method


def name_of(method: Call) -> str:
    inner = unwrapped(method)
    return getattr(inner, "__name__", type(inner).__name__)


def takes(method: Call, keyword: str) -> bool:
    return any(x.name == keyword or x.kind is x.VAR_KEYWORD for x in _parameters(method))


def _fits_design(second: inspect.Parameter) -> bool:
    """A second argument such as ``temperature=1.0`` is a setting, and no place for a design."""
    is_optional = second.default is None or second.default is second.empty
    is_known = second.name in ("max_power", "weights", "channel", "generator")
    is_number = str(second.annotation) in ("float | None", "int | None")
    return second.kind < second.KEYWORD_ONLY and is_optional and not (is_known or is_number)


def _parameters(method: Call) -> list[inspect.Parameter]:
    inner = unwrapped(method)
    function = getattr(inner, "forward", inner)
    if isinstance(method, functools.partial):
        function = functools.partial(function, *method.args, **method.keywords)
    return list(inspect.signature(function).parameters.values())
