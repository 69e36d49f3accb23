"""One drop of 3GPP TR 38.901: the sectors, their users, and the channels that Sionna gives them."""

import cmath
import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.channels.layouts import hexagon_centres
from torchia.channels.scenario import SPEED_OF_LIGHT

MODELS = {"uma": (500.0, 25.0, 35.0), "umi": (200.0, 10.0, 10.0), "rma": (1732.0, 35.0, 35.0)}
"""In metres: the sites' distance, their height, and the nearest user (tables 7.2-1 and 7.2-3)."""
USER_HEIGHT, DOWNTILT = 1.5, math.radians(10)
RAYS, RAY_BYTES = 400, 2**28
"""Sionna holds each of a link's rays in every slot, so users are drawn in groups of this size."""
FADES, WAVELENGTHS_APART = 16, 100
"""A long-term covariance is the mean over so many points of a user's way, so far apart."""


class Network(NamedTuple):
    """All that a drop depends on, besides its seed and its length. The names are `TR38901`'s."""

    model: str
    cells: int
    users: int
    min_users: int | None
    receive_antennas: int
    transmit_antennas: int
    array_rows: int
    dual_polarised: bool
    site_distance: float | None
    indoor_probability: float
    speed_kmh: float
    carrier_hz: float
    slot_seconds: float
    subbands: int
    bandwidth_hz: float


class Drop(NamedTuple):
    """Each tensor starts with its users' axes, and then has one for the B stations."""

    channel: Tensor
    """``[..., B, slots, F, N, M]``."""
    gain: Tensor
    direction: Tensor
    covariance: Tensor
    """``[..., B, M, M]``, or with M = 0 if it is not needed."""


