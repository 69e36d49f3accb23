"""The network as the stations know it: estimate, error, noise, and whether an axis is a band."""

import math
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network import blocks
from torchia.network.tree import Index, Record, unexpanded
from torchia.seeding import generator_for

PLAUSIBLE_SNR_DB = (-40.0, 90.0)


class CSI(Record):
    """What the base stations know of the channel: an estimate Ĥ, and how wrong it may be.

    The true channel is H = Ĥ + Δ. The rows e of the error Δ are independent of Ĥ and of each other,
    and each has the covariance E[eᴴe] = σ²I + C.

    Args:
        h: The estimate Ĥ, ``[..., B, K, B, N, M]``. ``h[..., b, k, c]`` runs from base station c
            to user k of cell b.
        error_variance: σ² for each entry, in the units of |h|². Broadcasts to ``[..., B, K, B]``.
        noise_power: δ² in watts, for one subband. Broadcasts to ``[..., B, K]``.
        band: The last leading axis holds the F subbands of one band, and is no batch axis. They
            share the budget and the outer beamformer, and a user's rate is its mean over them.
        antennas: How many of the M antennas each station has, ``[..., B]``. The others, which come
            last, stay silent and consume nothing.
        covariance: The long-term E[HᴴH] of each link, ``[..., B, K, B, M, M]``, one for a band.
            A statistical outer stage reads it. It may be in blocks, like ``error_blocks``.
        error_covariance: C for each link, ``[..., B, K, B, M, M]``, one for a band, in the units of
            |h|². Leave out the batch axes if the whole batch shares it: it is then not copied.
        error_blocks: In its place, the diagonal blocks of C, ``[..., B, K, B, L, A, A]``, if the M
            antennas are L access points of A each, whose errors are independent.
        serves: Which of its station's L access points serve each user, ``[..., B, K, L]``, one for
            a band. The user's beams are zero on all others.

    Example:
        >>> CSI(torch.ones(3, 4, 3, 2, 8, dtype=torch.complex64), error_variance=0.05)
        CSI(h=[3, 4, 3, 2, 8], error_variance=[3, 4, 3], noise_power=[3, 4])
        >>> CSI(torch.ones(5, 16, 3, 4, 3, 2, 8), band=True).batch_shape
        torch.Size([5])
    """

    h: Tensor
    error_variance: Tensor
    noise_power: Tensor
    band: bool = False
    antennas: Tensor | None = None
    covariance: Tensor | None = None
    error_covariance: Tensor | None = None
    _error_gain: Tensor | None = None
    """A factor on C for each link and subband, by which subbands of unequal noise share one C."""
    error_blocks: Tensor | None = None
    serves: Tensor | None = None

    def __init__(
        self,
        h: TensorLike,
        error_variance: TensorLike = 0.0,
        noise_power: TensorLike = 1.0,
        *,
        band: bool = False,
        antennas: TensorLike | None = None,
        covariance: TensorLike | None = None,
        error_covariance: TensorLike | None = None,
        error_blocks: TensorLike | None = None,
        serves: TensorLike | None = None,
        _error_gain: Tensor | None = None,
    ) -> None:
        h = checks.as_channel(h)
        if band and (h.ndim < 6 or not h.shape[-6]):
            raise ValueError(
                f"a band needs h of shape [..., F, B, K, B, N, M], but h has {list(h.shape)}"
            )
        if error_covariance is not None and error_blocks is not None:
            raise ValueError("give error_covariance or error_blocks, not both")
        _require_variance(error_variance)
        checks.require_positive(noise_power, "noise_power")
        batch, size = h.shape[: -6 if band else -5], h.shape[-1]
        if antennas is not None:
            if not isinstance(antennas, Tensor):
                _require_antennas(checks.as_tensor(antennas), size)
            antennas = checks.expand_real(antennas, (*batch, h.shape[-3]), h, "antennas")
        vars(self).update(
            h=h,
            error_variance=checks.expand_real(error_variance, h.shape[:-2], h, "error_variance"),
            noise_power=checks.expand_real(noise_power, h.shape[:-3], h, "noise_power"),
            band=bool(band),
            antennas=antennas,
            covariance=blocks.for_each_link(covariance, h, batch, "covariance", None),
            error_covariance=blocks.for_each_link(
                error_covariance, h, batch, "error_covariance", False
            ),
            error_blocks=blocks.for_each_link(error_blocks, h, batch, "error_blocks", True),
            serves=blocks.as_clusters(serves, h, batch),
            _error_gain=None if error_covariance is None and error_blocks is None else _error_gain,
        )

    @staticmethod
    def from_relative_error(
        h: TensorLike,
        epsilon: float,
        noise_power: TensorLike = 1.0,
        *,
        gain: TensorLike | None = None,
        band: bool = False,
    ) -> "CSI":
        """Take the error as the share ε of each link's gain g: σ² = εg.

        ``gain`` broadcasts to ``[..., B, K, B]``. Without it, g is the mean |Ĥ|² over (1 − ε).

        Example:
            >>> CSI.from_relative_error(torch.ones(1, 1, 1, 2, 4), 0.2).error_variance
            tensor([[[0.2500]]])
        """
        if not 0 <= epsilon < 1:
            raise ValueError(f"epsilon must be at least 0 and below 1, but is {epsilon}")
        csi = CSI(h, 0.0, noise_power, band=band)
        if gain is None:
            gain = csi.band_mean(linalg.abs2(csi.h).mean((-2, -1))) / (1 - epsilon)
        checks.require_positive(gain, "gain", or_zero=True)
        gain = checks.expand_real(gain, csi.h.shape[:-2], csi.h, "gain")
        return csi.replace(error_variance=epsilon * gain)

    @staticmethod
    def from_gains(gain: TensorLike, noise_power: TensorLike = 1.0) -> "CSI":
        """Power control: D single-antenna links, each as a cell with one user.

        ``gain[..., i, j]`` is the power gain from transmitter j to receiver i. ``noise_power``
        broadcasts to ``[..., D]``. A design's powers are then ``design.power[..., 0, 0]``.

        Example:
            >>> CSI.from_gains(torch.tensor([[4.0, 0.0], [1.0, 9.0]])).h.real.flatten()
            tensor([2., 0., 1., 3.])
        """
        checks.require_positive(gain, "gain", or_zero=True)
        checks.require_positive(noise_power, "noise_power")
        gain = checks.as_tensor(gain)
        if gain.is_complex():
            raise TypeError("gain must hold real power gains, but is complex: pass h.abs() ** 2")
        if gain.ndim < 2 or gain.shape[-1] != gain.shape[-2]:
            raise ValueError(
                f"gain must have shape [..., receiver, transmitter], with as many of each, but "
                f"has {list(gain.shape)}"
            )
        gain = checks.as_complex(gain, "gain").real
        # No threshold, since path loss makes gains tiny. A negative one gives NaN.
        is_zero = gain == 0
        h = gain.masked_fill(is_zero, 1.0).sqrt().masked_fill(is_zero, 0.0)
        noise = checks.expand_real(noise_power, gain.shape[:-1], gain, "noise_power")
        return CSI(h[..., None, :, None, None], 0.0, noise[..., None])

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes, before ``[B, K, B, N, M]`` and before a band's F."""
        return self.h.shape[: -6 if self.band else -5]

    @property
    def subbands(self) -> int:
        """F, which is 1 without a band."""
        return self.h.shape[-6] if self.band else 1

    def band_sum(self, x: Tensor) -> Tensor:
        """The sum of ``[..., F, ...]`` over F, as ``[..., 1, ...]``; x itself without a band."""
        return x.sum(self.h.ndim - 6, keepdim=True) if self.band else x

    def band_mean(self, x: Tensor) -> Tensor:
        """Like `band_sum`, for the mean."""
        return x.mean(self.h.ndim - 6, keepdim=True) if self.band else x

    def band_max(self, x: Tensor) -> Tensor:
        """Like `band_sum`, for the largest."""
        return x.amax(self.h.ndim - 6, keepdim=True) if self.band else x

    def check(self) -> Self:
        """Refuse NaN, infinity, negative powers and an error covariance that is no covariance.

        It also warns of an implausible SNR. This reads from the device.
        """
        variance, noise = self.error_variance, self.noise_power
        checks.require_finite(self.h, "h")
        valid = variance.isfinite() & (variance >= 0)
        checks.require_all(valid, variance, "error_variance", "finite and not negative")
        valid = noise.isfinite() & (noise > 0)
        checks.require_all(valid, noise, "noise_power", "finite and positive")
        if self.antennas is not None:
            _require_antennas(self.antennas, self.h.shape[-1])
        if self.covariance is not None:
            checks.require_finite(self.covariance, "covariance")
        for name in ("error_covariance", "error_blocks"):
            if (matrices := getattr(self, name)) is not None:
                blocks.require_covariance(unexpanded(matrices, len(self.batch_shape)), name)
        warn_of_absurd_snr(self)
        return self

    def sample(self, count: int, generator: torch.Generator | int | None = None) -> Tensor:
        """Draw true channels Ĥ + Δ, ``[..., S, B, K, B, N, M]``, or ``[..., S, F, ...]`` in a band.

        The error is Gaussian, and independent between subbands. The draws are differentiable. They
        come from a ``generator`` or a seed, or else from PyTorch's own, as in ``torch.randn``.

        Example:
            >>> CSI(torch.ones(5, 3, 4, 3, 2, 8), error_variance=0.05).sample(64, 0).shape
            torch.Size([5, 64, 3, 4, 3, 2, 8])
        """
        from torchia.network.error import draws  # That module imports this one.

        checks.require_count(count, "count")
        generator = generator_for(generator) if isinstance(generator, int) else generator
        return draws(self, count, generator or torch.default_generator)

    def exact(self) -> "CSI":
        """The same estimate, taken as free of error. It makes any method non-robust."""
        return Record.replace(self, error_variance=0.0, error_covariance=None, error_blocks=None)

    def whitened(self) -> "CSI":
        """The same network in units of each user's noise, so that δ² = 1."""
        scale, covariance = self.noise_power.rsqrt()[..., None, None, None], self.covariance
        if self.antennas is not None:
            scale = scale * with_band_axis(self, live_antennas(self))[..., None, None, :, None, :]
        if covariance is not None:
            noise = without_band_axis(self, self.band_mean(self.noise_power))
            covariance = blocks.times(covariance, 1 / noise[..., None], self.h.shape[-1])
        # With each station's links side by side in memory, no later product has to copy them.
        return _WhitenedCSI(
            (self.h * scale).movedim(-3, -5).contiguous().movedim(-5, -3),
            self.error_variance / self.noise_power[..., None],
            band=self.band,
            antennas=self.antennas,
            covariance=covariance,
            serves=self.serves,
            **self._whitened_error(),
        )

    def _whitened_error(self) -> dict[str, Tensor]:
        if (matrices := error_in_blocks(self)) is None:
            return {}
        axes, gain = len(self.batch_shape), self._error_gain
        noise = self.band_mean(unexpanded(self.noise_power, axes))
        scale = without_band_axis(self, noise).reciprocal()[..., None, None, None, None]
        if self.antennas is not None:
            live = torch.arange(self.h.shape[-1], device=self.h.device)
            live = (live < unexpanded(self.antennas, axes)[..., None])[..., None, None, :, :]
            live = live.unflatten(-1, matrices.shape[-3:-1])
            scale = scale * live[..., None] * live[..., None, :]
        found = {"error_blocks": matrices * scale}
        if self.error_blocks is None:
            found = {"error_covariance": found["error_blocks"].squeeze(-3)}
        if self.band:
            own = (noise / self.noise_power)[..., None].expand_as(self.error_variance)
            gain = own if gain is None else gain * own
        return found if gain is None else found | {"_error_gain": gain}

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        if self.band and not self.batch_shape and index is not None:
            raise IndexError("this CSI is one band and has no batch axis: index its h instead")
        return super().__getitem__(index)


