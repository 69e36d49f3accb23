"""Designs under a correlated error, against closed forms and the rate on drawn channels."""

import numpy as np
import pytest
import torch
from helpers import every_method, gaussian, random_basis, wishart

import torchia
from torchia import CSI, Pipeline, baselines, links, metrics
from torchia.network import error
from torchia.problem import AntennaLimit, RateModel, SumRate
from torchia.problem.problem import performance_on
from torchia.problem.sampling import sampled_value

BOTH = pytest.mark.parametrize("build", [Pipeline.priced, baselines.WMMSE])
H = gaussian(4, 3, 2, 2, 2, 2, 6)
C = 0.1 * wishart(4, 2, 2, 2, size=6, rank=2, seed=1)
BAND = CSI(H, band=True, error_covariance=C)


def true_rates(csi, design, draws=64, **options):
    generator = torch.Generator().manual_seed(0)
    truth = torch.stack([error.draw(csi, generator) for _ in range(draws)])
    return metrics.rate(truth, design.precoder, csi.noise_power, band=csi.band, **options).mean(0)


def test_drawn_rows_have_the_covariance():
    given = wishart(size=3, rank=1)
    csi = CSI(torch.zeros(20000, 1, 1, 1, 2, 3).cdouble(), 0.5, error_covariance=given)
    rows = error.draw(csi, torch.Generator().manual_seed(0)).reshape(-1, 3)
    torch.testing.assert_close(
        rows.mH @ rows / len(rows), given + 0.5 * torch.eye(3), atol=0.06, rtol=0
    )


def test_leakage_and_disturbance_count_the_covariance():
    h, given, beams = H[0, 0], C[0], gaussian(2, 2, 6, 1, seed=2)
    landed = torch.einsum("cjm,bkcmp,cjp->bkcj", beams[..., 0].conj(), given, beams[..., 0]).real
    extra = metrics.leakage(h, beams, error_covariance=given) - metrics.leakage(h, beams)
    own = torch.einsum("bkbk->bk", landed)
    torch.testing.assert_close(extra[..., 0], 2 * (landed.sum((0, 1)) - own))

    csi, arrived, power = (
        CSI(h, error_covariance=given),
        links.arrivals(h, beams),
        torch.ones(2, 2, 1).double(),
    )
    extra = links.disturbance(csi, arrived, power, beams) - links.disturbance(
        CSI(h), arrived, power
    )
    torch.testing.assert_close(extra[..., 0, 0].real, landed.sum((2, 3)))
    with pytest.raises(ValueError, match="pass beams"):
        links.disturbance(csi, arrived, power)


@pytest.mark.parametrize("build", [Pipeline.priced, baselines.WMMSE, Pipeline.paper])
def test_a_lone_user_gets_the_dominant_eigenvector_of_its_mean_gram_matrix(build):
    h, given = 0.5 * gaussian(3, 1, 1, 1, 1, 4), wishart(3, 1, 1, 1, size=4, rank=2, seed=1)
    h[0] = 0
    design = (
        build(2.0, 30, objective="rate", outer_dim=4)
        if build == Pipeline.paper
        else build(0.1, 30, objective="rate")
    )
    beam = design(CSI(h, error_covariance=given)).directions[:, 0, 0]
    gram = (h.mH @ h + given)[:, 0, 0, 0]
    gain = (beam.mH @ gram @ beam).real.flatten()
    torch.testing.assert_close(gain, torch.linalg.eigvalsh(gram)[:, -1], rtol=2e-3, atol=0)


@BOTH
def test_the_result_is_a_stationary_point_of_the_rate_of_mean_powers(build):
    h, given = H[:2, 0, :, :, :, :1], C[:2]
    precoder = build(4.0, 150, objective="rate")(CSI(h, error_covariance=given)).precoder
    beams = precoder[..., 0].requires_grad_()
    gram = h.mH @ h + given
    landed = torch.einsum("ncjm,nbkcmp,ncjp->nbkcj", beams.conj(), gram, beams).real
    total = 1 + landed.sum((-2, -1))
    (total / (total - torch.einsum("nbkbk->nbk", landed))).log().sum().backward()
    along = (beams.conj() * beams.grad).real.sum((-2, -1), keepdim=True) / 4
    assert (beams.grad - along * beams).norm() < 0.01 * beams.grad.norm()


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (Pipeline.priced, {}),
        (Pipeline.priced, {"objective": "pf", "streams": 2}),
        (Pipeline.priced, {"objective": "maxmin"}),
        (Pipeline.priced, {"objective": "ee", "outer_dim": 3}),
        (Pipeline.priced, {"group_size": 2, "starts": 3}),
        (Pipeline.priced, {"limits": AntennaLimit(8.0), "rate_model": RateModel(3.0, 4.0)}),
        (Pipeline.pretrained, {}),
        (baselines.WMMSE, {"streams": 2, "group_size": 2, "limits": AntennaLimit(8.0)}),
    ],
)
@torch.no_grad()
def test_the_covariance_beats_one_white_variance(build, options):
    method = build(40.0, 8, **{"objective": "rate"} | options)
    white = CSI(H, error.variance(BAND), band=True)
    scoring = {"rate_model": options.get("rate_model")}
    told, untold = (true_rates(BAND, method(x, method(x)), **scoring) for x in (BAND, white))
    assert told.mean() > 1.03 * untold.mean()


