"""What a receiver hears while its own streams are silent: interference and noise."""

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.seeding import white_noise


def simulated(csi: CSI, design: Design, count: int, source: int | torch.Generator) -> Tensor:
    """Gaussian symbols and noise ``[..., B, K, T, N]``, drawn through a factor of their covariance.

    From a seed, every network of a batch hears the same symbols.
    """
    arrived = links.arrivals(csi.h, design.precoder)
    noise = links.noise_and_error(csi, design)
    factor = linalg.cholesky(links.interference_covariance(arrived, noise))
    shared = 0 if isinstance(source, torch.Generator) else len(csi.batch_shape)
    return (factor @ white_noise((*factor.shape[shared:-1], count), source, factor)).mT


def measured(snapshots: TensorLike, design: Design) -> Tensor:
    """The caller's snapshots, if they fit the design's users."""
    snapshots = checks.as_complex(snapshots, "snapshots").to(design.combiner)
    *users, antennas, _ = design.combiner.shape
    if (*snapshots.shape[:-2], snapshots.shape[-1]) != (*users, antennas):
        wanted = [*users, "T", antennas]
        raise ValueError(f"snapshots must have shape {wanted}, not {list(snapshots.shape)}")
    return snapshots
