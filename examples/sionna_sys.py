"""A closed loop in Sionna SYS: five schemes deliver data from one hexagonal site.

The users move, and the stations' knowledge of the channel is either fresh or 2 ms old. Sionna's
outer-loop link adaptation picks each user's modulation and code, and its PHY abstraction decodes.
It needs the sionna extra.

    python examples/sionna_sys.py [plot.png]
    python examples/sionna_sys.py --tune       # Finds the settings in TUNED again, on other drops.
"""

import functools
import inspect
import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from sionna import sys as system
from sionna.phy import channel, config, mimo
from sionna.phy.channel.tr38901 import PanelArray, UMa
from torch import Tensor

import torchia
from torchia import CSI, adapters, metrics

SECTORS, USERS, CARRIER, SPEED = 3, 8, 3.5e9, 15 / 3.6
SUBBANDS, SUBBAND_HZ, SLOT_SECONDS = 6, 1.44e6, 0.5e-3
ELEMENTS = 48 * 12
"""The resource elements of one subband and slot that carry data."""
BUDGET, NOISE = metrics.dbm_to_watts(40.0), metrics.dbm_to_watts(-105.0)
DELAYS = {"fresh": 0, "2 ms old": 4}
RATE_MODEL = torchia.problem.RateModel(gap_db=3.7, max_stream_rate=6.44)
TABLE = {"mcs_table_index": 2, "mcs_category": 1}  # The downlink's, with 256-QAM.

Scheme = Callable[[CSI, Tensor], Tensor]
"""From this slot's estimate and the last slot's throughputs to this slot's precoder."""


def draw_channels(slots: int) -> Tensor:
    """One drop in Sionna's layout, with a slot for each symbol, and for a noise power of 1."""
    speed = {"min_ut_velocity": SPEED, "max_ut_velocity": SPEED}
    topology = system.gen_hexgrid_topology(1, 1, USERS, "uma", indoor_probability=0.0, **speed)
    counts = [SECTORS * USERS, SECTORS] * 2 + [SECTORS * USERS] * 2  # Keep the central site.
    station = PanelArray(1, 4, "dual", "cross", "38.901", CARRIER)
    handset = PanelArray(1, 1, "dual", "cross", "omni", CARRIER)
    model = UMa(CARRIER, "low", handset, station, "downlink")
    model.set_topology(*(x[:, :count] for x, count in zip(topology, counts, strict=False)))
    frequencies = channel.subcarrier_frequencies(SUBBANDS, SUBBAND_HZ)
    response = model(1, slots, 1 / SLOT_SECONDS)
    return channel.cir_to_ofdm_channel(frequencies, *response) / math.sqrt(NOISE)


def knowledge(old: Tensor, delay: int) -> tuple[Tensor, Tensor]:
    """An old channel times its correlation with the present one, and each link's error variance."""
    doppler_hz = SPEED * CARRIER / 3e8
    kept = torch.special.bessel_j0(torch.tensor(2 * math.pi * doppler_hz * delay * SLOT_SECONDS))
    return kept * old, (1 - kept**2).relu() * old.abs().square().mean((2, 4, 5, 6))


def scheduled(build: Callable[..., torchia.Method], streams: int) -> Scheme:
    """A method under torchia's scheduler."""
    method = build(BUDGET, objective="rate", streams=streams, rate_model=RATE_MODEL)
    scheduler, design = torchia.Scheduler(method), None

    def scheme(csi: CSI, delivered: Tensor) -> Tensor:
        nonlocal design
        design = scheduler(csi, design, delivered=delivered)
        return design.precoder

    return scheme


def wmmse(streams: int, start: Any) -> Scheme:
    return scheduled(functools.partial(torchia.baselines.WMMSE, rounds=20, start=start), streams)


def gain_and_disturbance(csi: CSI, watts: float) -> tuple[Tensor, Tensor]:
    """Each user's mean gain from its own sector, and the noise plus the other sectors' power."""
    gains = csi.h.abs().square().mean((-2, -1)) + csi.error_variance
    own = torch.eye(SECTORS)[:, None]
    return (gains * own).sum(-1), 1 + watts * (gains * (1 - own)).sum(-1)


def strongest_modes(csi: CSI, streams: int) -> Tensor:
    """Each user's own channel through its strongest singular vectors, ``[..., B, K, d, M]``."""
    own = torchia.links.own_links(csi.h)
    return torch.linalg.eigh(own @ own.mH).eigenvectors[..., -streams:].mH @ own


def rates_on(modes: Tensor, snr: Tensor) -> Tensor:
    """Each user's rate, if its streams get the whole gain of their modes."""
    return RATE_MODEL(snr[..., None] * modes.abs().square().sum(-1)).sum(-1)


