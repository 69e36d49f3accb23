import dataclasses
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import torch
from helpers import gaussian

from torchia.channels import CellFree, Hexagonal, Rayleigh, bounded_error, search_worst_case


def correlation(a, b):
    return (a * b.conj()).mean()


def test_the_channel_ages_by_the_bessel_function():
    slots = [draw.channel for draw in Rayleigh(speed_kmh=90).trajectory(300, 4, seed=0)]
    alpha = scipy.special.j0(2 * math.pi * 25 * 2e9 / 299_792_458 * 1e-3)
    for lag, later in enumerate(slots):
        assert abs(correlation(later, slots[0]) - alpha**lag) < 0.01
        assert abs(correlation(later, later) - 1) < 0.01
    assert Rayleigh(speed_kmh=5).correlation == pytest.approx(0.9992, abs=5e-5)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_error_has_its_stated_variance_and_is_independent_of_the_estimate(delay):
    scenario = Rayleigh(error=0.2, speed_kmh=40, delay=delay, cross_gain_db=-10)
    channel, csi = scenario.draw(2000, seed=1)
    error = channel - csi.h
    measured = error.abs().square().mean((0, -2, -1))
    torch.testing.assert_close(measured, csi.error_variance[0], rtol=0.03, atol=0)
    own = 1 - scenario.correlation ** (2 * delay) * 0.8
    assert csi.error_variance[0, 0, 0].tolist() == pytest.approx([own, own / 10, own / 10])
    # Both are Gaussian, so uncorrelated is independent.
    assert abs(correlation(error, csi.h)) < 0.001


def test_one_ring_correlation_is_the_integral_over_the_ring():
    class Ahead(Rayleigh):
        def geometry(self, count, generator):
            gain, direction = super().geometry(count, generator)
            return gain, torch.full_like(direction, 0.4)

    rows = Ahead(angular_spread_deg=15).draw(1000, seed=0).channel.flatten(0, -2)
    spread = math.radians(15)
    for lag in range(8):
        expected, _ = scipy.integrate.quad(
            lambda angle, lag=lag: np.exp(1j * math.pi * lag * math.sin(angle)) / (2 * spread),
            0.4 - spread,
            0.4 + spread,
            complex_func=True,
        )
        assert abs(correlation(rows[:, lag], rows[:, 0]) - expected) < 0.02


def test_hexagonal_users_are_nearest_their_own_station():
    generator = torch.Generator().manual_seed(0)
    gain, _ = Hexagonal(cells=19, shadowing_db=0).geometry(50, generator)
    assert (gain.argmax(-1) == torch.arange(19)[:, None]).all()
    edge, _ = Hexagonal(cells=1, shadowing_db=0, inner_radius=1).geometry(500, generator)
    distance = edge ** (-1 / 3.76)
    assert distance.aminmax() == pytest.approx((math.sqrt(3) / 2, 1), abs=0.005)
    shadowed, _ = Hexagonal(path_loss_exponent=0).geometry(500, generator)
    assert (10 * shadowed.log10()).std() == pytest.approx(8, abs=0.2)


def test_draws_come_from_the_seed_alone():
    before = torch.get_rng_state()
    first, again, other = (Hexagonal().draw(2, seed).csi.h for seed in (3, 3, 4))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


def test_bounded_errors_fill_their_ellipsoid_evenly():
    covariance = torch.tensor([[2.0, 0.5j], [-0.5j, 1.0]])
    error = bounded_error(torch.ones(8000, 1, 1, 1, 2, 1), 0.3, seed=0, covariance=covariance)
    size = (error.mH @ covariance.inverse() @ error).real.flatten() / 0.3
    assert size.max() <= 1 + 1e-5
    assert (size < 0.5).float().mean() == pytest.approx(0.5**2, abs=0.015)


