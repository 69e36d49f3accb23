"""Checks of what a user asks to train, and the freezing of its parts."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import nn

from torchia import checks
from torchia.fusion.fused import Fused
from torchia.methods.method import Method
from torchia.steps.graph import NeighbourNetwork

FINE_TUNING_RATE = 0.002


def require_full_precision(precision: str | int) -> None:
    if str(precision).removesuffix("-true") not in ("32", "64"):
        raise ValueError(
            f"precision {precision} is not supported: half precision cannot hold channel gains or "
            "complex matrices. Use 32-true or 64-true"
        )


def refuse_mps(device_type: str) -> None:
    if device_type == "mps":
        raise ValueError(
            "the Trainer has chosen Apple's MPS, which lacks complex linear algebra: pass "
            'accelerator="cpu" to it'
        )


def as_module(method: Any) -> nn.Module:
    if not isinstance(method, nn.Module):
        raise TypeError(f"method must be a module that you have built, not {method!r}")
    if isinstance(method, Fused):
        raise TypeError("pass the method itself, and fuse=True, in place of fuse(method)")
    return method


def freeze_parts(method: nn.Module, front_end: nn.Module | None, names: Sequence[str]) -> None:
    parts: dict[str, nn.Module | None] = {"pipeline": method} | dict(method.named_modules())
    if front_end is not None:
        parts |= dict(front_end.named_modules(prefix="front_end"))
    stages = [name for name in ("outer", "inner", "power", "receiver") if hasattr(method, name)]
    for name in names:
        if name not in parts:
            children = [child for child, _ in method.named_children()]
            whole = ["pipeline", "front_end"] * (front_end is not None)
            checks.require_choice(
                name, dict.fromkeys([*stages, *children, *whole]), "part to freeze"
            )
        (parts.get(name) or nn.Module()).requires_grad_(False)
    whole_model = method if front_end is None else nn.ModuleList([method, front_end])
    if not any(x.requires_grad for x in whole_model.parameters()):
        cause = "every stage is frozen" if names else "the method has no parameters (learn=True?)"
        raise ValueError(f"{cause}, so there is nothing to train")


def has_trained_graphs(method: nn.Module) -> bool:
    graphs = (x for x in method.modules() if isinstance(x, NeighbourNetwork))
    return any(x.last.requires_grad and not x.last.is_meta and x.last.any() for x in graphs)


def warn_of_long_steps(method: nn.Module, learning_rate: float) -> None:
    """The guard would hide the damage, since it falls back to the analytic rounds."""
    if learning_rate > 5 * FINE_TUNING_RATE and has_trained_graphs(method):
        warnings.warn(
            f"a learning_rate of {learning_rate:g} can ruin trained graph networks, such as the "
            f"shipped weights: use {FINE_TUNING_RATE}",
            stacklevel=3,
        )


def check_round_weights(method: nn.Module, shares: list[float] | None) -> None:
    if shares is None:
        return
    checks.require_positive(shares, "round_weights", or_zero=True)
    if not isinstance(method, Method):
        raise ValueError("round_weights needs the rounds of a torchia.Method")
    if len(shares) != method.rounds:
        raise ValueError(f"round_weights has {len(shares)} entries for {method.rounds} rounds")