def multi_cell_mmse(
    streams: int, users: int, orthogonal: bool, beta: float, back_off_db: float
) -> Scheme:
    """On each subband it picks, one by one, the users whose rates stand highest above their means.

    With ``orthogonal``, a rate counts only the part of a channel that the earlier picks leave free.
    What the own sector sends through the error of the estimate counts as noise.
    """
    watts = BUDGET / SUBBANDS / 10 ** (back_off_db / 10)
    method, average = torchia.baselines.MultiCellMMSE(watts, streams=streams), torch.tensor(0.1)

    def scheme(csi: CSI, delivered: Tensor) -> Tensor:
        nonlocal average
        average = beta * average + (1 - beta) * delivered
        modes = strongest_modes(csi, streams)
        error = watts * csi.error_variance.diagonal(dim1=-3, dim2=-1).mT
        snr = watts / (users * streams) / (gain_and_disturbance(csi, watts)[1] + error)
        chosen = torch.zeros_like(snr)
        for _ in range(users):
            priority = (rates_on(modes, snr) / average[:, :, None]).masked_fill(chosen > 0, -1.0)
            pick = priority.argmax(-1, keepdim=True)
            chosen = chosen.scatter(-1, pick, 1.0)
            if orthogonal:
                taken = torch.linalg.qr(modes.take_along_dim(pick[..., None, None], -3).mH).Q
                modes = modes - modes @ taken @ taken.mH
        return method(CSI(csi.h, csi.error_variance), weights=chosen).precoder

    return scheme


def sionnas_own(streams: int, beta: float, back_off_db: float, fairness: float | None) -> Scheme:
    """Its scheduler gives each subband to one user, and its RZF separates that user's streams.

    With a ``fairness``, its power control shares the budget. Otherwise the powers are equal.
    """
    watts, scheduler = BUDGET / SUBBANDS / 10 ** (back_off_db / 10), None

    def scheme(csi: CSI, delivered: Tensor) -> Tensor:
        nonlocal scheduler
        batch = [len(delivered), SECTORS]
        scheduler = scheduler or system.PFSchedulerSUMIMO(USERS, SUBBANDS, 1, batch, streams, beta)
        modes = strongest_modes(csi, streams)
        rates = rates_on(modes, watts / streams / gain_and_disturbance(csi, watts)[1])
        chosen = scheduler(delivered[:, 0], rates.movedim(3, 1))
        power = chosen * watts / streams
        if fairness is not None:
            gain, disturbance = (x.mean((1, 2)) for x in gain_and_disturbance(csi, watts))
            counts, dbm = chosen.sum((2, 3, 5)), metrics.watts_to_dbm(watts * SUBBANDS)
            shares, _ = system.downlink_fair_power_control(
                1 / gain, disturbance, counts, dbm, fairness=fairness
            )
            power = chosen * (shares / counts.clamp(min=1))[:, :, None, None, :, None]
        beams = mimo.rzf_precoding_matrix(modes, alpha=streams / watts)
        return beams * power.sqrt().movedim(1, 3)[..., None, :]

    return scheme


SCHEMES: dict[str, Callable[..., Scheme]] = {
    "pretrained": functools.partial(scheduled, torchia.Pipeline.pretrained),
    "priced": functools.partial(scheduled, torchia.Pipeline.priced),
    "WMMSE": wmmse,
    "multi-cell MMSE": multi_cell_mmse,
    "Sionna's scheduler and RZF": sionnas_own,
}
CHOICES: dict[str, list[Any]] = {
    "streams": [1, 2],
    "start": ["singular", "mmse"],
    "users": [3, 1, 2, 4, 5, 6],
    "orthogonal": [True, False],
    "measured": [False, True],
    "beta": [0.98, 0.9],
    "back_off_db": [0, 10],
    "fairness": [None, 0.0, 1.0],
}
TUNED: dict[tuple[str, str], dict[str, Any]] = {
    ("multi-cell MMSE", "fresh"): {"users": 4},
    ("Sionna's scheduler and RZF", "fresh"): {"streams": 2, "beta": 0.9, "fairness": 1.0},
    ("Sionna's scheduler and RZF", "2 ms old"): {"streams": 2, "measured": True},
}
"""Where the best settings differ from the first of their choices."""

phy_abstraction = functools.cache(system.PHYAbstraction)  # It takes seconds to build.


def expected_sinr(estimate: Tensor, variance: Tensor, precoder: Tensor) -> Tensor:
    """On the estimate, with the power that other streams land through the error as noise."""
    power = precoder.abs().square().sum(-2)[:, 0]  # [drop, subband, sector, user, stream]
    own = torch.eye(SECTORS).repeat_interleave(USERS, 0) * power.amax(-1).flatten(2)[..., None]
    landed = (variance[:, None] * (power.sum((-2, -1))[:, :, None] - own)).sum(-1)
    return adapters.stream_sinr(estimate, precoder, 1 + landed.mT[:, :, None, None].relu())