def test_the_search_finds_the_worst_case_of_a_linear_objective():
    h, slope = gaussian(3, 1, 1, 1, 2, 4), gaussian(2, 4, seed=1)
    covariance = torch.tensor([[2.0, 0.5j], [-0.5j, 1.0]], dtype=torch.cdouble)

    def objective(channel):
        return (slope.conj() * channel).real.flatten(1).sum(1)

    lowest, worst = search_worst_case(objective, h, 0.5, covariance=covariance)
    drop = (0.5 * (slope.mH @ covariance @ slope).trace().real).sqrt()
    torch.testing.assert_close(lowest, objective(h) - drop, atol=1e-4, rtol=0)
    torch.testing.assert_close(objective(worst), lowest)


def test_a_scenario_that_would_lose_its_settings_is_refused():
    with pytest.raises(TypeError, match="dataclass"):
        type("Mine", (Rayleigh,), {"__init__": lambda self, gain: None})


@pytest.mark.parametrize("spread", [0.0, 30e-9, 300e-9])
def test_subbands_are_correlated_as_an_exponential_delay_profile_says(spread):
    scenario = Rayleigh(subbands=5, bandwidth_hz=10e6, delay_spread_seconds=spread, error=0.2)
    channel, csi = scenario.draw(150, seed=0)
    assert csi.band and csi.batch_shape == (150,) and channel.shape[:3] == (150, 5, 3)
    for lag in range(5):
        expected, _ = scipy.integrate.quad(
            lambda x, lag=lag: np.exp(-x - 2j * math.pi * lag * 2e6 * spread * x),
            0,
            30,
            complex_func=True,
            limit=500,
        )
        assert abs(correlation(channel[:, lag], channel[:, 0]) - expected) < 0.015
    assert (channel - csi.h).abs().square().mean() == pytest.approx(0.2, rel=0.02)


def test_a_band_keeps_the_snr_at_the_edge():
    narrow, wide = (Hexagonal(subbands=count).draw(2, seed=0).csi for count in (1, 4))
    torch.testing.assert_close(wide.error_variance[:, 0] / 4, narrow.error_variance)


@pytest.mark.parametrize(
    "scenario",
    [
        Hexagonal(cells=2, users=1, angular_spread_deg=20, transmit_antennas=4),
        CellFree(users=2, transmit_antennas=6, access_points=3, angular_spread_deg=20),
        CellFree(users=2, transmit_antennas=4, access_points=2),
    ],
    ids=["hexagonal", "one_ring_sites", "white_sites"],
)
def test_the_covariance_is_the_mean_over_time(scenario):
    # At this speed J₀ is zero, so the slots are independent.
    scenario = dataclasses.replace(scenario, covariance=True, speed_kmh=206.5)
    slots = list(scenario.trajectory(1, 1500, seed=0))
    measured = torch.stack([draw.channel.mH @ draw.channel for draw in slots]).mean(0)
    stated = slots[0].csi.covariance
    level = stated.diagonal(dim1=-2, dim2=-1).real.sqrt()
    assert ((measured - stated) / (level[..., None] * level[..., None, :])).abs().max() < 0.1


def test_cell_free_antennas_have_the_gain_of_their_access_point():
    scenario = CellFree(access_points=4, transmit_antennas=512, shadowing_db=0, error=0.3)
    (channel, csi), (sites, users) = scenario.draw(6, seed=2), scenario.positions(6, seed=2)
    assert sites.abs().tolist() == pytest.approx([0.5] * 4)
    gain = ((users[..., None] - sites).abs() ** 2 + 0.05**2) ** -1.88
    measured = channel.abs().square().view(6, 1, 4, 2, 4, 128).mean((-3, -1))
    assert (measured / gain).log().abs().max() < 0.35
    missed = (channel - csi.h).abs().square().mean((-2, -1))
    torch.testing.assert_close(missed, csi.error_variance, rtol=0.2, atol=0)
    assert csi.error_variance.max() < 0.3 / 0.7


def test_stations_may_differ_in_their_antennas():
    csi = Rayleigh(station_antennas=[8, 2, 5]).draw(2, seed=0).csi
    assert csi.antennas.tolist() == [[8, 2, 5]] * 2
    with pytest.raises(ValueError, match="3 counts from 1 to 8"):
        Rayleigh(station_antennas=[8, 9, 1])
