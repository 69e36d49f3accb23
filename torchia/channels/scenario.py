"""Small-scale fading, its ageing, and the estimates that the stations get of it."""

import abc
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia import checks
from torchia.network.records import CSI

SPEED_OF_LIGHT = 299_792_458.0


class Draw(NamedTuple):
    """A batch of networks in one slot: the true H, ``[n, B, K, B, N, M]``, and its estimate.

    Example:
        >>> from torchia.channels import Rayleigh
        >>> channel, csi = Rayleigh(error=0.0).draw(2, seed=0)
        >>> torch.equal(channel, csi.h)
        True
    """

    channel: Tensor
    csi: CSI


@dataclass(kw_only=True)
class Scenario(abc.ABC):
    """Fading over a layout. Subclass it and define ``geometry`` for a layout of your own.

    A subclass with settings of its own is a dataclass too, so that sweeps can vary and store them.

    The channel ages as H(t) = αH(t−1) + √(1−α²)G(t) with α = J₀(2π·f_d·Ω). The estimate is
    Ĥ = α^D((1−ε)H(t−D) + √(ε(1−ε)g)Z), so that its error is independent of it and has the variance
    σ² = g(1 − α^2D(1−ε)) on a link of gain g.

    Args:
        cells: B.
        users: K, in each cell.
        receive_antennas: N.
        transmit_antennas: M.
        error: ε, the share of a link's gain that a fresh estimate misses.
        noise_power: δ² in watts.
        speed_kmh: The users' speed.
        carrier_hz: The carrier frequency.
        slot_seconds: Ω, the length of a slot.
        delay: D, the age of the feedback in slots.
        angular_spread_deg: Δ of the one-ring model: rays leave a half-wavelength linear array
            evenly within ±Δ of the user's direction. ``None`` gives independent antennas.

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

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):  # The dataclass decorator has not run yet.
            raise TypeError(
                f"{cls.__name__} defines __init__, whose settings a sweep would lose: declare them "
                "as fields under @dataclass(kw_only=True)"
            )

    def __post_init__(self) -> None:
        for name in ("cells", "users", "receive_antennas", "transmit_antennas"):
            checks.require_count(getattr(self, name), name)
        for name in ("noise_power", "carrier_hz", "slot_seconds"):
            checks.require_positive(getattr(self, name), name)
        checks.require_count(self.delay, "delay", minimum=0)
        checks.require_positive(self.speed_kmh, "speed_kmh", or_zero=True)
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
    def correlation(self) -> float:
        """α, the correlation of the channel from one slot to the next."""
        doppler = self.speed_kmh / 3.6 * self.carrier_hz / SPEED_OF_LIGHT
        phase = torch.tensor(2 * math.pi * doppler * self.slot_seconds, dtype=torch.float64)
        return min(float(torch.special.bessel_j0(phase)), 1.0)

    @abc.abstractmethod
    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Each link's gain g and its direction in radians, both ``[count, B, K, B]``."""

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
        entries = count * math.prod(self.shape) * (self.delay + 4)
        checks.require_memory(entries * dtype.itemsize, f"{count:,} networks of shape {self.shape}")
        generator = torch.Generator().manual_seed(seed) if isinstance(seed, int) else seed
        geometry = self.geometry(count, generator)
        if not isinstance(geometry, tuple | list) or len(geometry) != 2:
            raise TypeError(
                f"{type(self).__name__}.geometry must return the gain and the direction"
            )
        gain, direction = (part.to(dtype.to_real()) for part in geometry)
        rays = None if self.angular_spread_deg is None else self._rays(direction)

        def fading() -> Tensor:
            size = self.transmit_antennas if rays is None else rays.shape[-2]
            white = torch.randn(count, *self.shape[:-1], size, dtype=dtype, generator=generator)
            return (white if rays is None else white @ rays) * gain.sqrt()[..., None, None]

        alpha, epsilon = self.correlation, self.error
        fade = alpha**self.delay
        variance = gain * (1 - fade**2 * (1 - epsilon))
        past = deque([fading()], maxlen=self.delay + 1)
        for slot in range(-self.delay, slots):
            if slot > -self.delay:
                past.append(alpha * past[-1] + math.sqrt(1 - alpha**2) * fading())
            if slot >= 0:
                estimate = (1 - epsilon) * past[0] + math.sqrt(epsilon * (1 - epsilon)) * fading()
                yield Draw(past[-1], CSI(fade * estimate, variance, self.noise_power))

    def _rays(self, direction: Tensor) -> Tensor:
        """Array responses ``[..., rays, M]`` whose Gram matrix is the one-ring correlation.

        They sit at the nodes of a Gauss-Legendre rule fine enough for the array's aperture.
        """
        spread, antennas = math.radians(self.angular_spread_deg or 0), self.transmit_antennas
        rule = np.polynomial.legendre.leggauss(math.ceil(math.pi * antennas * spread / 2) + 8)
        nodes, weights = (torch.from_numpy(part).to(direction.dtype) for part in rule)
        phase = math.pi * (direction[..., None] + spread * nodes).sin()
        phase = phase[..., None] * torch.arange(antennas)
        return torch.polar((weights / 2).sqrt()[:, None].expand_as(phase), phase)
