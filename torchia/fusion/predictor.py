"""`LinearPredictor` with those parts of its fit compiled that treat links apart, one to a lane."""

from typing import Any

import torch
from torch import Tensor, nn

from torchia.estimation.prediction import LinearPredictor
from torchia.fusion.vectorize import Vectorizer

LONGEST_PAST = 2**13
"""A link with more entries leaves the cache, and BLAS is then the quicker."""


class FusedPredictor(LinearPredictor):
    """What `fuse` makes of a `LinearPredictor`."""

    def __init__(
        self, order: int = 4, horizon: int = 1, *, past_slots: int = 16, align: bool = False
    ) -> None:
        super().__init__(order, horizon, past_slots=past_slots, align=align)
        self._vectorize = Vectorizer()

    def _directions(self, links: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
        batch = links.shape[:-4]
        if not links.is_cpu or links.shape[-4:].numel() <= LONGEST_PAST:
            return self._vectorize(_Part(self, "_directions"), batch, links, *weights)
        # One user of each cell at a time, so that the copies stay in cache.
        each = map(super()._directions, *(x.split(1, len(batch) - 2) for x in (links, *weights)))
        return tuple(torch.cat(parts, len(batch) - 2) for parts in zip(*each, strict=True))

    def _solve(self, temporal: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        return self._vectorize(_Part(self, "_solve"), temporal.shape[:-3], temporal, *rest)


class _Part(nn.Module):
    """One method of a plain predictor, as a call."""

    def __init__(self, like: LinearPredictor, name: str) -> None:
        super().__init__()
        self.predictor, self.name = LinearPredictor(like.order, like.horizon), name

    def forward(self, *arguments: Any) -> Any:
        return getattr(self.predictor, self.name)(*arguments)


def fused_predictor(module: Any) -> Any:
    """A predictor's fused twin, with the same settings and parameters. None for anything else."""
    for twin in (FusedPredictor,):
        if type(module) is twin:
            return module
        if type(module) is twin.__base__:
            fused = twin()
            vars(fused).update(vars(module))
            return fused
    return None
