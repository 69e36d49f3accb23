"""What a stage or a method declares about itself, so that the loop can take a shorter way."""

import inspect
from typing import Any

from torch import nn


class Capable(nn.Module):
    """A capability is about a class's code, so it lapses in a subclass that replaces any of it."""

    _is_unitarily_invariant: Any = False
    """It favours no basis of the antennas, and keeps the budget."""
    _hears_estimate = False
    """As a receiver it works from the estimate, so that every round's combiners are final."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for capability in ("_is_unitarily_invariant", "_hears_estimate"):
            maker = next(base for base in cls.__mro__ if capability in vars(base))
            code = [name for name, _ in inspect.getmembers(maker, inspect.isfunction)]
            if any(getattr(cls, x) is not getattr(maker, x) for x in code if x != "__init__"):
                setattr(cls, capability, False)


def is_unitarily_invariant(stage: nn.Module | None) -> bool:
    """A hook may do anything, and expects to see the antennas."""
    if stage is None:
        return True
    hooked = stage._forward_hooks or stage._forward_pre_hooks
    return not hooked and getattr(stage, "_is_unitarily_invariant", False)
