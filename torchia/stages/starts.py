"""Where the rounds begin if there is no design from the last slot."""

import torch
from torch import Tensor

from torchia.algebra import eigen, linalg
from torchia.network import clusters, error, fading, links
from torchia.network.csi import CSI
from torchia.network.groups import Groups, group_mean
from torchia.network.records import Design, State

POWER_STEPS = 4


def cold(csi: CSI, state: State) -> Design:
    """Each user's dominant singular vectors, or eigenvectors of ĤᴴĤ + N·C, at equal powers."""
    own, streams = links.serving_links(csi), state.served.shape[-1]
    if fading.is_fading(csi):
        left = shared_combiners(csi, streams)
        right = linalg.normalize(own.mH @ left)
    elif state.group_size > 1:
        groups = Groups(csi, state.group_size)
        right = groups.spread(eigen.right_singular_vectors(groups.stacked(own), streams))
        left = linalg.normalize(own @ right)
    else:
        left, right = eigen.singular_vectors(own, streams)
    if not (error.is_white(csi) or fading.is_fading(csi)):
        right = _with_covariance(csi, right, state.group_size)
        left = linalg.normalize(own @ right)
    right = right if csi.serves is None else clusters.unit_beams(csi, right)
    return Design(None, inner=right, power=equal_power(csi, state), combiner=left, state=state)


def shared_combiners(csi: CSI, streams: int) -> Tensor:
    """The dominant eigenvectors of E[ĤĤᴴ], for users who do not follow the fading."""
    own = links.serving_links(csi)
    left = eigen.dominant(linalg.rescale(csi.band_mean(own @ own.mH)), streams)
    return left.expand(*own.shape[:-1], streams)


def _with_covariance(csi: CSI, beams: Tensor, group_size: int) -> Tensor:
    """A few power steps, which each round continues. An eigensolver would cost more than those."""
    own = links.serving_links(csi)
    known = group_mean(csi, links.estimated_gain(csi), group_size)[..., None, None] > 0
    beams = torch.where(known, beams, linalg.generic_columns(beams))
    for _ in range(POWER_STEPS if csi.serves is None else 1):  # A cluster has few dimensions.
        beams = own.mH @ (own @ beams) + own.shape[-2] * error.through_own(csi, beams)
        beams = beams if csi.serves is None else beams * clusters.mask(csi)[..., None]
        beams = linalg.orthonormalize(group_mean(csi, beams, group_size))
    return beams


def equal_power(csi: CSI, state: State, share: Tensor | float = 1.0) -> Tensor:
    """Each cell's budget, split among its served streams by their ``share``, ``[..., B, K, d]``."""
    share = state.served.to(state.budget.dtype) * share
    each = linalg.divide(state.budget, csi.band_sum(share.sum((-2, -1))))
    return share * each[..., None, None]
