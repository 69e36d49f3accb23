"""Differentiable figures of merit. Powers are in watts and rates in bit/s/Hz.

``h`` is ``[..., B, K, B, N, M]``, ``precoder`` is ``[..., B, K, M, d]``, ``combiner`` is
``[..., B, K, N, d]`` and ``noise_power`` broadcasts to ``[..., B, K]``. Batch axes broadcast.

With ``band`` the last leading axis holds the subbands of one band: a rate is the mean over them, a
power is the sum, and the circuits are paid once. ``antennas`` counts each station's, ``[..., B]``.
With ``hardening`` that axis holds the realisations of the fading, and a power is their mean.
"""

import math
import warnings
from dataclasses import dataclass
from numbers import Number
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network import error, links
from torchia.network.csi import CSI, PLAUSIBLE_SNR_DB, require_csi
from torchia.network.rate_model import RateModel, is_shannon
from torchia.runtime.reading import is_free_to_read
from torchia.seeding import generator_for

__all__ = [
    "PowerModel",
    "antenna_power",
    "cell_energy_efficiency",
    "chordal_distance",
    "dbm_to_watts",
    "energy_efficiency",
    "leakage",
    "outage_rate",
    "radiated_power",
    "rate",
    "sinr",
    "slnr",
    "watts_to_dbm",
]

Level = TypeVar("Level", float, Tensor)
_UNSET_NOISE = float("1")  # An object of its own, which tells the default from a given 1.0.


def dbm_to_watts(dbm: Level) -> Level:
    """Convert dBm to watts, for a number or a tensor of any shape.

    Example:
        >>> dbm_to_watts(40.0)
        10.0
    """
    return 10 ** ((dbm - 30) / 10)


def watts_to_dbm(watts: Level) -> Level:
    """Convert watts to dBm, for a number or a tensor of any shape.

    Example:
        >>> watts_to_dbm(10.0)
        40.0
    """
    checks.require_positive(watts, "watts")
    return 10 * (watts.log10() if isinstance(watts, Tensor) else math.log10(watts)) + 30


@dataclass(frozen=True)
class PowerModel:
    """What a station consumes: ρΣP + M·P_c + P_o watts, if it radiates ΣP.

    Attributes:
        amplifier_efficiency: 1/ρ, above 0 and at most 1.
        antenna_power: P_c, the watts of one antenna's circuits.
        site_power: P_o, the watts that the site always draws.

    Example:
        >>> PowerModel(amplifier_efficiency=0.5).consumed(torch.tensor(3.0), antennas=8)
        tensor(24.)
    """

    amplifier_efficiency: float = 0.39
    antenna_power: float = 1.0
    site_power: float = 10.0

    def __post_init__(self) -> None:
        if not 0 < self.amplifier_efficiency <= 1:
            raise ValueError(
                f"amplifier_efficiency must be in (0, 1], but is {self.amplifier_efficiency}"
            )
        checks.require_positive(self.antenna_power, "antenna_power", or_zero=True)
        checks.require_positive(self.site_power, "site_power", or_zero=True)
        checks.require_positive(self.antenna_power + self.site_power, "antenna_power + site_power")

    def consumed(self, radiated: Tensor, antennas: Tensor | int) -> Tensor:
        """The watts drawn by stations that radiate the given watts."""
        circuits = antennas * self.antenna_power + self.site_power
        return radiated / self.amplifier_efficiency + circuits


def antenna_power(precoder: TensorLike, *, band: bool = False) -> Tensor:
    """The watts that each antenna radiates, ``[..., B, M]``.

    Example:
        >>> antenna_power(torch.ones(1, 3, 2, 1))
        tensor([[3., 3.]])
    """
    return _over_band(linalg.abs2(checks.as_complex(precoder, "precoder")).sum((-3, -1)), band)


def radiated_power(precoder: TensorLike, *, band: bool = False) -> Tensor:
    """The watts that each station radiates, ``[..., B]``.

    Example:
        >>> radiated_power(torch.ones(2, 3, 4, 1))
        tensor([12., 12.])
    """
    return antenna_power(precoder, band=band).sum(-1)


