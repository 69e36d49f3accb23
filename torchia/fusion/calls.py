"""Any module or function as a call on a batch: which axes are the batch, and whether they are."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torchia.fusion import internals
from torchia.fusion.loops import Unsupported
from torchia.fusion.trees import Blank, csi_in, tensors_of


class Call(nn.Module):
    """Shows ``owner.name`` as many batch axes as its caller gave, though a program has just one."""

    def __init__(self, owner: Any, name: str) -> None:
        super().__init__()
        self.owner, self.name = owner, name

    def forward(self, marker: Tensor, rank: int, shared: tuple[int, ...], call: Any) -> Any:
        """``marker`` has the shape of the batch. The ``shared`` tensors were expanded to it."""
        given, tensors = marker.shape, tensors_of(call)
        batch = (*given, *[1] * rank)[:rank]
        if given != batch:
            tensors = [x.reshape((*batch, *x.shape[len(given) :])) for x in tensors]
        tensors = [x[(0,) * rank] if n in shared else x for n, x in enumerate(tensors)]
        args, kwargs = Blank(call).fill(tensors)
        result = getattr(self.owner, self.name)(*args, **kwargs)
        if given == batch:
            return result
        if any(x.shape[:rank] != batch for x in tensors_of(result)):
            raise Unsupported("one of its results lacks the batch axes")
        return pytree.tree_map_only(Tensor, lambda x: x.reshape(given + x.shape[rank:]), result)


def as_batch(call: Any, axes: int | None) -> tuple[Any, ...] | None:
    """The arguments of a `Call` for ``call``, or ``None`` if that holds no numbers to work on."""
    tensors, csi = tensors_of(call), csi_in(call)
    numbers = [x for x in tensors if x.is_floating_point() or x.is_complex()]
    if not numbers or not all(x.numel() for x in tensors):
        return None
    first = next((x for x in tensors if x.ndim), tensors[0])
    batch = csi.batch_shape if csi is not None else first.shape[:1]
    if axes is not None:
        first = first if csi is None else csi.h
        if first.ndim < axes:
            raise ValueError(f"batch_axes is {axes}, but the input has shape {list(first.shape)}")
        batch = first.shape[:axes]
    shared = tuple(n for n, x in enumerate(tensors) if x.shape[: len(batch)] != batch)
    if shared:
        call = Blank(call).fill(
            [x.expand(batch + x.shape) if n in shared else x for n, x in enumerate(tensors)]
        )
    marker = torch.zeros(batch, dtype=numbers[0].dtype.to_real(), device=first.device)
    return marker, len(batch), shared, call


def require_apart(function: Callable[..., Any], tensors: Sequence[Tensor], rank: int) -> None:
    """Refuse a function that mixes the items of a batch, as attention along the first axis does.

    A trace of one item would not show that. So the first item is run beside copies of itself, and
    beside other items, in a batch whose size no other axis has.
    """
    sizes = {size for x in tensors for size in x.shape}
    count = next(size for size in itertools.count(3) if size not in sizes)
    items = [x.reshape(-1, *x.shape[rank:]) for x in tensors]
    scales = [1.0, *[2.0, 0.5] * count]  # In case the items are all alike.

    def first_results(axis: int, count: int, varied: bool) -> tuple[list[Tensor], int]:
        batch = tuple(count if n == axis else 1 for n in range(rank))
        inputs = []
        for x in items:
            rows = [x[n * varied % len(x)] for n in range(count)]
            if varied and (x.is_floating_point() or x.is_complex()):
                rows = [row * scale for row, scale in zip(rows, scales, strict=False)]
            inputs.append(torch.stack(rows).view(batch + x.shape[1:]))
        with torch.no_grad(), _Draws() as draws:
            results = tensors_of(function(*inputs))
        if any(x.shape[:rank] != batch for x in results):
            raise ValueError("a result lacks the batch axes")
        return [x[(0,) * rank] for x in results], draws.count

    for axis in range(rank):
        try:
            (alone, few), (alike, many), (mixed, _) = (
                first_results(axis, *how) for how in ((1, False), (count, False), (count, True))
            )
            torch.testing.assert_close(alike, mixed, rtol=1e-6, atol=0, equal_nan=True)
            assert [x.shape for x in alone] == [x.shape for x in alike]
        except Exception as error:
            raise Unsupported(
                f"it does not treat the items along axis {axis} of its inputs apart; if that is no "
                "batch axis, put one before it or pass batch_axes"
            ) from error
        if many > few:
            raise Unsupported("it draws random numbers for each item: pass them as an argument")


class _Draws(internals.DispatchMode):
    """Counts the random numbers that are drawn."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if torch.Tag.nondeterministic_seeded in func.tags and (kwargs or {}).get("generator"):
            self.count += sum(x.numel() for x in tensors_of(result))
        return result
