"""Bands, groups of subbands, and the kinds of outer beamformer that serve them."""

import pytest
import torch
from helpers import every_method, gaussian, orthonormality_error, random_basis

from torchia import CSI, GrassmannTracker, Pipeline, metrics
from torchia.baselines import WMMSE
from torchia.problem import AntennaLimit

METHODS = every_method() | {
    "pf": lambda: Pipeline.priced(rounds=3, objective="pf"),
    "maxmin": lambda: Pipeline.priced(rounds=3, objective="maxmin"),
    "min_rate": lambda: Pipeline.priced(rounds=3, min_rate=0.5),
    "limits": lambda: Pipeline.priced(rounds=3, objective="rate", limits=AntennaLimit(2.0)),
    "groups": lambda: Pipeline.priced(rounds=3, objective="rate"),
}


def rate(csi, design):
    return metrics.rate(csi.h, design.precoder, csi.noise_power, band=csi.band)


@pytest.mark.parametrize("name", METHODS)
def test_equal_subbands_give_the_narrowband_figures(name):
    h, method = gaussian(3, 2, 2, 2, 2, 4), METHODS[name]()
    narrow = CSI(h, 0.05)
    band = CSI(h[:, None].expand(-1, 3, -1, -1, -1, -1, -1), 0.05, 1 / 3, band=True)
    alone = method(narrow)
    method.group_size = 2 if name == "groups" else 1
    together = method(band)
    torch.testing.assert_close(rate(band, together), rate(narrow, alone), rtol=2e-3, atol=1e-4)
    radiated = metrics.radiated_power(together.precoder, band=True)
    torch.testing.assert_close(radiated, metrics.radiated_power(alone.precoder), rtol=2e-3, atol=0)


@pytest.mark.parametrize("build", [Pipeline.priced, WMMSE])
def test_one_link_water_fills_over_the_band(build):
    h = torch.tensor([1.0, 0.5, 0.1]).sqrt().reshape(3, 1, 1, 1, 1, 1)
    design = build(2.0, 60, objective="rate")(CSI(h, band=True))
    assert design.power.flatten().tolist() == pytest.approx([1.5, 0.5, 0.0], abs=0.01)


@pytest.mark.parametrize("build", [Pipeline.priced, WMMSE])
@pytest.mark.parametrize("group_size", [1, 2])
def test_a_band_is_stationary_for_its_efficiency(build, group_size):
    h = gaussian(2, 3, 2, 2, 2, 1, 3)
    precoder = build(100.0, 200, group_size=group_size)(CSI(h, band=True)).precoder
    groups = torch.arange(3) // group_size
    shared = precoder[:, ::group_size].clone().requires_grad_()
    assert torch.equal(shared[:, groups], precoder)
    efficiency = metrics.energy_efficiency(h, shared[:, groups], band=True)
    assert torch.autograd.grad(efficiency.sum(), shared)[0].abs().max() < 1e-4


def test_an_outer_beamformer_of_as_many_dimensions_as_streams_loses_nothing():
    csi = CSI(gaussian(16, 3, 4, 3, 2, 8), 0.05)
    with_outer, without = (Pipeline.priced(outer_dim=m)(csi).precoder for m in (4, None))
    ratio = metrics.energy_efficiency(csi.h, with_outer) / metrics.energy_efficiency(csi.h, without)
    assert ratio.mean() > 0.99


def sparse_band(paths=3):
    """Each station is heard through a few directions, which are the same on all subbands."""
    directions = random_basis(4, 1, 1, 1, 2, 12, paths).mH
    return CSI(3 * gaussian(4, 5, 2, 2, 2, 1, paths) @ directions, band=True), directions


@pytest.mark.parametrize("hybrid", ["priced", "wmmse"])
def test_one_outer_beamformer_finds_the_directions_of_a_band(hybrid):
    csi, directions = sparse_band()
    outer = GrassmannTracker(3, steps=2, priced=True, beams=True)
    method = Pipeline.priced(outer_dim=3) if hybrid == "priced" else WMMSE(rounds=7, outer=outer)
    assert metrics.chordal_distance(directions[:, 0, 0, 0].mH, method(csi).outer).max() < 1e-2


