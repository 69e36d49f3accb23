"""The downlink of Demir, Björnson and Sanguinetti's Figure 7.2, beside their P-MMSE precoding.

"Foundations of User-Centric Cell-Free Massive MIMO", 2021. A square kilometre with wrap-around has
100 access points of 4 antennas and 200 mW, and 40 users who share 10 pilots. Unlike there, the
shadowing of two users is independent. Powers are in mW, and gains in units of the noise.

    python scripts/published/cell_free.py
"""

import math

import torch
from scipy import stats
from torch import Tensor

from torchia import CSI, Pipeline, metrics
from torchia.baselines import MultiCellMMSE
from torchia.estimation import PilotEstimator
from torchia.problem import AntennaLimit

DROPS, REALISATIONS = 6, 24
POINTS, ANTENNAS, USERS, PILOTS = 100, 4, 40, 10
POINT_POWER, USER_POWER, NOISE_DBM = 200.0, 100.0, -94.0
DATA_SHARE = 1 - PILOTS / 200


def geometry(generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each link's gain [K, L], and its covariance [K, L, A, A] with angular spreads of 15°."""
    users, points = torch.rand(USERS + POINTS, 2, generator=generator).split([USERS, POINTS])
    path = 1000 * torch.view_as_complex((users[:, None] - points + 0.5) % 1 - 0.5)
    distance = (path.abs() ** 2 + 10**2).sqrt()
    shadowing = 4 * torch.randn(path.shape, generator=generator)
    gain = 10 ** ((-30.5 - 36.7 * distance.log10() + shadowing - NOISE_DBM) / 10)
    spread = math.radians(15) * torch.randn(2, *path.shape, 200, generator=generator)
    azimuth, elevation = torch.stack([path.angle(), (10 / distance).asin()])[..., None] + spread
    sine = azimuth.sin() * elevation.cos()
    rays = torch.exp(1j * math.pi * sine[..., None] * torch.arange(ANTENNAS))
    return gain, gain[..., None, None] * (rays.mH @ rays) / rays.shape[-2]


def pilots_and_clusters(gain: Tensor) -> tuple[list[int], Tensor]:
    """The book's Algorithm 4.1: a point serves its strongest user on each pilot."""
    master, pilots = gain.argmax(1), list(range(PILOTS))
    for user in range(PILOTS, USERS):
        heard = torch.zeros(PILOTS).index_add(0, torch.tensor(pilots), gain[:user, master[user]])
        pilots.append(int(heard.argmin()))
    shares = torch.tensor(pilots)[:, None] == torch.tensor(pilots)
    strongest = gain == (shares[..., None] * gain).amax(1)
    return pilots, strongest | (master[:, None] == torch.arange(POINTS))


def drop(realisations: int, generator: torch.Generator) -> tuple[Tensor, CSI, Tensor]:
    """The true channels, their MMSE estimates from contaminated pilots, and the gains."""
    gain, covariance = geometry(generator)
    pilots, serves = pilots_and_clusters(gain)
    values, vectors = torch.linalg.eigh(covariance)
    root = values.clamp(min=0).sqrt()[..., None] * vectors.mH
    shape = (realisations, USERS + PILOTS, POINTS, 1, ANTENNAS)
    white = torch.randn(shape, dtype=torch.complex64, generator=generator)
    truth, noise = (white[:, :USERS] @ root).flatten(2), 1 / (PILOTS * USER_POWER)
    heard = (noise**0.5 * white[:, USERS:].flatten(2)).index_add(1, torch.tensor(pilots), truth)
    past = heard[None, :, None, pilots, None, None]
    csi = PilotEstimator([pilots])(past, noise, band=True, covariance=covariance[:, None])
    return truth[:, None, :, None, None], csi.replace(serves=serves), gain


def point_shares(beams: Tensor) -> Tensor:
    """The mean share of each beam that each access point sends, [K, L]."""
    return beams.abs().square().mean(0).view(USERS, POINTS, ANTENNAS).sum(-1)


def fractional_powers(beams: Tensor, gain: Tensor, serves: Tensor) -> Tensor:
    """The book's equation 7.43, with υ = −0.5 and κ = 0.5."""
    largest = point_shares(beams).amax(1)
    power = ((gain * serves).sum(1) * largest).rsqrt()
    load = (power * largest) @ serves.float() / POINT_POWER
    return power / (load * serves).amax(1)


@torch.enable_grad()
def best_powers(beams: Tensor, truth: Tensor, power: Tensor) -> Tensor:
    """Maximise the sum of the hardening bounds by Adam, as the book's Algorithm 7.4 does."""
    heard, shares = truth[:, 0, :, 0, 0] @ beams[:, 0, :, :, 0].mT, point_shares(beams)
    own = heard.mean(0).diagonal().abs().square()
    cross, level = heard.abs().square().mean(0) - own.diag(), power.log().requires_grad_()
    optimiser = torch.optim.Adam([level], 0.03)
    for _ in range(400):
        power = level.exp() * POINT_POWER / (level.exp() @ shares).amax()
        optimiser.zero_grad()
        (-(own * power / (1 + cross @ power)).log1p().sum()).backward()
        optimiser.step()
    return power.detach()


def precoders(truth: Tensor, csi: CSI, gain: Tensor) -> dict[str, Tensor]:
    assert csi.serves is not None
    beams = MultiCellMMSE(USERS * USER_POWER, hardening=True)(csi).precoder / USER_POWER**0.5
    power = fractional_powers(beams, gain, csi.serves[0])
    found = {
        "P-MMSE, optimised powers": beams * best_powers(beams, truth, power).sqrt()[:, None, None],
        "P-MMSE, fractional powers": beams * power.sqrt()[:, None, None],
    }
    for name, hardening in (("priced, 7 rounds", False), ("priced, 7 rounds, hardening", True)):
        # Without hardening the realisations are a band, whose limits hold for the sum.
        limit = POINT_POWER * (1 if hardening else len(truth))
        limits = AntennaLimit(limit, ANTENNAS)
        method = Pipeline.priced(
            POINTS * limit, objective="rate", limits=limits, hardening=hardening
        )
        found[name] = method(csi).precoder
    return found


@torch.no_grad()
def main(drops: int = DROPS, realisations: int = REALISATIONS) -> None:
    generator = torch.Generator().manual_seed(0)
    rates: dict[str, list[list[float]]] = {}
    for _ in range(drops):
        truth, csi, gain = drop(realisations, generator)
        for name, precoder in precoders(truth, csi, gain).items():
            assert point_shares(precoder).sum(0).max() < 1.001 * POINT_POWER
            both = (metrics.rate(truth, precoder, band=True, hardening=x) for x in (False, True))
            rates.setdefault(name, []).append([DATA_SHARE * float(x.mean()) for x in both])

    print("A user's bit/s/Hz, and its share of the first row with a paired 95% interval:\n")
    print("| method | ergodic rate | share | hardening bound | share |")
    print("| --- " * 5 + "|")
    book = torch.tensor(next(iter(rates.values())))
    quantile = stats.t.ppf(0.975, drops - 1)
    for name, rows in rates.items():
        rate = torch.tensor(rows)
        share = rate.mean(0) / book.mean(0)
        interval = quantile * (rate - share * book).std(0) / drops**0.5 / book.mean(0)
        cells = [f"{rate[:, n].mean():.2f} | {share[n]:.3f} ± {interval[n]:.3f}" for n in (0, 1)]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
