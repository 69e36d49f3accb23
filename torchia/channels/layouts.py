"""Where users stand, and so how strong each link is."""

import abc
import cmath
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchia import checks
from torchia.channels.scenario import Scenario, on_cpu


@dataclass(kw_only=True)
class Rayleigh(Scenario):
    """Rayleigh fading with no geometry, as in the paper that torchia implements.

    The link from a user's own station has the gain 1. All other links have one common gain. The
    other settings are those of `Scenario`.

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
class _PathLoss(Scenario):
    """Users in a plane, with g = g_edge · distance^−η · shadowing.

    Args:
        edge_snr_db: The SNR at a cell's corner for one watt over the whole band, before shadowing.
        path_loss_exponent: η.
        shadowing_db: The standard deviation of each link's log-normal shadowing.
    """

    edge_snr_db: float = 0.0
    path_loss_exponent: float = 3.76
    shadowing_db: float = 8.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_positive(self.path_loss_exponent, "path_loss_exponent", or_zero=True)
        checks.require_positive(self.shadowing_db, "shadowing_db", or_zero=True)
        if not abs(self.edge_snr_db) < 200:
            raise ValueError(f"edge_snr_db must be within ±200, but is {self.edge_snr_db}")

    def positions(self, count: int, seed: int | torch.Generator) -> tuple[Tensor, Tensor]:
        """Where the antenna sites and the users of ``draw(count, seed)`` stand.

        The two tensors are ``[B·sites]`` and ``[count, B, K]``, on the CPU. A position is the
        complex number x + jy, in units of a cell's radius.
        """
        generator = torch.Generator("cpu").manual_seed(seed) if isinstance(seed, int) else seed
        with on_cpu():
            return self._place(count, generator)

    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Path loss and shadowing between the `positions`."""
        stations, users = self._place(count, generator)
        path = users[..., None] - stations
        shadowing = torch.randn(path.shape, dtype=torch.float64, generator=generator)
        level = 10 ** ((self.edge_snr_db + self.shadowing_db * shadowing) / 10)
        snr = level * self._distance(path) ** -self.path_loss_exponent
        return snr * self._reference_noise, path.angle()

    @property
    def _reference_noise(self) -> float:
        """The noise against which ``edge_snr_db`` counts."""
        return self.noise_power * self.subbands

    def _distance(self, path: Tensor) -> Tensor:
        return path.abs()

    @abc.abstractmethod
    def _place(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]: ...