@pytest.mark.parametrize("streams", [1, 2])
def test_a_white_covariance_does_as_well_as_the_variance(streams):
    method, white = Pipeline.priced(objective="rate", streams=streams), CSI(H, 0.05, band=True)
    given = CSI(H, band=True, error_covariance=0.05 * torch.eye(6))
    assert true_rates(white, method(given)).mean() > 0.99 * true_rates(white, method(white)).mean()


@BOTH
def test_streams_stay_apart_on_covariances_alone(build):
    given = wishart(3, 1, 2, 1, size=16, rank=3)
    csi = CSI(torch.zeros(3, 1, 2, 1, 2, 16).cdouble(), error_covariance=given)
    one, two = (build(10.0, 15, objective="rate", streams=d)(csi) for d in (1, 2))
    assert (two.inner.mH @ two.inner)[..., 0, 1].abs().max() < 0.3
    assert true_rates(csi, two).mean() > 1.2 * true_rates(csi, one).mean()


@BOTH
def test_a_least_rate_is_met_by_the_cautious_bound(build):
    h = H[:, 0] * torch.tensor([1.0, 0.3])[:, None, None, None]
    csi = CSI(h, error_covariance=0.2 * C)
    design = build(40.0, 40, objective="rate", min_rate=2.5)(csi)
    beams = design.precoder[..., 0]
    noise = 1 + torch.einsum("ncjm,nbkcmp,ncjp->nbk", beams.conj(), 0.2 * C, beams).real
    assert design.feasible.all() and metrics.rate(h, design.precoder, noise).min() > 2.48
    blind = build(40.0, 5, objective="rate", min_rate=0.1)(csi.replace(h=0 * h))
    assert not blind.feasible.any() and blind.power.sum((-2, -1)).min() > 1


@pytest.mark.parametrize("name", ["priced", "learned", "wmmse_rate", "mmse", "paper"])
@torch.no_grad()
def test_units_and_the_basis_of_the_antennas_do_not_matter(name):
    method, turn = every_method()[name](), random_basis(6, 6)
    noise = 1e-13 * (1 + gaussian(3, 2, 2).abs())
    unit = CSI(H, 0.01, noise / 1e-13, band=True, error_covariance=C)
    rates = metrics.rate(H, method(unit).precoder, unit.noise_power, band=True)
    h = H @ turn * 1e-13**0.5
    turned = CSI(
        h,
        0.0,
        noise,
        band=True,
        error_covariance=1e-13 * (turn.mH @ C @ turn + 0.01 * torch.eye(6)),
    )
    found = metrics.rate(h, method(turned.to(torch.float32)).precoder, noise, band=True)
    torch.testing.assert_close(
        found.mean(), rates.mean(), rtol=0.02 if name == "paper" else 1e-3, atol=0
    )


def test_each_subband_sees_the_covariance_over_its_own_noise():
    noise, beams = 1 + 9 * gaussian(3, 2, 2).abs(), gaussian(4, 3, 2, 2, 6, 1)
    band = CSI(H, 0.0, noise, band=True, error_covariance=C).whitened()
    apart = CSI(H, 0.0, noise, error_covariance=C[:, None]).whitened()
    torch.testing.assert_close(error.power(band, beams), error.power(apart, beams))


def test_padded_antennas_stay_silent():
    design = Pipeline.priced(objective="rate")(BAND.replace(antennas=4))
    small = CSI(H[..., :4], band=True, error_covariance=C[..., :4, :4])
    expected = Pipeline.priced(objective="rate")(small).precoder
    torch.testing.assert_close(
        design.precoder.abs(),
        torch.nn.functional.pad(expected.abs(), (0, 0, 0, 2)),
        atol=1e-4,
        rtol=0,
    )


def test_a_shared_covariance_is_not_copied():
    csi = CSI(
        gaussian(500, 1, 2, 1, 1, 8),
        0.0,
        0.1,
        error_covariance=wishart(1, 2, 1, size=8, rank=2).cfloat(),
    )
    for held in (csi, csi.whitened(), csi.to(torch.float32), csi[3:9], csi.check()):
        assert held.error_covariance.untyped_storage().nbytes() <= 2 * 64 * 16
    copied = csi.replace(error_covariance=csi.error_covariance.clone())
    torch.testing.assert_close(Pipeline.priced()(csi).precoder, Pipeline.priced()(copied).precoder)