class _WhitenedCSI(CSI):
    """Lets every stage whiten its input while a method pays for that only once."""

    __init__ = CSI.__init__

    def whitened(self) -> CSI:
        return self

    def replace(self, **changes: Any) -> Any:
        return CSI(**{name: getattr(self, name) for name in self._names} | changes)


class _UnpaddedCSI(_WhitenedCSI):
    """Its ``antennas`` only count circuits: every station has them all."""

    __init__ = CSI.__init__


def error_in_blocks(csi: CSI) -> Tensor | None:
    """C as ``[..., B, K, B, L, A, A]``, with length 1 on the batch axes that share it."""
    if csi.error_covariance is not None:
        return unexpanded(csi.error_covariance, len(csi.batch_shape)).unsqueeze(-3)
    return None if csi.error_blocks is None else unexpanded(csi.error_blocks, len(csi.batch_shape))


def is_padded(csi: CSI) -> bool:
    """Whether some station may have fewer antennas than the others."""
    return csi.antennas is not None and not isinstance(csi, _UnpaddedCSI)


def require_csi(csi: object) -> None:
    if not isinstance(csi, CSI):
        raise TypeError(
            f"expected a torchia.CSI, not {type(csi).__name__}: use CSI(h) for the shape "
            "[..., B, K, B, N, M], or name the axes, as in torchia.arrange(h, 'batch user tx').csi"
        )


