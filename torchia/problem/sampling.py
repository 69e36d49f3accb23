"""A design's value on channels drawn around the estimate, where the rate's formula is in doubt.

With an error covariance, the rounds use the rate of the mean powers. That is an approximation: it
knows neither the fading of the signal, nor that a receiver nulls the interference that it meets.
"""

import math

from torch import Tensor

from torchia.algebra import linalg
from torchia.network import error, links
from torchia.network.csi import CSI, without_band_axis
from torchia.network.records import Design
from torchia.problem import rate
from torchia.problem.objectives import Objective, performance_of, value_of
from torchia.seeding import white_noise

DRAWS = 48
"""How many channels a user's rate is averaged over, all subbands together."""


def sampled_value(objective: Objective, csi: CSI, design: Design) -> Tensor:
    """The objective ``[...]`` at each user's mean rate. Every call makes the same draws."""
    axes, curve = len(csi.batch_shape), rate.curve_of(design)
    draws, (*users, receive, _) = math.ceil(DRAWS / csi.subbands), csi.h.shape[axes:]
    beams = design.precoder
    # An error row times W has the covariance WᴴCW, which is far smaller than C.
    between = error.between(csi, beams)
    size = linalg.trace(between)[..., None, None]
    root = linalg.cholesky(linalg.add_identity(linalg.divide(between, size), 1e-5))
    root = root * linalg.sqrt(size)
    white = white_noise((*users, draws * receive, root.shape[-1]), 0, csi.h)
    spread = (white @ root.mH).movedim(-3, -2).flatten(-2).unflatten(-2, (draws, receive))
    arrived = (links.arrivals(csi.h, beams)[..., None, :, :] + spread).movedim(-3, -5)
    performance = performance_of(csi, design, curve.of_users(arrived).mean(-3))
    return without_band_axis(csi, value_of(objective, performance))
