"""Clusters: the access points that serve each user, and beams that stay on them."""

from torch import Tensor

from torchia.algebra import linalg
from torchia.network import blocks
from torchia.network.csi import CSI, with_band_axis


def has_access_points(csi: CSI) -> bool:
    return csi.serves is not None or csi.error_blocks is not None


def mask(csi: CSI) -> Tensor:
    """One for the antennas that serve each user, else zero, ``[..., B, K, M]``."""
    assert csi.serves is not None
    return blocks.for_each_antenna(with_band_axis(csi, csi.serves).to(csi.h.real), csi.h.shape[-1])


def unit_beams(csi: CSI, beams: Tensor) -> Tensor:
    """``[..., B, K, M, d]`` cut to the clusters and normalised. A zero beam gets a direction."""
    if csi.serves is None:
        return linalg.normalize(beams)
    inside = mask(csi)[..., None]
    beams = (beams * inside).contiguous()
    scale = linalg.as_divisor(linalg.energy(beams)).rsqrt()
    return beams * scale + inside * ((scale == 0) * inside.sum(-2, True).clamp(min=1).rsqrt())


def restricted(matrix: Tensor, inside: Tensor) -> Tensor:
    """``[..., M, M]``, with only the diagonal left outside the antennas ``inside`` [..., M, 1]."""
    return matrix * (inside * inside.mT).maximum(linalg.eye(matrix.shape[-1], inside))


def refuse(csi: CSI, what: str) -> None:
    if csi.serves is not None:
        raise ValueError(
            f"{what} cannot keep a beam on the access points that serves names. Use "
            "Pipeline.priced, WMMSE or MultiCellMMSE, with no outer beamformer, or leave serves out"
        )
