"""What a capture does to pilots: it loses some packets, and turns each by a phase and a delay."""

import math
import warnings

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.runtime.reading import is_free_to_read

OVERSAMPLING = 4
"""A timing offset is sought on a grid this much finer than the band resolves, and then refined."""


def is_present(pilots: Tensor) -> Tensor:
    """Whether each link's packet in ``[..., F, B, K, B, N, M]`` is finite and not all zeros."""
    parts = torch.view_as_real(pilots.detach().resolve_conj())
    size = torch.linalg.vector_norm(parts, dim=(-3, -2, -1)).sum(-4)
    present = (size > 0) & size.isfinite()
    if is_free_to_read(present) and not present.any() and parts.nan_to_num().any():
        message = "no packet is free of NaN, so all count as lost: set unused subbands to zero"
        warnings.warn(message, stacklevel=1)
    return present


def none_lost(present: Tensor) -> bool:
    """Whether the work for lost packets can be spared. Only a CPU can tell without waiting."""
    return is_free_to_read(present) and bool(present.all())


def received(pilots: Tensor, present: Tensor) -> Tensor:
    """The pilots with zeros for each lost packet."""
    if none_lost(present):
        return pilots
    return torch.where(present[..., None, :, :, :, None, None], pilots, 0)


def aligned(pilots: Tensor, reference: Tensor) -> Tensor:
    """Turn each user's packet by the phase, and the slope over the subbands, that fit a reference.

    Both are ``[..., F, B, K, B, N, M]``. A precoder depends on neither the phase nor the slope.
    """
    overlap = _overlap(pilots, reference)
    overlap = linalg.rescale(overlap[..., None])[..., 0]
    return pilots * _correction(overlap).movedim(-1, -3)[..., None, None, None]


def repaired(past: Tensor, present: Tensor, align: bool) -> Tensor:
    """``[..., T, F, B, K, B, N, M]``, where the packet before stands in for each lost one."""
    if not align and none_lost(present):
        return past
    slots = [torch.zeros_like(past.select(-7, 0))]
    for pilots, came in zip(past.unbind(-7), present.unbind(-4), strict=True):
        pilots = aligned(received(pilots, came), slots[-1]) if align else pilots
        slots.append(torch.where(came[..., None, :, :, :, None, None], pilots, slots[-1]))
    return torch.stack(slots[1:], -7)


def need_alignment(past: Tensor) -> bool:
    """Whether most users' successive packets are alike, but only once they are aligned."""
    past = received(past, is_present(past))
    overlap = _overlap(*(past.narrow(-7, first, past.shape[-7] - 1) for first in (1, 0)))
    best = torch.fft.fft(overlap, OVERSAMPLING * overlap.shape[-1]).abs().amax(-1).sum(-3)
    energy = _overlap(past, past).real.sum((-4, -1))
    # Packets that have nothing in common also gain by being aligned, the more the smaller they are.
    chance = math.sqrt((1 + math.log(past.shape[-6])) / (past.shape[-6] * past.shape[-2:].numel()))
    alike = best > min(0.3 + chance, 0.85) * energy
    jumps = overlap.sum((-4, -1)).abs() < 0.6 * best
    return bool((alike & jumps).sum() > alike.sum() / 2)


def _overlap(pilots: Tensor, reference: Tensor) -> Tensor:
    """Σ y·conj(reference) over stations and antennas, ``[..., B, K, F]``."""
    return (pilots * reference.conj()).sum((-3, -2, -1)).movedim(-3, -1)


def _correction(overlap: Tensor) -> Tensor:
    """The factors exp(−j(a + b·f)) that make the sum of ``overlap`` real and largest."""
    subbands = overlap.shape[-1]
    offset = torch.arange(subbands, device=overlap.device).to(overlap.real) - (subbands - 1) / 2
    step = 2 * math.pi / (OVERSAMPLING * subbands)
    peak = linalg.abs2(torch.fft.fft(overlap, OVERSAMPLING * subbands)).argmax(-1, keepdim=True)
    slope = step * peak.to(offset)

    def factors() -> Tensor:
        ramp = torch.exp(-1j * slope * offset)
        return ramp * linalg.normalize((overlap * ramp).sum(-1)[..., None, None])[..., 0].conj()

    for _ in range(2):  # Newton's steps.
        turned = overlap * factors()
        centre = linalg.divide((turned.real * offset).sum(-1), turned.real.sum(-1))
        curvature = (turned.real * (offset - centre[..., None]) ** 2).sum(-1)
        move = linalg.divide((turned.imag * offset).sum(-1), curvature)
        slope = slope + move.clamp(-step, step)[..., None]
    return factors()
