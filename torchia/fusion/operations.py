"""The fused form of each PyTorch operation. A rule takes the recorder, result and arguments.

Booleans are the numbers 0 and 1. The functions in the templates are those of ``runtime.hpp``.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchia.fusion.loops import Formula, Loop, TooBig, Unsupported, map_leaves
from torchia.fusion.recorder import Recorder

PRODUCT = "({0} * {1})"
MAX_EIGH = 16
"""The largest matrix on which Jacobi's method in lanes beats LAPACK."""

_FUNCTIONS = ("abs", "sqrt", "exp", "log", "log1p", "log2", "log10", "tanh", "sin", "cos", "sgn")
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_TEMPLATES = {
    **{name: f"{name}({{0}})" for name in _FUNCTIONS},
    **{name: f"truth({{0}} {sign} {{1}})" for name, sign in _COMPARISONS.items()},
    "mul": PRODUCT,
    "neg": "(-{0})",
    "reciprocal": "(ONE / {0})",
    "rsqrt": "(ONE / sqrt({0}))",
    "sigmoid": "(ONE / (ONE + exp(-{0})))",
    "relu": "max({0}, ZERO)",
    "maximum": "max({0}, {1})",
    "minimum": "min({0}, {1})",
    "clamp_min": "max({0}, {1})",
    "clamp_max": "min({0}, {1})",
    "where": "select({0}, {1}, {2})",
    "masked_fill": "select({1}, {2}, {0})",
    "complex": "C({0}, {1})",
    "conj_physical": "conj({0})",
    "_conj_physical": "conj({0})",
    "isnan": "truth({0} != {0})",
    "logical_and": "truth(({0} != ZERO) & ({1} != ZERO))",
    "logical_or": "truth(({0} != ZERO) | ({1} != ZERO))",
    "logical_not": "truth({0} == ZERO)",
    "tanh_backward": "({0} * (ONE - {1} * {1}))",
    "sigmoid_backward": "({0} * {1} * (ONE - {1}))",
    "threshold": "select(truth({0} <= {1}), {2}, {0})",
    "threshold_backward": "select(truth({1} <= {2}), ZERO, {0})",
}
_LOGIC = {"bitwise_and": PRODUCT, "bitwise_or": "max({0}, {1})", "bitwise_not": "(ONE - {0})"}


def _pointwise(template: str, recorder: Recorder, out: Tensor, *operands: Any) -> None:
    if out.is_complex() and template.startswith(_FUNCTIONS) and not template.startswith("sgn"):
        raise Unsupported(f"{template.partition('(')[0]} has no fused form for complex numbers")
    recorder.assign(out, template, *operands)


def _logic(template: str, recorder: Recorder, out: Tensor, *operands: Any) -> None:
    if out.dtype != torch.bool:
        raise Unsupported("integer bit operations have no fused form")
    recorder.assign(out, template, *operands)


def _sum_of_two(sign: str, recorder: Recorder, out: Tensor, a: Any, b: Any, alpha: Any = 1) -> None:
    if out.dtype == torch.bool:
        recorder.assign(out, "max({0}, {1})", a, b)
    elif alpha == 1:
        recorder.assign(out, f"({{0}} {sign} {{1}})", a, b)
    else:
        recorder.assign(out, f"({{0}} {sign} {{1}} * {{2}})", a, b, alpha)


def _rsub(recorder: Recorder, out: Tensor, a: Any, b: Any, alpha: Any = 1) -> None:
    _sum_of_two("-", recorder, out, b, a, alpha)


def _div(recorder: Recorder, out: Tensor, a: Any, b: Any, rounding_mode: str | None = None) -> None:
    if rounding_mode is not None:
        raise Unsupported("rounded division has no fused form")
    recorder.assign(out, "({0} / {1})", a, b)


def _pow(recorder: Recorder, out: Tensor, base: Any, exponent: Any) -> None:
    if not isinstance(exponent, Tensor) and exponent in range(5):
        recorder.assign(out, "(" + " * ".join(["{0}"] * int(exponent) or ["ONE"]) + ")", base)
    elif out.is_complex():
        raise Unsupported("powers of complex numbers have no fused form")
    else:
        recorder.assign(out, "pow({0}, {1})", base, exponent)


