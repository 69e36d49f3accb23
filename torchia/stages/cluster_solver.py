"""Each user's own part of its station's linear system, in a time linear in the access points.

The system is A = HᴴH + D, with weighted rows H and a block D_l for each access point l. The beams
of user j solve the rows and columns of A that belong to its cluster.
"""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.algebra.derivatives import cap_gradient
from torchia.network import blocks, clusters, error
from torchia.network.csi import CSI, with_band_axis
from torchia.network.links import side_by_side
from torchia.runtime.reading import is_free_to_read

LEAST_PIVOT = 1e-3
"""The share of its diagonal entry below which a pivot needs double precision."""
LEAST_LOADING = 1e-14
"""The share of tr(HᴴH) on the diagonal of D, which must have an inverse."""


class ClusterSolver:
    """Factorises A, where D = Σ user_weight·C + diag(loading), on the clusters of ``users``.

    H is ``rows``, ``[..., B, S, M]``, and ``loading`` broadcasts to ``[..., B, M]``. With D = ΛΛᴴ
    and G = Λ⁻¹Hᴴ, Woodbury's identity leaves the S×S matrix T_j = I + Σ G_lᴴG_l, summed over the
    cluster. A user has an M×M matrix instead if that is smaller, or if a block spans two points.

    Single precision loses the nulls of small clusters at a high SNR. So it is kept only where the
    pivots are free to read, and show that it is enough.
    """

    def __init__(
        self,
        csi: CSI,
        rows: Tensor,
        user_weight: Tensor,
        loading: Tensor,
        group_size: int = 1,
        users: slice = slice(None),
    ) -> None:
        (count, size), serves, self.dtype = rows.shape[-2:], loading.new_ones(1, 1), rows.dtype
        if csi.serves is not None:
            serves = with_band_axis(csi, csi.serves)[..., users, :].to(loading)
        self.inside, points = blocks.for_each_antenna(serves, size)[..., None], serves.shape[-1]
        total = None if error.is_white(csi) else error.weighted_sum(csi, user_weight, group_size)
        parts = points if total is None else total.shape[-3]
        loading = loading + LEAST_LOADING * linalg.inner_product(rows, rows)[..., None]
        loading = loading.expand(*loading.shape[:-1], size).unflatten(-1, (parts, -1))
        diagonal = torch.diag_embed(loading).to(rows)
        diagonal = diagonal if total is None else diagonal + total

        self.is_dense = size <= count or parts == 1 or parts % points != 0
        if self.dtype == torch.complex64 and not self.is_dense and is_free_to_read(rows):
            is_enough = self._by_woodbury(rows, diagonal, serves).all()
            if is_free_to_read(is_enough) and is_enough:
                return
        rows, diagonal = (cap_gradient(x).to(torch.complex128) for x in (rows, diagonal))
        if self.is_dense:
            matrix = (rows.mH @ rows + blocks.dense(diagonal)).unsqueeze(-3)
            self.columns = rows.mH
            self.factor = linalg.cholesky(clusters.restricted(matrix, self.inside))
        else:
            self._by_woodbury(rows, diagonal, serves)

    def _by_woodbury(self, rows: Tensor, diagonal: Tensor, serves: Tensor) -> Tensor:
        """Set Λ, G and the factor of each T_j, and tell whose pivots have enough digits left."""
        self.root = linalg.cholesky(diagonal)
        self.columns = self._whitened(rows)
        # Re + Im holds all of a Hermitian matrix, so both products are real ones of half the size.
        parts = torch.view_as_real(self.columns.resolve_conj())
        x, y = parts.unflatten(-3, (serves.shape[-1], -1)).unbind(-1)
        packed = torch.cat([x - y, x + y], -2).mT @ torch.cat([x, y], -2)
        packed = (serves.to(x) @ packed.flatten(-2)).unflatten(-1, packed.shape[-2:])
        packed = linalg.add_identity(packed, 1.0)
        matrix = torch.complex(packed.mT, packed).mul_(0.5 - 0.5j)
        self.factor, failure = torch.linalg.cholesky_ex(matrix)
        pivots = linalg.diagonal(self.factor) ** 2 / linalg.diagonal(packed)
        return (failure == 0) & (pivots.amin(-1) > LEAST_PIVOT)

    def __call__(self, rest: Tensor | None, mixture: Tensor | None = None) -> Tensor:
        """A⁻¹(rest + Hᴴ·mixture) for each user, ``[..., B, K, M, d]``.

        The part that is given as a ``mixture`` of the rows, ``[..., B, K, S, d]``, is solved for
        with no subtraction, which would cost single precision its nulls at a high SNR.
        """
        rest, mixture = (None if x is None else x.to(self.factor) for x in (rest, mixture))
        if self.is_dense:
            target = 0 if rest is None else rest
            if mixture is not None:
                target = target + _by_user(self.columns @ side_by_side(mixture), mixture)
            return self._solved(self.inside * target).to(self.dtype)
        heard, free = mixture, self.factor.new_zeros(())
        if rest is not None:
            free = self._whitened(side_by_side(rest * self.inside).mH)
            own = _by_user(self.columns.mH @ free, rest)
            heard = -own if mixture is None else mixture - own
        assert heard is not None
        rows = (self.columns @ side_by_side(self._solved(heard)) + free).mH
        rows = torch.linalg.solve_triangular(self.root, self._split(rows), upper=False, left=False)
        return _by_user(rows.mH.flatten(-3, -2), heard).to(self.dtype) * self.inside

    def _split(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, self.root.shape[-3:-1]).transpose(-3, -2)

    def _whitened(self, rows: Tensor) -> Tensor:
        """Λ⁻¹Xᴴ. LAPACK is twice as fast from the right."""
        parts = self._split(rows)
        parts = torch.linalg.solve_triangular(self.root.mH, parts, upper=True, left=False)
        return parts.mH.flatten(-3, -2)

    def _solved(self, vectors: Tensor) -> Tensor:
        half = linalg.whiten(self.factor, vectors)
        return torch.linalg.solve_triangular(self.factor.mH, half, upper=True)


def _by_user(columns: Tensor, like: Tensor) -> Tensor:
    return columns.unflatten(-1, (like.shape[-3], -1)).movedim(-2, -3)
