"""Short pilots with a learned prior: the posterior, the report, and what is refused."""

import copy
import functools
import math

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian
from torch.utils._python_dispatch import TorchDispatchMode

import torchia
from torchia.estimation import EndToEnd, MixtureEstimator, mixture_prior, observe

SIZE, NOISE = 12, 0.03
SETTINGS = {"pilots": 3, "components": 16, "rank": 2, "pilot_steps": 8}
PIPELINE = torchia.Pipeline.priced(1.0, rounds=3, objective="rate")


def rays(*shape, seed=0, loss_db=0.0):
    """One path of each row, within 30 degrees, and a path loss that is uniform in decibels."""
    generator = torch.Generator().manual_seed(seed)
    sine, loss = torch.rand(2, *shape, 1, generator=generator, dtype=torch.float64) - 0.5
    steering = torch.exp(1j * math.pi * sine * torch.arange(SIZE))
    return gaussian(*shape, 1, seed=seed + 1) * steering * 10 ** (loss * loss_db / 20)


@functools.cache
def fitted(**changes):
    if changes:
        return fitted().with_settings(**changes).requires_grad_(False)
    return MixtureEstimator(**SETTINGS).double().fit(rays(1500), NOISE).requires_grad_(False)


def hear(front, h, noise=NOISE):
    return h @ front.pilots.to(h) + noise**0.5 * gaussian(*h.shape[:-1], 3, seed=9).to(h)


def cell(count, users=2, **options):
    return rays(count, 1, users, 1, 1, seed=5, **options)


def stated(csi):
    return csi.error_variance + csi.error_covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)


def power(x):
    return x.abs().square().mean((-2, -1))


def rate(h, csi):
    precoder = PIPELINE(csi).precoder
    return torchia.metrics.rate(h, precoder, csi.noise_power).sum((-2, -1)).mean()


def test_one_component_is_the_linear_mmse_estimator():
    rows = gaussian(4000, SIZE) @ gaussian(SIZE, SIZE, seed=1) * 0.7 ** torch.arange(SIZE)
    front = MixtureEstimator(3, components=1, pilot_steps=1).double().fit(rows, NOISE)
    x, spread = front.pilots.detach(), rows.mH @ rows / len(rows)
    torch.testing.assert_close(x.mH @ x, torch.eye(3, dtype=x.dtype))
    gain = torch.linalg.solve(x.mH @ spread @ x + 0.5 * torch.eye(3), x.mH @ spread)
    y = gaussian(4, 1, 2, 1, 1, 3) * 10.0 ** torch.arange(4).view(4, 1, 1, 1, 1, 1)
    csi = front.estimate(y, 0.5)
    assert (power(csi.h - y @ gain) < 1e-6 * power(csi.h)).all()
    error = csi.error_covariance + csi.error_variance[..., None, None] * torch.eye(SIZE)
    assert (error - (spread - spread @ x @ gain)).abs().max() < 1e-3


def test_the_posterior_and_its_gradient_are_those_of_bayes_rule():
    factors, raw = gaussian(5, 2, 6).requires_grad_(), gaussian(6, 3, seed=1).requires_grad_()
    white, weight = torch.linspace(0.1, 0.5, 5).double(), torch.arange(5).double()
    y, noise = gaussian(7, 3, seed=2) / 2, torch.linspace(0, 1, 7).double()[:, None]
    x = mixture_prior.orthonormal(raw)
    prior = mixture_prior.Prior(factors, white, weight, torch.ones(3).double())
    sounded = mixture_prior.Sounded(prior, x)
    found = sounded.posterior(y, noise)

    spread = factors.mH @ factors + white[:, None, None] * torch.eye(6)
    heard = x.mH @ spread @ x + noise[..., None, None] * torch.eye(3)
    row, gain = y[:, None, None], torch.linalg.solve(heard, (x.mH @ spread)[None])
    score = weight - (row @ heard.inverse() @ row.mH).real[..., 0, 0] - heard.slogdet()[1]
    chance, means = score.softmax(1)[..., None, None], row @ gain
    mean = (chance * means).sum(1)
    error = (chance * (spread - spread @ x @ gain + means.mH @ means)).sum(1) - mean.mH @ mean

    factor = found.error_factor()
    own = factor.mH @ factor + found.average(found.white[..., None])[..., None] * torch.eye(6)
    own = own + found.average(found.unseen[..., None])[..., None] * (torch.eye(6) - x @ x.mH)
    torch.testing.assert_close(sounded.scores(y, noise), score)
    torch.testing.assert_close((found.average(found.means), own), (mean[:, 0], error))
    probe = gaussian(7, 6, 6, seed=3)
    gradients = [
        torch.autograd.grad(((m + c) * probe).real.sum(), (factors, raw), retain_graph=True)
        for m, c in ((found.average(found.means)[:, None], own), (mean, error))
    ]
    torch.testing.assert_close(*gradients)


