import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import BUDGET, efficiency, every_method, gaussian

from torchia import CSI, Design, EEPowerAllocator, Pipeline, SLNRBeamformer, baselines, metrics
from torchia.channels import Rayleigh

METHODS = every_method()
SMALL = Rayleigh(cells=2, users=2, transmit_antennas=4)


def assert_same(a, b, tolerance=1e-7):
    for name in ("precoder", "combiner"):
        torch.testing.assert_close(getattr(a, name), getattr(b, name), atol=tolerance, rtol=0)


def test_quality_against_converged_wmmse():
    draw = Rayleigh().draw(96, seed=5)
    best = efficiency(draw, baselines.WMMSE(rounds=200)(draw.csi))
    assert efficiency(draw, Pipeline.priced()(draw.csi)) > 0.97 * best
    assert efficiency(draw, Pipeline.priced(outer_dim=4)(draw.csi)) > 0.92 * best
    assert 0.36 < efficiency(draw, Pipeline.paper()(draw.csi)) / best < 0.44


def test_a_fixed_point_of_priced_is_stationary_for_the_efficiency():
    channel, csi = Rayleigh(cells=2, users=2, transmit_antennas=4, error=0).draw(
        4, 0, dtype=torch.cdouble
    )
    precoder = Pipeline.priced(max_power=100.0, rounds=300)(csi).precoder.requires_grad_()
    (gradient,) = torch.autograd.grad(metrics.energy_efficiency(channel, precoder).sum(), precoder)
    assert gradient.abs().max() < 1e-5


@pytest.mark.parametrize("name", METHODS)
def test_a_batch_equals_its_samples_one_by_one(name):
    csi, method = CSI(gaussian(2, 2, 2, 2, 2, 2, 4), 0.05), METHODS[name]()
    design = method(csi)
    assert design.precoder.shape == (2, 2, 2, 2, 4, 1)
    for index in ((0, 1), (1, 0)):
        assert_same(method(csi[index]), design[index], 1e-6)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_sample_changes_no_other(name, bad):
    csi, method = SMALL.draw(3, seed=0).csi, METHODS[name]()
    spoilt = csi.h.clone()
    spoilt[1, 0, 0, 0, 0, 0] = bad
    design = method(csi.replace(h=spoilt))
    assert_same(design[::2], method(csi)[::2], 0)
    assert not design.precoder[1].isfinite().all()


@pytest.mark.parametrize("name", METHODS)
def test_views_arrays_and_modes_give_one_result_and_change_no_input(name):
    h, method = gaussian(2, 2, 2, 2, 2, 4, dtype=torch.complex64), METHODS[name]()
    csi, kept = CSI(h, 0.05), h.clone()
    expected = method(csi)
    for other in (h.conj().clone().conj(), h.mT.contiguous().mT, h.numpy().astype(">c8")):
        assert_same(method(CSI(other, np.float64(0.05))), expected, 0)
    with torch.inference_mode():
        assert_same(method(CSI(h.clone(), 0.05)), expected, 0)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        design = method(csi)
        rate = metrics.rate(h, design.precoder)
    assert_same(design, expected, 0)
    torch.testing.assert_close(rate, metrics.rate(h, expected.precoder))

    before = copy.deepcopy(expected.detach())
    method(csi, expected)
    assert torch.equal(h, kept)
    assert_same(expected, before, 0)


def test_copies_and_precisions_keep_a_learned_pipeline():
    csi, pipeline = SMALL.draw(3, seed=0).csi, Pipeline.pretrained(rounds=3, outer_dim=3)
    expected, fresh = pipeline(csi), Pipeline.priced(rounds=3, outer_dim=3, learn=True, hidden=16)
    fresh.load_state_dict(pipeline.state_dict())
    copies = [fresh, pickle.loads(pickle.dumps(pipeline)), copy.deepcopy(pipeline).double()]
    for other in (*copies, copy.deepcopy(pipeline).to(torch.float64)):
        assert_same(other(csi), expected, 0)
    double = pipeline(csi.to(torch.float64))
    assert double.inner.dtype == torch.complex128
    assert_same(double.to(torch.float32), expected, 2e-3)


def test_history_holds_what_fewer_rounds_would_give():
    csi = SMALL.draw(3, seed=0).csi
    history = Pipeline.priced(rounds=3).history(csi)
    assert len(history) == 3
    for rounds, design in enumerate(history, start=1):
        assert_same(design, Pipeline.priced(rounds=rounds)(csi))


