"""Designs for the hardening bound, where the band's axis holds the realisations of the fading.

They are designed as a band of F subbands with 1/F of the noise, whose sum of powers is then the
mean power. During the rounds a stream has one power, and its beams have a mean energy of one.
"""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.network.csi import CSI, _WhitenedCSI
from torchia.network.records import Design


class _FadingCSI(_WhitenedCSI):
    """Its users know only their mean gains."""

    __init__ = CSI.__init__


def is_fading(csi: CSI) -> bool:
    return isinstance(csi, _FadingCSI)


def as_a_band(csi: CSI) -> CSI:
    return csi.replace(noise_power=csi.noise_power / csi.subbands)


def whitened(csi: CSI) -> CSI:
    csi = csi.whitened()
    return _FadingCSI(**{name: getattr(csi, name) for name in csi._names})


def mean(csi: CSI, x: Tensor) -> Tensor:
    """Give each realisation the mean over all. Any other network keeps its values."""
    return csi.band_mean(x).expand_as(x) if is_fading(csi) else x


def split(csi: CSI, beams: Tensor) -> tuple[Tensor, Tensor]:
    """``[..., B, K, M, d]`` as unit beams, or beams of unit mean energy, and their powers."""
    power = mean(csi, linalg.abs2(beams).sum(-2))
    if not is_fading(csi):
        return linalg.normalize(beams), power
    return beams * linalg.as_divisor(power).rsqrt()[..., None, :], power


def pooled(csi: CSI, design: Design) -> Design:
    """The same precoder, with one power for all realisations. A silent stream keeps its beams."""
    if not is_fading(csi):
        return design
    power = mean(csi, design.power)
    amplitude = torch.where(power > 0, linalg.sqrt(linalg.divide(design.power, power)), 1.0)
    inner, energy = split(csi, design.inner * amplitude[..., None, :])
    return design.replace(inner=inner, power=power * energy)


def joined(csi: CSI, design: Design) -> Design:
    """The inverse of `apart`."""
    return (
        pooled(csi, design.replace(power=design.power / csi.subbands)) if is_fading(csi) else design
    )


def apart(csi: CSI, design: Design) -> Design:
    """With unit beams, and the watts that each realisation sends."""
    if not is_fading(csi):
        return design
    power = design.power * linalg.abs2(design.inner).sum(-2) * csi.subbands
    return design.replace(inner=linalg.normalize(design.inner), power=power)
