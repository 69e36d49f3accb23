"""3GPP's channel models as a scenario."""

import math
from collections.abc import Iterator
from dataclasses import InitVar, dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm import tqdm

from torchia import checks
from torchia.channels.drops import MODELS, Drop, Network, draw_drop
from torchia.channels.scenario import Draw, Scenario, bessel
from torchia.metrics import dbm_to_watts
from torchia.network.csi import CSI
from torchia.seeding import white_noise

NOISE_PER_HZ = dbm_to_watts(-174 + 7)
"""Thermal noise, with a noise figure of 7 dB."""
KEPT_BYTES = 2**30


@dataclass(kw_only=True)
class TR38901(Scenario):
    """The urban macro, urban micro and rural macro models of 3GPP TR 38.901, drawn by Sionna.

    A cell is one of the three sectors of a hexagonal site. Users are dropped uniformly and join
    their strongest station, until each cell has its ``users``. Channels are in physical units, and
    the noise of an estimate is white. The model sets the paths, angles and delays. The other
    settings are those of `Scenario`. It needs the extra ``torchia[sionna]``.

    Drawing is slow, so a scenario keeps its latest gigabyte of drops. It shares them with the
    copies that a sweep or a training makes of it.

    Args:
        model: uma, umi or rma.
        noise_power: δ² in watts, for one subband. By default it is the thermal noise of that
            subband, with a noise figure of 7 dB.
        min_users: Draw each cell's count of users between this and ``users``. The seats that
            stay empty have no channel.
        array_rows: The rows of a station's planar array. Its antennas are ordered by polarisation,
            column and row, as the 5G codebooks expect.
        site_distance: In metres. By default it is 500 for uma, 200 for umi and 1732 for rma.
        indoor_probability: The share of the users who are in a building.

    Example:
        >>> scenario = TR38901(model="umi", transmit_antennas=32, array_rows=2, subbands=6)
        >>> scenario.draw(2, seed=0).channel.shape  # doctest: +SKIP
        torch.Size([2, 6, 3, 4, 3, 2, 32])
    """

    model: Literal["uma", "umi", "rma"] = "uma"
    noise_power: float | None = None  # type: ignore[assignment]
    carrier_hz: float = 3.5e9
    min_users: int | None = None
    array_rows: int = 1
    site_distance: float | None = None
    indoor_probability: float = 0.0
    angular_spread_deg: float | None = field(default=None, init=False, repr=False)
    delay_spread_seconds: float = field(default=0.0, init=False, repr=False)
    paths: int | None = field(default=None, init=False, repr=False)
    # These two are no settings, but `dataclasses.replace` hands them on.
    _kept: InitVar[dict[Any, Drop] | None] = None
    _pool: InitVar[int | None] = None

    def __post_init__(self, _kept: dict[Any, Drop] | None, _pool: int | None) -> None:
        super().__post_init__()
        vars(self).update(_kept={} if _kept is None else _kept, _pool=_pool)
        checks.require_choice(self.model, MODELS, "model")
        checks.require_count(self.array_rows, "array_rows")
        if self.min_users is not None:
            checks.require_count(self.min_users, "min_users")
            if self.min_users > self.users:
                raise ValueError(f"min_users is {self.min_users}, but users is only {self.users}")
        if self.transmit_antennas % (self.array_rows * (1 + self.dual_polarised)):
            raise ValueError(
                f"{self.transmit_antennas} transmit_antennas do not fill {self.array_rows} "
                f"array_rows{' in two polarisations' * self.dual_polarised}"
            )
        for name, low, high in (
            ("carrier_hz", 0.5e9, 30e9 if self.model == "rma" else 100e9),
            ("site_distance", 3 * MODELS[self.model][2], 10_000),
            ("indoor_probability", 0, 1),
        ):
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise ValueError(f"{name} must be from {low:g} to {high:g}, but is {value:g}")

    @property
    def _noise_power(self) -> float:
        thermal = NOISE_PER_HZ * self.bandwidth_hz / self.subbands
        return thermal if self.noise_power is None else self.noise_power

    def geometry(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The gain is that of all paths together, and the direction is from the array's normal."""
        drops = self._drops(count, 1, generator)
        return drops.gain, drops.direction

    def _slots(
        self, count: int, slots: int, generator: torch.Generator, dtype: torch.dtype
    ) -> Iterator[Draw]:
        drops = self._drops(count, self.delay + slots, generator)
        channel = drops.channel.to(dtype).movedim((4, 5), (0, 2))
        gain = drops.gain.to(dtype.to_real())
        kept = bessel(self.delay * self._doppler_phase) * (1 - self.error)
        noise = kept**2 * self.error / (1 - self.error) * gain
        # The error is H(t) − kept·H(t−D), which lies where the channel does, less the noise.
        lost = 1 + kept**2 - 2 * kept**2 / (1 - self.error)
        band = self.subbands > 1
        known: dict[str, Any] = {"band": band, "antennas": self.station_antennas}
        if self.covariance:
            known["covariance"] = drops.covariance.to(dtype)
        if self.error_covariance:
            known["error_covariance"] = lost / self.receive_antennas * drops.covariance.to(dtype)
        variance = (noise if self.error_covariance else noise + lost * gain)[:, None]
        spread = noise.sqrt()[:, None, ..., None, None]
        for old, now in zip(channel, channel[self.delay :], strict=False):
            estimate = kept * old + spread * white_noise(old.shape, generator, old)
            truth, h, error = (x if band else x[:, 0] for x in (now, estimate, variance))
            yield Draw(truth.contiguous(), CSI(h, error, self._noise_power, **known))

    def _drops(self, count: int, slots: int, generator: torch.Generator) -> Drop:
        """Each has a seed of its own. A pool holds the first few seeds, which no other draw has."""
        pool, kept = vars(self)["_pool"], vars(self)["_kept"]
        held, each = count + (pool or count), slots * self.subbands * math.prod(self.shape)
        checks.require_memory(8 * held * each, f"{pool or count:,} drops of {slots:,} slots")
        low, high = (0, pool) if pool else (2**31, 2**32)  # A generator reads 32 bits of its seed.
        seeds = torch.randint(low, high, (max(count, 1),), generator=generator).tolist()
        network = Network(*(getattr(self, name) for name in Network._fields))
        keys = [(network, seed, slots, self.covariance or self.error_covariance) for seed in seeds]
        new = [key for key in dict.fromkeys(keys) if key not in kept]
        for key in tqdm(new, f"Drawing {self.model}", leave=False, disable=None, delay=1):
            kept[key] = draw_drop(*key)
        drops = Drop(*(torch.stack(x)[:count] for x in zip(*map(kept.get, keys), strict=True)))
        excess = sum(x.nbytes for drop in kept.values() for x in drop) - KEPT_BYTES if new else 0
        while excess > 0 and not pool:
            excess -= sum(x.nbytes for x in kept.pop(next(iter(kept))))
        return drops
