"""Moving users for the predictors' tests, by a sum of paths that owes nothing to torchia."""

import math

import torch
from helpers import gaussian


def turn(turns):
    return torch.exp(2j * math.pi * turns)


def moving(times, subbands=4, receive=1, antennas=8, doppler=0.05, paths=8, users=6, seed=0):
    """``[T, F, 1, K, 1, N, M]`` of unit power. ``times`` is a count, ``[T]`` or ``[T, K]``."""
    generator = torch.Generator().manual_seed(seed)
    arrival, delay, departure = torch.rand(3, users, paths, generator=generator).double()
    times = torch.arange(times) if isinstance(times, int) else times
    h = torch.einsum(
        "tkp,fkp,kpn,kpm->tfknm",
        turn(times.reshape(len(times), -1, 1) * doppler * (2 * math.pi * arrival).cos()),
        turn(torch.arange(subbands)[:, None, None] * 0.3 * delay),
        gaussian(users, paths, receive, seed=seed) / paths**0.5,
        turn((departure[:, :1] + 0.3 * departure)[..., None] * torch.arange(antennas)),
    )
    return h[:, :, None, :, None]


def noisy(h, variance):
    return h + variance**0.5 * gaussian(*h.shape, seed=1).to(h.dtype)


def with_offsets(past):
    """Each user's packet gets a phase, and a timing offset of up to two turns over the band."""
    slots, subbands, cells, users = past.shape[:4]
    generator = torch.Generator().manual_seed(2)
    phase, slope = torch.rand(2, slots, 1, cells, users, 1, 1, 1, generator=generator)
    position = torch.arange(subbands).view(-1, 1, 1, 1, 1, 1) / subbands
    return past * turn(phase + 2 * slope * position)


def with_losses(past, share=0.2, mark=math.nan):
    generator = torch.Generator().manual_seed(3)
    lost = torch.rand(len(past), 1, *past.shape[2:4], 1, 1, 1, generator=generator) < share
    return past.masked_fill(lost, mark)


def missed(estimate, truth):
    return float((estimate - truth).abs().square().mean())


def missed_but_for_phase(estimate, truth):
    """What matters to a precoder: each user and subband may have a phase of its own."""
    return missed(estimate * (truth * estimate.conj()).sum((-2, -1), True).sgn(), truth)


def stated(csi):
    return float(csi.error_covariance.diagonal(0, -2, -1).real.mean())


def is_semidefinite(matrix):
    values = torch.linalg.eigvalsh(matrix.cdouble())
    return bool((values[..., 0] >= -1e-5 * values[..., -1]).all())