def test_a_warm_start_continues_where_the_last_design_ended():
    csi, pipeline = SMALL.draw(3, seed=0, dtype=torch.complex128).csi, Pipeline.priced(rounds=2)
    assert_same(pipeline(csi, pipeline(csi)), Pipeline.priced(rounds=4)(csi))


@pytest.mark.parametrize("build", [Pipeline.priced, baselines.WMMSE, baselines.RZF])
def test_a_user_without_streams_is_as_if_absent(build):
    csi = Rayleigh(cells=2, users=3, transmit_antennas=4).draw(2, seed=0, dtype=torch.cdouble).csi
    options = {} if build is baselines.RZF else {"rounds": 4}
    padded = build(streams=[[1, 1, 0]] * 2, **options)(csi)
    absent = build(**options)(CSI(csi.h[:, :, :2], 0.05))
    assert (padded.power[:, :, 2] == 0).all()
    torch.testing.assert_close(padded.precoder[:, :, :2], absent.precoder)


@pytest.mark.parametrize("preset", [Pipeline.paper, Pipeline.priced])
def test_streams_and_budgets_may_differ(preset):
    streams, budgets = torch.tensor([[2, 0], [1, 2]]), [1.0, BUDGET]
    design = preset(budgets, rounds=2, streams=streams, objective="rate")(SMALL.draw(3, seed=0).csi)
    assert (design.power[:, torch.arange(2) >= streams[..., None]] == 0).all()
    torch.testing.assert_close(
        design.power.sum((-2, -1)), torch.tensor([budgets] * 3), rtol=0.05, atol=0
    )


def test_a_stage_of_ones_own_may_return_a_bare_design():
    class Halve(torch.nn.Module):
        def forward(self, csi, design):
            return Design(design.outer, design.inner, design.power / 2, design.combiner)

    pipeline = Pipeline(inner=SLNRBeamformer("priced"), power=Halve(), rounds=2, max_power=8.0)
    assert pipeline(SMALL.draw(1, seed=0).csi).power.flatten().tolist() == [1.0] * 4


def test_a_receiver_of_ones_own_need_not_take_the_channel():
    class Turned(torch.nn.Module):
        def forward(self, csi, design):
            return design.replace(combiner=1j * design.combiner)

    channel, csi = SMALL.draw(2, seed=0)
    design = Pipeline(receiver=Turned(), rounds=1)(csi, channel=channel)
    assert torch.equal(design.combiner, 1j * Pipeline().start(csi).combiner)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_sees_through_the_records():
    csi, pipeline = SMALL.draw(3, seed=0, dtype=torch.complex128).csi, Pipeline.priced(rounds=2)
    assert_same(torch.vmap(pipeline)(csi), pipeline(csi))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: CSI(torch.ones(2, 3, 4, 1, 1)), "must have shape"),
        (lambda: CSI(torch.ones(1, 1, 1, 1, 1), error_variance=-1.0), "error_variance must be"),
        (lambda: CSI(torch.ones(1, 1, 1, 1, 1), noise_power=0.0), "noise_power must be"),
        (lambda: CSI(torch.ones(1, 2, 1, 1, 1), noise_power=torch.ones(3)), "must broadcast"),
        (lambda: CSI(torch.ones(1, 1, 1, 1, 1).half()), "half precision"),
        (lambda: CSI(torch.ones(2, 1, 2, 1, 1).log().log()).check(), r"index \[0, 0, 0, 0, 0\]"),
        (lambda: Pipeline.priced(max_power=-1.0), "max_power must be"),
        (lambda: Pipeline.priced(torch.ones((), requires_grad=True)), "no gradient would reach"),
        (lambda: metrics.rate(SMALL.draw(1, 0).csi, torch.ones(2, 2, 4, 1)), "not CSI"),
        (lambda: Pipeline.priced(rounds=0), "rounds must be"),
        (lambda: Pipeline.priced(streams=3)(SMALL.draw(1, 0).csi), "2 receive antennas"),
        (lambda: Pipeline.paper(outer_dim=5)(SMALL.draw(1, 0).csi), "outer_dim is 5"),
        (lambda: Pipeline.priced()(torch.ones(1, 1, 1, 1, 1)), "expected a torchia.CSI"),
        (lambda: EEPowerAllocator("speed"), "unknown objective 'speed'"),
        (lambda: Pipeline()(SMALL.draw(2, 0).csi, Pipeline()(SMALL.draw(3, 0).csi)), "warm start"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