def rate(
    h: TensorLike,
    precoder: TensorLike,
    noise_power: TensorLike = _UNSET_NOISE,
    *,
    combiner: TensorLike | None = None,
    band: bool = False,
    rate_model: RateModel | None = None,
    hardening: bool = False,
) -> Tensor:
    """Each user's rate in bit/s/Hz, ``[..., B, K]``.

    It is log₂ det(I + WᴴHᴴJ⁻¹HW), where J is the covariance of interference plus noise. With a
    ``combiner`` U, the user sees only Uᴴy, for the streams that carry power. With a ``rate_model``,
    it is the sum of what the user's streams carry behind their MMSE combiners.

    With ``hardening`` it is the hardening bound. The band's axis then holds the realisations of the
    fading. A user knows only the mean of HW over them, and J gains the covariance of HW.

    Example:
        >>> rate(torch.ones(1, 1, 1, 1, 1), torch.ones(1, 1, 1, 1), noise_power=0.5)
        tensor([[1.5850]])
    """
    csi, precoder = _link_up(h, precoder, noise_power)
    arrived = links.arrivals(csi.h, precoder)
    if combiner is not None:
        sent = linalg.abs2(precoder).sum(-2, keepdim=True) > 0
        listening = _as_combiner(combiner, csi, precoder) * sent
        arrived = linalg.orthonormalize(listening, complete=False).mH @ arrived
    if hardening:
        if not band or arrived.ndim < 5:
            raise ValueError("hardening needs band=True, with the fading on the last leading axis")
        arrived = links.hardened(arrived)
    if rate_model is None or is_shannon(rate_model):
        nats = links.rates(links.interference_covariance(arrived), links.wanted(arrived))
        bits = nats / math.log(2)
    else:
        bits = rate_model(links.mmse_sinr(arrived)).sum(-1)
    return _over_band(bits, band) / bits.shape[-3] if band else bits


