import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import gaussian, robust_rates

from torchia import CSI, EEPowerAllocator, Pipeline, metrics
from torchia.baselines import WMMSE
from torchia.channels import Hexagonal
from torchia.problem import AntennaLimit, Objective, RateModel

BOTH = pytest.mark.parametrize("build", [Pipeline.priced, WMMSE])
pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def cone_program(h, rate, goal, size=None):
    """The least ``goal`` of the stations' beams, with 1 W for each ``size`` antennas if given."""
    cells, users, _, antennas = h.shape
    beams = [cp.Variable((antennas, users), complex=True) for _ in h]
    rules = [cp.norm(x, "fro") <= 1 for x in groups(beams, size)] if size else []
    for b, k in np.ndindex(cells, users):
        heard = cp.hstack([h[b, k, c] @ beams[c] for c in range(cells)] + [np.ones(1)])
        own = cp.real(h[b, k, b] @ beams[b][:, k])
        rules.append(cp.norm(heard) <= (1 + 1 / (2**rate - 1)) ** 0.5 * own)
    return cp.Problem(cp.Minimize(goal(beams)), rules).solve()


def groups(beams, size):
    return [x[first : first + size] for x in beams for first in range(0, x.shape[0], size)]


def total(beams):
    return cp.sum_squares(cp.vstack(beams))


@pytest.mark.parametrize(
    ("cells", "users", "size", "rate"),
    [(1, 4, 4, 4.0), (3, 4, 4, 0.45), (2, 2, 1, 2.0)],
)
def test_the_power_is_the_cone_programs_with_one_decibel_to_spare(cells, users, size, rate):
    h = gaussian(cells, users, cells, 4, seed=cells).numpy()

    def peak(beams):
        return cp.max(cp.hstack([cp.norm(x, "fro") for x in groups(beams, size)]))

    h = h * cone_program(h, rate, peak) * 10**0.05
    least, csi = cone_program(h, rate, total, size), CSI(h[..., None, :]).to(torch.float32)
    limits = [AntennaLimit(1.0)] if size == 1 else []
    for build in (Pipeline.priced, WMMSE):
        design = build(4 / size, 30, objective="power", min_rate=rate, limits=limits)(csi)
        assert design.feasible.all() and metrics.rate(csi.h, design.precoder).min() > 0.999 * rate
        assert float(design.power.sum()) == pytest.approx(least, rel=0.005)


@BOTH
def test_one_user_water_fills_over_its_streams_and_subbands(build):
    h = 1e-6 * gaussian(3, 1, 1, 1, 2, 4)
    gains = torch.linalg.svdvals(h).flatten().numpy() ** 2 / 1e-13
    watts = cp.Variable(6, nonneg=True)
    enough = cp.sum(cp.log1p(cp.multiply(gains, watts))) >= 3 * 4.0 * math.log(2)
    least = cp.Problem(cp.Minimize(cp.sum(watts)), [enough]).solve()
    method = build(rounds=8, streams=2, objective="power", min_rate=4.0)
    design = method(CSI(h, noise_power=1e-13, band=True))
    assert float(design.power.sum()) == pytest.approx(least, rel=2e-3)


def test_the_error_counts_as_noise_and_a_warm_start_stays_at_the_optimum():
    csi = Hexagonal(users=2, error=0.02).draw(3, seed=1).csi
    wanted = torch.tensor([0.0, 2.0])
    design = Pipeline.priced(rounds=12, objective="power", min_rate=wanted)(csi)
    assert (robust_rates(csi, design.precoder) - wanted).abs().max() < 1e-3
    again = WMMSE(rounds=1, objective="power", min_rate=wanted, keep_best=False)(csi, design)
    torch.testing.assert_close(again.power, design.power, rtol=0.02, atol=0)


def test_another_objective_can_start_warm_from_the_least_power():
    csi, shared = CSI(gaussian(3, 1, 2, 1, 1, 4)), {"limits": [AntennaLimit(0.5)], "rounds": 10}
    thrifty = Pipeline.priced(objective="power", min_rate=1.0, **shared)(csi)
    method = Pipeline.priced(objective="rate", **shared)
    warm, cold = (metrics.rate(csi.h, method(csi, x).precoder).sum() for x in (thrifty, None))
    assert warm > 0.99 * cold


def test_streams_under_a_cap_still_reach_their_rate():
    csi, model = CSI(gaussian(3, 1, 2, 1, 2, 6)), RateModel(3.0, 2.0)
    method = Pipeline.priced(
        rounds=10, streams=2, objective="power", min_rate=3.5, rate_model=model
    )
    rates = metrics.rate(csi.h, method(csi).precoder, rate_model=model)
    assert rates.min() > 3.48 and rates.max() < 3.7


class DearStation(Objective):
    def value(self, performance):
        return -(performance.radiated * torch.tensor([1.0, 20.0])).sum(-1)


class SeemsToReadRates(DearStation):
    def value(self, performance):
        return super().value(performance) + 0 * performance.rates.sum((-2, -1))


@BOTH
@pytest.mark.parametrize(
    ("objective", "within"), [(DearStation(), 0.002), (SeemsToReadRates(), 0.1)]
)
def test_an_objective_of_ones_own_may_ignore_the_rates(build, objective, within):
    h = gaussian(2, 2, 2, 4)
    least = cone_program(h.numpy(), 1.0, lambda x: total([x[0], 20**0.5 * x[1]]))
    design = build(100.0, 12, objective=objective, min_rate=1.0)(CSI(h[..., None, :]))
    watts = design.power.sum((-2, -1))
    assert design.feasible.all()
    assert float(watts[0] + 20 * watts[1]) == pytest.approx(least, rel=within)


@BOTH
@pytest.mark.parametrize(("rate", "served"), [(1.5, 3), (500.0, 0)])
def test_targets_that_cannot_be_met_are_reported(build, rate, served):
    h = gaussian(2, 1, 4, 1, 1, 6, dtype=torch.complex64)
    h[:, 0, 0] = h[:, 0, 1]
    design = build(1e6, 12, objective="power", min_rate=rate)(CSI(h))
    assert torch.equal(design.feasible, metrics.rate(h, design.precoder) > 0.995 * rate)
    assert design.feasible.sum((-2, -1)).tolist() == [served] * 2
    assert design.power.sum() < 20


@pytest.mark.parametrize(
    "call",
    [
        lambda csi: Pipeline.priced(objective="power"),
        lambda csi: WMMSE(objective="power", min_rate=[[0.0]]),
        lambda csi: Pipeline.priced(objective=DearStation())(csi),
        lambda csi: EEPowerAllocator("power")(csi),
    ],
)
def test_the_least_power_without_a_minimum_rate_is_refused(call):
    with pytest.raises(ValueError, match="needs a min_rate"):
        call(CSI(gaussian(2, 1, 2, 1, 2)))
