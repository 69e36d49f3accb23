"""Rules for operations with indices. Lanes cannot index apart, so each place is tried in turn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchia.fusion.loops import Op, Unsupported
from torchia.fusion.recorder import Operand, Recorder


def _sum_where(recorder: Recorder, out: Tensor, dim: int, condition: Operand, x: Tensor) -> None:
    """out[i] = Σ x[j] over the j with condition[i, j], where i and j run along ``dim``."""
    target, terms = _rows(out, dim), _columns(x, dim)
    shape = (*target.shape[:-1], terms.shape[-1])
    recorder.reduce(target, Op.SELECT(condition, terms, 0), shape, Op.ADD)


def _rows(x: Tensor, dim: int) -> Tensor:
    return x.movedim(dim, -1).unsqueeze(-1)


def _columns(x: Tensor, dim: int) -> Tensor:
    return x.movedim(dim, -1).unsqueeze(-2)


def _places(x: Tensor, dim: int) -> Tensor:
    return torch.arange(x.shape[dim])


def _cut_to(x: Tensor, like: Tensor, but: int | None = None) -> Tensor:
    """The corner of ``x`` that has the sizes of ``like``, except along one axis."""
    for axis, size in enumerate(like.shape):
        x = x if but is not None and axis == but % x.ndim else x.narrow(axis, 0, size)
    return x


def _along(index: Tensor, like: Tensor, dim: int) -> Tensor:
    """A list of indices, as one for each entry of ``like``."""
    return index.expand(like.movedim(dim, -1).shape).movedim(-1, dim)


def _gather(recorder: Recorder, out: Tensor, x: Tensor, dim: int, index: Tensor) -> None:
    _sum_where(recorder, out, dim, Op.EQ(_rows(index, dim), _places(x, dim)), _cut_to(x, out, dim))


def _index_select(recorder: Recorder, out: Tensor, x: Tensor, dim: int, index: Tensor) -> None:
    _gather(recorder, out, x, dim, _along(index, out, dim))


def _scatter(
    add: bool, recorder: Recorder, out: Tensor, x: Tensor, dim: int, index: Tensor, source: Any
) -> None:
    """Without ``add``, PyTorch leaves it open which of two sources for one place wins."""
    if _cut_to(x, index, dim).shape != x.shape:
        raise Unsupported("a scatter into part of a tensor has no fused form")
    hit = Op.EQ(_columns(index, dim), _places(x, dim).unsqueeze(-1))
    if isinstance(source, Tensor):
        total = recorder.new(x.shape, x.dtype)
        _sum_where(recorder, total, dim, hit, _cut_to(source, index))
        if add:
            recorder.assign(out, Op.ADD(x, total))
            return
    hits = recorder.new(x.shape)
    _sum_where(recorder, hits, dim, hit, torch.ones(()).expand(index.shape))
    value = Op.DIV(total, hits) if isinstance(source, Tensor) else source
    recorder.assign(out, Op.SELECT(hits, value, x))


def _index_add(
    recorder: Recorder, out: Tensor, x: Tensor, dim: int, index: Tensor, source: Tensor
) -> None:
    _scatter(True, recorder, out, x, dim, _along(index, source, dim), source)


def _cumsum(recorder: Recorder, out: Tensor, x: Tensor, dim: int, **_: Any) -> None:
    _sum_where(recorder, out, dim, torch.ones(x.shape[dim], x.shape[dim]).tril(), x)


def extreme(op: Op, recorder: Recorder, outs: Any, x: Tensor, dim: int, *_: Any) -> None:
    """The greatest or least entry and its first place. As in PyTorch, a NaN wins."""
    x = x.movedim(dim, -1)
    value, place = (out.view(*x.shape[:-1], 1) for out in outs)
    recorder.reduce(value, x, x.shape, op)
    found = Op.MAX(Op.EQ(x, value), Op.NE(x, x))
    recorder.reduce(place, Op.SELECT(found, _places(x, -1), x.shape[-1]), x.shape, Op.MIN)


def _place_of(op: Op, recorder: Recorder, out: Tensor, x: Tensor, dim: Any = None, *_: Any) -> None:
    if dim is None:
        raise Unsupported("the place of an extreme over all axes has no fused form")
    extreme(op, recorder, (recorder.new(out.shape), out), x, dim)


def _sort(
    recorder: Recorder, outs: Any, x: Tensor, dim: int = -1, descending: bool = False, **_: Any
) -> None:
    """An entry's rank is the count of those before it. Ties keep their order; a NaN is greatest."""
    mine, other = _rows(x, dim), _columns(x, dim)

    def below(a: Tensor, b: Tensor) -> Operand:
        return Op.MAX(Op.LT(a, b), Op.MUL(Op.EQ(a, a), Op.NE(b, b)))

    earlier = torch.ones(x.shape[dim], x.shape[dim]).tril(-1)
    low, high = (mine, other) if descending else (other, mine)
    before = Op.SELECT(earlier, Op.EQ(below(high, low), 0), below(low, high))
    rank = recorder.new(x.shape)
    _sum_where(recorder, rank, dim, before, torch.ones(()).expand(x.shape))
    hit = Op.EQ(_columns(rank, dim), _places(outs[0], dim).unsqueeze(-1))
    _sum_where(recorder, outs[0], dim, hit, x)
    _sum_where(recorder, outs[1], dim, hit, _along(_places(x, dim), x, dim))


def _topk(
    recorder: Recorder, outs: Any, x: Tensor, _: int, dim: int = -1, largest: bool = True, *__: Any
) -> None:
    _sort(recorder, outs, x, dim, largest)


RULES: dict[str, Callable[..., None]] = {
    "gather": _gather,
    "index_select": _index_select,
    "scatter": partial(_scatter, False),
    "scatter_add": partial(_scatter, True),
    "index_add": _index_add,
    "cumsum": _cumsum,
    "argmax": partial(_place_of, Op.MAX),
    "argmin": partial(_place_of, Op.MIN),
    "sort": _sort,
    "topk": _topk,
}
