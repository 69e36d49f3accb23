"""Clusters, a covariance for each access point, and the hardening bound."""

import numpy as np
import pytest
import torch

import torchia
from torchia import CSI, Pipeline, baselines, metrics
from torchia.network import blocks
from torchia.problem import AntennaLimit, RateModel

POINTS, EACH = 6, 2


def network(lead=(2,), cells=1, users=3, receive=1, cluster=2, band=False, seed=0, error=0.03):
    """Each user is served by its strongest access points."""
    generator = torch.Generator().manual_seed(seed)
    links = (*lead[: len(lead) - band], cells, users, cells, POINTS)
    gain = 10 ** (2 * torch.rand(links, dtype=torch.float64, generator=generator) - 1)
    own = gain.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    root = torch.randn(*links, EACH, EACH, dtype=torch.complex128, generator=generator)
    shape = (*lead, cells, users, cells, receive, POINTS * EACH)
    strength = gain.repeat_interleave(EACH, -1).sqrt()[..., None, :]
    h = torch.randn(shape, dtype=torch.complex128, generator=generator)
    return CSI(
        h * (strength.unsqueeze(-6) if band else strength),
        band=band,
        error_blocks=error * gain[..., None, None] * (root @ root.mH) if error else None,
        serves=own >= own.topk(cluster).values[..., -1:],
    )


def dense(csi):
    return csi.replace(error_blocks=None, error_covariance=blocks.dense(csi.error_blocks))


def outside(csi, design):
    mask = csi.serves.repeat_interleave(EACH, -1)
    return design.precoder.movedim(-1, 0) * ~(mask.unsqueeze(-4) if csi.band else mask)


def point_power(precoder):
    return metrics.antenna_power(precoder).unflatten(-1, (POINTS, EACH)).sum(-1)


def priced(rounds=3, **options):
    return Pipeline.priced(6.0, rounds, **{"objective": "rate"} | options)


def wmmse(rounds=3, **options):
    return baselines.WMMSE(6.0, rounds, **{"objective": "rate"} | options)


@pytest.mark.parametrize(
    "method",
    [priced(streams=2, group_size=2), wmmse(1, streams=2), baselines.MultiCellMMSE(6.0, streams=2)],
    ids=["priced", "wmmse", "mmse"],
)
@pytest.mark.parametrize("clustered", [False, True])
def test_blocks_give_the_design_of_the_block_diagonal_matrix(method, clustered):
    csi = network((2, 3), users=2, receive=2, band=True)
    csi = csi if clustered else csi.replace(serves=None)
    torch.testing.assert_close(method(csi).precoder, method(dense(csi)).precoder, atol=1e-4, rtol=0)


@pytest.mark.parametrize("make", [priced, wmmse])
def test_clusters_of_all_access_points_change_nothing(make):
    csi = network(cells=2, users=2, cluster=POINTS, error=0).replace(error_variance=0.02)
    found, free = (make()(x).precoder for x in (csi, csi.replace(serves=None)))
    torch.testing.assert_close(found, free, atol=1e-3, rtol=0)


@pytest.mark.parametrize("make", [priced, wmmse])
@pytest.mark.parametrize("hardening", [False, True])
def test_the_design_is_a_stationary_point_within_the_clusters(make, hardening):
    csi = network((4,), band=True, error=0, receive=2)
    precoder = make(60 if make is priced else 100, hardening=hardening)(csi).precoder
    precoder.requires_grad_()
    metrics.rate(csi.h, precoder, band=True, hardening=hardening).sum().backward()
    slope = precoder.grad * csi.serves.repeat_interleave(EACH, -1)[..., None]
    # On the sphere of the budget, the slope is parallel to the precoder.
    assert (
        torch.cosine_similarity(*(torch.view_as_real(x).flatten() for x in (slope, precoder)), 0)
        > 0.999
    )
    power = metrics.radiated_power(precoder.detach())
    assert (power.mean() if hardening else power.sum()).item() == pytest.approx(6.0, rel=1e-3)


def test_multi_cell_mmse_is_the_partial_mmse_of_the_book():
    csi = network((), users=5, cluster=1, seed=1)
    h, serves = csi.h[0, :, 0, 0].numpy(), csi.serves[0].numpy()
    error = blocks.dense(csi.error_blocks)[0, :, 0].numpy()
    beams = baselines.MultiCellMMSE(10.0)(csi).directions[0, :, :, 0].numpy()
    assert not (serves @ serves.T).all()
    for user in range(5):
        on, near = serves[user].repeat(EACH), (serves & serves[user]).any(1)
        matrix = 2.0 * (h[near].conj().T @ h[near] + error[near].sum(0)) + np.eye(len(on))
        beam = np.linalg.solve(matrix[np.ix_(on, on)], h[user, on].conj())
        assert abs(beam.conj() @ beams[user, on]) == pytest.approx(np.linalg.norm(beam))


@pytest.mark.parametrize("make", [priced, wmmse])
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "ee", "starts": 3},
        {"objective": "pf", "streams": 2, "hardening": True},
        {"objective": "maxmin", "group_size": 2},
        {"min_rate": 0.3, "streams": 2, "rate_model": RateModel(3.0, 4.0)},
    ],
    ids=str,
)
def test_beams_stay_in_their_clusters_and_limits_warm_and_cold(make, options):
    csi = network((2, 3), cells=2, users=2, receive=2, band=True).to(torch.complex64)
    serves = csi.serves.clone()
    serves[0, 0, 0] = False
    method = make(2, limits=AntennaLimit(0.8, EACH), **options)
    first = method(csi)
    csi = csi.replace(serves=serves.roll(1, -1))
    for design in (method(csi), method(csi, first)):
        assert not outside(csi, design).any()
        assert design.precoder.isfinite().all()
        assert design.power.sum(-1).flatten(1).amax(1).min() > 0
        power = point_power(design.precoder)
        assert (power.mean(1) if method.hardening else power.sum(1)).max() < 0.8001


