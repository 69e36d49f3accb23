"""Small-scale fading, its ageing, and the estimates that the stations get of it."""

import abc
import contextlib
import copy
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia import checks
from torchia.network import blocks
from torchia.network.csi import CSI

SPEED_OF_LIGHT = 299_792_458.0


class Draw(NamedTuple):
    """A batch of channel realisations in one slot: the truth, and what the stations know of it.

    Design on ``csi``, and score the design on ``channel``.

    Attributes:
        channel: The true H, ``[n, B, K, B, N, M]``, or for a band ``[n, F, B, K, B, N, M]``.
        csi: The estimate of H, with its error and the noise power.

    Example:
        >>> from torchia.channels import Rayleigh
        >>> channel, csi = Rayleigh(error=0.0).draw(2, seed=0)
        >>> torch.equal(channel, csi.h)
        True
    """

    channel: Tensor
    csi: CSI


torch.serialization.add_safe_globals([Draw])


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Make new tensors beside the CPU's generators, whatever the default device is."""
    elsewhere = not torch.empty(0).is_cpu
    with torch.device("cpu") if elsewhere else contextlib.nullcontext():
        yield


@dataclass(kw_only=True)
class Scenario(abc.ABC):
    """The base of all simulated networks. It draws true channels, and imperfect estimates of them.

    For a layout of your own, subclass it and define ``geometry``. If your class has settings of
    its own, make it a dataclass too, so that sweeps can vary and store them.

    On a link of gain g, the estimate is Ĥ = ρ((1−ε)H(t−D) + √(ε(1−ε)g)·Z). Z is noise, and ρ is
    the correlation of the channel over the delay D. The error is uncorrelated with this estimate,
    and has the variance σ² = g(1 − ρ²(1−ε)).

    Args:
        cells: The number of cells B, each with one base station.
        users: The number of users K in each cell.
        receive_antennas: The number of antennas N of a user.
        transmit_antennas: The number of antennas M of a station.
        error: ε, the share of a link's gain that a fresh estimate misses.
        noise_power: δ² in watts. In a band, it is the noise of one subband.
        speed_kmh: The users' speed, which sets the Doppler frequency f_d.
        carrier_hz: The carrier frequency.
        slot_seconds: Ω, the length of a slot.
        delay: D, the age of the estimate in slots.
        angular_spread_deg: Correlates a station's antennas, by the one-ring model. Rays leave a
            half-wavelength linear array within this angle on each side of the user's direction.
            With ``None``, the antennas are independent.
        subbands: The number of subbands F. With more than one, each draw is a band.
        bandwidth_hz: The width of all subbands together.
        delay_spread_seconds: τ, the root-mean-square delay spread. Subbands Δf apart have the
            correlation 1 / (1 + j2π·Δf·τ).
        station_antennas: How many of the M antennas each station has; by default all.
        covariance: Give the CSI each link's long-term E[HᴴH], as a statistical outer stage needs.
        error_covariance: Give the CSI the covariance of the error across the antennas, in place
            of one variance for each link. The channels and estimates stay the same.
        paths: Build each link from this many paths, each with its own angles, delay and Doppler
            shift. Such a channel can be predicted from its past. Without paths, the channel ages
            as H(t) = αH(t−1) + √(1−α²)G(t), with α = J₀(2π·f_d·Ω) and fresh fading G.
        dual_polarised: Give the array two polarisations of M/2 antennas each, one after the other,
            as the 5G codebooks expect. They share their angles and delays, and fade independently.

    Example:
        >>> class Isolated(Scenario):
        ...     def geometry(self, count, generator):
        ...         gain = torch.eye(self.cells)[:, None].expand(count, -1, self.users, -1)
        ...         return gain, torch.zeros_like(gain)
        >>> Isolated(cells=2).draw(5, seed=0).channel.shape
        torch.Size([5, 2, 4, 2, 2, 8])
    """

    cells: int = 3
    users: int = 4
    receive_antennas: int = 2
    transmit_antennas: int = 8
    error: float = 0.05
    noise_power: float = 1.0
    speed_kmh: float = 5.0
    carrier_hz: float = 2e9
    slot_seconds: float = 1e-3
    delay: int = 0
    angular_spread_deg: float | None = None
    subbands: int = 1
    bandwidth_hz: float = 20e6
    delay_spread_seconds: float = 100e-9
    station_antennas: list[int] | None = None
    covariance: bool = False
    error_covariance: bool = False
    paths: int | None = None
    dual_polarised: bool = False

    _fused_mix = None

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):  # The dataclass decorator has not run yet.
            raise TypeError(
                f"{cls.__name__} defines __init__, whose settings a sweep would lose: declare them "
                "as fields under @dataclass(kw_only=True)"
            )

    def __post_init__(self) -> None:
        for name in ("cells", "users", "receive_antennas", "transmit_antennas", "subbands"):
            checks.require_count(getattr(self, name), name)
        for name in ("carrier_hz", "slot_seconds", "bandwidth_hz"):
            checks.require_positive(getattr(self, name), name)
        checks.require_positive(self._noise_power, "noise_power")
        checks.require_count(self.delay, "delay", minimum=0)
        for name in ("speed_kmh", "delay_spread_seconds"):
            checks.require_positive(getattr(self, name), name, or_zero=True)
        if self.paths is not None:
            checks.require_count(self.paths, "paths")
        if self.dual_polarised and self.transmit_antennas % (2 * max(self.sites, 1)):
            raise ValueError(
                f"dual_polarised needs an even number of antennas at each site, but "
                f"transmit_antennas is {self.transmit_antennas} for {self.sites}"
            )
        if self.station_antennas is not None:
            antenna_counts(self.station_antennas, self.cells, self.transmit_antennas)
        if not 0 <= self.error < 1:
            raise ValueError(f"error must be at least 0 and below 1, but is {self.error}")
        if self.angular_spread_deg is not None and not 0 <= self.angular_spread_deg <= 180:
            raise ValueError(
                f"angular_spread_deg must be in [0, 180], not {self.angular_spread_deg}"
            )

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The shape of one channel realisation, ``(B, K, B, N, M)``."""
        return self.cells, self.users, self.cells, self.receive_antennas, self.transmit_antennas

    @property
    def sites(self) -> int:
        """The number of places over which a station's antennas are spread, in equal groups."""
        return 1

    @property
    def correlation(self) -> float:
        """α, the correlation of the channel from one slot to the next."""
        return bessel(self._doppler_phase)

    @property
    def _noise_power(self) -> float:
        return self.noise_power

    @property
    def _fading_shape(self) -> tuple[int, int]:
        """One site's link, with a row for each receive antenna and polarisation."""
        copies = 2 if self.dual_polarised else 1
        return self.receive_antennas * copies, self.transmit_antennas // self.sites // copies

    @property
    def _covariance_entries(self) -> int:
        return (self.covariance + self.error_covariance) * self.transmit_antennas**2

    @property
    def _doppler_phase(self) -> float:
        """The most that a path's phase turns in one slot."""
        doppler = self.speed_kmh / 3.6 * self.carrier_hz / SPEED_OF_LIGHT
        return 2 * math.pi * doppler * self.slot_seconds

    @abc.abstractmethod
    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Each link's gain g and its direction in radians, both ``[count, B, K, B·sites]``."""

    def draw(
        self, count: int, seed: int | torch.Generator, *, dtype: torch.dtype = torch.complex64
    ) -> Draw:
        """Draw ``count`` independent channel realisations, on PyTorch's default device.

        The numbers depend on the seed alone, and not on the device.
        """
        return next(self.trajectory(count, 1, seed, dtype=dtype))

    def trajectory(
        self,
        count: int,
        slots: int,
        seed: int | torch.Generator,
        *,
        dtype: torch.dtype = torch.complex64,
    ) -> Iterator[Draw]:
        """Follow ``count`` realisations over ``slots`` successive slots, as the channel ages."""
        checks.require_count(count, "count", minimum=0)
        checks.require_count(slots, "slots")
        links, size = count * math.prod(self.shape[:3]), self.transmit_antennas
        entries = count * math.prod(self.shape) * self.subbands * (self.delay + 4)
        entries += self._covariance_entries * links
        entries += (self.paths or 0) * links * (size + 2 * self.subbands * self.receive_antennas)
        checks.require_memory(
            entries * dtype.itemsize, f"{count:,} realisations of shape {self.shape}"
        )
        generator = torch.Generator("cpu").manual_seed(seed) if isinstance(seed, int) else seed
        draws = self._slots(count, slots, generator, dtype)
        for _ in range(slots):
            with on_cpu():  # Not around the yield, where the caller's own code runs.
                channel, csi = next(draws)
            device = torch.empty(0).device
            yield Draw(channel.to(device), csi if device.type == "cpu" else csi.to(device))

    def _slots(
        self, count: int, slots: int, generator: torch.Generator, dtype: torch.dtype
    ) -> Iterator[Draw]:
        geometry = self.geometry(count, generator)
        if not isinstance(geometry, tuple | list) or len(geometry) != 2:
            raise TypeError(
                f"{type(self).__name__}.geometry must return the gain and the direction"
            )
        links = (count, self.cells, self.users, self.cells * self.sites)
        gain, direction = (part.to(dtype.to_real()).expand(links) for part in geometry)
        ring = None if self.angular_spread_deg is None else self._ring(direction)
        reuses_rays = self.subbands > 1 or self.paths or self.covariance or self.error_covariance
        mix = None if ring is None or reuses_rays else self._fused_mix
        rays = None if ring is None or mix else _array_response(*ring)
        if self.paths is not None:
            rays, amplitude, turn = self._paths(direction, self.paths, generator)
        rows, size = self._fading_shape
        size = self.paths or (size if ring is None else len(ring[0]))
        colour = self._frequency_root().to(dtype)

        def fading() -> Tensor:
            """``[F, count, B, K, B·sites, N, M / sites]``."""
            shape = (self.subbands, *links, rows, size)
            white = torch.randn(shape, dtype=dtype, generator=generator)
            white = torch.tensordot(colour, white, 1) if self.subbands > 1 else white
            if mix and ring:
                return by_antenna(mix(white[0], *ring)[None])
            return by_antenna(white if rays is None else white @ rays)

        def by_antenna(h: Tensor) -> Tensor:
            return h.unflatten(-2, (self.receive_antennas, -1)).flatten(-2) * strength

        def aged(slot: int) -> Tensor:
            if self.paths is not None:
                turned = amplitude * torch.exp(1j * slot * turn).to(dtype)
                return by_antenna(torch.einsum("f...np,...pm->f...nm", turned, rays))
            return alpha * past[-1] + math.sqrt(1 - alpha**2) * fading() if past else fading()

        alpha, epsilon = self.correlation, self._missed_share(gain[..., None, None])
        fade = bessel(self.delay * self._doppler_phase) if self.paths else alpha**self.delay
        strength = gain.sqrt()[..., None, None]
        known = self._long_term(gain, 1 - fade**2 * (1 - epsilon), rays, dtype)
        past: deque[Tensor] = deque(maxlen=self.delay + 1)
        for slot in range(-self.delay, slots):
            past.append(aged(slot))
            if slot >= 0:
                estimate = (1 - epsilon) * past[0] + (epsilon * (1 - epsilon)) ** 0.5 * fading()
                csi = CSI(self._by_station(fade * estimate), noise_power=self.noise_power, **known)
                yield Draw(self._by_station(past[-1]), csi)

    def _mixing_by(self, mix: Callable[..., Any]) -> "Scenario":
        """A copy that draws the same channels through a compiled `mixed_rays`."""
        twin = copy.copy(self)
        vars(twin)["_fused_mix"] = mix
        return twin

    def _missed_share(self, gain: Tensor) -> Tensor | float:
        return self.error

    def _by_station(self, h: Tensor) -> Tensor:
        """Put the sites' antennas side by side, and the subbands, if any, after the networks."""
        h = h.unflatten(-3, (self.cells, self.sites)).movedim(-3, -2).flatten(-2)
        return h.movedim(0, 1) if self.subbands > 1 else h[0]

    def _long_term(
        self, gain: Tensor, missed: Tensor | float, rays: Tensor | None, dtype: torch.dtype
    ) -> dict[str, Any]:
        """The arguments of `CSI` that hold in every slot, if the estimate misses a share."""
        known: dict[str, Any] = {"band": self.subbands > 1, "antennas": self.station_antennas}
        gain = gain[..., None, None]
        if self.covariance:
            known["covariance"] = self._covariance(self.receive_antennas * gain, rays, dtype)
        if self.error_covariance:
            return known | {"error_covariance": self._covariance(gain * missed, rays, dtype)}
        return known | {"error_variance": self._by_station((gain * missed)[None]).mean((-2, -1))}

    def _covariance(self, power: Tensor, rays: Tensor | None, dtype: torch.dtype) -> Tensor:
        return blocks.dense(self._blocks(power, rays, dtype))

    def _blocks(self, power: Tensor, rays: Tensor | None, dtype: torch.dtype) -> Tensor:
        """``[count, B, K, B, L, A, A]``, with a block for each site and polarisation."""
        size = self._fading_shape[1]
        count = self.transmit_antennas // size
        each = power * (torch.eye(size, dtype=dtype) if rays is None else rays.mH @ rays)
        return each.repeat_interleave(count // self.sites, -3).unflatten(-3, (-1, count))

    def _paths(
        self, direction: Tensor, paths: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each path's array response, its amplitude ``[F, ..., N, paths]`` and its turn in a slot.

        Averaged over draws, the correlations in space and frequency are those without paths.
        """
        shape, (rows, antennas) = (*direction.shape, paths), self._fading_shape
        leaving, arriving, late = torch.rand(3, *shape, dtype=direction.dtype, generator=generator)
        sine = 2 * leaving - 1
        if self.angular_spread_deg is not None:
            sine = (direction[..., None] + math.radians(self.angular_spread_deg) * sine).sin()
        rays = _array_response(paths**-0.5, _turn(math.pi * sine), antennas)
        start = (*direction.shape, rows, paths)
        phase = torch.rand(start, dtype=direction.dtype, generator=generator)
        delay = -self.delay_spread_seconds * (-late[..., None, :]).log1p()
        centres = torch.arange(self.subbands) * self.bandwidth_hz / self.subbands
        amplitude = torch.exp(2j * math.pi * (phase - centres.view(-1, *[1] * len(start)) * delay))
        turn = self._doppler_phase * (2 * math.pi * arriving.double()).cos()
        return rays, amplitude, turn[..., None, :]

    def _frequency_root(self) -> Tensor:
        """The Hermitian square root of the subbands' correlation, ``[F, F]``."""
        centres = torch.arange(self.subbands).double() * self.bandwidth_hz / self.subbands
        turns = (centres[:, None] - centres) * self.delay_spread_seconds
        values, vectors = torch.linalg.eigh(1 / (1 + 2j * math.pi * turns))
        return (vectors * values.clamp(min=0).sqrt()) @ vectors.mH

    def _ring(self, direction: Tensor) -> tuple[Tensor, Tensor, int]:
        """The arguments of array responses whose Gram matrix is the one-ring correlation.

        They sit at the nodes of a Gauss-Legendre rule fine enough for the array's aperture.
        """
        spread = math.radians(self.angular_spread_deg or 0)
        antennas = self._fading_shape[1]
        rule = np.polynomial.legendre.leggauss(math.ceil(math.pi * antennas * spread / 2) + 8)
        nodes, weights = (torch.from_numpy(part).to(direction.dtype) for part in rule)
        phase = math.pi * (direction[..., None] + spread * nodes).sin()
        return (weights / 2).sqrt(), _turn(phase), antennas


def mixed_rays(white: Tensor, amplitude: Tensor, step: Tensor, antennas: int) -> Tensor:
    """Compiled, this never holds all links' responses, which are many times the channel's size."""
    return white @ _array_response(amplitude, step, antennas)


def _turn(phase: Tensor) -> Tensor:
    """exp(jφ), many times faster than by the complex exponential."""
    return torch.complex(phase.cos(), phase.sin())


def _array_response(amplitude: Tensor | float, step: Tensor, antennas: int) -> Tensor:
    """amplitude·stepᵐ for each antenna m, on a last axis. Products cost a fifth of sines."""
    steps = [amplitude * torch.ones_like(step), *[step] * (antennas - 1)]
    return torch.stack([*itertools.accumulate(steps, torch.mul)], -2).mT


def bessel(phase: float) -> float:
    """J₀, the correlation of a channel whose paths arrive from all sides and turn by ``phase``."""
    value = torch.special.bessel_j0(torch.tensor(phase, dtype=torch.float64, device="cpu"))
    return min(float(value), 1.0)


def antenna_counts(counts: list[int], cells: int, most: int) -> list[int]:
    """A setting's count of antennas for each station, checked."""
    if len(counts) != cells or not all(1 <= count <= most for count in counts):
        raise ValueError(
            f"station_antennas must be {cells} counts from 1 to {most}, one for each cell, "
            f"but is {counts}"
        )
    return counts
