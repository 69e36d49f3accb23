"""Conjugate gradient on the Grassmann manifold (Algorithm 2 of the paper)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import grassmann, linalg

SUFFICIENT_DECREASE = 0.4
OCTAVES = 12
"""The trials of τ span this many doublings, around the last step's."""
FINE_TRIALS = 8
"""The trials in each doubling of an exact search."""
NUDGE = 0.3
"""The angle by which a start is turned if no gradient would lead away from it."""


def minor_subspace(
    matrix: Tensor,
    start: Tensor,
    steps: int = 40,
    *,
    step_size: float | None = None,
    exact_search: bool = False,
    step_scales: Sequence[Tensor | float] | None = None,
    conjugacy_scales: Sequence[Tensor | float] | None = None,
    tolerance: float | None = None,
) -> Tensor:
    """Minimise tr(FᴴΦF) subject to FᴴF = I, by Polak-Ribière steps along geodesics.

    Args:
        matrix: Any Hermitian Φ, ``[..., M, M]``. Pass −Φ for the dominant subspace.
        start: Any ``[..., M, m]``, such as the last answer. Columns of zeros beside others stay
            zero.
        steps: The count of steps.
        step_size: A fixed τ, for Φ scaled to unit norm. ``None`` uses Armijo's rule.
        exact_search: In place of Armijo's rule, take the best τ to within 5%. Fewer steps then do.
        step_scales: A factor on τ for each step.
        conjugacy_scales: A factor on the Polak-Ribière weight for each step after the first.
        tolerance: Stop once every gradient is this small, relative to ‖Φ‖. This reads from the
            device at each step.

    Returns:
        The orthonormal basis F, ``[..., M, m]``.

    Example:
        >>> phi = torch.diag(torch.tensor([3.0, 1.0, 2.0]))
        >>> minor_subspace(phi, torch.eye(3, 1)).abs().round().flatten()
        tensor([0., 1., 0.])
    """
    checks.require_count(steps, "steps")
    size = matrix.shape[-1]
    if min(matrix.ndim, start.ndim) < 2 or not matrix.shape[-2] == start.shape[-2] == size:
        raise ValueError(
            f"matrix [..., M, M] and start [..., M, m] do not fit: {list(matrix.shape)} and "
            f"{list(start.shape)}"
        )
    if start.shape[-1] > size:
        raise ValueError(f"start has {start.shape[-1]} columns, more than its {size} rows")
    start = start.to(matrix.dtype)
    used = (start != 0).to(start.real.dtype).amax(-2, keepdim=True)
    used = used + (used.amax(-1, keepdim=True) == 0)
    start = linalg.orthonormalize(start) * used
    product = (matrix @ start) * linalg.inverse_norm(matrix)[..., None, None]
    stuck = _stuck(start, product) * used
    away = grassmann.project(start, linalg.generic_columns(start) * stuck)
    path = grassmann.Geodesic(start.expand_as(away), away)
    nudged = path.follow(path.speed.clamp(max=NUDGE))
    found = conjugate_gradient(
        matrix, nudged, steps, step_size, exact_search, step_scales, conjugacy_scales, tolerance
    )
    before, after = (linalg.inner_product(x, matrix @ x) for x in (start, found))
    was_best = (stuck.amax((-2, -1)) > 0) & (before <= after)
    return torch.where(was_best[..., None, None], start, found)


def _stuck(point: Tensor, product: Tensor) -> Tensor:
    """One for each column that may be caught in an invariant subspace of Φ, ``[..., 1, m]``.

    It is an eigenvector, or neither F nor ΦF reaches some row, as under a block-diagonal Φ.
    """
    rests = linalg.energy(grassmann.project(point, product)) < (30 * linalg.epsilon(point)) ** 2
    reached = (linalg.abs2(point) + linalg.abs2(product)).sum(-1, keepdim=True)
    return (rests | (reached.amin(-2, keepdim=True) == 0)).to(reached.dtype)


