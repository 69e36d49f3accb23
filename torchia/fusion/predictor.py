"""The predictors, with those parts compiled that treat links apart, one link to a lane."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchia.estimation.prediction import LinearPredictor
from torchia.estimation.tracker import ChannelTracker
from torchia.fusion.vectorize import Vectorizer

LONGEST_PAST = 2**13
"""A link with more entries leaves the cache, and BLAS is then the quicker."""


class FusedPredictor(LinearPredictor):
    """What `fuse` makes of a `LinearPredictor`."""

    _vectorize: Vectorizer

    def _directions(self, links: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
        batch = links.shape[:-4]
        if not links.is_cpu or links.shape[-4:].numel() <= LONGEST_PAST:
            return self._vectorize(self._part("_directions"), batch, links, *weights)
        # One user of each cell at a time, so that the copies stay in cache.
        each = map(super()._directions, *(x.split(1, len(batch) - 2) for x in (links, *weights)))
        return tuple(torch.cat(parts, len(batch) - 2) for parts in zip(*each, strict=True))

    def _solve(self, temporal: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        return self._vectorize(self._part("_solve"), temporal.shape[:-3], temporal, *rest)

    def _part(self, name: str) -> "_Part":
        return _Part(LinearPredictor(self.order, self.horizon), name)


class FusedTracker(ChannelTracker):
    """What `fuse` makes of a `ChannelTracker`. Its large products are left to BLAS."""

    _vectorize: Vectorizer

    def _run(self, function: Callable[..., Any], links: torch.Size, *tensors: Tensor) -> Any:
        return self._vectorize(_Part(function), links, *tensors)


class _Part(nn.Module):
    """A function, or one method of a module, as a module's call."""

    def __init__(self, owner: Any, name: str = "__call__") -> None:
        super().__init__()
        self.owner, self.name = owner, name

    def forward(self, *arguments: Any) -> Any:
        return getattr(self.owner, self.name)(*arguments)


def fused_predictor(module: Any) -> Any:
    """A predictor's fused twin, with the same settings and parameters. None for anything else."""
    for twin in (FusedPredictor, FusedTracker):
        if type(module) is twin:
            return module
        if type(module) is twin.__base__:
            fused = twin()
            vars(fused).update(vars(module), _vectorize=Vectorizer())
            return fused
    return None
