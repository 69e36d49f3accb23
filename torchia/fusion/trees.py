"""Takes the tensors out of nested records, and puts others in their places.

Both follow PyTorch's order of leaves. Its own functions would take longer than a small network.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, cast

from torch import Tensor
from torch.utils import _pytree as pytree

from torchia.fusion.purity import plain
from torchia.network.csi import CSI
from torchia.network.tree import Record


def tensors_of(tree: Any) -> list[Tensor]:
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, Tensor)]


def csi_in(tree: Any) -> CSI | None:
    leaves, _ = _down_to_records(tree)
    return next((leaf for leaf in leaves if isinstance(leaf, CSI)), None)


def outline(tree: Any, rank: int, tensors: list[Tensor]) -> Hashable:
    """All that a trace freezes of a tree with ``rank`` batch axes. It adds to ``tensors``."""
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return tree.shape[rank:], tree.dtype
    if isinstance(tree, Record):
        static = tree._static
        parts = [
            x if (x := getattr(tree, name)) is None or name in static else outline(x, rank, tensors)
            for name in tree._names
        ]
        return cast(Hashable, (type(tree), *parts))
    if tree is None:
        return None
    if type(tree) is tuple:
        return tuple([outline(item, rank, tensors) for item in tree])
    if type(tree) is dict:
        return dict, *tree, outline(tuple(tree.values()), rank, tensors)
    leaves, structure = _down_to_records(tree)
    return plain(tree) if structure.is_leaf() else (structure, outline((*leaves,), rank, tensors))


class Blank:
    """A tree with its tensors taken out. An ellipsis stands for a tensor too."""

    def __init__(self, tree: Any) -> None:
        self._build = _builder(tree)

    def fill(self, tensors: Sequence[Tensor]) -> Any:
        return self._build(iter(tensors))


def _builder(tree: Any) -> Callable[[Iterator[Tensor]], Any]:
    if tree is ... or isinstance(tree, Tensor):
        return next
    if isinstance(tree, Record):
        kind, fields = type(tree), {name: getattr(tree, name) for name in tree._names}
        fixed = {name: x for name, x in fields.items() if x is None or name in tree._static}
        named = [(name, _builder(x)) for name, x in fields.items() if name not in fixed]

        def record(supply: Iterator[Tensor]) -> Record:
            made = object.__new__(kind)
            vars(made).update(fixed, **{name: build(supply) for name, build in named})
            return made

        return record
    if type(tree) is tuple:
        parts = [_builder(item) for item in tree]
        return lambda supply: tuple([build(supply) for build in parts])
    leaves, structure = _down_to_records(tree)
    if structure.is_leaf():
        return lambda _: tree
    flat = _builder(tuple(leaves))
    return lambda supply: structure.unflatten(flat(supply))


def _down_to_records(tree: Any) -> tuple[list[Any], pytree.TreeSpec]:
    return pytree.tree_flatten(tree, is_leaf=lambda item: isinstance(item, Record))