@dataclass(kw_only=True)
class Hexagonal(_PathLoss):
    """Hexagonal cells with path loss and shadowing, so that users differ widely in SNR.

    A link has the gain g = g_edge · (distance / radius)^−η · shadowing. Users are uniform over
    their cell, outside a smaller hexagon around the station. ``edge_snr_db`` is the SNR at a
    cell's corner for one watt. ``path_loss_exponent`` is η. The other settings are those of
    `Scenario`.

    Args:
        inner_radius: The size of the empty hexagon, as a share of the cell's. Near 1, all users
            are at the cell's edge.

    Example:
        >>> Hexagonal(cells=7, inner_radius=0.8).draw(10, seed=0).channel.shape
        torch.Size([10, 7, 4, 7, 2, 8])
    """

    inner_radius: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.inner_radius <= 1:
            raise ValueError(f"inner_radius must be in (0, 1], but is {self.inner_radius}")

    def _place(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        shape = (count, self.cells, self.users)
        side, along, area = torch.rand(3, *shape, dtype=torch.float64, generator=generator)
        turn = cmath.exp(1j * math.pi / 3)
        on_edge = torch.exp(1j * math.pi / 3 * (6 * side).floor()) * (1 + along * (turn - 1))
        offset = on_edge * (self.inner_radius**2 + area * (1 - self.inner_radius**2)).sqrt()
        stations = hexagon_centres(self.cells)
        return stations, stations[:, None] + offset


@dataclass(kw_only=True)
class CellFree(_PathLoss):
    """A cell-free network: access points on a grid serve all users jointly, as one station.

    Users are uniform over a square, whose radius runs from the centre to a corner. Path loss and
    shadowing are as in `Hexagonal`.

    All links have the same pilot noise, so a strong link is known better than a weak one. ``error``
    is the share that an estimate misses at the gain of the corner. With ``error_blocks`` or
    ``error_covariance``, methods are told each access point's own error. Otherwise they are told
    the mean variance.

    Args:
        access_points: How many places share the M antennas. One gives an array in the centre.
        height: The height of the antennas above the users, as a share of the radius.
        cluster_size: Each user is served by this many access points, those of the highest gain.
            By default all serve it.
        error_blocks: Give the CSI the error's covariance, and with ``covariance`` the channel's, as
            a block for each access point. Unlike whole matrices, these suit any size of network.
        independent_fading: Take the ``subbands`` as independent realisations of the fading, for the
            hardening bound. ``edge_snr_db`` is then for one watt in each.

    Example:
        >>> CellFree(access_points=9, transmit_antennas=18).draw(10, seed=0).channel.shape
        torch.Size([10, 1, 4, 1, 2, 18])
    """

    cells: int = field(default=1, init=False)
    access_points: int = 4
    height: float = 0.05
    cluster_size: int | None = None
    error_blocks: bool = False
    independent_fading: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_count(self.access_points, "access_points")
        checks.require_positive(self.height, "height")
        if self.transmit_antennas % self.access_points:
            raise ValueError(
                f"{self.transmit_antennas} transmit_antennas do not split evenly among "
                f"{self.access_points} access_points"
            )
        if self.cluster_size is not None:
            checks.require_count(self.cluster_size, "cluster_size")
        if self.error_blocks and self.error_covariance:
            raise ValueError("set error_covariance or error_blocks, not both")
        if self.independent_fading and (self.subbands == 1 or self.paths is not None):
            raise ValueError("independent_fading needs several subbands, and no paths")

    @property
    def sites(self) -> int:
        """The count of access points."""
        return self.access_points

    def _place(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        rows = torch.arange(self.access_points).tensor_split(math.isqrt(self.access_points))
        grid = [
            complex((column + 0.5) / len(row), (index + 0.5) / len(rows))
            for index, row in enumerate(rows)
            for column in range(len(row))
        ]
        uniform = torch.rand(count, 1, self.users, 2, dtype=torch.float64, generator=generator)
        stations, users = torch.tensor(grid, dtype=torch.complex128), torch.view_as_complex(uniform)
        return (stations - (0.5 + 0.5j)) * math.sqrt(2), (users - (0.5 + 0.5j)) * math.sqrt(2)

    def _distance(self, path: Tensor) -> Tensor:
        return (path.abs().square() + self.height**2).sqrt()

    @property
    def _reference_noise(self) -> float:
        return self.noise_power if self.independent_fading else super()._reference_noise

    @property
    def _covariance_entries(self) -> int:
        if not self.error_blocks:
            return super()._covariance_entries
        return (self.covariance + 1) * self.transmit_antennas**2 // self.access_points

    def _frequency_root(self) -> Tensor:
        return torch.eye(self.subbands) if self.independent_fading else super()._frequency_root()

    def _covariance(self, power: Tensor, rays: Tensor | None, dtype: torch.dtype) -> Tensor:
        if self.error_blocks and self.transmit_antennas > self._fading_shape[1]:
            return self._blocks(power, rays, dtype)
        return super()._covariance(power, rays, dtype)

    def _long_term(
        self, gain: Tensor, missed: Tensor | float, rays: Tensor | None, dtype: torch.dtype
    ) -> dict[str, Any]:
        known = super()._long_term(gain, missed, rays, dtype)
        if self.error_blocks:
            error = self._blocks(gain[..., None, None] * missed, rays, dtype)
            known |= {"error_variance": 0.0, "error_blocks": error}
        if self.cluster_size is not None:
            strongest = gain.topk(min(self.cluster_size, self.access_points)).indices
            known["serves"] = torch.zeros_like(gain, dtype=torch.bool).scatter(-1, strongest, True)
        return known

    def _missed_share(self, gain: Tensor) -> Tensor:
        corner = 10 ** (self.edge_snr_db / 10) * self._reference_noise
        pilot_noise = corner * self.error / (1 - self.error)
        return pilot_noise / (gain + pilot_noise)


def hexagon_centres(cells: int) -> Tensor:
    """The centres of the hexagons nearest the origin, ring by ring."""
    reach = range(-math.isqrt(cells), math.isqrt(cells) + 1)
    first, second = (cmath.rect(math.sqrt(3), angle) for angle in (math.pi / 6, math.pi / 2))
    lattice = [a * first + b * second for a in reach for b in reach]
    lattice.sort(key=lambda point: (round(abs(point), 6), cmath.phase(point) % math.tau))
    return torch.tensor(lattice[:cells], dtype=torch.complex128)
