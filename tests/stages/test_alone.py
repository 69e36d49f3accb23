"""The stages as plain layers, and the prices as something that a user computes with."""

import runpy

import pytest
import torch
from helpers import ROOT, gaussian, wishart

import torchia
from torchia import (
    CSI,
    EEPowerAllocator,
    FDPMReceiver,
    GrassmannTracker,
    MMSEReceiver,
    Pipeline,
    SLNRBeamformer,
    metrics,
    priced_precoder,
    prices_of,
)
from torchia.baselines import RZF, WMMSE

H = gaussian(3, 2, 2, 2, 2, 6)
STAGES = [GrassmannTracker(3), SLNRBeamformer("priced"), EEPowerAllocator("rate")]
STAGES += [SLNRBeamformer("max"), MMSEReceiver(), FDPMReceiver(16)]


def with_price(design, price):
    return design.replace(state=design.state.replace(price=price))


@pytest.mark.parametrize("stage", STAGES, ids=lambda stage: type(stage).__name__)
@pytest.mark.parametrize("band", [False, True])
def test_a_stage_alone_keeps_its_budget_and_passes_gradients(stage, band):
    h, budget = H.clone().requires_grad_(), torch.tensor(2.0, requires_grad=True)
    design = stage(CSI(h, 0.01, 0.1, band=band), max_power=budget, streams=2)
    radiated = metrics.radiated_power(design.precoder, band=band)
    assert design.power.shape[-1] == 2 and 1 < radiated.min() <= radiated.max() <= 2 + 1e-9
    metrics.rate(H, design.precoder, combiner=design.combiner).sum().backward()
    assert h.grad.isfinite().all() and h.grad.any() and budget.grad > 0


@pytest.mark.parametrize("stage", STAGES[:-1], ids=lambda stage: type(stage).__name__)
def test_a_stage_says_what_is_wrong_with_its_call(stage):
    csi = CSI(H)
    with pytest.raises(TypeError, match=r"use CSI\(h\).*arrange"):
        stage(H)
    with pytest.raises(TypeError, match="precoder="):
        stage(csi, H)
    with pytest.raises(ValueError, match="max_power is for a cold start"):
        stage(csi, stage(csi), max_power=2.0)
    with pytest.raises(ValueError, match=r"precoder must have shape.*\[3, 2, 2, 6, 1\]"):
        stage(csi, precoder=gaussian(3, 2, 6, 1))
    with pytest.raises(TypeError, match="budget"):
        stage(csi, budget=2.0)


def test_the_priced_beamformer_alone_is_regularised_zero_forcing():
    csi = CSI(gaussian(5, 1, 3, 1, 1, 4))
    ours = SLNRBeamformer("priced")(csi, max_power=2.0).directions
    overlap = (ours.conj() * RZF(2.0)(csi).directions).sum(-2).abs()
    torch.testing.assert_close(overlap, torch.ones_like(overlap))


def test_the_allocator_alone_water_fills_on_gains_and_on_the_users_own_beams():
    gain = torch.diag(torch.tensor([4.0, 1.0], dtype=torch.float64)).requires_grad_()
    design = EEPowerAllocator("rate", steps=30)(CSI.from_gains(gain, [1.0, 2.0]), max_power=3.0)
    rate = metrics.rate(CSI.from_gains(gain).h, design.precoder, [[1.0], [2.0]]).flatten()
    torch.testing.assert_close(rate, torch.tensor([13.0, 2.5]).double().log2())
    rate.sum().backward()
    assert gain.grad.isfinite().all()

    csi, beams = CSI(gain.detach().sqrt().view(1, 2, 1, 1, 2)), torch.eye(2).view(1, 2, 2, 1)
    design = EEPowerAllocator("rate", steps=30)(csi, precoder=beams, max_power=3.0)
    assert design.power.flatten().tolist() == pytest.approx([2.125 - 0.25, 2.125 - 1])


def test_gains_run_from_the_transmitter_in_the_last_axis():
    csi = CSI.from_gains([[3.0, 2.0], [0.0, 1.0]])
    rate = metrics.rate(csi.h, torch.ones(2, 1, 1, 1, dtype=csi.h.dtype))
    assert rate.flatten().tolist() == pytest.approx([1.0, 1.0])
    assert CSI.from_gains(torch.tensor([[1e-20]])).h.real == pytest.approx(1e-10, abs=0, rel=1e-6)
    for bad, cause in (([[1.0, -1], [0, 1]], "negative"), (torch.ones(2, 3), "shape"), (H, "real")):
        with pytest.raises((ValueError, TypeError), match=cause):
            CSI.from_gains(bad)


def test_a_price_is_the_rate_lost_to_more_noise():
    noise = torch.full((3, 2, 2), 0.1, dtype=torch.float64, requires_grad=True)
    precoder = gaussian(3, 2, 2, 6, 1, seed=1)
    nats = metrics.rate(H, precoder, noise) * torch.tensor(2.0).double().log()
    (slope,) = torch.autograd.grad(nats.sum(), noise)
    price, _ = prices_of(CSI(H, 0.0, noise.detach()), precoder)
    torch.testing.assert_close(price[..., 0], -slope * noise.detach())


@pytest.mark.parametrize("objective", ["rate", "ee"])
@pytest.mark.parametrize("band", [False, True])
def test_the_prices_of_wmmses_optimum_lead_back_to_it(objective, band):
    csi = CSI(H, 0.02, band=band)
    design = WMMSE(3.0, 150, objective=objective, weights=[[1, 2], [1, 1]])(csi)
    again = priced_precoder(csi, *prices_of(csi, design), design.power, design)
    torch.testing.assert_close(again, design.precoder, atol=5e-3, rtol=0)


