"""What a user reports about its channel, and how good a report is."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike


class Report(NamedTuple):
    """The beam directions that a user feeds back, as the base station rebuilds them.

    Attributes:
        vectors: One direction for each subband and layer, ``[..., F, M, layers]``.
        bits: The length of each report, ``[...]``.
        indices: What a codebook sends, as whole numbers under the specification's symbols.

    Example:
        >>> Report(torch.ones(5, 13, 32, 1), bits=torch.full((5,), 64)).bits.tolist()
        [64, 64, 64, 64, 64]
    """

    vectors: Tensor
    bits: Tensor
    indices: dict[str, Tensor] | None = None


def sgcs(vectors: TensorLike, reported: TensorLike) -> Tensor:
    """The squared generalised cosine similarity, the usual score of a report.

    It is |vᴴw|² / (‖v‖²‖w‖²), averaged over subbands and layers. So it is 1 for a perfect report,
    whatever its phases and lengths. A zero vector scores 0. Both arguments are
    ``[..., F, M, layers]``, and the result is ``[...]``.

    Example:
        >>> sgcs([[[1.0], [0.0]]], [[[1j], [1j]]])
        tensor(0.5000, dtype=torch.float64)
    """
    vectors, reported = as_vectors(vectors), as_vectors(reported, "reported")
    if vectors.shape[-3:] != reported.shape[-3:]:
        raise ValueError(
            f"vectors has shape {list(vectors.shape)}, but reported has {list(reported.shape)}"
        )
    return linalg.abs2(overlap(unit(vectors), unit(reported))).mean((-3, -2, -1))


def port_order(array: Any) -> Tensor:
    """The antennas of a dual-polarised Sionna array, in the order that the codebooks expect.

    Index the axis of the transmit antennas with it. On Sionna's grid that is
    ``h.index_select(4, port_order(array))``, and in a `CSI` it is the last axis. The order is by
    polarisation, then along the array's longer side (N₁), then along its shorter side (N₂).
    A precoder goes back to Sionna's order with ``port_order(array).argsort()``.

    Example:
        >>> from sionna.phy.channel.tr38901 import PanelArray  # doctest: +SKIP
        >>> port_order(PanelArray(3, 2, "dual", "cross", "38.901", 3.5e9))  # doctest: +SKIP
        tensor([ 0,  3,  1,  4,  2,  5,  6,  9,  7, 10,  8, 11])
    """
    if not len(array.ant_ind_pol2):
        raise ValueError("the codebooks need an array with polarization='dual'")
    order = []
    for antennas in (array.ant_ind_pol1, array.ant_ind_pol2):
        _, across, up = array.ant_pos[antennas].unbind(-1)
        (columns, column), (rows, row) = (x.unique(return_inverse=True) for x in (across, -up))
        wide = len(columns) >= len(rows)
        place = column * len(rows) + row if wide else row * len(columns) + column
        order.append(antennas[place.argsort()])
    return torch.cat(order)


def as_vectors(vectors: TensorLike, name: str = "vectors") -> Tensor:
    vectors = checks.as_complex(vectors, name)
    if vectors.ndim < 3 or 0 in vectors.shape[-3:]:
        raise ValueError(
            f"{name} must have shape [..., F, M, layers] (subbands, ports, layers), none of them "
            f"empty, but has shape {list(vectors.shape)}"
        )
    return vectors


def unit(vectors: Tensor) -> Tensor:
    """Columns of any scale at unit length. A zero column stays zero."""
    scaled = linalg.rescale(vectors.mT[..., None])[..., 0].mT
    return scaled * linalg.as_divisor(linalg.energy(scaled)).rsqrt()


def overlap(first: Tensor, second: Tensor) -> Tensor:
    """The inner product of each pair of columns, ``[..., 1, columns]``."""
    return (first.conj() * second).sum(-2, keepdim=True)


def straight_through(directions: Tensor, codewords: Tensor) -> Tensor:
    """The codewords, with the gradient of the directions that they stand for.

    A codeword has a phase of its own, which the gradient must be turned by.
    """
    turn = linalg.normalize(overlap(directions.detach(), codewords))
    return codewords + turn * (directions - directions.detach())
