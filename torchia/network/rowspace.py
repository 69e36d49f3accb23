"""Large arrays in few dimensions: the best beams lie in the span of a station's channel rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import links
from torchia.network.csi import CSI, in_other_basis
from torchia.network.records import Design, Memory


class Reduced(Memory):
    """Tells the stages in a row space that the stations have M ``antennas``."""

    antennas: int = 0


class RowSpace(NamedTuple):
    """The orthonormal basis XᴴL⁻ᴴ of unit rows X ``[..., B, R, M]``, where XXᴴ = LLᴴ.

    The basis is never formed: it would cost more than all the rounds inside it.
    """

    rows: Tensor
    factor: Tensor

    def expand(self, design: Design) -> Design:
        """A design inside this space, at the antennas."""
        inside = links.side_by_side(design.inner)
        mixture = torch.linalg.solve_triangular(self.factor.mH, inside, upper=True)
        beams = links.by_user(self.rows.mH @ mixture, design.power)
        # A beam comes out short only where it strays into what singular rows do not span.
        power = design.power * linalg.abs2(beams).sum(-2).clamp(max=1)
        return design.replace(inner=linalg.normalize(beams), power=power)


def is_smaller(csi: CSI, design: Design | None) -> bool:
    cells, users, _, receive, transmit = csi.h.shape[-5:]
    beams = 0 if design is None else design.power.shape[-2:].numel()
    return cells * users * receive + beams < transmit


def pays(csi: CSI, design: Design | None, streams: int, solves: float) -> bool:
    """Whether so many solves for the beams save more multiplications than the basis takes."""
    cells, users, _, receive, transmit = csi.h.shape[-5:]
    own, heard, rows = users * streams, cells * users * streams, cells * users * receive
    if 3 * heard > 2 * transmit:  # The system at the antennas would be M×M, and nearly singular.
        return True
    size = rows + (0 if design is None else own)
    basis = size * (size * transmit / 2 + 2 * size**2 / 3 + transmit * own)
    for_each_antenna = rows * own + heard * (heard / 2 + own + receive)
    return solves * (transmit - size) * for_each_antenna > basis


def reduce(csi: CSI, design: Design | None) -> tuple[RowSpace, CSI, Design | None]:
    """The whitened network, and any warm start, in the span of the channels and of those beams."""
    cells, users, _, receive, _ = csi.h.shape[-5:]
    count = cells * users * receive
    rows = csi.h.movedim(-3, -5).flatten(-4, -2)
    if design is not None:
        rows = torch.cat([rows, links.side_by_side(design.directions).mH], -2)
    energy = linalg.abs2(rows).sum(-1, keepdim=True)
    # Unit rows keep the links of far users above the rounding error of near ones.
    rows = rows * linalg.as_divisor(energy).rsqrt()
    gram = rows @ rows.mH
    unused = linalg.diagonal(gram) == 0
    factor = linalg.cholesky(gram + unused[..., None] * linalg.eye(gram.shape[-1], energy))
    inside = linalg.whiten(factor, gram).mH * linalg.sqrt(energy)

    h = inside[..., :count, :].unflatten(-2, (cells, users, receive)).movedim(-5, -3)
    if design is not None:
        inner = linalg.normalize(links.by_user(inside[..., count:, :].mH, design.power))
        design = design.replace(outer=None, inner=inner, analog=None)
    return RowSpace(rows, factor), in_other_basis(csi, h), design
