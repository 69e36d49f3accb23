"""Doppler spectra: measured from pilots at any times, freed of noise, and made into filters.

A *cell* is one direction at one group of delays. Spectra are ``[..., BINS, delays, directions]``,
and a cell's power is their mean over the bins. Times are in periods of the link's own pilots.
The constants were fitted for rate and an honest error, on urban macrocells and sums of paths.
"""

import math

import torch
from torch import Tensor

from torchia.algebra import linalg

BINS = 32
REACH = BINS // 2
"""The bins' correlation repeats after twice this many periods, so older pilots are of no use."""
GATE = (0.67, 1.16, 1.0, -0.92, 0.37, -0.6, -5.0, -2.9)
"""The weights of six kinds of evidence for signal, their bias, and the log of an error share."""


def periodogram(pilots: Tensor, times: Tensor, taper: Tensor) -> tuple[Tensor, Tensor]:
    """That of ``[..., T, delays, rows, directions]``, and the matrix by which it blurs the bins."""
    waves = _waves(times)
    transform = waves.mH * taper[..., None, :]
    power = linalg.abs2(transform @ pilots.flatten(-3)).unflatten(-1, pilots.shape[-3:])
    return power.mean(-2), linalg.abs2(transform @ waves) / BINS


def denoised(
    excess: Tensor, blur: Tensor, samples: Tensor, gate: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The spectrum, its part that is sure to be signal, and the error that the rest leaves.

    ``excess`` is a periodogram less its noise, in units of that noise, and averaged over so many
    ``samples``.
    """
    delays, directions = excess.shape[-2:]
    cell = excess, 1 / samples
    by_delay = excess.mean(-1, keepdim=True), 1 / (samples * directions)
    by_direction = excess.mean(-2, keepdim=True), 1 / (samples * delays)

    # Unless it stands out, a cell shrinks toward its delay's spectrum times its direction's.
    first, second, own = _positive(*by_delay), _positive(*by_direction), excess.relu()
    prior = 2 * first * second / (first.mean(-2, keepdim=True) + second.mean(-1, keepdim=True))
    doubt = 0.55 * prior**2 + (own * (own**2 / (own**2 + 800 / samples))) ** 2
    trust = doubt / (doubt + (1 + prior) ** 2 / samples)
    blurred = (prior + trust * (excess - prior)).relu() + 0.1
    spectrum = _deblurred(blurred.flatten(-2), blur).view_as(excess)

    # A logistic gate mutes the bins that are more likely to be noise.
    evidence = [_positive(x * v.rsqrt(), 3.8).log() for x, v in (cell, by_delay, by_direction)]
    evidence += [(spectrum + 1e-8).log(), blurred.log1p(), samples.log()]
    *weights, bias, share = gate[..., None, None, None].unbind(-4)
    odds = sum((weight * x for weight, x in zip(weights, evidence, strict=True)), bias)
    sure = spectrum * ((odds / 2).tanh() + 1) / 2
    return spectrum, sure, (share.exp() * (spectrum - sure)).mean(-3)


def wiener(spectrum: Tensor, ages: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's taps for pilots of some ``ages`` and ``noise``, and its error variance.

    The taps are k·(K + noise)⁻¹, by an elimination that has the cells along its last axis.
    """
    cells, times = spectrum.flatten(-2) / BINS, torch.cat([-ages, 0 * ages[..., :1]], -1)
    waves = _waves(times) * (times >= -REACH)[..., None]
    pairs = (waves[..., :, None, :] * waves[..., None, :, :].conj()).flatten(-3, -2)
    gram = torch.complex(pairs.real @ cells, pairs.imag @ cells).unflatten(
        -2, (-1, ages.shape[-1] + 1)
    )
    rounding = 30 * linalg.epsilon(cells) * cells.sum(-2, keepdim=True)
    factors = []
    for variance in noise[..., None, None].unbind(-3):
        pivot = gram[..., :1, 0, :].real.relu() + variance + rounding
        factors.append(gram[..., 1:, 0, :] * pivot.reciprocal())
        # Rounding leaves the first row unlike the first column, and that gap would grow.
        rest, row = gram[..., 1:, 1:, :], gram[..., None, 1:, 0, :].conj()
        gram = torch.addcmul(rest, factors[-1][..., None, :], row, value=-1)
    taps = -torch.ones_like(factors[-1])
    for factor in reversed(factors):
        taps = torch.cat([-(taps * factor).sum(-2, keepdim=True), taps], -2)
    shape, error = spectrum.shape[-2:], gram[..., 0, 0, :].real.relu()
    return taps[..., :-1, :].unflatten(-1, shape), error.unflatten(-1, shape)


def _deblurred(blurred: Tensor, blur: Tensor) -> Tensor:
    """Long multiplicative steps toward the likeliest S with blur·S = ``blurred``.

    They start afresh each time: from the last result they would in the end leave only lines.
    """
    # Lost pilots leak power into all bins, and the steps alone would be slow to take it back.
    sidelobes = blur[..., :1, BINS // 4 : -BINS // 4].sum(-1, keepdim=True)
    leak = sidelobes * blurred.mean(-2, keepdim=True)
    spectrum = blurred**2 * (blurred / (blurred + 100 * leak))
    spectrum = spectrum * (blurred / (blur @ spectrum + 1e-10))
    for _ in range(5):
        inverse = (blur @ spectrum + 1).reciprocal()
        wanted = blur.mT @ ((blurred + 1) * inverse * inverse)
        spectrum = spectrum * ((wanted + 1e-15) / (blur.mT @ inverse + 1e-15)) ** 1.6
    return spectrum


def _waves(times: Tensor) -> Tensor:
    """Each bin's complex exponential at some times, ``[..., times, BINS]``."""
    shifts = torch.arange(BINS, device=times.device).to(times) / BINS - 0.5
    phase = 2 * math.pi * times[..., None] * shifts
    return torch.complex(phase.cos(), phase.sin())


def _positive(x: Tensor, variance: Tensor | float) -> Tensor:
    """(x + √(x² + variance))/2: about x, but positive, and with no cancellation below zero."""
    return x.relu() + variance / (2 * ((x * x + variance).sqrt() + x.abs()))
