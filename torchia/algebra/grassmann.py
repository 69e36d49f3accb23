"""The geometry of the Grassmann manifold: subspaces, each held as an orthonormal basis F.

The textbook geodesic needs an SVD of its direction Θ, whose gradient is singular at Θ = 0. Its
sines and cosines are instead the series c_j(S) = Σ_k (−S)^k / (2k + j)! in S = τ²ΘᴴΘ.
"""

import math

import torch
from torch import Tensor

from torchia.algebra import linalg

MAX_ANGLE = 1.5
"""The longest step ‖τΘ‖. Up to here the series reach the working precision."""


def project(point: Tensor, vector: Tensor) -> Tensor:
    """(I − FFᴴ)X, the part of X that is tangent at F."""
    return vector - point @ (point.mH @ vector)


class Geodesic:
    """The geodesic from ``point`` along a tangent ``direction``, measured by the angle ‖τΘ‖."""

    def __init__(self, point: Tensor, direction: Tensor) -> None:
        self.point = point
        self.speed = linalg.norm(direction)
        self.heading = linalg.divide(direction, self.speed[..., None, None])
        self.gram = self.heading.mH @ self.heading
        powers = [linalg.eye(point.shape[-1], point).expand_as(self.gram), self.gram]
        while len(powers) < (7 if linalg.epsilon(point) > 1e-10 else 11):
            powers.append(powers[-1] @ self.gram)
        self.powers = torch.stack(powers, -3)

    def follow(self, angle: Tensor) -> Tensor:
        """F(τ), the point at ``angle``."""
        return self.point @ self._series(angle, 0) + self.heading @ self._series(angle, 1)

    def transport(self, angle: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """The geodesic's own direction and another ``tangent``, carried to ``angle``."""
        turn = self.point @ self._series(angle, 1) + self.heading @ self._series(angle, 2)
        direction = (self.heading - turn @ self.gram) * self.speed[..., None, None]
        return direction, tangent - turn @ (self.heading.mH @ tangent)

    def trace_change(self, matrix: Tensor, product: Tensor, angles: Tensor) -> Tensor:
        """How tr(FᴴΦF) changes at each of ``angles`` ``[..., trials]``, given the product ΦF.

        The change is a scalar series in the angle, so trials cost no matrix products, and it is
        not the difference of two nearly equal traces.
        """
        slope = self.heading.mH @ product
        bend = self.heading.mH @ (matrix @ self.heading) - (self.point.mH @ product) @ self.gram
        slopes, bends = (
            linalg.inner_product(self.powers, part[..., None, :, :]) for part in (slope, bend)
        )
        change, square = torch.zeros_like(angles), -4 * angles * angles
        for k in reversed(range(slopes.shape[-1])):
            odd = slopes[..., k, None] * (2 / math.factorial(2 * k + 1))
            even = bends[..., k, None] * (2 / math.factorial(2 * k + 2))
            change = change * square + odd + even * angles
        return change * angles

    def _series(self, angle: Tensor, order: int) -> Tensor:
        """angle^order · c_order(angle² · gram)."""
        terms = [angle**order / math.factorial(order)]
        square = -angle * angle
        for k in range(1, self.powers.shape[-3]):
            terms.append(terms[-1] * square / ((2 * k + order) * (2 * k + order - 1)))
        return (self.powers * torch.stack(terms, -1)[..., None, None]).sum(-3)
