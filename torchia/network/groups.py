"""Groups of adjacent subbands that share a precoder. The last group may be short."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.network.csi import CSI


class Groups:
    """Moves between a value for each of F subbands and one for each of G groups.

    Either count is the first axis after the batch axes. Groups of one change nothing.
    """

    def __init__(self, csi: CSI, size: int) -> None:
        self.axis, self.subbands = len(csi.batch_shape), csi.subbands
        self.size = min(size, csi.subbands)

    def split(self, x: Tensor) -> Tensor:
        """``[..., F, ...]`` as ``[..., G, size, ...]``, with zeros for the missing subbands."""
        if missing := -self.subbands % self.size:
            x = pad(x, (0, 0) * (x.ndim - self.axis - 1) + (0, missing))
        return x.unflatten(self.axis, (x.shape[self.axis] // self.size, self.size))

    def spread(self, x: Tensor) -> Tensor:
        """Give each subband its group's value."""
        if self.size == 1:
            return x
        before, after = x.shape[: self.axis + 1], x.shape[self.axis + 1 :]
        each = x.unsqueeze(self.axis + 1).expand(*before, self.size, *after)
        return each.flatten(self.axis, self.axis + 1).narrow(self.axis, 0, self.subbands)

    def counts(self, like: Tensor) -> Tensor:
        """How many subbands each group has, to broadcast against ``like``."""
        dtype, ones = like.real.dtype, [1] * (like.ndim - self.axis - 1)
        left = torch.arange(self.subbands, 0, -self.size, dtype=dtype, device=like.device)
        return left.clamp(max=self.size).view(-1, *ones)

    def mean(self, x: Tensor) -> Tensor:
        if self.size == 1:
            return x
        return self.split(x).sum(self.axis + 1) * self.counts(x).reciprocal()

    def stacked(self, rows: Tensor) -> Tensor:
        """Each group's rows ``[..., S, M]`` below one another, ``[..., size·S, M]``."""
        if self.size == 1:
            return rows
        return self.split(rows).movedim(self.axis + 1, -3).flatten(-3, -2)

    def shares(self, weight: Tensor) -> Tensor:
        """Weights ``[..., S]`` for the `stacked` rows, with which their sum is a mean."""
        if self.size == 1:
            return weight
        return self.stacked(weight[..., None])[..., 0] / self.counts(weight)


def group_mean(csi: CSI, x: Tensor, size: int) -> Tensor:
    """Give each subband of ``[..., F, ...]`` the mean over its group."""
    groups = Groups(csi, size)
    return groups.spread(groups.mean(x))


def group_max(csi: CSI, x: Tensor, size: int) -> Tensor:
    """Like `group_mean`, for the largest of values that are not negative."""
    groups = Groups(csi, size)
    return x if groups.size == 1 else groups.spread(groups.split(x).amax(groups.axis + 1))
