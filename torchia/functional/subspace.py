"""Conjugate gradient on the Grassmann manifold (Algorithm 2 of the paper)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import grassmann, linalg

SUFFICIENT_DECREASE = 0.4
TRIALS = 12


def minor_subspace(
    matrix: Tensor,
    start: Tensor,
    steps: int = 40,
    *,
    step_size: float | None = None,
    step_scales: Sequence[Tensor | float] | None = None,
    conjugacy_scales: Sequence[Tensor | float] | None = None,
    tolerance: float | None = None,
) -> Tensor:
    """Minimise tr(FᴴΦF) subject to FᴴF = I, by Polak-Ribière steps along geodesics.

    Args:
        matrix: Any Hermitian Φ, ``[..., M, M]``. Pass −Φ for the dominant subspace.
        start: An orthonormal basis ``[..., M, m]``, such as the last answer.
        steps: The count of steps.
        step_size: A fixed τ, for Φ scaled to unit norm. ``None`` uses Armijo's rule.
        step_scales: A factor on τ for each step.
        conjugacy_scales: A factor on the Polak-Ribière weight for each step after the first.
        tolerance: Stop once every gradient is this small, relative to ‖Φ‖. This reads from the
            device at each step.

    Returns:
        The orthonormal basis F, ``[..., M, m]``.

    Example:
        >>> phi = torch.diag(torch.tensor([3.0, 1.0, 2.0]))
        >>> minor_subspace(phi, torch.ones(3, 1) / 3**0.5).abs().round().flatten()
        tensor([0., 1., 0.])
    """
    checks.require_count(steps, "steps")
    size = matrix.shape[-1]
    if min(matrix.ndim, start.ndim) < 2 or not matrix.shape[-2] == start.shape[-2] == size:
        raise ValueError(
            f"matrix [..., M, M] and start [..., M, m] do not fit: {list(matrix.shape)} and "
            f"{list(start.shape)}"
        )
    phi = linalg.rescale(matrix)
    phi = linalg.divide(phi, linalg.norm(phi)[..., None, None])
    point = start.to(phi.dtype).expand(
        *torch.broadcast_shapes(phi.shape[:-2], start.shape[:-2]), -1, -1
    )
    product = phi @ point
    gradient = grassmann.project(point, product)
    direction = -gradient
    tau = torch.full_like(linalg.norm(gradient), step_size or 1.0)

    for step in range(steps):
        if tolerance is not None and bool((linalg.norm(gradient) <= tolerance).all()):
            break
        # Without this projection, rounding drives the recursion off the manifold.
        geodesic = grassmann.Geodesic(point, grassmann.project(point, direction))
        if step_size is None:
            tau = _armijo(geodesic, phi, product, gradient, tau)
        angle = tau * geodesic.speed * (1.0 if step_scales is None else step_scales[step])
        # A gradient at the level of the rounding error points nowhere.
        angle = angle * (linalg.norm(gradient) > 4 * linalg.epsilon(phi))
        angle = angle.clamp(max=grassmann.MAX_ANGLE)
        point = geodesic.follow(angle)
        if step == steps - 1:
            break

        direction, carried = geodesic.transport(angle, gradient)
        product = phi @ point
        previous, gradient = gradient, grassmann.project(point, product)
        conjugacy = linalg.divide(
            linalg.inner_product(gradient - carried, gradient),
            linalg.inner_product(previous, previous),
        ) * (1.0 if conjugacy_scales is None else conjugacy_scales[step])
        direction = conjugacy[..., None, None] * direction - gradient
        descends = linalg.inner_product(gradient, direction) < 0
        direction = torch.where(descends[..., None, None], direction, -gradient)
    return linalg.polish(point)


@torch.no_grad()
def _armijo(
    geodesic: grassmann.Geodesic, phi: Tensor, product: Tensor, gradient: Tensor, tau: Tensor
) -> Tensor:
    """The largest of τ·2^j that lowers the trace enough, with all trials run at once."""
    exponents = torch.arange(TRIALS, dtype=tau.dtype, device=tau.device) - TRIALS // 2
    trials = tau[..., None] * 2**exponents
    angles = trials * geodesic.speed[..., None]
    # The first trial past the longest step stands for that step.
    in_reach = angles < 2 * grassmann.MAX_ANGLE
    angles = angles.clamp(max=grassmann.MAX_ANGLE)
    slope = 2 * linalg.inner_product(gradient, geodesic.heading)[..., None]
    enough = geodesic.trace_change(phi, product, angles) < SUFFICIENT_DECREASE * slope * angles
    best = torch.where(enough & in_reach, trials, trials[..., :1]).amax(-1)
    return best.clamp(2.0**-TRIALS, 1 / linalg.epsilon(tau))
