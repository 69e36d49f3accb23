"""Small-scale fading, its ageing, and the estimates that the stations get of it."""

import abc
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia import checks
from torchia.network.records import CSI

SPEED_OF_LIGHT = 299_792_458.0


class Draw(NamedTuple):
    """A batch of networks in one slot: the true H, ``[n, B, K, B, N, M]``, and its estimate.

    In a band, H is ``[n, F, B, K, B, N, M]``.

    Example:
        >>> from torchia.channels import Rayleigh
        >>> channel, csi = Rayleigh(error=0.0).draw(2, seed=0)
        >>> torch.equal(channel, csi.h)
        True
    """

    channel: Tensor
    csi: CSI


torch.serialization.add_safe_globals([Draw])


@dataclass(kw_only=True)
class Scenario(abc.ABC):
    """Fading over a layout. Subclass it and define ``geometry`` for a layout of your own.

    A subclass with settings of its own is a dataclass too, so that sweeps can vary and store them.

    The channel ages as H(t) = αH(t−1) + √(1−α²)G(t) with α = J₀(2π·f_d·Ω). The estimate is
    Ĥ = α^D((1−ε)H(t−D) + √(ε(1−ε)g)Z), so that its error is independent of it and has the variance
    σ² = g(1 − α^2D(1−ε)) on a link of gain g. In a band, power decays exponentially with delay, so
    subbands Δf apart have the correlation 1 / (1 + j2π·Δf·τ).

    Args:
        cells: B.
        users: K, in each cell.
        receive_antennas: N.
        transmit_antennas: M.
        error: ε, the share of a link's gain that a fresh estimate misses.
        noise_power: δ² in watts; in a band, that of one subband.
        speed_kmh: The users' speed.
        carrier_hz: The carrier frequency.
        slot_seconds: Ω, the length of a slot.
        delay: D, the age of the feedback in slots.
        angular_spread_deg: Δ of the one-ring model: rays leave a half-wavelength linear array
            evenly within ±Δ of the user's direction. ``None`` gives independent antennas.
        subbands: F. More than one makes each draw a band.
        bandwidth_hz: The width of all subbands together.
        delay_spread_seconds: τ, the root-mean-square delay spread. Zero gives equal subbands.
        station_antennas: How many of the M antennas each station has; by default all.
        covariance: Give each estimate its links' long-term E[HᴴH], for a statistical outer stage.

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

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):  # The dataclass decorator has not run yet.
            raise TypeError(
                f"{cls.__name__} defines __init__, whose settings a sweep would lose: declare them "
                "as fields under @dataclass(kw_only=True)"
            )

    def __post_init__(self) -> None:
        for name in ("cells", "users", "receive_antennas", "transmit_antennas", "subbands"):
            checks.require_count(getattr(self, name), name)
        for name in ("noise_power", "carrier_hz", "slot_seconds", "bandwidth_hz"):
            checks.require_positive(getattr(self, name), name)
        checks.require_count(self.delay, "delay", minimum=0)
        for name in ("speed_kmh", "delay_spread_seconds"):
            checks.require_positive(getattr(self, name), name, or_zero=True)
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
        """``(B, K, B, N, M)``."""
        return self.cells, self.users, self.cells, self.receive_antennas, self.transmit_antennas

    @property
    def sites(self) -> int:
        """The places over which a station's antennas are spread, in equal groups."""
        return 1

    @property
    def correlation(self) -> float:
        """α, the correlation of the channel from one slot to the next."""
        doppler = self.speed_kmh / 3.6 * self.carrier_hz / SPEED_OF_LIGHT
        phase = torch.tensor(2 * math.pi * doppler * self.slot_seconds, dtype=torch.float64)
        return min(float(torch.special.bessel_j0(phase)), 1.0)

    @abc.abstractmethod
    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Each link's gain g and its direction in radians, both ``[count, B, K, B·sites]``."""

    def draw(
        self, count: int, seed: int | torch.Generator, *, dtype: torch.dtype = torch.complex64
    ) -> Draw:
        """``count`` independent networks, on the CPU."""
        return next(self.trajectory(count, 1, seed, dtype=dtype))

    def trajectory(
        self,
        count: int,
        slots: int,
        seed: int | torch.Generator,
        *,
        dtype: torch.dtype = torch.complex64,
    ) -> Iterator[Draw]:
        """The same ``count`` networks in each of ``slots`` successive slots."""
        checks.require_count(count, "count", minimum=0)
        checks.require_count(slots, "slots")
        entries = count * math.prod(self.shape) * self.subbands * (self.delay + 4)
        entries += self.covariance * count * math.prod(self.shape[:3]) * self.transmit_antennas**2
        checks.require_memory(entries * dtype.itemsize, f"{count:,} networks of shape {self.shape}")
        generator = torch.Generator().manual_seed(seed) if isinstance(seed, int) else seed
        geometry = self.geometry(count, generator)
        if not isinstance(geometry, tuple | list) or len(geometry) != 2:
            raise TypeError(
                f"{type(self).__name__}.geometry must return the gain and the direction"
            )
        links = (count, self.cells, self.users, self.cells * self.sites)
        gain, direction = (part.to(dtype.to_real()).expand(links) for part in geometry)
        rays = None if self.angular_spread_deg is None else self._rays(direction)
        size = self.transmit_antennas // self.sites if rays is None else rays.shape[-2]
        colour = self._frequency_root().to(dtype)

        def fading() -> Tensor:
            """``[F, count, B, K, B·sites, N, M / sites]``."""
            shape = (self.subbands, *links, self.receive_antennas, size)
            white = torch.randn(shape, dtype=dtype, generator=generator)
            white = torch.tensordot(colour, white, 1) if self.subbands > 1 else white
            return (white if rays is None else white @ rays) * gain.sqrt()[..., None, None]

        alpha, epsilon = self.correlation, self._missed_share(gain[..., None, None])
        fade = alpha**self.delay
        variance = gain[..., None, None] * (1 - fade**2 * (1 - epsilon))
        variance = self._by_station(variance[None]).mean((-2, -1))
        known = self._long_term(gain, rays, dtype)
        past = deque([fading()], maxlen=self.delay + 1)
        for slot in range(-self.delay, slots):
            if slot > -self.delay:
                past.append(alpha * past[-1] + math.sqrt(1 - alpha**2) * fading())
            if slot >= 0:
                estimate = (1 - epsilon) * past[0] + (epsilon * (1 - epsilon)) ** 0.5 * fading()
                csi = CSI(self._by_station(fade * estimate), variance, self.noise_power, **known)
                yield Draw(self._by_station(past[-1]), csi)

    def _missed_share(self, gain: Tensor) -> Tensor | float:
        return self.error

    def _by_station(self, h: Tensor) -> Tensor:
        """Put the sites' antennas side by side, and the subbands, if any, after the networks."""
        h = h.unflatten(-3, (self.cells, self.sites)).movedim(-3, -2).flatten(-2)
        return h.movedim(0, 1) if self.subbands > 1 else h[0]

    def _long_term(self, gain: Tensor, rays: Tensor | None, dtype: torch.dtype) -> dict[str, Any]:
        """The arguments of `CSI` that hold in every slot."""
        known: dict[str, Any] = {"band": self.subbands > 1, "antennas": self.station_antennas}
        if self.covariance:
            white = torch.eye(self.transmit_antennas // self.sites, dtype=dtype)
            blocks = white if rays is None else rays.mH @ rays
            blocks = self.receive_antennas * gain[..., None, None] * blocks
            blocks = blocks.unflatten(-3, (self.cells, self.sites))
            apart = torch.einsum("...smn,st->...smtn", blocks, torch.eye(self.sites, dtype=dtype))
            known["covariance"] = apart.flatten(-2).flatten(-3, -2)
        return known

    def _frequency_root(self) -> Tensor:
        """The Hermitian square root of the subbands' correlation, ``[F, F]``."""
        centres = torch.arange(self.subbands).double() * self.bandwidth_hz / self.subbands
        turns = (centres[:, None] - centres) * self.delay_spread_seconds
        values, vectors = torch.linalg.eigh(1 / (1 + 2j * math.pi * turns))
        return (vectors * values.clamp(min=0).sqrt()) @ vectors.mH

    def _rays(self, direction: Tensor) -> Tensor:
        """Array responses ``[..., rays, M]`` whose Gram matrix is the one-ring correlation.

        They sit at the nodes of a Gauss-Legendre rule fine enough for the array's aperture.
        """
        spread = math.radians(self.angular_spread_deg or 0)
        antennas = self.transmit_antennas // self.sites
        rule = np.polynomial.legendre.leggauss(math.ceil(math.pi * antennas * spread / 2) + 8)
        nodes, weights = (torch.from_numpy(part).to(direction.dtype) for part in rule)
        phase = math.pi * (direction[..., None] + spread * nodes).sin()
        phase = phase[..., None] * torch.arange(antennas)
        return torch.polar((weights / 2).sqrt()[:, None].expand_as(phase), phase)


def antenna_counts(counts: list[int], cells: int, most: int) -> list[int]:
    """A setting's count of antennas for each station, checked."""
    if len(counts) != cells or not all(1 <= count <= most for count in counts):
        raise ValueError(
            f"station_antennas must be {cells} counts from 1 to {most}, one for each cell, "
            f"but is {counts}"
        )
    return counts
