"""Two cures for slow convergence: momentum, and streams that keep out of each other's way."""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network import error, links
from torchia.network.csi import CSI
from torchia.network.records import Design

INERTIA_DECAY = 50.0
"""A vector that has just moved by 1/√INERTIA_DECAY gets 1/e of its inertia."""


def extrapolate(new: Tensor, old: Tensor, inertia: float, momentum: Tensor | None) -> Tensor:
    """Unit columns along x + (inertia·exp(−50‖Δ‖²) + momentum)·Δ, where Δ = x − x_old.

    A small Δ means slow convergence. Going further after a large one would spoil the nulls.
    """
    if not inertia and momentum is None:
        return new
    change = new - old
    if inertia:
        earned = inertia * (-INERTIA_DECAY * linalg.energy(change)).exp()
        momentum = earned if momentum is None else earned + momentum
    assert momentum is not None
    return linalg.normalize(torch.addcmul(new, momentum, change))


def kept_apart(beams: Tensor, images: Tensor, strength: Tensor | float = 1.0) -> Tensor:
    """Gram-Schmidt on a user's beams V in the metric A, given their ``images`` AV.

    Power steps alone would turn all its streams to one eigenvector. A stationary point is left as
    it is, since its streams are orthogonal in that metric. A ``strength`` below 1 goes part way.
    """
    done: list[tuple[Tensor, Tensor]] = []
    for beam, image in zip(beams.split(1, -1), images.split(1, -1), strict=True):
        for earlier, its_image in done:
            share = strength * linalg.divide(its_image.mH @ beam, (its_image.mH @ earlier).real)
            beam, image = beam - share * earlier, image - share * its_image
        done.append((beam, image))
    return torch.cat([beam for beam, _ in done], -1)


def decoupled(csi: CSI, design: Design) -> Design:
    """W ← WQ, with a unitary Q that brings each user's G = WᴴĤᴴJ⁻¹ĤW nearer to diagonal.

    That changes no covariance and no log-det rate. Once G is diagonal, a user's streams do not
    disturb each other, and their rates add up to the log-det rate. Q is the Cayley transform of
    all pairs' Jacobi angles at once; the angles are damped, so that they are smooth at a tie.
    """
    arrived, amplitude = links.arrivals_of(csi, design), linalg.sqrt(design.power)
    sent = arrived * amplitude.flatten(-3)[..., None, None, None, :]
    signal = links.wanted(sent)
    covariance = links.interference_covariance(sent, links.noise_and_error(csi, design))
    link = signal.mH @ linalg.solve(covariance, signal)
    if not error.is_white(csi):
        beams = design.directions * amplitude[..., None, :]
        identity = linalg.eye(sent.shape[-2], sent).expand_as(covariance)
        quiet = linalg.diagonal(linalg.solve(covariance, identity)).mean(-1)[..., None, None]
        link = link + quiet * (beams.mH @ error.through_own(csi, beams))
    sinr = linalg.diagonal(link)
    scale = (1 + sinr[..., None, :] + sinr[..., :, None]).reciprocal()  # Squares would overflow.
    link, gap = link * scale, (sinr[..., None, :] - sinr[..., :, None]) * scale
    angles = link * linalg.divide(gap, gap * gap + linalg.abs2(link) + scale * scale + 1e-6)
    half = linalg.add_identity(angles / 2, 1.0)
    mixture = amplitude[..., None] * linalg.solve(half.mH @ half, half @ half)
    power = linalg.abs2(design.inner @ mixture).sum(-2)
    silent = (power <= linalg.negligible(power))[..., None, :]
    mixture = mixture * linalg.as_divisor(power).rsqrt()[..., None, :]
    mixture = torch.where(silent, linalg.eye(power.shape[-1], mixture), mixture)
    by_user = arrived.unflatten(-1, power.shape[-3:])
    arrived = torch.einsum("...bkncjs,...cjst->...bkncjt", by_user, mixture).flatten(-3)
    design = design.replace(inner=linalg.normalize(design.inner @ mixture), power=power)
    return links.with_arrivals(csi, design, arrived)
