"""What takes the priced round to better optima: inertia, decoupling, starts and the best round."""

import itertools

import pytest
import torch
from helpers import cell_rate, gaussian

from torchia import CSI, EEPowerAllocator, MMSEReceiver, Pipeline, SLNRBeamformer, metrics
from torchia.baselines import WMMSE, MaxSINR
from torchia.channels import Rayleigh
from torchia.problem import SumRate
from torchia.stages import selection


def plain(rounds, inner=None, receiver=None, **options):
    stages = inner or SLNRBeamformer("priced"), EEPowerAllocator("rate"), receiver or MMSEReceiver()
    return Pipeline(None, *stages, rounds, **options)


@torch.no_grad()
@pytest.mark.parametrize("option", [{"inertia": 0.5}, {"steps": 2}], ids=str)
def test_inertia_and_a_second_solve_speed_the_round_up(option):
    draw = Rayleigh(error=0).draw(32, seed=0)
    quick, usual = (plain(9, SLNRBeamformer("priced", **given)) for given in (option, {}))
    assert cell_rate(draw, quick(draw.csi)) > 1.005 * cell_rate(draw, usual(draw.csi))


def test_decoupling_keeps_each_covariance_and_lets_linear_receivers_reach_the_log_det_rate():
    csi = CSI(gaussian(8, 2, 2, 2, 4, 6))
    start = plain(1, streams=3, max_power=100.0)(csi)
    design, receiver = start, MMSEReceiver(decouple=True)
    for _ in range(25):
        design = receiver(csi, design)

    def stream_by_stream(design):
        heard = design.combiner.mH[..., None, None, :, :] @ csi.h[..., None, :, :]
        power = (heard @ design.precoder[:, None, None]).abs().square().movedim(-2, 3)
        power = power.reshape(8, 12, 12)
        wanted = power.diagonal(dim1=1, dim2=2)
        return (1 + wanted / (1 + power.sum(2) - wanted)).log2().sum()

    covariance, before = (x.precoder @ x.precoder.mH for x in (design, start))
    torch.testing.assert_close(covariance, before)
    log_det = metrics.rate(csi.h, design.precoder).sum()
    assert stream_by_stream(start) < 0.99 * log_det < 0.999 * log_det < stream_by_stream(design)


@torch.no_grad()
@pytest.mark.parametrize("build", [Pipeline.priced, Pipeline.pretrained])
@pytest.mark.parametrize("starts", [1, 5])
def test_more_rounds_never_give_a_worse_design(build, starts):
    csi = CSI(gaussian(12, 1, 6, 1, 2, 4))
    options = {"max_power": 1e4, "objective": "rate", "streams": 2, "starts": starts}
    designs = (build(rounds=rounds, **options)(csi) for rounds in (1, 2, 3, 5, 6, 7, 8, 10))
    values = torch.stack([SumRate().measure(csi, design.precoder) for design in designs])
    assert (values.diff(dim=0) >= -1e-9).all() and (values[-1] > values[0]).all()


@torch.no_grad()
def test_more_starts_never_give_a_worse_design():
    csi = CSI(gaussian(12, 3, 2, 3, 2, 3))
    methods = (Pipeline.priced(1e3, objective="rate", starts=n) for n in (1, 3, 8, 19))
    values = torch.stack([SumRate().measure(csi, method(csi).precoder) for method in methods])
    assert (values.diff(dim=0) >= -1e-9).all() and (values.mean(1).diff() > 0).all()


@torch.no_grad()
def test_starts_align_interference_where_that_is_feasible():
    draw = Rayleigh(users=1, transmit_antennas=2, error=0).draw(48, seed=1)
    aligned = cell_rate(draw, MaxSINR(1e4, rounds=150)(draw.csi))
    one, eight = (Pipeline.priced(1e4, 30, objective="rate", starts=n)(draw.csi) for n in (1, 8))
    assert cell_rate(draw, one) < 0.9 * aligned < 0.98 * aligned < cell_rate(draw, eight)