def test_minimum_rates_and_equal_rates_hold_by_the_hardening_bound():
    csi = network((8,), band=True, error=0, cluster=3)

    def rates(**options):
        design = priced(20, hardening=True, **options)(csi)
        return metrics.rate(csi.h, design.precoder, band=True, hardening=True), design

    free, equal = rates()[0], rates(objective="maxmin")[0]
    assert equal.min() > 0.99 * equal.max() > free.min()
    least = (free.min() + equal.min()).item() / 2
    held, design = rates(min_rate=least)
    assert design.feasible.all()
    assert held.min() > 0.995 * least


def test_the_hardening_bound_has_its_closed_form_for_matched_beams():
    """One user with M antennas and w = hᴴ/√M has the SINR M/(1 + 1)."""
    generator = torch.Generator().manual_seed(0)
    h = torch.randn(20_000, 1, 1, 1, 1, 8, dtype=torch.complex128, generator=generator)
    precoder = h[:, 0].mH / 8**0.5
    bound = metrics.rate(h, precoder, band=True, hardening=True)
    assert bound.item() == pytest.approx(np.log2(1 + 8 / 2), rel=0.01)
    model = metrics.PowerModel(1.0, antenna_power=0.0, site_power=1.0)
    efficiency = metrics.energy_efficiency(
        h, precoder, band=True, hardening=True, power_model=model
    )
    assert efficiency.item() == pytest.approx(bound.item() / 2, rel=0.01)


@pytest.mark.parametrize("hardening", [False, True])
def test_gradients_are_those_of_finite_differences(hardening):
    csi, method = (
        network((2,), band=True),
        priced(2, hardening=hardening, limits=AntennaLimit(1.0, 2)),
    )

    def rate(scale):
        seen = csi.replace(
            h=csi.h + scale[0] * csi.h.flip(-1), error_blocks=csi.error_blocks * scale[1]
        )
        return metrics.rate(csi.h, method(seen).precoder, band=True, hardening=hardening).sum()

    scale = torch.tensor([0.1, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(rate, scale, atol=1e-4)


def test_single_precision_keeps_the_rate_with_small_clusters_and_exact_channels():
    csi = network((8,), users=8, error=0).replace(noise_power=1e-4)
    double, single = (priced(7)(csi.to(x)).precoder for x in (torch.complex128, torch.complex64))
    rates = [metrics.rate(csi.h, x, 1e-4).mean() for x in (double, single)]
    assert rates[1] > 0.995 * rates[0]


@pytest.mark.parametrize(
    "method",
    [
        baselines.RZF(),
        baselines.MaxSINR(),
        Pipeline.paper(),
        Pipeline.priced(outer_dim=4),
        Pipeline(inner=torchia.SLNRBeamformer("max")),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_method_that_cannot_use_clusters_says_so(method):
    with pytest.raises(ValueError, match="cannot keep a beam on the access points that serves"):
        method(network())


def test_a_design_on_drawn_errors_stays_in_the_clusters():
    csi = network(receive=2, error=0.3)
    plain, drawn = (x(csi) for x in (priced(7), torchia.SampleAverage(priced(7), 32)))
    assert not outside(csi, drawn).any()
    truths = csi.sample(200, torch.Generator().manual_seed(1)).transpose(0, 1)
    assert (
        metrics.rate(truths, drawn.precoder).mean()
        > 0.98 * metrics.rate(truths, plain.precoder).mean()
    )


def test_a_stage_of_ones_own_is_cut_to_the_clusters():
    class Matched(torch.nn.Module):
        def forward(self, csi, design):
            return design.with_precoder(torchia.links.own_links(csi.h).mH)

    csi = network()
    assert not outside(csi, Pipeline(inner=Matched(), rounds=1)(csi)).any()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"serves": torch.ones(1, 3, 5)}, "serves must have shape .* divide the 12 antennas"),
        ({"serves": torch.ones(1, 4, 6)}, "serves of shape"),
        ({"serves": [[[0.5] * 6] * 3]}, "serves must be true or false"),
        ({"error_blocks": torch.ones(1, 3, 1, 5, 2, 2)}, "error_blocks must end .* make up the 12"),
        ({"error_blocks": -torch.eye(2).expand(6, 2, 2)}, "error_blocks must be positive semi"),
        ({"error_covariance": torch.ones(6, 2, 2)}, "each access point is error_blocks"),
        ({"error_covariance": torch.eye(12), "error_blocks": torch.ones(12, 1, 1)}, "not both"),
    ],
)
def test_bad_masks_and_blocks_are_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        CSI(torch.ones(1, 3, 1, 1, 12), **fields).check()


def test_hardening_needs_a_band_and_beams_for_each_realisation():
    with pytest.raises(ValueError, match="hardening needs the realisations"):
        priced(hardening=True)(network())
    with pytest.raises(ValueError, match="hardening needs band=True"):
        metrics.rate(torch.ones(1, 1, 1, 1, 1), torch.ones(1, 1, 1, 1), hardening=True)
    with pytest.raises(ValueError, match="drop group_size"):
        priced(hardening=True, group_size=2)