@pytest.mark.parametrize("preset", [Pipeline.priced, Pipeline.paper])
def test_phase_shifters_have_one_modulus_and_send_the_precoder(preset):
    csi, _ = sparse_band()
    design = preset(rounds=3, outer_dim=4, analog=True, objective="rate")(csi)
    analog, digital = design.hybrid()
    torch.testing.assert_close(analog.abs(), torch.full(analog.shape, 12**-0.5).double())
    torch.testing.assert_close(analog[:, None, :, None] @ digital, design.precoder)
    if preset == Pipeline.priced:
        assert rate(csi, design).mean() > 0.9 * rate(csi, preset(objective="rate")(csi)).mean()


@pytest.mark.parametrize("preset", [Pipeline.priced, Pipeline.paper])
def test_a_statistical_outer_beamformer_follows_the_covariances_alone(preset):
    basis = random_basis(2, 6, 6)
    own, other = basis[..., :2], basis[..., 2:]
    # Each station reaches its own user through two directions, and the other's through the rest.
    covariance = torch.where(
        torch.eye(2).bool()[:, None, :, None, None], own @ own.mH, other @ other.mH
    )
    csi = CSI(gaussian(3, 2, 1, 2, 1, 6) @ covariance, covariance=covariance)
    design = preset(rounds=2, outer_dim=2, statistical=True)(csi)
    assert metrics.chordal_distance(own, design.outer).max() < 1e-3
    with pytest.raises(ValueError, match="covariance="):
        preset(statistical=True)(CSI(csi.h))


@pytest.mark.parametrize("preset", [Pipeline.priced, Pipeline.paper])
def test_the_outer_dimension_may_differ_by_cell(preset):
    csi = CSI(gaussian(3, 4, 2, 3, 2, 1, 6), band=True)
    design = preset(rounds=2, outer_dim=[2, 4], objective="rate")(csi)
    assert not design.outer[:, 0, :, 2:].any()
    assert max(map(orthonormality_error, (design.outer[:, 0, :, :2], design.outer[:, 1]))) < 1e-9
    radiated = metrics.radiated_power(design.precoder, band=True)
    torch.testing.assert_close(radiated, design.power.sum((1, 3, 4)))


@pytest.mark.parametrize("name", every_method())
@pytest.mark.parametrize("size", [6, 12])
def test_a_station_with_fewer_antennas_designs_as_if_the_rest_were_not_there(name, size):
    h, method = gaussian(3, 2, 2, 2, 2, size), every_method()[name]()
    padded, small = method(CSI(h, 0.05, antennas=5)), method(CSI(h[..., :5], 0.05))
    assert not padded.precoder[..., 5:, :].any()
    found = metrics.energy_efficiency(h, padded.precoder, antennas=5)
    expected = metrics.energy_efficiency(h[..., :5], small.precoder)
    torch.testing.assert_close(found, expected, rtol=0.02, atol=0)
    uneven = method(CSI(h, 0.05, antennas=[3, size])).precoder
    assert not uneven[:, 0, :, 3:].any() and uneven[:, 1, :, 3:].any()


def test_misuse_of_a_band_is_named():
    h = gaussian(2, 1, 1, 1, 1, 2)
    for attempt, message in [
        (lambda: CSI(h[0], band=True), "a band needs h of shape"),
        (lambda: CSI(h, antennas=3), "from 1 to the 2"),
        (lambda: Pipeline.priced(group_size=2)(CSI(h)), "pass band=True"),
        (lambda: Pipeline.priced()(CSI(h, band=True), Pipeline.priced()(CSI(h))), "is a band"),
        (lambda: Pipeline.priced(outer_dim=[1, 1])(CSI(h)), "2 entries, but there are 1 cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()