def test_the_map_from_prices_has_its_closed_form_and_exact_gradients():
    h, price = gaussian(1, 3, 1, 1, 4), torch.tensor([[[0.5], [2.0], [0.0]]]).double()
    rows, power = h.view(3, 4), torch.ones_like(price)
    beams = torch.linalg.solve(rows.mH @ (price[0] * rows) + 0.3 * torch.eye(4), rows.mH).mT
    found = priced_precoder(CSI(h), price, 0.3, power).view(3, 4)
    overlap = (found.conj() * beams).sum(-1).abs() / beams.norm(dim=-1)
    torch.testing.assert_close(overlap, torch.ones(3).double())

    def rate(h, price, power):
        precoder = priced_precoder(CSI(h), price, 0.3, power)
        return metrics.rate(h, precoder), *prices_of(CSI(h), precoder)

    assert torch.autograd.gradcheck(rate, [x.requires_grad_() for x in (h, price + 0.1, power)])


def test_with_a_covariance_alone_the_beam_is_its_dominant_eigenvector():
    covariance = wishart(size=4, rank=1) + 0.1 * torch.eye(4)
    csi, one = CSI(0 * gaussian(1, 1, 1, 1, 4), error_covariance=covariance), torch.ones(1, 1, 1)
    beam = priced_precoder(csi, one, 5.0, one).flatten()
    assert (beam.conj() @ torch.linalg.eigh(covariance)[1][:, -1]).abs() == pytest.approx(1)


def test_prices_of_the_wrong_shape_are_refused_by_name():
    csi, design = CSI(H), Pipeline.priced(rounds=1)(CSI(H))
    price, power_price = prices_of(csi, design)
    for name, call in {
        "price": lambda: priced_precoder(csi, price[..., 0], power_price, design.power),
        "power_price": lambda: priced_precoder(csi, price, price, design.power),
        "power": lambda: priced_precoder(csi, price, power_price, design.power[..., 0]),
        "price must": lambda: design.state.replace(price=price[0, :, :, 0]),
    }.items():
        with pytest.raises(ValueError, match=f"^{name}"):
            call()


def test_the_allocator_pays_the_prices_that_it_is_given():
    csi = CSI.from_gains(torch.tensor([[2.0, 1.0], [0.5, 4.0]]).double())
    allocator = EEPowerAllocator("rate", steps=1, damping=0.0)
    design = MMSEReceiver()(csi, max_power=1.0)
    power = allocator(csi, with_price(design, torch.tensor([[[0.0]], [[1.6]]]))).power
    # The first link pays 1.6·0.5 for a watt and sees z/g = 1; the second pays nothing.
    assert power.flatten().tolist() == pytest.approx([1 / 0.8 - 1, 1.0])


class Scaling(torch.nn.Module):
    def __init__(self, stage, factor):
        super().__init__()
        self.stage, self.factor = stage, factor

    def forward(self, csi, design):
        design = self.stage(csi, design)
        return with_price(design, prices_of(csi, design)[0] * self.factor)


@pytest.mark.parametrize("place", ["inner", "power", "receiver"])
def test_wherever_a_stage_raises_a_users_price_that_user_hears_less(place):
    def interference(factor):
        pipeline = Pipeline.priced(objective="rate", rounds=4, keep_best=False)
        setattr(pipeline, place, Scaling(getattr(pipeline, place), factor))
        arrived = torchia.links.arrivals(h, pipeline(CSI(h)).precoder)
        return arrived[:, 0, 0, :, 1:].abs().square().sum()

    h, factor = gaussian(16, 2, 2, 2, 1, 4), torch.ones(2, 2, 1)
    factor[0, 0] = 100
    assert interference(factor) < 0.3 * interference(1.0)


@pytest.mark.parametrize("build", [Pipeline.priced, Pipeline.pretrained])
@pytest.mark.parametrize("options", [{}, {"starts": 2}, {"objective": "maxmin"}])
def test_a_warm_call_obeys_changed_prices_and_only_those(build, options):
    csi, later, method = CSI(H), CSI(H + gaussian(*H.shape, seed=1)), build(rounds=1, **options)
    design = method(csi)
    factor = torch.tensor([1.0, 1.0, 30.0]).view(3, 1, 1, 1)
    plain, changed = (
        method(later, design),
        method(later, with_price(design, design.state.price * factor)),
    )
    torch.testing.assert_close(changed.precoder[:2], plain.precoder[:2])
    assert not torch.allclose(changed.precoder[2], plain.precoder[2], atol=1e-3)


@pytest.mark.parametrize("shape", [(3, 4, 3, 2, 8), (1, 3, 1, 1, 4), (2, 2, 2, 3, 16)])
@pytest.mark.parametrize("budget", [0.5, 15.8])
def test_priced_is_the_plain_round(shape, budget):
    plain = runpy.run_path(ROOT / "examples/plain_round.py")["priced"]
    h, variance = gaussian(*shape), 0.05 * gaussian(*shape[:3], seed=1).abs()
    ours, theirs = Pipeline.priced(budget)(CSI(h, variance)).precoder, plain(h, variance, budget)
    torch.testing.assert_close(ours @ ours.mH, theirs @ theirs.mH, atol=1e-9, rtol=0)


def test_a_few_late_bits_keep_most_of_what_the_distributed_design_can_gain(cli, capsys):
    runpy.run_path(ROOT / "examples/distributed.py")["main"](drops=8, slots=10)
    lines = capsys.readouterr().out.splitlines()
    exact, late, _, none = (float(line.split(": ")[1].split()[0]) for line in lines)
    assert exact > 0.96 and late > 0.94 and none < 0.88