def true_channel(csi: CSI, channel: TensorLike) -> CSI:
    """The true channel behind ``csi``, whitened and free of error."""
    channel = checks.as_channel(channel, "channel").to(csi.h)
    if channel.shape != csi.h.shape:
        raise ValueError(f"channel has shape {list(channel.shape)}, but h has {list(csi.h.shape)}")
    return CSI(channel, noise_power=csi.noise_power, band=csi.band).whitened()


def in_other_basis(csi: CSI, h: Tensor) -> CSI:
    """A whitened network in fewer dimensions, whose stations still pay for all their antennas."""
    if csi.antennas is not None:
        return Record.replace(csi, h=h, covariance=None)
    antennas = checks.expand_real(csi.h.shape[-1], (*csi.batch_shape, h.shape[-3]), h, "M")
    return _UnpaddedCSI(h, csi.error_variance, band=csi.band, antennas=antennas)


def with_band_axis(csi: CSI, x: Tensor) -> Tensor:
    """What a band has one of, made to broadcast against what each subband has."""
    return x.unsqueeze(len(csi.batch_shape)) if csi.band else x


def without_band_axis(csi: CSI, x: Tensor) -> Tensor:
    return x.squeeze(len(csi.batch_shape)) if csi.band else x


def antenna_count(csi: CSI) -> Tensor | int:
    """The antennas whose circuits each station pays for."""
    return csi.h.shape[-1] if csi.antennas is None else with_band_axis(csi, csi.antennas)