def test_the_mixture_beats_the_linear_estimator_and_knows_its_error():
    h, errors = cell(500), []
    for front in (fitted(), fitted(components=1, rank=None)):
        csi = front.estimate(hear(front, h), NOISE)
        errors.append(power(csi.h - h).mean().item())
        assert 0.8 < stated(csi.check()).mean() / errors[-1] < 1.5
    assert errors[0] < 0.5 * errors[1]


def test_samples_have_the_posteriors_mean_and_covariance_and_feed_a_sample_average():
    front, h = fitted(), rays(2, 2, 1, 2, 1, 2, seed=3)  # A band of two subbands.
    y = hear(front, h, 1.0)
    csi, drawn = front.estimate(y, 1.0, band=True), front.sample(y, 1.0, 4000, band=True)
    assert drawn.shape == (2, 4000, *h.shape[1:])
    apart = drawn - csi.h[:, None]
    assert apart.mean(1).abs().max() < 0.06
    white = csi.error_variance.mean(1)[..., None, None] * torch.eye(SIZE)
    assert ((apart.mH @ apart).mean((1, 2)) / 2 - csi.error_covariance - white).abs().max() < 0.05
    other = front.sample(y, 1.0, 4, torch.Generator().manual_seed(1), band=True)
    assert not torch.equal(other, front.sample(y, 1.0, 4, band=True))
    design = torchia.SampleAverage(PIPELINE, samples=4)(csi, samples=other)
    assert design.precoder.isfinite().all()


@pytest.mark.parametrize("bits", [7, 13])
def test_the_two_sides_share_only_the_stated_bits(bits):
    user = fitted(feedback_bits=bits)
    y = hear(user, rays(30, 2, 2, 3, 2, 2, seed=3))
    report = user.report(y, NOISE)
    assert report.dtype == torch.long and report.min() >= 0
    assert sum(int(x).bit_length() for x in report.flatten(0, -2).amax(0)) == bits
    assert torch.equal(user.report(1j * y[4, 1, 0, 2, 1, 0], NOISE), report[4, 1, 0, 2, 1, 0])
    apart = copy.deepcopy(user).estimate(report.numpy().astype(np.int16), NOISE, band=True)
    torch.testing.assert_close(vars(apart.check()), vars(user.estimate(y, NOISE, band=True)))
    assert not apart.h[:, :, 0, :, 1].any()  # Other cells' links are known by covariance.
    assert user.sample(report, NOISE, 3, band=True).shape == (30, 3, 2, 2, 3, 2, 2, SIZE)


def test_more_bits_give_more_rate_up_to_that_of_the_pilots_themselves():
    h = cell(300)
    fronts = [fitted(feedback_bits=bits) for bits in (1, 3, 7, None)]
    rates = [rate(h, x.estimate(hear(x, h), NOISE, NOISE)) for x in fronts]
    assert rates == sorted(rates) and rates[2] > 0.9 * rates[3]
    long = fitted(feedback_bits=13)
    assert 0.93 * rates[3] < rate(h, long.estimate(hear(long, h), NOISE, NOISE)) < rates[3]