def _clamp(recorder: Recorder, out: Tensor, x: Tensor, min: Any = None, max: Any = None) -> None:
    template = "{0}" if min is None else "max({0}, {1})"
    template = template if max is None else f"min({template}, {{2}})"
    recorder.assign(out, template, x, x if min is None else min, x if max is None else max)


def _convert(recorder: Recorder, out: Tensor, x: Tensor, *_: Any, **__: Any) -> None:
    if out.dtype in (torch.int32, torch.int64) and x.is_floating_point():
        raise Unsupported("rounding to integers has no fused form")
    recorder.assign(out, "truth({0} != ZERO)" if out.dtype == torch.bool else "{0}", x)


def _reduce(
    kind: str, recorder: Recorder, out: Tensor, x: Tensor, dim: Any = None, *_: Any, **__: Any
) -> None:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    dims = {d % max(x.ndim, 1) for d in dims}
    if not x.numel():
        recorder.assign(out, "{0}", 0.0)
        return
    kept = out.view([1 if axis in dims else size for axis, size in enumerate(x.shape)])
    value = recorder.read(x, x.shape)
    if kind == "mean":
        kind, value = (
            "sum",
            Formula(PRODUCT, (value, recorder.read(out.numel() / x.numel(), x.shape))),
        )
    elif out.dtype == torch.bool:
        value = Formula("truth({0} != ZERO)", (value,))
    reduction = kind if out.numel() < x.numel() else None
    recorder.emit(Loop(tuple(x.shape), (recorder.access(kept, x.shape),), value, reduction))


def _matmul(recorder: Recorder, out: Tensor, a: Tensor, b: Tensor) -> None:
    shape = (*a.shape, b.shape[-1])

    def read(x: Tensor, axis: int) -> Any:
        def widen(access: Any) -> Any:
            strides = list(access.strides)
            strides.insert(len(shape) + axis, 0)
            return access._replace(strides=tuple(strides))

        return map_leaves(recorder.read(x, x.shape), widen)

    if not a.shape[-1]:
        recorder.assign(out, "{0}", 0.0)
    value = Formula(PRODUCT, (read(a, -1), read(b, -3)))
    recorder.emit(Loop(shape, (read(out, -2),), value, "sum" if a.shape[-1] > 1 else None))


def _addmm(
    recorder: Recorder, out: Tensor, bias: Tensor, a: Tensor, b: Tensor, **scales: Any
) -> None:
    _matmul(recorder, out, a, b)
    alpha, beta = scales.get("alpha", 1), scales.get("beta", 1)
    recorder.assign(out, "({0} * {1} + {2} * {3})", out, alpha, bias, beta)


