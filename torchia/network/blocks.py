"""What is given for each access point: a block of a link's covariance, and whom it serves.

A station's M antennas are L access points of A adjacent antennas each.
"""

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network.tree import unexpanded
from torchia.runtime.reading import is_free_to_read

ROUNDING = 1e-4
"""The share of a covariance's trace by which rounding may spoil its symmetry or an eigenvalue."""


def of(matrices: Tensor, size: int) -> Tensor:
    """``[..., L, A, A]``, from such blocks or from whole matrices of ``size``, which are one."""
    return matrices.unsqueeze(-3) if matrices.shape[-1] == size else matrices


def dense(blocks: Tensor) -> Tensor:
    """The block-diagonal ``[..., M, M]`` of ``[..., L, A, A]``."""
    if blocks.shape[-3] == 1:
        return blocks.squeeze(-3)
    apart = blocks.unsqueeze(-2) * linalg.eye(blocks.shape[-3], blocks.real)[:, None, :, None]
    return apart.flatten(-2).flatten(-3, -2)


def times(matrices: Tensor, factor: Tensor, size: int) -> Tensor:
    """Each link's covariance, whole or in blocks, times that link's ``factor``."""
    return matrices * factor[(..., *[None] * (2 if matrices.shape[-1] == size else 3))]


def for_each_antenna(values: Tensor, size: int) -> Tensor:
    """``[..., L]`` as ``[..., M]``."""
    return values[..., None].expand(*values.shape, size // values.shape[-1]).flatten(-2)


def for_each_link(
    matrices: TensorLike | None, h: Tensor, batch: torch.Size, name: str, split: bool | None
) -> Tensor | None:
    """``[..., B, K, B, M, M]`` on the device of ``h``, as a view wherever links share a matrix.

    If ``split`` it is ``[..., B, K, B, L, A, A]``, and with ``None`` it may be either.
    """
    if matrices is None:
        return None
    given, size = checks.as_complex(matrices, name), h.shape[-1]
    links, found = (*batch, *h.shape[-5:-2]), list(given.shape)
    fits = are_blocks(given, size)
    if split:
        require_blocks(given, size, name)
    split = split or (split is None and fits and found[-1] < size)
    shape = (*links, *found[-3:]) if split else (*links, size, size)
    if given.shape[-2:] != shape[-2:]:
        raise ValueError(
            f"{name} must have shape {list(shape)}, ending in [M, M], but has {found}"
            + ". A matrix for each access point is error_blocks" * (fits and split is False)
        )
    if given.ndim > len(shape) and len(batch) + 5 < h.ndim:
        raise ValueError(
            f"{name} must have shape {list(shape)}, but has {found}: a band has one "
            "for all its subbands, with no axis for them"
        )
    given = checks.expand(given, shape, name)
    if (given.device, given.dtype) == (h.device, h.dtype):
        return given
    return unexpanded(given, len(links)).to(h).expand(shape)


def are_blocks(given: Tensor, size: int) -> bool:
    shape = given.shape
    return len(shape) > 2 and shape[-1] == shape[-2] and shape[-3] * shape[-1] == size


def require_blocks(given: Tensor, size: int, name: str) -> None:
    if not are_blocks(given, size):
        raise ValueError(
            f"{name} must end in [L, A, A], for L access points of A antennas that make up the "
            f"{size} of h, but has shape {list(given.shape)}"
        )


def as_clusters(serves: TensorLike | None, h: Tensor, batch: torch.Size) -> Tensor | None:
    """Whether each access point serves each user, ``[..., B, K, L]``, on the device of ``h``."""
    if serves is None:
        return None
    mask, size = checks.as_tensor(serves), h.shape[-1]
    if not mask.ndim or not mask.shape[-1] or size % mask.shape[-1]:
        raise ValueError(
            f"serves must have shape {[*batch, *h.shape[-5:-3]]} + [L], for L access points that "
            f"divide the {size} antennas of h, but has {list(mask.shape)}"
        )
    if mask.dtype != torch.bool and (not isinstance(serves, Tensor) or is_free_to_read(mask)):
        checks.require_all((mask == 0) | (mask == 1), mask, "serves", "true or false, 1 or 0")
    mask = (mask if mask.dtype == torch.bool else mask != 0).to(h.device)
    return checks.expand(mask, (*batch, *h.shape[-5:-3], mask.shape[-1]), "serves")


def require_covariance(matrices: Tensor, name: str) -> None:
    checks.require_finite(matrices, name)
    matrices = linalg.rescale(matrices.detach())
    size = linalg.diagonal(matrices).abs().sum(-1).clamp(min=1)
    skew = (matrices - matrices.mH).abs().amax((-2, -1))
    failure = torch.linalg.cholesky_ex(linalg.add_identity(matrices, ROUNDING * size)).info
    for valid, rule in (
        (skew <= ROUNDING * size, "Hermitian, but differs from its conjugate transpose"),
        (failure == 0, "positive semidefinite, but has a negative eigenvalue"),
    ):
        if not valid.all():
            index = (~valid).nonzero()[0].tolist()
            raise ValueError(f"{name} must be {rule} at index {index}")
