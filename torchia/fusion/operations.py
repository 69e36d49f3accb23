"""The fused form of each PyTorch operation. A rule takes the recorder, result and arguments."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchia.fusion import indexing
from torchia.fusion.loops import Access, Loop, Op, Unsupported, map_leaves
from torchia.fusion.recorder import Operand, Recorder


def _truth(x: Any) -> Operand:
    return x if isinstance(x, Tensor) and x.dtype == torch.bool else Op.NE(x, 0)


def _div(a: Any, b: Any, rounding_mode: str | None = None) -> Operand:
    if rounding_mode is not None:
        raise Unsupported("rounded division has no fused form")
    return Op.DIV(a, b)


def _pow(base: Any, exponent: Any) -> Operand:
    if not isinstance(exponent, int | float) or abs(exponent) not in (0, 0.5, 1, 2, 3, 4):
        return Op.POW(base, exponent)
    if exponent < 0:
        return Op.DIV(1, _pow(base, -exponent))
    return Op.SQRT(base) if exponent == 0.5 else reduce(Op.MUL, [1, *[base] * int(exponent)])


def _exp(x: Tensor) -> Operand:
    return _polar(Op.EXP(Op.REAL(x)), Op.IMAG(x)) if x.is_complex() else Op.EXP(x)


def _polar(radius: Operand, angle: Operand) -> Operand:
    return Op.MUL(Op.COMPLEX(Op.COS(angle), Op.SIN(angle)), radius)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Operand:
    x = x if min is None else Op.MAX(x, min)
    return x if max is None else Op.MIN(x, max)


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Operand:
    largest = torch.finfo(x.dtype).max
    value = Op.SELECT(Op.LT(largest, x), largest if posinf is None else posinf, x)
    value = Op.SELECT(Op.LT(x, -largest), -largest if neginf is None else neginf, value)
    return Op.SELECT(Op.NE(x, x), nan or 0, value)


_SAME_NAME = ("mul", "neg", "abs", "sgn", "sqrt", "expm1", "log", "log1p", "tanh", "erf", "sin")
_POINTWISE: dict[str, Callable[..., Operand]] = {
    **{name: Op(name) for name in (*_SAME_NAME, "cos", "atan2", "floor", "complex")},
    **{name: Op(name) for name in ("eq", "ne", "lt", "le")},
    "gt": lambda a, b: Op.LT(b, a),
    "ge": lambda a, b: Op.LE(b, a),
    "sub": lambda a, b, alpha=1: Op.SUB(a, Op.MUL(b, alpha)),
    "rsub": lambda a, b, alpha=1: Op.SUB(b, Op.MUL(a, alpha)),
    "div": _div,
    "pow": _pow,
    "exp": _exp,
    "polar": _polar,
    "angle": lambda x: Op.ATAN2(Op.IMAG(x), Op.REAL(x)),
    "sign": Op.SGN,
    "ceil": lambda x: Op.NEG(Op.FLOOR(Op.NEG(x))),
    "exp2": lambda x: Op.EXP(Op.MUL(x, math.log(2))),
    "log2": lambda x: Op.MUL(Op.LOG(x), 1 / math.log(2)),
    "log10": lambda x: Op.MUL(Op.LOG(x), 1 / math.log(10)),
    "reciprocal": lambda x: Op.DIV(1, x),
    "rsqrt": lambda x: Op.DIV(1, Op.SQRT(x)),
    "sigmoid": lambda x: Op.DIV(1, Op.ADD(1, Op.EXP(Op.NEG(x)))),
    "relu": lambda x: Op.MAX(x, 0),
    "lerp": lambda a, b, share: Op.SELECT(
        Op.LT(Op.ABS(share), 0.5),  # Exact at both ends.
        Op.ADD(a, Op.MUL(share, Op.SUB(b, a))),
        Op.SUB(b, Op.MUL(Op.SUB(1, share), Op.SUB(b, a))),
    ),
    "addcmul": lambda x, a, b, value=1: Op.ADD(x, Op.MUL(Op.MUL(a, value), b)),
    "addcdiv": lambda x, a, b, value=1: Op.ADD(x, Op.DIV(Op.MUL(a, value), b)),
    "maximum": Op.MAX,
    "minimum": Op.MIN,
    "clamp": _clamp,
    "clamp_min": Op.MAX,
    "clamp_max": Op.MIN,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "softshrink": lambda x, bound=0.5: Op.SUB(x, _clamp(x, -bound, bound)),
    "softshrink_backward": lambda grad, x, bound: Op.SELECT(Op.LE(Op.ABS(x), bound), 0, grad),
    "where": Op.SELECT,
    "masked_fill": lambda x, mask, value: Op.SELECT(mask, value, x),
    "nan_to_num": _nan_to_num,
    "conj_physical": Op.CONJ,
    "_conj_physical": Op.CONJ,
    "isnan": lambda x: Op.NE(x, x),
    "isinf": lambda x: Op.EQ(Op.ABS(x), math.inf),
    "logical_and": lambda a, b: Op.MUL(_truth(a), _truth(b)),
    "logical_or": lambda a, b: Op.MAX(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: Op.NE(_truth(a), _truth(b)),
    "logical_not": lambda x: Op.EQ(x, 0),
    "threshold": lambda x, bound, value: Op.SELECT(Op.LE(x, bound), value, x),
    "threshold_backward": lambda grad, x, bound: Op.SELECT(Op.LE(x, bound), 0, grad),
    "hardtanh_backward": lambda grad, x, low, high: Op.SELECT(
        Op.MUL(Op.LT(low, x), Op.LT(x, high)), grad, 0
    ),
    "tanh_backward": lambda grad, y: Op.MUL(grad, Op.SUB(1, Op.MUL(y, y))),
    "sigmoid_backward": lambda grad, y: Op.MUL(Op.MUL(grad, y), Op.SUB(1, y)),
    "fill": lambda _, value: value,
    "zero": lambda _: 0,
    "tril": lambda x, diagonal=0: Op.SELECT(torch.ones(x.shape[-2:]).tril(diagonal), x, 0),
    "triu": lambda x, diagonal=0: Op.SELECT(torch.ones(x.shape[-2:]).triu(diagonal), x, 0),
}


def _pointwise(form: Any, recorder: Recorder, out: Tensor, *args: Any, **kwargs: Any) -> None:
    recorder.assign(out, form(*args, **kwargs))


def _logic(name: str, recorder: Recorder, out: Tensor, *operands: Any) -> None:
    if out.dtype != torch.bool:
        raise Unsupported("integer bit operations have no fused form")
    recorder.assign(out, _POINTWISE[f"logical_{name}"](*operands))


def _add(recorder: Recorder, out: Tensor, a: Any, b: Any, alpha: Any = 1) -> None:
    for whole, sparse in ((a, b), (b, a)) if alpha == 1 else ():
        if found := recorder.nonzero_part(sparse, out):  # Gradients of slices add up in place.
            recorder.assign(out, whole)
            recorder.assign(found[0], Op.ADD(*found))
            return
    recorder.assign(out, (Op.MAX if out.dtype == torch.bool else Op.ADD)(a, Op.MUL(b, alpha)))


def _convert(recorder: Recorder, out: Tensor, x: Tensor, *_: Any, **__: Any) -> None:
    if out.dtype == torch.bool:
        recorder.assign(out, _truth(x))
    elif out.is_floating_point() or out.is_complex() or x.dtype in (torch.bool, out.dtype):
        recorder.assign(out, x)
    else:
        raise Unsupported("conversion to integers has no fused form")


def _reduce(
    op: Op, recorder: Recorder, out: Tensor, x: Tensor, dim: Any = None, *_: Any, **__: Any
) -> None:
    recorder.reduce(_kept(out, x, dim), _truth(x) if out.dtype == torch.bool else x, x.shape, op)


def _mean(recorder: Recorder, out: Tensor, x: Tensor, dim: Any = None, *_: Any, **__: Any) -> None:
    total = recorder.new(out.shape, out.dtype)
    _reduce(Op.ADD, recorder, total, x, dim)
    recorder.assign(out, Op.MUL(total, out.numel() / x.numel() if x.numel() else math.nan))


def _vector_norm(
    recorder: Recorder,
    out: Tensor,
    x: Tensor,
    order: float = 2,
    dim: Any = None,
    *_: Any,
    **__: Any,
) -> None:
    if order in (1, math.inf):
        recorder.reduce(_kept(out, x, dim), Op.ABS(x), x.shape, Op.ADD if order == 1 else Op.MAX)
    elif order == 2:
        total = recorder.new(out.shape)
        recorder.reduce(_kept(total, x, dim), Op.REAL(Op.MUL(x, Op.CONJ(x))), x.shape, Op.ADD)
        recorder.assign(out, Op.SQRT(total))
    else:
        raise Unsupported(f"the norm of order {order} has no fused form")


def _variance(
    root: bool, recorder: Recorder, out: Tensor, x: Tensor, dim: Any = None, **options: Any
) -> None:
    mean, total = recorder.new(out.shape, x.dtype), recorder.new(out.shape)
    _mean(recorder, mean, x, dim)
    gap, correction = Op.SUB(x, _kept(mean, x, dim)), options.get("correction")
    recorder.reduce(_kept(total, x, dim), Op.REAL(Op.MUL(gap, Op.CONJ(gap))), x.shape, Op.ADD)
    variance = Op.DIV(total, x.numel() / out.numel() - (1 if correction is None else correction))
    recorder.assign(out, Op.SQRT(variance) if root else variance)


def _kept(out: Tensor, x: Tensor, dim: Any) -> Tensor:
    """``out`` with the reduced axes of ``x`` in place, at size one."""
    dims = {d % max(x.ndim, 1) for d in ([dim] if isinstance(dim, int) else dim or range(x.ndim))}
    return out.view([1 if axis in dims else size for axis, size in enumerate(x.shape)])


def _matmul(recorder: Recorder, out: Tensor, a: Tensor, b: Tensor) -> None:
    product = Op.MUL(a.unsqueeze(-1), b.unsqueeze(-3))
    recorder.reduce(out.unsqueeze(-2), product, (*a.shape, b.shape[-1]), Op.ADD)


def _addmm(
    recorder: Recorder, out: Tensor, bias: Tensor, a: Tensor, b: Tensor, **scales: Any
) -> None:
    product, beta = recorder.new(out.shape, out.dtype), scales.get("beta", 1)
    _matmul(recorder, product, a, b)
    scaled = Op.MUL(product, scales.get("alpha", 1))
    recorder.assign(out, Op.ADD(scaled, Op.MUL(bias, beta) if beta else 0))


def _cat(recorder: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    parts = [part for part in parts if part.numel()]
    if parts:
        for target, part in zip(out.split([p.shape[dim] for p in parts], dim), parts, strict=True):
            recorder.assign(target, part)


def _stack(recorder: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    for target, part in zip(out.unbind(dim), parts, strict=True):
        recorder.assign(target, part)


def _repeat(recorder: Recorder, out: Tensor, x: Tensor, counts: Sequence[int]) -> None:
    sizes = (1,) * (len(counts) - x.ndim) + x.shape
    target = out.view([n for pair in zip(counts, sizes, strict=True) for n in pair])
    recorder.assign(target, x.view([n for size in sizes for n in (1, size)]))


def _pad(recorder: Recorder, out: Tensor, x: Tensor, pad: Sequence[int], value: Any = 0) -> None:
    recorder.assign(out, value)
    for count, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        axis = -1 - count
        size = x.shape[axis] + min(before, 0) + min(after, 0)
        x, out = x.narrow(axis, max(-before, 0), size), out.narrow(axis, max(before, 0), size)
    recorder.assign(out, x)


def _flip(recorder: Recorder, out: Tensor, x: Tensor, dims: Sequence[int]) -> None:
    def mirror(access: Access) -> Access:
        offset, strides = access.offset, list(access.strides)
        for dim in dims:
            offset, strides[dim] = offset + strides[dim] * (x.shape[dim] - 1), -strides[dim]
        return access._replace(offset=offset, strides=tuple(strides))

    value = map_leaves(recorder.read(x, x.shape), mirror)
    recorder.emit(Loop(tuple(x.shape), (recorder.access(out, x.shape),), value))


def _embed(view: Any, recorder: Recorder, out: Tensor, x: Tensor, _: Any, *where: Any) -> None:
    """The backward pass of a view: zeros, with the gradient in the viewed place."""
    recorder.embed(out, view(out, *where), x)


def _diag_embed(
    recorder: Recorder, out: Tensor, x: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1
) -> None:
    _embed(torch.diagonal, recorder, out, x, None, offset, dim1, dim2)


def _extreme(op: Op, recorder: Recorder, out: Any, x: Tensor, *where: Any) -> None:
    if isinstance(out, Tensor):
        _reduce(op, recorder, out, x)
    else:
        indexing.extreme(op, recorder, out, x, *where)


_REDUCTIONS = {"sum": Op.ADD, "amax": Op.MAX, "amin": Op.MIN, "any": Op.MAX, "all": Op.MIN}

RULES: dict[str, Callable[..., None]] = {
    **{name: partial(_pointwise, form) for name, form in _POINTWISE.items()},
    **{f"bitwise_{name}": partial(_logic, name) for name in ("and", "or", "xor", "not")},
    **{name: partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **indexing.RULES,
    "add": _add,
    "mean": _mean,
    "var": partial(_variance, False),
    "std": partial(_variance, True),
    "max": partial(_extreme, Op.MAX),
    "min": partial(_extreme, Op.MIN),
    "linalg_vector_norm": _vector_norm,
    "clone": _convert,
    "_to_copy": _convert,
    "copy": lambda recorder, out, _, source, *rest: _convert(recorder, out, source),
    "mm": _matmul,
    "bmm": _matmul,
    "addmm": _addmm,
    "baddbmm": _addmm,
    "cat": _cat,
    "stack": _stack,
    "repeat": _repeat,
    "constant_pad_nd": _pad,
    "flip": _flip,
    "diag_embed": _diag_embed,
    "select_backward": partial(_embed, torch.select),
    "slice_backward": partial(_embed, torch.ops.aten.slice),
    "diagonal_backward": partial(_embed, torch.diagonal),
}