def _cat(recorder: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    parts = [part for part in parts if part.numel()]
    if parts:
        for target, part in zip(out.split([p.shape[dim] for p in parts], dim), parts, strict=True):
            recorder.assign(target, "{0}", part)


def _stack(recorder: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    for target, part in zip(out.unbind(dim), parts, strict=True):
        recorder.assign(target, "{0}", part)


def _flip(recorder: Recorder, out: Tensor, x: Tensor, dims: Sequence[int]) -> None:
    def mirror(access: Any) -> Any:
        offset, strides = access.offset, list(access.strides)
        for dim in dims:
            offset, strides[dim] = offset + strides[dim] * (x.shape[dim] - 1), -strides[dim]
        return access._replace(offset=offset, strides=tuple(strides))

    value = map_leaves(recorder.read(x, x.shape), mirror)
    recorder.emit(Loop(tuple(x.shape), (recorder.access(out, x.shape),), value))


def _triangle(cut: Any, recorder: Recorder, out: Tensor, x: Tensor, diagonal: int = 0) -> None:
    recorder.assign(out, "select({0}, {1}, ZERO)", cut(torch.ones(x.shape[-2:]), diagonal), x)


def _scatter(view: Any, recorder: Recorder, out: Tensor, grad: Tensor, _: Any, *where: Any) -> None:
    """The backward pass of a view: zeros, with the gradient in the viewed place."""
    recorder.assign(out, "{0}", 0.0)
    recorder.assign(view(out, *where), "{0}", grad)


def _routine(recorder: Recorder, name: str, outs: Sequence[Tensor], *matrices: Tensor) -> None:
    """Call ``name`` on each matrix of the batch. The last of ``outs`` has the batch's shape."""
    batch, operands = outs[-1].shape[:-2], []
    for matrix in matrices:
        if not matrix.is_complex():
            raise Unsupported("factorisations of real matrices have no fused form")
        dense = torch.empty(matrix.shape, dtype=matrix.dtype)
        recorder.allocate(dense)
        recorder.assign(dense, "{0}", matrix)
        access = recorder.access(dense, (*batch, *dense.shape[-2:]))
        operands.append(access._replace(strides=access.strides[:-2]))
    targets = [recorder.access(out, out.shape) for out in outs]
    targets = [target._replace(strides=target.strides[: len(batch)]) for target in targets]
    loop = Loop(tuple(batch), tuple(targets[::-1]), Formula(name, tuple(operands)), routine=True)
    recorder.emit(loop)


def _cholesky(recorder: Recorder, outs: Any, a: Tensor, upper: bool = False, **_: Any) -> None:
    if upper:
        raise Unsupported("the upper Cholesky factor has no fused form")
    _routine(recorder, f"cholesky<{a.shape[-1]}>", outs[::-1], a)


def _solve_triangular(
    recorder: Recorder, out: Tensor, a: Tensor, b: Tensor, *, upper: bool, **options: bool
) -> None:
    if options.get("unitriangular"):
        raise Unsupported("unit triangular solves have no fused form")
    flags = f"{int(upper)}, {int(options.get('left', True))}"
    _routine(recorder, f"solve_triangular<{b.shape[-2]}, {b.shape[-1]}, {flags}>", [out], a, b)


def _eigh(recorder: Recorder, outs: Any, a: Tensor, uplo: str = "L", *_: Any) -> None:
    if uplo != "L" or not outs[1].numel():
        raise Unsupported("only eigh of the lower triangle, with its vectors, has a fused form")
    if a.shape[-1] > MAX_EIGH:
        raise TooBig
    _routine(recorder, f"eigh<{a.shape[-1]}>", outs, a)


ROUTINES: dict[str, Callable[..., None]] = {
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_eigh": _eigh,
}
_REDUCTIONS = {
    "sum": "sum",
    "mean": "mean",
    "amax": "max",
    "amin": "min",
    "any": "max",
    "all": "min",
}

RULES: dict[str, Callable[..., None]] = {
    **{name: partial(_pointwise, template) for name, template in _TEMPLATES.items()},
    **{name: partial(_logic, template) for name, template in _LOGIC.items()},
    **{name: partial(_reduce, kind) for name, kind in _REDUCTIONS.items()},
    **ROUTINES,
    "add": partial(_sum_of_two, "+"),
    "sub": partial(_sum_of_two, "-"),
    "rsub": _rsub,
    "div": _div,
    "pow": _pow,
    "clamp": _clamp,
    "clone": _convert,
    "_to_copy": _convert,
    "copy": lambda recorder, out, _, source, *rest: _convert(recorder, out, source),
    "fill": lambda recorder, out, _, value: recorder.assign(out, "{0}", value),
    "zero": lambda recorder, out, _: recorder.assign(out, "{0}", 0.0),
    "mm": _matmul,
    "bmm": _matmul,
    "addmm": _addmm,
    "cat": _cat,
    "stack": _stack,
    "flip": _flip,
    "tril": partial(_triangle, torch.tril),
    "triu": partial(_triangle, torch.triu),
    "select_backward": partial(_scatter, torch.select),
    "slice_backward": partial(_scatter, torch.ops.aten.slice),
    "diagonal_backward": partial(_scatter, torch.diagonal),
}