def conjugate_gradient(
    matrix: Tensor,
    start: Tensor,
    steps: int,
    step_size: float | None = None,
    exact_search: bool = False,
    step_scales: Sequence[Tensor | float] | None = None,
    conjugacy_scales: Sequence[Tensor | float] | None = None,
    tolerance: float | None = None,
) -> Tensor:
    """The steps of `minor_subspace`, from an orthonormal start that is taken as it is."""
    if exact_search and step_size is not None:
        raise ValueError("exact_search chooses the step, so it takes no step_size")
    unit = linalg.inverse_norm(matrix)[..., None, None]

    def times_phi(columns: Tensor) -> Tensor:
        """ΦX for Φ of unit norm. BLAS takes half as long when X is stored column by column."""
        return matrix @ (columns.mT.contiguous() * unit).mT

    point = start.to(matrix.dtype).expand(
        *torch.broadcast_shapes(matrix.shape[:-2], start.shape[:-2]), -1, -1
    )
    product = times_phi(point)
    level = point.mH @ product
    gradient = product - point @ level
    direction, steepness = -gradient, linalg.inner_product(gradient, gradient)
    tau = torch.full_like(steepness, step_size or 1.0)
    rung = 1 / FINE_TRIALS if exact_search else 1
    ladder = 2 ** torch.arange(-OCTAVES / 2, OCTAVES / 2, rung, dtype=tau.dtype, device=tau.device)

    for step in range(steps):
        if tolerance is not None and bool((steepness <= tolerance**2).all()):
            break
        # Without this projection, rounding drives the recursion off the manifold.
        geodesic = grassmann.Geodesic(point, grassmann.project(point, direction))
        image = torch.cat([product, times_phi(geodesic.heading)], -1)
        if step_size is None:
            tau = _search(geodesic, image, level, tau[..., None] * ladder, exact_search)
        angle = tau * geodesic.speed
        angle = angle if step_scales is None else angle * step_scales[step]
        # A gradient at the level of the rounding error points nowhere.
        angle = angle * (steepness > (4 * linalg.epsilon(matrix)) ** 2)
        move, turn = geodesic.coordinates(angle.clamp(max=grassmann.MAX_ANGLE))
        point = geodesic.frame @ move
        if step == steps - 1:
            break

        heading, carried = geodesic.transport(turn, gradient)
        product = image @ move  # ΦF moves as F does, which halves the products with Φ.
        level = point.mH @ product
        gradient = product - point @ level
        conjugacy = linalg.divide(linalg.inner_product(gradient - carried, gradient), steepness)
        conjugacy = conjugacy if conjugacy_scales is None else conjugacy * conjugacy_scales[step]
        steepness = linalg.inner_product(gradient, gradient)
        momentum = conjugacy * geodesic.speed
        descends = momentum * linalg.inner_product(gradient, heading) < steepness
        direction = (momentum * descends)[..., None, None] * heading - gradient
    return linalg.polish(point)


@torch.no_grad()
def _search(
    geodesic: grassmann.Geodesic, image: Tensor, level: Tensor, trials: Tensor, exact: bool
) -> Tensor:
    """The largest of the ``trials`` of τ that lowers the trace enough, or if ``exact`` the most.

    ``image`` is Φ times the geodesic's frame, and ``level`` is FᴴΦF. All trials run at once.
    """
    angles = trials * geodesic.speed[..., None]
    # The first trial past the longest step stands for that step.
    in_reach = angles < 2 * grassmann.MAX_ANGLE
    angles = angles.clamp(max=grassmann.MAX_ANGLE)
    slope, bend = (geodesic.heading.mH @ image).chunk(2, -1)
    change = geodesic.trace_change(slope, bend - level @ geodesic.gram, angles)
    if exact:
        enough = (change <= change.amin(-1, keepdim=True)) & (change < 0)
    else:
        enough = change < 2 * SUFFICIENT_DECREASE * linalg.trace(slope)[..., None] * angles
    best = torch.where(enough & in_reach, trials, trials[..., :1]).amax(-1)
    return best.clamp(2.0**-OCTAVES, 1 / linalg.epsilon(trials))