def draw_drop(network: Network, seed: int, slots: int, covariance: bool) -> Drop:
    """Drop users over all sectors, until each station is the strongest for enough of them."""
    cells, users = network.cells, network.users
    generator = torch.Generator().manual_seed(seed)
    wanted = torch.randint(network.min_users or users, users + 1, (cells,), generator=generator)
    antennas = cells * network.receive_antennas * network.transmit_antennas
    bytes_each = torch.complex64.itemsize * antennas * RAYS * max(slots, FADES + 1)
    checks.require_memory(3 * bytes_each, f"Sionna's rays over {slots:,} slots")
    free, seated = wanted.tolist(), list[list[Drop]]([] for _ in range(cells))
    with _sionna() as phy:
        while any(free):
            count = max(1, min(cells * max(free), RAY_BYTES // bytes_each))
            group = _newcomers(phy, network, count, slots, covariance, generator)
            for user, cell in enumerate(group.gain.argmax(-1).tolist()):
                if free[cell]:
                    free[cell] -= 1
                    seated[cell].append(Drop(*(x[user].clone() for x in group)))
    nobody = Drop(*map(torch.zeros_like, seated[0][0]))
    seats = [user for cell in seated for user in cell + [nobody] * (users - len(cell))]
    return Drop(*(torch.stack(x).unflatten(0, (cells, users)) for x in zip(*seats, strict=True)))


def sectors(network: Network) -> tuple[Tensor, Tensor]:
    """Each station's place x + jy, and the way from there to the far corner of its sector.

    A site's hexagon has three sectors. Those nearest to one corner are taken, so that the first
    three belong to three sites, and face each other.
    """
    radius = (network.site_distance or MODELS[network.model][0]) / math.sqrt(3)
    ways = [cmath.rect(1, third * math.tau / 3) for third in range(3)]
    sites = (hexagon_centres(network.cells + 6) - 1).tolist()
    nearest = sorted(
        ((site, way) for site in sites for way in ways),
        key=lambda sector: round(abs(sector[0] + sector[1] / 2), 6),
    )
    chosen = radius * torch.tensor(nearest[: network.cells], dtype=torch.complex64)
    return chosen[:, 0], chosen[:, 1]


def _newcomers(
    phy: Any, network: Network, count: int, slots: int, covariance: bool, generator: torch.Generator
) -> Drop:
    """Users at uniform places, with their links from every station."""
    (sites, ways), (_, height, nearest) = sectors(network), MODELS[network.model]
    places = sites[:0]
    while len(places) < count:
        sector = torch.randint(network.cells, (count,), generator=generator)
        left, right = torch.rand(2, count, generator=generator, dtype=torch.float32)
        edge = cmath.rect(1, math.pi / 3)
        tried = sites[sector] + ways[sector] * (left * edge + right / edge)
        places = torch.cat([places, tried[(tried[:, None] - sites).abs().amin(-1) >= nearest]])
    places = places[:count]
    heading, bearing, indoors = torch.rand(3, count, generator=generator, dtype=torch.float32)
    seed = int(torch.randint(2**62, (), generator=generator))

    def paths(speed: float, samples: int, seconds: float) -> tuple[Tensor, Tensor]:
        """With one seed, every call follows the same rays."""
        phy.config.torch_rng("cpu").manual_seed(seed)
        model = _model(phy.channel.tr38901, network)
        model.set_topology(
            ut_loc=_in_space(places, USER_HEIGHT),
            bs_loc=_in_space(sites, height),
            ut_orientations=_in_space(math.tau * bearing + 0j),
            bs_orientations=_in_space(ways.angle() + 1j * DOWNTILT),
            ut_velocities=_in_space(speed * torch.exp(1j * math.tau * heading)),
            in_state=indoors[None] < network.indoor_probability,
        )
        return model(samples, 1 / seconds)

    amplitude, delay = paths(network.speed_kmh / 3.6, slots, network.slot_seconds)
    centres = torch.arange(network.subbands) - (network.subbands - 1) / 2
    frequencies = centres * network.bandwidth_hz / network.subbands
    channel = phy.channel.cir_to_ofdm_channel(frequencies, amplitude, delay)[0]
    gain = linalg.abs2(amplitude[0, ..., 0]).sum(-1).mean((1, 3))
    rows = amplitude.new_zeros(count, network.cells, 0, 0)
    if covariance:  # Without the first point, which would give the present channel away.
        fades, _ = paths(WAVELENGTHS_APART * SPEED_OF_LIGHT / network.carrier_hz, FADES + 1, 1.0)
        rows = fades[0, ..., 1:].permute(0, 2, 1, 4, 5, 3).flatten(2, 4)
    direction = ((places[:, None] - sites) / ways).angle()
    return Drop(channel.permute(0, 2, 4, 5, 1, 3), gain, direction, rows.mH @ rows / FADES)


def _model(tr38901: Any, network: Network) -> Any:
    def array(antennas: int, rows: int, pattern: str) -> Any:
        dual = network.dual_polarised and antennas % 2 == 0
        kind = ("dual", "cross") if dual else ("single", "V")
        columns = antennas // rows // (1 + dual)
        return tr38901.PanelArray(rows, columns, *kind, pattern, network.carrier_hz)

    handset = array(network.receive_antennas, 1, "omni")
    station = array(network.transmit_antennas, network.array_rows, "38.901")
    if network.model == "rma":
        return tr38901.RMa(network.carrier_hz, handset, station, "downlink")
    urban = tr38901.UMa if network.model == "uma" else tr38901.UMi
    return urban(network.carrier_hz, "low", handset, station, "downlink")


def _in_space(points: Tensor, third: float = 0.0) -> Tensor:
    return torch.stack([points.real, points.imag, torch.full_like(points.real, third)], -1)[None]


@contextlib.contextmanager
def _sionna() -> Iterator[Any]:
    """Sionna on the CPU in single precision, with its settings and random state put back after."""
    try:
        # Importing it seeds PyTorch anew, on every device.
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            import sionna.phy.channel.tr38901
    except ImportError as error:
        raise ImportError(
            f'TR38901 needs Sionna: pip install "torchia[sionna]" ({error})'
        ) from None
    config = sionna.phy.config
    device, precision, state = config.device, config.precision, config.torch_rng("cpu").get_state()
    config.device, config.precision = "cpu", "single"
    try:
        yield sionna.phy
    finally:
        config.device, config.precision = device, precision
        config.torch_rng("cpu").set_state(state)
