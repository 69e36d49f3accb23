"""A front end for pilots that are shorter than the array, learned from channels alone."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.estimation import front_ends
from torchia.estimation.mixture_fit import FittedMixture
from torchia.estimation.mixture_prior import CHUNK, Posterior, Sounded
from torchia.estimation.mixture_reports import turn
from torchia.network.csi import CSI
from torchia.seeding import generator_for


class MixtureEstimator(FittedMixture, front_ends.FrontEnd):
    """Estimates channels from fewer pilots than antennas, with a learned Gaussian mixture prior.

    A station sends L pilots X, and a user hears y = hX + noise for each row h of its channel. `fit`
    learns the prior of h and the pilots. The `CSI` holds the posterior's mean and covariance. With
    ``feedback_bits``, the station gets only a `report` of y.

    Args:
        pilots: L, at most the number of antennas M.
        components: The number of Gaussians. One gives the linear MMSE estimator.
        rank: Each has a covariance of this rank, plus a white part. By default it is 4, and M for a
            single component.
        feedback_bits: The length of the report of one row, with its gain. A user sends one for each
            station, receive antenna and subband. With ``None``, the station gets y itself.
        pilot_steps: The steps of Adam that learn the pilots.

    Example:
        >>> from torchia.channels import Rayleigh
        >>> h = Rayleigh(cells=1, angular_spread_deg=5).draw(100, seed=0).channel
        >>> front = MixtureEstimator(pilots=3, components=8, feedback_bits=6, pilot_steps=5)
        >>> y = h @ front.fit(h.flatten(0, -2), observation_noise=0.1).pilots
        >>> front.estimate(front.report(y, 0.1), 0.1).h.shape
        torch.Size([100, 1, 4, 1, 2, 8])
    """

    def report(self, y: TensorLike, observation_noise: TensorLike) -> Tensor:
        """The user's side: from y ``[..., N, L]`` to whole numbers ``[..., N, stages]``.

        Each number takes 10 bits, and the last takes the rest. ``observation_noise`` broadcasts to
        ``[...]``.
        """
        y = checks.as_complex(y, "y")
        checks.require_finite(y, "y")  # Whole numbers could not show it later.
        checks.require_positive(observation_noise, "observation_noise", or_zero=True)
        noise = checks.expand_real(observation_noise, y.shape[:-2], y, "observation_noise")
        quantiser, book = self._quantiser(self._sounded(y))
        chunks = self._chunks(CHUNK, y, noise[..., None, None] if y.ndim > 1 else noise)
        indices = torch.cat([quantiser.encode(book, *x) for x in chunks])
        return indices.view(*y.shape[:-1], len(quantiser.counts))

    def estimate(
        self,
        y: TensorLike,
        observation_noise: TensorLike,
        noise_power: TensorLike = 1.0,
        band: bool = False,
    ) -> CSI:
        """The station's side. With ``feedback_bits``, each row is known only up to its phase.

        Args:
            y: What the users heard, ``[..., B, K, B, N, L]`` or ``[..., F, B, K, B, N, L]``, or
                the whole numbers of their `report`. A row of zeros in y is an absent link.
            observation_noise: The variance of its noise. It broadcasts to ``[..., B, K, B]``.
            noise_power: The users' noise in the downlink, as for `CSI`.
            band: Whether ``y`` has an axis of subbands.
        """
        y, noise = self._by_link(y, observation_noise, band)
        sounded, unit, each = self._sounded(noise), self.unit.to(noise), y.shape[-3:-1].numel()
        unseen, parts = linalg.add_identity(-sounded.pilots @ sounded.pilots.mH, 1.0), []
        for found in self._posteriors(sounded, y, noise):
            factor = found.error_factor().unflatten(0, (-1, each)).flatten(1, 2)
            share = found.average(found.unseen[..., None]).view(-1, each, 1).sum(1, keepdim=True)
            error = (factor.mH @ factor + share * unseen) * (unit / each)
            parts.append((found.average(found.means), found.average(found.white[..., None]), error))
        mean, white, error = map(torch.cat, zip(*parts, strict=True))
        h = (unit.sqrt() * mean).view(*y.shape[:-1], len(unseen)).movedim(-3, -6)
        white = (unit * white).view(y.shape[:-1]).mean(-1).movedim(-1, -4)
        csi = front_ends.as_csi(h, noise_power, band, error.view(*noise.shape, *unseen.shape))
        return csi.replace(error_variance=white if band else white.squeeze(-4))

    def sample(
        self,
        y: TensorLike,
        observation_noise: TensorLike,
        count: int,
        generator: torch.Generator | None = None,
        band: bool = False,
    ) -> Tensor:
        """Channels from the posterior, as the ``samples`` of `torchia.SampleAverage`.

        The arguments are as for `estimate`. The result is ``[..., count, B, K, B, N, M]``, or
        ``[..., count, F, B, K, B, N, M]``. Without a generator, every call draws alike.
        """
        checks.require_count(count, "count")
        y, noise = self._by_link(y, observation_noise, band)
        sounded, generator = self._sounded(noise), generator or generator_for(0)
        found = self._posteriors(sounded, y, noise)
        drawn = torch.cat([part.sample(count, sounded.pilots, generator) for part in found])
        drawn = self.unit.to(noise).sqrt() * drawn.unflatten(0, y.shape[:-1])
        drawn = drawn.movedim((-2, -4), (-7, -6))
        return drawn if band else drawn.squeeze(-6)

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike,
        noise_power: TensorLike = 1.0,
        band: bool = False,
    ) -> CSI:
        """Both sides, for the last slot of ``past``, whose white noise becomes that of y."""
        noisy = front_ends.as_past(past, band).select(-7, -1)
        noisy, pilots = noisy if band else noisy.squeeze(-6), self.pilots.to(noisy)
        if noisy.shape[-1] != len(pilots):
            raise ValueError(f"past has {noisy.shape[-1]} antennas, but the fit had {len(pilots)}")
        y = noisy @ pilots
        csi = self.estimate(y, observation_noise, noise_power, band)
        if self.feedback_bits is None or y.shape[-2] == 1:
            return csi
        # Turning a user's antennas changes no precoder, and lets the combiners fit the truth.
        return csi.replace(h=csi.h * turn(csi.h @ pilots, y))

    def _by_link(self, y: TensorLike, noise: TensorLike, band: bool) -> tuple[Tensor, Tensor]:
        """y or its report as ``[..., B, K, B, F, N, ·]``, and its noise as ``[..., B, K, B]``."""
        y = checks.as_tensor(y)
        if y.ndim < 5 + band:
            axes = f"[..., {'F, ' * band}B, K, B, N, L]"
            raise ValueError(f"y must have shape {axes}, but has shape {list(y.shape)}")
        y, is_report = y if band else y.unsqueeze(-6), not (y.is_complex() or y.is_floating_point())
        heard = checks.as_channel(y.to(self.unit.dtype) if is_report else y, "y")
        noise = front_ends.for_each_link(noise, heard.unsqueeze(-7))
        return (y.long() if is_report else heard).movedim(-6, -3), noise

    def _chunks(self, size: int, y: Tensor, noise: Tensor, *more: Tensor) -> Iterator[Any]:
        """Rows of y, each with its noise and its other values, in units of the median gain."""
        unit, count = self.unit.to(noise), self._given_arguments["pilots"]
        if y.is_complex() and y.shape[-1:] != (count,):
            raise ValueError(f"y must end in an axis of {count} pilots, not of {y.shape[-1]}")
        rows = (y / unit.sqrt() if y.is_complex() else y).reshape(-1, y.shape[-1])
        beside = (x.expand(*y.shape[:-1], 1).reshape(-1, 1) for x in (noise / unit, *more))
        return zip(*(x.split(size) for x in (rows, *beside)), strict=True)

    def _posteriors(self, sounded: Sounded, y: Tensor, noise: Tensor) -> Iterator[Posterior]:
        """Of a few whole links at a time."""
        cells, subbands, receive = y.shape[-4:-1]
        is_exact = self.feedback_bits is None and y.is_complex()
        if not is_exact:
            quantiser, book = self._quantiser(sounded)
        if not y.is_complex():
            quantiser.require_report(y)
        foreign = linalg.eye(cells, noise)[:, None, :, None, None, None] == 0
        size = max(1, CHUNK // (subbands * receive)) * subbands * receive
        for rows, variance, far in self._chunks(size, y, noise[..., None, None, None], foreign):
            if is_exact:
                found = sounded.posterior(rows, variance)
            elif y.is_complex():
                found = quantiser.decode(
                    book, quantiser.encode(book, rows, variance), variance, rows
                )
            else:
                found = quantiser.decode(book, rows, variance, None)
            if not is_exact and receive > 1 and cells > 1:
                found = found.without_mean(far)  # No combiner can cancel rows of unknown phases.
            yield found.where((rows != 0).any(1, keepdim=True)) if y.is_complex() else found
