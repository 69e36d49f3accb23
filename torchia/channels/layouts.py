"""Where users stand, and so how strong each link is."""

import cmath
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchia import checks
from torchia.channels.scenario import Scenario


@dataclass(kw_only=True)
class Rayleigh(Scenario):
    """The paper's network: g = 1 from a user's own station, and one gain from all the others.

    Args:
        cross_gain_db: The gain of the links between cells.

    Example:
        >>> Rayleigh(cross_gain_db=-10, error=0.1).draw(1, seed=0).csi.error_variance[0, 0, 0]
        tensor([0.1000, 0.0100, 0.0100])
    """

    cross_gain_db: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.cross_gain_db < 200:
            raise ValueError(f"cross_gain_db must be below 200, but is {self.cross_gain_db}")

    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Directions are uniform over a sector of 120°."""
        shape = (count, *self.shape[:3])
        own = torch.eye(self.cells, dtype=torch.float64)[:, None]
        gain = own + (1 - own) * 10 ** (self.cross_gain_db / 10)
        uniform = torch.rand(shape, dtype=torch.float64, generator=generator)
        return gain.expand(shape), (2 * uniform - 1) * math.pi / 3


@dataclass(kw_only=True)
class Hexagonal(Scenario):
    """Hexagonal cells around a centre, with g = g_edge · (distance / radius)^−η · shadowing.

    Users are uniform over their cell, outside a smaller hexagon around the station.

    Args:
        edge_snr_db: The SNR for one watt at a cell's corner, before shadowing.
        path_loss_exponent: η.
        shadowing_db: The standard deviation of each link's log-normal shadowing.
        inner_radius: The size of the empty hexagon, as a share of the cell's. Near 1, all users
            are at the cell's edge.

    Example:
        >>> Hexagonal(cells=7, inner_radius=0.8).draw(10, seed=0).channel.shape
        torch.Size([10, 7, 4, 7, 2, 8])
    """

    edge_snr_db: float = 0.0
    path_loss_exponent: float = 3.76
    shadowing_db: float = 8.0
    inner_radius: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_positive(self.path_loss_exponent, "path_loss_exponent", or_zero=True)
        checks.require_positive(self.shadowing_db, "shadowing_db", or_zero=True)
        if not 0 < self.inner_radius <= 1:
            raise ValueError(f"inner_radius must be in (0, 1], but is {self.inner_radius}")
        if not abs(self.edge_snr_db) < 200:
            raise ValueError(f"edge_snr_db must be within ±200, but is {self.edge_snr_db}")

    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Positions are complex numbers, in units of a cell's radius."""
        shape = (count, *self.shape[:3])
        side, along, area = torch.rand(3, *shape[:-1], dtype=torch.float64, generator=generator)
        turn = cmath.exp(1j * math.pi / 3)
        on_edge = torch.exp(1j * math.pi / 3 * (6 * side).floor()) * (1 + along * (turn - 1))
        offset = on_edge * (self.inner_radius**2 + area * (1 - self.inner_radius**2)).sqrt()
        stations = _stations(self.cells)
        path = (stations[:, None] + offset)[..., None] - stations
        shadowing = self.shadowing_db * torch.randn(shape, dtype=torch.float64, generator=generator)
        snr = 10 ** ((self.edge_snr_db + shadowing) / 10) * path.abs() ** -self.path_loss_exponent
        return snr * self.noise_power, path.angle()


def _stations(cells: int) -> Tensor:
    """The centres of the hexagons nearest the origin, ring by ring."""
    reach = range(-math.isqrt(cells), math.isqrt(cells) + 1)
    first, second = (cmath.rect(math.sqrt(3), angle) for angle in (math.pi / 6, math.pi / 2))
    lattice = [a * first + b * second for a in reach for b in reach]
    lattice.sort(key=lambda point: (round(abs(point), 6), cmath.phase(point) % math.tau))
    return torch.tensor(lattice[:cells], dtype=torch.complex128)
