"""The geometry of the Grassmann manifold: subspaces, each held as an orthonormal basis F.

The textbook geodesic needs an SVD of its direction Θ, whose gradient is singular at Θ = 0. Its
sines and cosines are instead the series c_j(S) = Σ_k (−S)^k / (2k + j)! in S = τ²ΘᴴΘ.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.algebra import linalg

MAX_ANGLE = 1.5
"""The longest step ‖τΘ‖. Up to here the series reach the working precision."""


def project(point: Tensor, vector: Tensor) -> Tensor:
    """(I − FFᴴ)X, the part of X that is tangent at F."""
    return vector - point @ (point.mH @ vector)


class Geodesic:
    """The geodesic from ``point`` along a tangent ``direction``, measured by the angle ‖τΘ‖.

    All of it lies in the span of the frame [F, Θ/‖Θ‖], so a move is a product with that frame.
    """

    def __init__(self, point: Tensor, direction: Tensor) -> None:
        self.speed = linalg.norm(direction)
        self.heading = linalg.divide(direction, self.speed[..., None, None])
        self.frame = torch.cat([point, self.heading], -1)
        self.gram = self.heading.mH @ self.heading
        self.powers = [linalg.eye(point.shape[-1], point).expand_as(self.gram), self.gram]
        while len(self.powers) < (7 if linalg.epsilon(point) > 1e-10 else 11):
            self.powers.append(self.powers[-1] @ self.gram)

    def follow(self, angle: Tensor) -> Tensor:
        """F(τ), the point at ``angle``."""
        return self.frame @ self.coordinates(angle)[0]

    def coordinates(self, angle: Tensor) -> tuple[Tensor, Tensor]:
        """F(τ) in the frame, and in it the turn Fτc₁ + Θτ²c₂ that `transport` takes."""
        angle = angle[..., None, None]
        square = angle * angle
        first = _series(self.powers, square, 1) * angle
        second = _series(self.powers, square, 2) * (square / 2)
        zeroth = self.powers[0] - self.gram @ second
        stacked, size = torch.cat([zeroth, first, second], -2), self.gram.shape[-1]
        return stacked[..., :-size, :], stacked[..., size:, :]

    def transport(self, turn: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """The heading and another ``tangent``, carried along by the ``turn`` of `coordinates`."""
        turn = self.frame @ turn
        return self.heading - turn @ self.gram, tangent - turn @ (self.heading.mH @ tangent)

    def trace_change(self, slope: Tensor, bend: Tensor, angles: Tensor) -> Tensor:
        """How tr(FᴴΦF) changes at each of ``angles`` ``[..., trials]``.

        With Θ the heading, ``slope`` is ΘᴴΦF and ``bend`` is ΘᴴΦΘ − FᴴΦF·ΘᴴΘ. The change is a
        scalar series in the angle, so trials cost no matrix products, and it is not the difference
        of two nearly equal traces.
        """
        parts = torch.stack([slope, bend], -3)[..., None, :, :]
        traces = linalg.inner_product(torch.stack(self.powers, -3)[..., None, :, :, :], parts)
        slopes, bends = (part.split(1, -1) for part in traces.unbind(-2))
        square = 4 * angles * angles
        return (2 * _series(slopes, square, 1) + angles * _series(bends, square, 2)) * angles


def _series(terms: Sequence[Tensor], square: Tensor, order: int) -> Tensor:
    """Σ_k terms[k] · (−square)^k · order! / (2k + order)!, by Horner's rule."""
    total = terms[-1]
    for k in reversed(range(len(terms) - 1)):
        last = 2 * k + order + 2
        total = torch.addcmul(terms[k], total, square, value=-1 / (last * (last - 1)))
    return total
