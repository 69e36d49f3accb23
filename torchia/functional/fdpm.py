"""Minor subspace tracking from snapshots (Algorithm 4 of the paper)."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg

Form = Literal["stable", "householder", "dpm"]

WINDOW = 8
SHRINKINGS = 4
SUFFICIENT_DECREASE = 0.5


def fdpm(
    snapshots: Tensor,
    start: Tensor,
    step: Tensor | float = 0.1,
    *,
    form: Form = "stable",
    backtracking: bool = False,
) -> Tensor:
    """Track the minor subspace of E[xxᴴ] by U ← orth(U − μ·xxᴴU/‖x‖²), one snapshot at a time.

    Args:
        snapshots: The vectors x, ``[..., T, N]``.
        start: An orthonormal basis ``[..., N, d]``. Trailing columns of zeros stay zero.
        step: μ, between 0 and 1: one number, or one for each snapshot ``[T]``.
        form: ``"stable"`` and ``"householder"`` are fast ways to orthonormalise; ``"dpm"`` is their
            reference, Gram-Schmidt. All three span the same subspace.
        backtracking: Halve μ until a step lowers the power of the recent snapshots enough.

    Returns:
        The orthonormal basis U, ``[..., N, d]``.

    Example:
        >>> x = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
        >>> fdpm(x * torch.tensor([10.0, 0.1]), torch.ones(2, 1) / 2**0.5).abs().round().flatten()
        tensor([0., 1.])
    """
    checks.require_choice(form, UPDATES, "form")
    if min(snapshots.ndim, start.ndim) < 2 or snapshots.shape[-1] != start.shape[-2]:
        raise ValueError(
            f"snapshots [..., T, N] and start [..., N, d] do not fit: {list(snapshots.shape)} and "
            f"{list(start.shape)}"
        )
    if not isinstance(step, Tensor) and not 0 < step < 1:
        raise ValueError(f"step must lie between 0 and 1, but is {step}")
    samples = linalg.rescale(snapshots).mT
    steps = checks.expand_real(step, samples.shape[-1:], samples, "step").unbind()
    basis = start.to(samples.dtype)
    for index, (x, mu) in enumerate(zip(_unit(samples).split(1, -1), steps, strict=True)):
        if backtracking:
            recent = samples[..., max(0, index + 1 - WINDOW) : index + 1]
            mu = _backtrack(basis, x, mu, recent)
        basis = UPDATES[form](basis, x, mu)
    return linalg.polish(basis)


def _unit(columns: Tensor) -> Tensor:
    """Each column at unit length. One of zeros stays zero."""
    return columns * linalg.as_divisor(linalg.energy(columns)).rsqrt()


def _stable(basis: Tensor, x: Tensor, mu: Tensor) -> Tensor:
    """Equation (41): turn only the one direction in U that sees x."""
    seen = basis.mH @ x
    if basis.shape[-1] == 1:  # That direction is all of U.
        return _unit(torch.addcmul(basis, mu * x, seen.mH, value=-1))
    mix = _unit(seen)
    old = basis @ mix
    new = _unit(torch.addcmul(old, mu * x, seen.mH @ mix, value=-1))
    # The update alone loses orthonormality when d is a large share of N.
    return linalg.polish(torch.addcmul(basis, new - old, mix.mH))


def _householder(basis: Tensor, x: Tensor, mu: Tensor) -> Tensor:
    """Equations (36) to (38): a reflection makes the columns orthogonal, then each is scaled."""
    seen = basis.mH @ x
    moved = basis - mu * x * seen.mH
    first = linalg.normalize(seen[..., :1, :]) * linalg.norm(seen)[..., None, None]
    axis = seen + first * linalg.eye(basis.shape[-1], basis)[:, :1]
    axis = _unit(axis)
    moved = _unit(moved - 2 * (moved @ axis) * axis.mH)
    return linalg.polish(moved) if basis.shape[-1] > 1 else moved


def _gram_schmidt(basis: Tensor, x: Tensor, mu: Tensor) -> Tensor:
    """Equation (35)."""
    return linalg.orthonormalize(basis - mu * x * (x.mH @ basis), complete=False)


UPDATES: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "stable": _stable,
    "householder": _householder,
    "dpm": _gram_schmidt,
}


def _backtrack(basis: Tensor, x: Tensor, mu: Tensor, recent: Tensor) -> Tensor:
    """The largest of μ/2^j that meets Armijo's rule on the recent snapshots, else the smallest."""
    shrink = 0.5 ** torch.arange(SHRINKINGS, dtype=mu.dtype, device=mu.device)
    with torch.no_grad():
        heard = basis.mH @ recent
        move = (basis @ (basis.mH @ x) - x) * (x.mH @ basis)
        slope = 2 * linalg.inner_product(move.mH @ recent, heard)[..., None]
        trials = _stable(basis[..., None, :, :], x[..., None, :, :], (mu * shrink)[:, None, None])
        power = linalg.abs2(trials.mH @ recent[..., None, :, :]).sum((-2, -1))
        change = power - linalg.inner_product(heard, heard)[..., None]
        enough = change < SUFFICIENT_DECREASE * mu * shrink * slope.clamp(max=0)
        factor = torch.where(enough, shrink, shrink[-1]).amax(-1)
    return mu * factor[..., None, None]