def live_antennas(csi: CSI) -> Tensor:
    """Whether each station has each antenna, ``[..., B, M]``, where the counts differ."""
    assert csi.antennas is not None
    return torch.arange(csi.h.shape[-1], device=csi.h.device) < csi.antennas[..., None]


def _require_antennas(antennas: Tensor, size: int) -> None:
    valid = (antennas >= 1) & (antennas <= size) & (antennas % 1 == 0)
    checks.require_all(valid, antennas, "antennas", f"a whole number from 1 to the {size} of h")


def _require_variance(variance: TensorLike) -> None:
    if not isinstance(variance, int | float | list | tuple) and "complex" in str(
        getattr(variance, "dtype", type(variance))
    ):
        raise TypeError(
            "error_variance must be real, but is complex. For an M×M matrix on each link, "
            "pass error_covariance"
        )
    checks.require_positive(variance, "error_variance", or_zero=True)


def warn_of_absurd_snr(csi: CSI) -> None:
    """Warn if no link is plausible, which points to a noise power in the wrong unit."""
    size = torch.linalg.vector_norm(csi.h.detach(), dim=(-2, -1)).double()
    gain = size.square() / csi.h.shape[-2:].numel()
    if (matrices := error_in_blocks(csi)) is not None:
        gain = gain + with_band_axis(csi, linalg.diagonal(matrices.detach()).mean((-2, -1)))
    snr = (gain / csi.noise_power.detach()[..., None])[gain > 0]
    if not snr.numel() or not (snr > 0).all():
        return
    weakest, strongest = (10 * math.log10(extreme) for extreme in snr.aminmax())
    if strongest < PLAUSIBLE_SNR_DB[0] or weakest > PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"every link has an SNR between {weakest:.0f} and {strongest:.0f} dB at 1 W, "
            "so the noise power is probably wrong. Set it in watts (--noise_power 4e-13) or in dBm "
            "(--noise_power_dbm -94); in Python, pass noise_power",
            stacklevel=3,
        )