def test_a_report_lets_the_combiners_fit_the_true_channel():
    front, h = fitted(feedback_bits=7), rays(40, 1, 2, 1, 2, seed=3)
    [(_, csi)] = observe(front, [torchia.CSI(h, 0.0, NOISE)], pilot_power=1.0)
    design = PIPELINE(csi)
    ideal, combined = (
        torchia.metrics.rate(h, design.precoder, NOISE, combiner=x).mean()
        for x in (None, design.combiner)
    )
    assert combined > 0.8 * ideal


def test_physical_units_and_path_loss_in_single_precision():
    rows, h = (1e-6 * x.cfloat() for x in (rays(1500, loss_db=70), cell(300, loss_db=70)))
    noise = 1e-17
    exact = MixtureEstimator(**SETTINGS).fit(rows, noise)
    y, strong = hear(exact, h, noise), power(h) > 100 * noise
    csi = exact.estimate(y, noise, noise).check()
    assert csi.h.dtype == torch.complex64
    assert (power(csi.h - h) / power(h))[strong].median() < 0.05
    said, made = ((x / power(h))[strong].mean() for x in (stated(csi), power(csi.h - h)))
    assert made < said < 0.02  # A hundred rows for a component leave it a white part of 0.3%.
    reported = exact.with_settings(feedback_bits=8).estimate(y, noise, noise).check()
    assert (10 * (power(reported.h) / power(h))[strong].log10()).abs().median() < 4


@pytest.mark.parametrize("bits", [None, 7, 13])
def test_a_strange_channel_has_a_large_stated_error_and_an_absent_one_has_none(bits):
    front, h = fitted(feedback_bits=bits), cell(50)
    usual = stated(front.estimate(hear(front, h), NOISE)).median()
    for scale, noise in ((1e6, NOISE), (1e3, 0.0)):
        strange = scale * gaussian(*h.shape).cfloat()
        csi = front.estimate(hear(front, strange, noise), noise, scale**2).check()
        assert (stated(csi) > 1000 * usual).all()
        assert bits or stated(csi).median() > 0.3 * scale**2
    absent = front.estimate(torch.zeros(1, 2, 1, 1, 3), 0.0)
    assert not absent.h.any() and not stated(absent).any()
    assert front.estimate(hear(front, h[:0]), NOISE).h.shape == h[:0].shape


@pytest.mark.parametrize("bits", [None, 7, 13])
def test_the_rate_has_a_gradient_for_tuning(bits):
    front, h = copy.deepcopy(fitted(feedback_bits=bits)).requires_grad_(), cell(8)
    rate(h, front(h[:, None], NOISE, NOISE)).backward()
    moved = {name for name, x in front.named_parameters() if x.grad is not None and x.grad.any()}
    assert all(getattr(front, name).grad.isfinite().all() for name in moved)
    assert ("words" in moved) == bool(bits)
    assert ({"raw_pilots", "factors"} <= moved) == (bits != 7)


def test_every_argument_changes_the_result():
    h = cell(4)

    def result(front, noise=NOISE):
        csi = front(h[:, None], noise)
        return float(csi.h.abs().sum() + stated(csi).sum())

    changes = {"pilots": 2, "components": 4, "rank": 1, "pilot_steps": 2, "feedback_bits": 3}
    results = [result(fitted(**{name: value})) for name, value in changes.items()]
    results += [result(fitted()), result(fitted(), 1.0), result(fitted(feedback_bits=3), 1.0)]
    state, curves = torch.get_rng_state(), set()
    for noise, seed in ((NOISE, 1), (1.0, 0), (NOISE, 0)):
        front = MixtureEstimator(**SETTINGS).double().requires_grad_(False)
        with torch.inference_mode():
            front.fit(rays(1500), noise, seed=seed, progress=lambda name, *_: curves.add(name))
        results.append(result(front))
    assert results.pop() == result(fitted()) and len({*results}) == len(results)
    assert curves == {"log_likelihood", "squared_error"}
    assert torch.equal(state, torch.get_rng_state())