@torch.no_grad()
def test_starts_near_the_best_choice_of_single_antenna_links(monkeypatch):
    # Otherwise the first start already finds it.
    monkeypatch.setattr(selection, "with_selected_cells", lambda csi, design, *_: design)
    h = 10 * gaussian(48, 8, 1, 8, 1, 1)
    on = torch.tensor([*itertools.product([0.0, 1.0], repeat=8)], dtype=torch.float64)
    arrived = h.abs().square().view(48, 1, 8, 8) * on[:, None]
    wanted = arrived.diagonal(dim1=2, dim2=3)
    best = (1 + wanted / (1 + arrived.sum(3) - wanted)).log2().sum(2).amax(1).mean()
    one, eight = (Pipeline.priced(1.0, 10, objective="rate", starts=n)(CSI(h)) for n in (1, 8))
    one, eight = (SumRate().measure(CSI(h), design.precoder).mean() for design in (one, eight))
    assert one < 0.96 * best < 0.99 * best < eight


@torch.no_grad()
def test_starts_keep_one_precoder_for_a_group_of_subbands():
    csi = CSI(gaussian(3, 4, 2, 2, 2, 2, 4), band=True)
    design = Pipeline.pretrained(streams=2, group_size=2, starts=10)(csi)
    torch.testing.assert_close(design.precoder[:, ::2], design.precoder[:, 1::2])


def test_the_best_start_is_differentiable():
    method = Pipeline.priced(100.0, 6, objective="rate", streams=2, starts=5)
    h = gaussian(2, 1, 2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda h: metrics.rate(h, method(CSI(h)).precoder).sum(), h, fast_mode=True
    )


RETURNING = {
    "priced": lambda: Pipeline.priced(objective="rate"),
    "learned": Pipeline.pretrained,
    "wmmse": lambda: WMMSE(rounds=8, objective="rate"),
}


@torch.no_grad()
@pytest.mark.parametrize("name", RETURNING)
@pytest.mark.parametrize("stored", [False, True], ids=["with_state", "stored"])
@pytest.mark.parametrize("share", [0.0, 0.01])
@pytest.mark.parametrize("cause", ["weight", "channel"])
def test_a_user_who_returns_gets_what_a_cold_start_gives(name, stored, share, cause):
    h, method = gaussian(6, 2, 3, 2, 2, 6), RETURNING[name]()
    away = torch.ones(2, 3, dtype=torch.float64)
    away[0, 0] = share
    if cause == "weight":
        last = method(CSI(h), weights=away)
    else:
        last = method(CSI(h * away[..., None, None, None]))
    last = last.replace(state=None) if stored else last
    designs = (method(CSI(h), last), method(CSI(h)), last)
    warm, cold, given = (metrics.rate(h, design.precoder) for design in designs)
    assert warm[:, 0, 0].mean() > 1
    values = [method.problem.objective.measure(CSI(h), x.precoder) for x in designs[1:]]
    # The design that was given stays where it is better still.
    torch.testing.assert_close(warm, torch.where(torch.gt(*values)[:, None, None], cold, given))


@torch.no_grad()
@pytest.mark.parametrize("source", RETURNING)
def test_a_user_who_is_silent_by_choice_leaves_a_warm_start_warm(source):
    draw = Rayleigh(error=0).draw(16, seed=2)
    last = RETURNING[source]()(draw.csi)
    assert (last.power < 1e-2 * last.power.mean()).any()
    warm = Pipeline.priced(rounds=1, objective="rate")(draw.csi, last)
    assert cell_rate(draw, warm) > cell_rate(draw, last)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SLNRBeamformer("priced", inertia=1.0), "inertia must be"),
        (lambda: SLNRBeamformer("max", steps=2), "priced form"),
        (lambda: Pipeline.priced(learn=True, hidden=4, neighbours=8), "give one"),
        (lambda: Pipeline.priced(learn=True, neighbours=2), "at least 3"),
        (lambda: Pipeline.pretrained(rounds=5, preset="paper"), "for 7 rounds"),
    ],
)
def test_a_setting_that_cannot_work_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