@pytest.mark.parametrize("name", ["priced_rate", "wmmse", "mmse", "paper"])
def test_the_gradient_reaches_the_covariance(name):
    method, h = every_method(2.0, streams=2)[name](), gaussian(2, 1, 2, 2, 3)

    def total(h, root):
        precoder = method(CSI(h, 0.01, error_covariance=root @ root.mH)).precoder
        return metrics.rate(h, precoder).sum()

    inputs = (h.requires_grad_(), (0.3 * gaussian(2, 1, 2, 3, 2, seed=1)).requires_grad_())
    assert torch.autograd.gradcheck(total, inputs, fast_mode=True, atol=1e-4)
    blind = [torch.zeros_like(x).requires_grad_() for x in inputs]
    for pair in ((blind[0], inputs[1]), (inputs[0], blind[1]), blind):
        assert all(x.isfinite().all() for x in torch.autograd.grad(total(*pair), pair))


def test_multi_cell_mmse_is_the_textbooks_formula():
    h, given = H[0, 0, ..., :1, :].numpy(), C[0].numpy()
    found = baselines.MultiCellMMSE(3.0)(CSI(h, 0.02, 0.5, error_covariance=given)).precoder
    for cell, user in np.ndindex(2, 2):
        rows = h[:, :, cell].reshape(4, 6)
        matrix = (
            rows.conj().T @ rows + given[:, :, cell].sum((0, 1)) + (0.08 + 2 * 0.5 / 3) * np.eye(6)
        )
        beam = np.linalg.solve(matrix, h[cell, user, cell].conj().T)
        expected = 1.5**0.5 * beam / np.linalg.norm(beam)
        assert abs(expected.conj().T @ found[cell, user].numpy()) == pytest.approx(1.5)


def test_a_method_that_cannot_use_the_covariance_says_so():
    class Own(torchia.Method):
        def step(self, csi, design):
            return design

    for method in (baselines.RZF(), baselines.MaxSINR(rounds=1), Own()):
        with pytest.warns(UserWarning, match=f"{type(method).__name__} cannot use an error_cov"):
            method(BAND)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (C[..., :5, :5], r"ending in \[M, M\]"),
        (C[:3], "must broadcast"),
        (C[:, None].expand(4, 3, -1, -1, -1, -1, -1), "a band has one"),
        (1e-13 * C.triu(), "Hermitian"),
        (1e-13 * (C - 0.05 * torch.eye(6)), "negative eigenvalue at index"),
        (C * torch.nan, "finite"),
    ],
)
def test_what_is_no_covariance_is_refused(given, cause):
    with pytest.raises(ValueError, match=f"error_covariance.*{cause}"):
        CSI(H, band=True, error_covariance=given).check()


def test_singular_and_rounded_covariances_are_ordinary():
    for given in (C.cfloat(), 0 * C, C - 1e-7 * torch.eye(6)):
        csi = CSI(H, band=True, error_covariance=given).check()
        assert Pipeline.priced(1e5, objective="rate")(csi).precoder.isfinite().all()
    for given in (C, C.numpy()):
        with pytest.raises(TypeError, match="pass error_covariance"):
            CSI(H, given)


def test_the_sampled_value_is_the_mean_over_drawn_channels():
    design = Pipeline.priced(objective="rate", rounds=2)(blind := BAND.replace(h=0 * H))
    expected = true_rates(blind, design, 256).sum((-2, -1))
    sampled = sampled_value(SumRate(), blind.whitened(), design)
    torch.testing.assert_close(sampled, expected, rtol=0.06, atol=0)
    by_formula = performance_on(blind.whitened(), design).rates.sum((-3, -2, -1))
    assert (sampled - expected).norm() < (by_formula - expected).norm() / 2


@BOTH
@pytest.mark.parametrize("objective", ["rate", "maxmin"])
@pytest.mark.parametrize(
    "zero",
    [{"error_covariance": 0 * C}, {"error_blocks": torch.zeros(2, 3, 3)}],
    ids=["dense", "blocks"],
)
def test_a_covariance_of_zero_is_no_covariance(build, objective, zero):
    method = build(rounds=3, streams=2, objective=objective)
    plain, with_zero = (method(CSI(H[:, 0], 0.02, **known)) for known in ({}, zero))
    assert torch.equal(plain.precoder, with_zero.precoder)


def test_a_vanishing_covariance_leaves_the_pipelines_rates():
    method = Pipeline.priced(100.0, streams=2, objective="maxmin", keep_best=False)
    plain, nearly = (
        method(CSI(H[:, 0], **known)) for known in ({}, {"error_covariance": 1e-14 * C})
    )
    rates = (metrics.rate(H[:, 0], design.precoder) for design in (plain, nearly))
    torch.testing.assert_close(*rates, rtol=2e-3, atol=0)