def outage_rate(
    csi: CSI,
    precoder: TensorLike,
    outage: float = 0.05,
    *,
    samples: int | TensorLike = 2000,
    generator: torch.Generator | None = None,
    rate_model: RateModel | None = None,
) -> Tensor:
    """The `rate` that each user misses with the probability ``outage``, ``[..., B, K]``.

    It is a quantile over true channels. ``samples`` is how many to draw from the error of ``csi``,
    or your own draws in the shape of `CSI.sample`. Without a ``generator`` every call makes the
    same draws, and they are not those that a `SampleAverage` designs on.

    Example:
        >>> csi = CSI(torch.zeros(1, 1, 1, 1, 1), error_variance=100.0)  # Rayleigh fading at 20 dB.
        >>> outage_rate(csi, torch.ones(1, 1, 1, 1), 0.1).round()
        tensor([[4.]])
    """
    require_csi(csi)
    axis, rates = len(csi.batch_shape), []
    own = None if isinstance(samples, Number) else error.as_draws(csi, samples)
    count: Any = samples if own is None else own.shape[axis]
    checks.require_count(count, "samples")
    checks.require_outage(outage, count)
    precoder = checks.as_complex(precoder, "precoder")
    precoder = precoder.unsqueeze(max(-5 - csi.band, -1 - precoder.ndim))
    noise, source = csi.noise_power.unsqueeze(axis), generator or generator_for(0, 0, 0)
    at_once = max(1, checks.CHUNK_BYTES // (checks.WORKING_BYTES * max(1, csi.h.numel())))
    for first in range(0, count, at_once):
        size = min(at_once, count - first)
        h = csi.sample(size, source) if own is None else own.narrow(axis, first, size)
        rates.append(rate(h, precoder, noise, band=csi.band, rate_model=rate_model))
    return torch.cat(rates, -3).quantile(outage, -3)


def sinr(
    h: TensorLike,
    precoder: TensorLike,
    combiner: TensorLike,
    noise_power: TensorLike = _UNSET_NOISE,
) -> Tensor:
    """Each stream's SINR after its combiner u, ``[..., B, K, d]``.

    It is |uᴴHw|² / (Σ |uᴴHw'|² + δ²‖u‖²), where the sum is over all other streams w'.

    Example:
        >>> sinr(torch.ones(1, 2, 1, 1, 1), torch.ones(1, 2, 1, 1), torch.ones(1, 2, 1, 1))
        tensor([[[0.5000],
                 [0.5000]]])
    """
    csi, precoder = _link_up(h, precoder, noise_power)
    unit = linalg.normalize(linalg.rescale(_as_combiner(combiner, csi, precoder)))
    return links.sinr(links.arrivals(csi.h, precoder), unit)


def slnr(
    h: TensorLike,
    precoder: TensorLike,
    noise_power: TensorLike = _UNSET_NOISE,
    *,
    error_variance: TensorLike = 0.0,
    error_covariance: TensorLike | None = None,
) -> Tensor:
    """Each stream's signal-to-leakage-and-noise ratio, ``[..., B, K, d]``.

    It is wᴴGw / (Σ wᴴG'w + δ²), where the sum is over all other users. G is a link's mean Gram
    matrix, HᴴH + N(σ²I + C). For a band, give C an axis of length 1 for the subbands. If users
    differ in noise, the power at each counts in units of its own noise.

    Example:
        >>> slnr(torch.ones(1, 2, 1, 1, 1), torch.ones(1, 2, 1, 1)).flatten()
        tensor([0.5000, 0.5000])
    """
    csi, precoder = _link_up(h, precoder, noise_power, error_variance, error_covariance)
    signal, leaked = _signal_and_leakage(csi, precoder)
    return signal / (leaked + 1)


def leakage(
    h: TensorLike,
    precoder: TensorLike,
    *,
    error_variance: TensorLike = 0.0,
    error_covariance: TensorLike | None = None,
) -> Tensor:
    """The power that each stream puts on all other users, in watts, ``[..., B, K, d]``.

    Example:
        >>> leakage(torch.ones(1, 3, 1, 1, 1), torch.ones(1, 3, 1, 1)).flatten()
        tensor([2., 2., 2.])
    """
    return _signal_and_leakage(*_link_up(h, precoder, 1.0, error_variance, error_covariance))[1]


def cell_energy_efficiency(
    h: TensorLike,
    precoder: TensorLike,
    noise_power: TensorLike = _UNSET_NOISE,
    *,
    combiner: TensorLike | None = None,
    power_model: PowerModel | None = None,
    band: bool = False,
    antennas: TensorLike | None = None,
    rate_model: RateModel | None = None,
    hardening: bool = False,
) -> Tensor:
    """Each cell's sum rate over the power that it consumes, in bit/J/Hz, ``[..., B]``.

    Example:
        >>> model = PowerModel(1.0, antenna_power=0.0, site_power=3.0)
        >>> h, precoder = torch.ones(1, 1, 1, 1, 1), torch.ones(1, 1, 1, 1)
        >>> cell_energy_efficiency(h, precoder, power_model=model)
        tensor([0.2500])
    """
    model: dict[str, Any] = {"band": band, "rate_model": rate_model, "hardening": hardening}
    rates = rate(h, precoder, noise_power, combiner=combiner, **model)
    return rates.sum(-1) / _consumed(precoder, power_model, band, antennas, hardening)


def energy_efficiency(
    h: TensorLike,
    precoder: TensorLike,
    noise_power: TensorLike = _UNSET_NOISE,
    *,
    combiner: TensorLike | None = None,
    power_model: PowerModel | None = None,
    band: bool = False,
    antennas: TensorLike | None = None,
    rate_model: RateModel | None = None,
    hardening: bool = False,
) -> Tensor:
    """The sum rate of all cells over the power that they consume, in bit/J/Hz, ``[...]``.

    Example:
        >>> model = PowerModel(1.0, antenna_power=0.0, site_power=3.0)
        >>> energy_efficiency(torch.ones(1, 1, 1, 1, 1), torch.ones(1, 1, 1, 1), power_model=model)
        tensor(0.2500)
    """
    model: dict[str, Any] = {"band": band, "rate_model": rate_model, "hardening": hardening}
    rates = rate(h, precoder, noise_power, combiner=combiner, **model)
    return rates.sum((-2, -1)) / _consumed(precoder, power_model, band, antennas, hardening).sum(-1)


def chordal_distance(a: TensorLike, b: TensorLike) -> Tensor:
    """The distance between two subspaces, ``[...]``, from orthonormal bases ``[..., M, m]``.

    It is ‖B − AAᴴB‖, which equals √Σ sin²θ over the principal angles θ.

    Example:
        >>> chordal_distance(torch.eye(3)[:, :2], torch.eye(3)[:, 1:])
        tensor(1.)
    """
    a, b = checks.as_complex(a, "a"), checks.as_complex(b, "b")
    if a.ndim < 2 or a.shape[-2:] != b.shape[-2:]:
        raise ValueError(f"bases of shapes {list(a.shape)} and {list(b.shape)} do not match")
    b = b.to(a.dtype)
    return linalg.norm(b - a @ (a.mH @ b))


def _link_up(
    h: TensorLike,
    precoder: TensorLike,
    noise_power: TensorLike,
    error_variance: TensorLike = 0.0,
    error_covariance: TensorLike | None = None,
) -> tuple[CSI, Tensor]:
    """The whitened channel and a precoder that fits it, in the finer of their precisions."""
    h, precoder = checks.as_channel(h), checks.as_complex(precoder, "precoder")
    cells, users, _, _, antennas = h.shape[-5:]
    if precoder.shape[-4:-1] != (cells, users, antennas):
        raise ValueError(
            f"precoder must have shape [..., {cells}, {users}, {antennas}, d] to fit h, "
            f"but has shape {list(precoder.shape)}"
        )
    if noise_power is _UNSET_NOISE and is_free_to_read(h) and is_free_to_read(precoder):
        _warn_if_physical(h.detach(), precoder.detach())
    dtype = torch.promote_types(h.dtype, precoder.dtype)
    csi = CSI(h.to(dtype), error_variance, noise_power, error_covariance=error_covariance)
    return csi.whitened(), precoder.to(dtype)


def _warn_if_physical(h: Tensor, precoder: Tensor) -> None:
    """Path loss is in the channel if every link is faint, and the precoder does not make it up."""
    if not h.numel() or not precoder.numel():
        return
    gain = float(torch.linalg.vector_norm(h, dim=(-2, -1)).max()) ** 2 / h.shape[-2:].numel()
    gain_db = 10 * math.log10(gain) if gain > 0 else math.inf
    if gain_db < PLAUSIBLE_SNR_DB[0] and gain * radiated_power(precoder).max() < 0.01:
        warnings.warn(
            f"no noise_power was given, so it is 1 W, but the strongest link has a gain of "
            f"{gain_db:.0f} dB: pass the noise power in watts, such as csi.noise_power",
            stacklevel=4,
        )


def _as_combiner(combiner: TensorLike, csi: CSI, precoder: Tensor) -> Tensor:
    combiner = checks.as_complex(combiner, "combiner").to(precoder.dtype)
    shape = (*precoder.shape[-4:-2], csi.h.shape[-2], precoder.shape[-1])
    if combiner.shape[-4:] != shape:
        raise ValueError(f"combiner must end in shape {list(shape)}, not {list(combiner.shape)}")
    return combiner


def _consumed(
    precoder: TensorLike,
    power_model: PowerModel | None,
    band: bool,
    antennas: TensorLike | None,
    hardening: bool,
) -> Tensor:
    power = antenna_power(precoder).mean(-3) if hardening else antenna_power(precoder, band=band)
    count = power.shape[-1] if antennas is None else antennas
    count = checks.expand_real(count, power.shape[:-1], power, "antennas")
    return (power_model or PowerModel()).consumed(power.sum(-1), count)


def _over_band(values: Tensor, band: bool) -> Tensor:
    """The sum of ``[..., F, B, x]`` over F, if that axis is a band."""
    if band and values.ndim < 3:
        raise ValueError("a band needs a precoder of shape [..., F, B, K, M, d]")
    return values.sum(-3) if band else values


def _signal_and_leakage(csi: CSI, precoder: Tensor) -> tuple[Tensor, Tensor]:
    heard = linalg.abs2(links.arrivals(csi.h, precoder)).sum(-2)
    heard = (heard + csi.h.shape[-2] * error.power(csi, precoder))[..., None, :]
    leaked = links.unwanted(heard).sum((-4, -3, -2)).unflatten(-1, (*precoder.shape[-4:-2], -1))
    return links.wanted(heard).squeeze(-2), leaked
