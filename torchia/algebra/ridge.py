"""The directions of regularised, weighted zero-forcing, by the smaller of two linear systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchia.algebra import linalg


def ridge_directions(
    rows: Tensor, weight: Tensor, load: Tensor, pick: Callable[[Tensor], Tensor]
) -> Tensor:
    """Unit columns along (HᴴΩH + rI)⁻¹hᴴ, for the rows h that ``pick`` takes from H.

    H is ``[..., S, M]``, the diagonal of Ω ``[..., S]`` and r ``[...]``.
    """
    count, size = rows.shape[-2:]
    if 3 * count > 2 * size:
        matrix = linalg.add_identity(rows.mH @ (weight[..., None] * rows), load)
        return linalg.solve_directions(matrix, pick(rows).mH)

    # By Woodbury's identity these are the columns of Hᴴ(HHᴴ + rΩ⁻¹)⁻¹. Scaled to a unit diagonal,
    # that matrix stays regular when a weight is zero.
    energy = linalg.abs2(rows).sum(-1)
    strength = weight * energy
    share = linalg.divide(strength, strength + load[..., None])
    share = share.clamp(min=linalg.epsilon(share) ** 2)
    scaled = rows * (share.sqrt() * linalg.as_divisor(energy).rsqrt())[..., None]
    identity = linalg.eye(count, share)
    matrix = (scaled @ scaled.mH) * (1 - identity) + identity
    wanted = pick(torch.broadcast_to(identity, (*rows.shape[-3:-1], count))).mT.to(rows.dtype)
    return linalg.normalize(scaled.mH @ linalg.solve(matrix, wanted))