def test_it_is_stored_with_a_pipeline(tmp_path):
    front, h = fitted(feedback_bits=7), cell(4)[:, None]
    torchia.save(EndToEnd(front, PIPELINE), tmp_path / "w")
    built = EndToEnd(MixtureEstimator(**SETTINGS, feedback_bits=7).double(), PIPELINE)
    for loaded in (torchia.load(tmp_path / "w"), torchia.load(tmp_path / "w", into=built)):
        assert torch.equal(loaded.front_end(h, NOISE).h, front(h, NOISE).h)


@pytest.mark.parametrize("bits", [3, 4])  # A report of the estimate, and one of the pilots.
def test_a_stored_mixture_reads_reports_as_it_did(bits):
    folder = ROOT / "tests/stored/v4/mixture"
    front = torchia.load(folder / f"{bits}_bits.safetensors").front_end.requires_grad_(False)
    csi = front.estimate(torch.arange(8).view(4, 1, 2, 1, 1, 1), NOISE)
    stored = np.load(folder / "estimates.npz")
    np.testing.assert_allclose(csi.h, stored[f"h_{bits}"], atol=1e-4)
    np.testing.assert_allclose(stated(csi), stored[f"error_{bits}"], rtol=1e-4)


def test_memory_does_not_grow_as_rows_times_components():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    rows = gaussian(4000, 2)
    with Largest() as largest:
        front = MixtureEstimator(1, components=48, rank=1, pilot_steps=1).fit(rows, NOISE)
        front.estimate(rows.view(-1, 1, 1, 1, 2, 1), NOISE)
    assert largest.size < len(rows) * 48 / 4


def test_bad_input_is_refused_by_name():
    front, y, rows = fitted(feedback_bits=7), gaussian(1, 2, 1, 1, 3), rays(100)
    for mistake, message in [
        (lambda: MixtureEstimator(3, 64).fit(rows, 0.1), "too few samples.*256 rows.*100"),
        (lambda: MixtureEstimator(3, 1).fit(0 * rows, 0.1), "too few samples"),
        (lambda: MixtureEstimator(13, 2).fit(rows, 0.1), "pilots is 13.*only 12 antennas"),
        (lambda: front.with_settings(rank=13), "rank is 13"),
        (lambda: MixtureEstimator(3, 2).fit(rows / 0, 0.1), "rows must be finite"),
        (lambda: MixtureEstimator(3, 2).fit(y, 0.1), r"\[n, M\]"),
        (lambda: MixtureEstimator(3, 2).fit(rows, torch.tensor(-1)), "observation_noise"),
        (lambda: MixtureEstimator(feedback_bits=0), "feedback_bits"),
        (lambda: MixtureEstimator(3).pilots, "not fitted"),
        (lambda: MixtureEstimator(3).estimate(y, 0.1), "not fitted"),
        (lambda: MixtureEstimator(3)(y[None], 0.1), "not fitted"),
        (lambda: front(y[None], 0.1), "3 antennas, but the fit had 12"),
        (lambda: front.estimate(y[..., :2], 0.1), "3 pilots"),
        (lambda: front.estimate(y, 0.1, band=True), "F, B"),
        (lambda: front.estimate(torch.full((1, 2, 1, 1, 1), 128), 0.1), "below.*128"),
        (lambda: front.estimate(torch.full((1, 2, 1, 1, 2), 0), 0.1), "1 numbers, not 2"),
        (lambda: front.report(y * math.nan, 0.1), "y must be finite"),
        (lambda: fitted().report(y, 0.1), "needs feedback_bits"),
    ]:
        with pytest.raises(ValueError, match=message):
            mistake()
    with pytest.raises(AttributeError, match="with_settings"):
        front.feedback_bits = 3
