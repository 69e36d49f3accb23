"""Beams of least leakage under an SLNR target (problem P1.1 of the paper)."""

import torch
from torch import Tensor

from torchia.algebra import eigen, linalg

MULTIPLIER_RANGE = (1e-4, 1e4)


def min_leakage_beams(
    signal: Tensor,
    in_cell: Tensor,
    out_of_cell: Tensor,
    target: float,
    streams: int = 1,
    *,
    multiplier_scale: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimise vᴴLv subject to vᴴAv ≥ γ(vᴴ(L + C)v + 1), exactly.

    The answer is the dominant generalised eigenvector of (A, L + μ(L + C)) at the μ where
    μ·λ_max = γ. Rearranged, that says γ/μ is the largest eigenvalue of (A − γ(L + C), L), so μ
    needs no search.

    Args:
        signal: A, in units of the noise, ``[..., m, m]``.
        in_cell: L, the leakage that is minimised, ``[..., m, m]``.
        out_of_cell: C, the leakage that only the target counts, ``[..., m, m]``.
        target: γ, as a ratio.
        streams: How many dominant vectors to take. Each is held to the target.
        multiplier_scale: A factor on μ. Above 1 it trades leakage for a lower floor.

    Returns:
        Unit beams ``[..., m, d]``; the least power at which each meets the target ``[..., d]``,
        zero where no power does; and μ ``[...]``.

    Example:
        >>> a, leak = torch.diag(torch.tensor([1.0, 2.0])), torch.eye(2)
        >>> beams, floor, _ = min_leakage_beams(a, leak, 0 * leak, target=1.0)
        >>> beams.abs().flatten(), floor
        (tensor([0., 1.]), tensor([1.0000]))
    """
    leakage = in_cell + out_of_cell
    least, most = MULTIPLIER_RANGE
    # With L + μ(L + C) written around its least μ, the pencil is regular even where L is singular.
    base = in_cell + least * leakage
    surplus = signal - target * leakage
    best = eigen.dominant_generalized(surplus, base, 1)
    spent = target * linalg.quadratic_form(base, best)[..., 0].clamp(min=0)
    spare = linalg.quadratic_form(surplus, best)[..., 0]
    reachable = spare * most > spent
    multiplier = torch.where(reachable, linalg.divide(spent, spare * reachable), most)
    multiplier = multiplier.clamp(least, most) * multiplier_scale

    beams = eigen.dominant_generalized(
        signal, in_cell + multiplier[..., None, None] * leakage, streams
    )
    # A margin of rounding error keeps the target met when the floor is applied.
    margin = 1 + 16 * linalg.epsilon(signal)
    bracket = linalg.quadratic_form(signal / (target * margin) - leakage, beams)
    return beams, linalg.divide(torch.ones_like(bracket), bracket), multiplier


def affordable(floor: Tensor, budget: Tensor) -> Tensor:
    """Which users of ``[..., K]`` fit in the budget when the largest floors are dropped first."""
    order = torch.arange(floor.shape[-1], device=floor.device)
    mine, theirs = floor[..., :, None], floor[..., None, :]
    ahead = (theirs < mine) | ((theirs == mine) & (order <= order[:, None]))
    return (theirs * ahead).sum(-1) <= budget[..., None]
