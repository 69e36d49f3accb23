"""The directions of regularised, weighted zero-forcing, by the smaller of two linear systems."""

from collections.abc import Callable

from torch import Tensor

from torchia.algebra import linalg


def ridge_directions(
    rows: Tensor,
    weight: Tensor,
    load: Tensor,
    pick: Callable[[Tensor], Tensor],
    mixes: bool = False,
) -> Tensor:
    """Unit columns along (HᴴΩH + rI)⁻¹hᴴ, for the rows h that ``pick`` takes from H.

    H is ``[..., S, M]``, the diagonal of Ω ``[..., S]`` and r ``[...]``. With ``mixes``, each
    h is a linear combination of rows.
    """
    count, size = rows.shape[-2:]
    if 3 * count > 2 * size:
        matrix = linalg.add_identity(linalg.gram(rows, weight[..., None], -2), load)
        return linalg.solve_directions(matrix, pick(rows).mH)

    # By Woodbury's identity these are the columns of Hᴴ(HHᴴ + rΩ⁻¹)⁻¹. Scaled to a unit diagonal,
    # that matrix stays regular when a weight is zero.
    gram = rows @ rows.mH
    energy = linalg.diagonal(gram)
    strength = weight * energy
    share = linalg.divide(strength, strength + load[..., None])
    share = share.clamp(min=linalg.epsilon(share) ** 2)
    scale = share.sqrt() * linalg.as_divisor(energy).rsqrt()
    identity = linalg.eye(count, share)
    matrix = gram * (scale[..., None] * scale[..., None, :] * (1 - identity)) + identity
    if mixes:  # The columns' lengths then matter. These are r/ω times their rows' scales.
        rest = linalg.divide(load[..., None], strength + load[..., None])
        wanted = pick(identity * linalg.divide(rest, scale)[..., None])
    else:
        wanted = pick(identity.expand(*rows.shape[-3:-1], count))
    solution = linalg.solve(matrix, wanted.mH.to(rows.dtype))
    return linalg.normalize(rows.mH @ (scale[..., None] * solution))