@torch.no_grad()
def run(name: str, h: Tensor, delay: int, **settings: Any) -> tuple[Tensor, Tensor]:
    """Each user's throughput in bit/s/Hz: as Sionna decodes it, and as the rate model predicts it.

    Link adaptation follows the SINR that the station expects, or else the last one ``measured``.
    """
    settings = {key: CHOICES[key][0] for key in settings_of(name)} | settings
    measured, config.seed, shape = settings.pop("measured"), 0, h.shape[:2]
    scheme, phy, effective = SCHEMES[name](**settings), phy_abstraction(), system.EESM()
    adaptation = system.OuterLoopLinkAdaptation(phy, shape[1], batch_size=shape[0])
    mcs, feedback, heard = torch.full(shape, 10), None, None
    decoded, predicted = [torch.zeros(shape)], []
    for slot in range(max(DELAYS.values()), h.shape[5]):
        estimate, variance = knowledge(h[..., slot - delay, None, :], delay)
        csi = adapters.from_sionna(estimate, band=True).csi
        csi = csi.replace(error_variance=variance.view(-1, 1, 1, SECTORS, USERS, SECTORS))
        precoder = scheme(csi, decoded[-1].view(-1, 1, SECTORS, USERS))

        expected = expected_sinr(estimate, variance, precoder)
        elements = ELEMENTS * (expected > 0).sum((1, 2, 4))
        report = heard if measured else effective(expected, mcs, **TABLE)
        mcs = adaptation(elements, feedback, report, **TABLE)

        sinr = adapters.stream_sinr(h[..., slot, None, :], precoder)
        heard = effective(sinr.clamp(min=1e-6) * (expected > 0), mcs, **TABLE)
        bits, feedback, *_ = phy(mcs, None, heard, elements, **TABLE)
        decoded.append(bits / (ELEMENTS * SUBBANDS))
        predicted.append(RATE_MODEL(expected).sum(-1).mean((1, 2)))
    settled = slice(-(3 * len(predicted) // 4), None)
    return torch.stack(decoded[settled]).mean(0), torch.stack(predicted[settled]).mean(0)


def settings_of(name: str) -> list[str]:
    return [x for x in CHOICES if x in (*inspect.signature(SCHEMES[name]).parameters, "measured")]


def geometric_mean(throughput: Tensor) -> float:
    return throughput.clamp(min=1e-3).log().mean().exp().item()


def tune(name: str, h: Tensor, delay: int) -> dict[str, Any]:
    """Change one setting at a time, for as long as the geometric mean rises."""

    @functools.cache
    def score(*values: Any) -> float:
        return geometric_mean(run(name, h, delay, **dict(zip(best, values, strict=True)))[0])

    best, last = {key: CHOICES[key][0] for key in settings_of(name)}, None
    while best != last:
        last = best
        for key in last:
            best = max((best | {key: x} for x in CHOICES[key]), key=lambda x: score(*x.values()))
    return {key: x for key, x in best.items() if x != CHOICES[key][0]}


def plot(throughputs: dict[tuple[str, str], Tensor], path: str) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, age in zip(figure.subplots(1, 2, sharey=True), DELAYS, strict=True):
        for name, style in zip(SCHEMES, ("-", "-", "-.", "--", ":"), strict=True):
            width = 3.5 if name == "pretrained" else 1.3  # It would hide under priced.
            axes.ecdf(throughputs[name, age].flatten(), label=name, ls=style, linewidth=width)
        axes.set(title=f"Channel knowledge: {age}", xlabel="A user's throughput (bit/s/Hz)")
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Share of users below it")
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=150)


def main(arguments: list[str], drops: int = 4, slots: int = 164) -> None:
    config.seed, config.device = int("--tune" in arguments), "cpu"
    h = torch.cat([draw_channels(slots) for _ in range(drops)])
    throughputs = {}
    for (age, delay), name in itertools.product(DELAYS.items(), SCHEMES):
        if "--tune" in arguments:
            print(f"{name}, {age}: {tune(name, h[:2, ..., :84, :], delay)}", flush=True)
            continue
        decoded, predicted = run(name, h, delay, **TUNED.get((name, age), {}))
        throughputs[name, age] = decoded
        print(
            f"{name}, {age}: mean {decoded.mean():.2f} bit/s/Hz (predicted {predicted.mean():.2f}),"
            f" geometric mean {geometric_mean(decoded):.2f},"
            f" 5th percentile {decoded.quantile(0.05):.2f}"
        )
    if throughputs and arguments:
        plot(throughputs, arguments[0])


if __name__ == "__main__":
    main(sys.argv[1:])
