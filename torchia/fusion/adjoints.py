"""First derivatives of `linalg`'s functions that take less work than those that autograd derives.

Each takes the result's gradient, the result and the arguments. Only a trace uses them.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from torchia.algebra import linalg


def _gram(grad: Tensor, _: Tensor, x: Tensor, weight: Tensor, dim: int) -> tuple[Any, ...]:
    product = x @ (grad + grad.mH) if dim == -2 else (grad + grad.mH) @ x
    return weight * product, (x.conj() * product).real.sum(-3 - dim, keepdim=True) / 2, None


def _solve(grad: Tensor, result: Tensor, matrix: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
    back = linalg.solve(matrix, grad)  # The optimiser finds the first solve's factor.
    half = back @ result.mH
    return -0.5 * (half + half.mH), back


ADJOINTS: dict[Any, Callable[..., tuple[Any, ...]]] = {
    linalg.abs2: lambda grad, _, x: (2 * grad * x,),
    linalg.gram: _gram,
    linalg.solve: _solve,
}


class WithAdjoint(torch.autograd.Function):
    """``mode`` spells the operations of the backward pass."""

    @staticmethod
    def forward(ctx: Any, mode: AbstractContextManager[Any], function: Any, *args: Any) -> Tensor:
        result = function.__wrapped__(*args)
        ctx.mode, ctx.adjoint, ctx.values = mode, ADJOINTS[function], (result.detach(), *args)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        with ctx.mode:
            return None, None, *ctx.adjoint(grad, *ctx.values)
