"""The scheduler, against the shares that proportional fairness is known to give."""

import functools

import numpy as np
import pytest
import torch
from helpers import ROOT, SLOW, gaussian

import torchia
from torchia import CSI, Design, Pipeline, Scheduler, baselines, metrics
from torchia.channels import Hexagonal

GAINS = torch.tensor([3.0, 15.0, 255.0]).double()
"""One antenna and 1 W give these users 2, 4 and 8 bit/s/Hz, when each is served alone."""


def one_antenna(gains=GAINS):
    return CSI(gains.sqrt().reshape(1, -1, 1, 1, 1))


def best_user(csi, weights):
    """The best weighted sum rate with one antenna, as a user's plain function."""
    worth = weights * csi.h.abs().square().log1p().reshape(weights.shape)
    power = torch.nn.functional.one_hot(worth.argmax(-1), weights.shape[-1]).to(worth)[..., None]
    unit = torch.ones_like(power[..., None]).to(csi.h)
    return Design(None, unit, power, unit)


def follow(scheduler, csi, slots, design=None, told=None, **options):
    """Each user's mean rate, and the last design. ``told`` turns rates into what is delivered."""
    rates = []
    for _ in range(slots):
        if told is not None and design is not None:
            options["delivered"] = told(metrics.rate(csi.h, design.precoder))
        design = scheduler(csi, design, **options)
        rates.append(metrics.rate(csi.h, design.precoder, band=csi.band))
    return torch.stack(rates).mean(0).flatten(), design


@pytest.mark.parametrize("weights", [[1.0, 1.0, 1.0], [3.0, 2.0, 1.0]])
def test_users_share_the_time_in_the_ratio_of_their_weights(weights):
    rates, design = follow(Scheduler(best_user, 100), one_antenna(), 60, weights=weights)
    shares = torch.tensor(weights).double() / sum(weights)
    torch.testing.assert_close(rates / (1 + GAINS).log2(), shares, atol=0.02, rtol=0)
    later = Scheduler(best_user, 100)(one_antenna(), design)
    torch.testing.assert_close(Scheduler.throughput(later).flatten(), rates)


def test_the_pipeline_reaches_the_geometric_mean_of_taking_turns():
    rates, _ = follow(Scheduler(Pipeline.priced(1.0, 3, objective="rate")), one_antenna(), 12)
    assert rates.prod() ** (1 / 3) > 0.9 * 4 / 3


def test_a_method_keeps_its_own_memory():
    class Count(torchia.Memory):
        outlives_slot = True
        slots: torch.Tensor

    class Counting(torchia.Method):
        def step(self, csi, design):
            known = design.recall(Count)
            return design.remember(Count(torch.ones(()) if known is None else known.slots + 1))

    assert follow(Scheduler(Counting()), one_antenna(), 3)[1].recall(Count).slots == 3


def test_the_averages_follow_what_was_delivered_in_any_unit():
    half = torch.tensor([0.5, 1.0, 1.0])
    plain, design = follow(Scheduler(best_user), one_antenna(), 41, told=lambda x: x * half)
    bits, _ = follow(Scheduler(best_user), one_antenna(), 41, told=lambda x: 1e6 * x * half)
    torch.testing.assert_close(bits, plain)
    assert plain.tolist() == pytest.approx([1, 1, 2], rel=0.1)  # Half, and two quarters.
    torch.testing.assert_close(Scheduler.throughput(design)[0], plain * half, rtol=0.1, atol=0)


def test_a_user_that_never_decodes_does_not_take_every_slot():
    deaf = torch.tensor([0.0, 1.0, 1.0])
    rates, _ = follow(Scheduler(best_user), one_antenna(), 60, told=lambda x: x * deaf)
    assert rates[2] > 8 / 30


@pytest.mark.parametrize("absence", ["idle", "no channel", "faint"])
def test_a_user_who_is_away_for_a_thousand_slots_is_served_on_return(absence):
    scheduler, csi = Scheduler(best_user, 3), one_antenna().to(torch.float32)
    _, design = follow(scheduler, csi, 6)
    scale = {"idle": 1, "no channel": 0, "faint": 1e-30}[absence]
    away = one_antenna(GAINS * torch.tensor([scale, 1, 1])).to(torch.float32)
    active = [0, 1, 1] if absence == "idle" else None
    for _ in range(1000 if SLOW else 100):
        design = scheduler(away, design, active=active)
    rates, design = follow(scheduler, away, 4, design, active=active)
    assert rates.tolist() == pytest.approx([0, 2, 4], abs=1e-3)
    rates, _ = follow(scheduler, csi, 6, design)
    assert (rates > 0.15 * (1 + GAINS).log2()).all()


def test_the_average_of_a_user_without_weight_stands_still():
    scheduler, csi = Scheduler(best_user, 3), one_antenna()
    _, design = follow(scheduler, csi, 6)
    _, first = follow(scheduler, csi, 1, design, weights=[0, 1, 1])
    _, later = follow(scheduler, csi, 9, first, weights=[0, 1, 1])
    assert Scheduler.throughput(later)[0, 0] == Scheduler.throughput(first)[0, 0] > 0


def test_missing_reports_and_rounding_leave_the_averages_sound():
    scheduler, csi = Scheduler(best_user, 3), one_antenna()
    _, design = follow(scheduler, csi, 6)
    design = scheduler(csi, design, active=[0, 1, 1])
    before = Scheduler.throughput(design)[0]
    for idle in (torch.nan, -1.0):
        later = scheduler(csi, design, delivered=torch.tensor([idle, torch.nan, -1e-7]))
        torch.testing.assert_close(
            Scheduler.throughput(later)[0], before * torch.tensor([3, 3, 2]) / 3
        )


def with_outer(name):
    tracker = torchia.GrassmannTracker([2, 1], steps=2, priced=True, beams=True)
    return {
        "priced": Pipeline.priced(1e3, 3, objective="rate", outer_dim=2),
        "wmmse": baselines.WMMSE(1e3, 3, objective="rate", outer=tracker),
        "gated": Pipeline.paper(1e3, 1, objective="rate", outer_dim=2, analog=True),
        "chen_lau": baselines.ChenLau(1e3, 2, outer_dim=2, forgetting=0.5),
    }[name]


@torch.no_grad()
@pytest.mark.parametrize("name", ["priced", "wmmse"])
def test_an_outer_beamformer_starves_nobody(name):
    rates, _ = follow(Scheduler(with_outer(name)), CSI(gaussian(4, 2, 4, 2, 1, 6)), 12)
    assert rates.min() > 0.1 * rates.mean()


@torch.no_grad()
@pytest.mark.parametrize("name", ["priced", "wmmse", "gated", "chen_lau"])
def test_an_outer_beamformer_is_resumed_from_a_file_and_outlives_a_nan(name, tmp_path):
    h, scheduler = gaussian(2, 2, 3, 2, 1, 4), Scheduler(with_outer(name))
    _, design = follow(scheduler, CSI(h), 2)
    torchia.write_design(design, tmp_path / "a.mat")
    csi = CSI(h + 0.05 * gaussian(*h.shape, seed=1))
    rates, _ = follow(scheduler, csi, 2, design)
    torch.testing.assert_close(
        follow(scheduler, csi, 2, torchia.read_design(tmp_path / "a.mat"))[0], rates
    )

    h[0, 0, 0, 0, 0, 0] = torch.nan
    rates, later = follow(scheduler, csi, 1, scheduler(CSI(h), design))
    assert rates.isfinite().all() and rates[:6].sum() > 1
    assert torch.equal(later.outer.any(-2), design.outer.any(-2))


def test_idle_users_get_nothing_and_count_as_absent():
    csi = CSI(gaussian(2, 3, 2, 3, 2, 2, 4), 0.05, band=True)
    method = Pipeline.priced(10.0, 2, objective="rate", min_rate=0.1)
    design = Scheduler(method)(csi, active=[True, True, False])
    assert not design.power[..., 2, :].any() and design.feasible[..., 2].all()
    fewer = method(CSI(csi.h[..., :2, :, :, :], 0.05, band=True))
    torch.testing.assert_close(design.power[..., :2, :], fewer.power, rtol=0.02, atol=0.02)
    nobody = Scheduler(method)(csi, design, active=False)
    assert not nobody.precoder.any() and Scheduler(method)(csi, nobody).power.sum() > 0


def test_gradients_pass_through_the_averages():
    scheduler = Scheduler(baselines.WMMSE(2.0, 1, objective="rate", readmit=False))

    def second_slot(first, delivered):
        design = scheduler(CSI(first))
        design = scheduler(CSI(gaussian(1, 2, 1, 1, 2, seed=1)), design, delivered=delivered)
        return design.power

    inputs = gaussian(1, 2, 1, 1, 2), torch.tensor([1.0, 2.0]).double()
    assert torch.autograd.gradcheck(
        second_slot, [x.requires_grad_() for x in inputs], fast_mode=True
    )
    assert torch.autograd.grad(second_slot(*inputs)[0, 0, 0], inputs[1])[0][0] < 0


def test_it_reads_nothing_from_the_device():
    csi = CSI(torch.ones(2, 2, 3, 2, 1, 2, device="meta"))
    scheduler, flags = Scheduler(baselines.RZF()), torch.ones(2, 3, device="meta")
    design = scheduler(csi, scheduler(csi), delivered=flags, active=flags > 0)
    assert Scheduler.throughput(design).is_meta


@pytest.mark.parametrize("band", [False, True])
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_stored_design_continues_the_schedule(name, band, tmp_path):
    csi = CSI(gaussian(*[2] * band, 1, 3, 1, 1, 2), band=band)
    scheduler = Scheduler(baselines.RZF())
    _, design = follow(scheduler, csi, 3)
    torchia.write_design(design, tmp_path / name)
    stored = torchia.read_design(tmp_path / name)
    torch.testing.assert_close(scheduler(csi, stored).power, scheduler(csi, design).power)
    assert Pipeline.priced(rounds=1)(csi, stored).power.sum() > 0


def test_a_stored_file_of_version_3_opens_and_a_damaged_one_is_named(tmp_path):
    path = ROOT / "tests/stored/v3/scheduled.npz"
    found = Scheduler.throughput(torchia.read_design(path))
    assert found.flatten().tolist() == pytest.approx([2 / 3, 4 / 3, 8 / 3])
    np.savez(tmp_path / "a.npz", **dict(np.load(path)) | {"scheduler_slots": np.ones(5)})
    with pytest.raises(ValueError, match="no scheduler_slots for each user"):
        torchia.read_design(tmp_path / "a.npz")


def test_a_stored_file_of_version_4_keeps_the_gate_shut():
    stored = torchia.read_design(ROOT / "tests/stored/v4/scheduled_gate.npz")
    design = Scheduler(with_outer("gated"))(CSI(gaussian(2, 3, 2, 1, 4)), stored)
    assert not design.state.updated.any()
    torch.testing.assert_close(design.analog, stored.analog)


def test_a_stored_scheduler_keeps_its_window(tmp_path):
    torchia.save(Scheduler(Pipeline.priced(objective="rate", learn=True), 7), tmp_path / "a")
    found = torchia.load(tmp_path / "a", max_power=2.0)
    assert (found.window, found.method.max_power) == (7, 2.0)


def test_bad_input_is_named():
    scheduler = Scheduler(best_user)
    design = scheduler(one_antenna())
    call = functools.partial(scheduler, one_antenna(), design)
    for mistake, message in {
        lambda: scheduler(one_antenna(GAINS[:2]), design): r"sizes .* \[1, 3\], but .* \[1, 2\]",
        lambda: call(delivered=[1, -1, 1]): "delivered must be finite and not negative",
        lambda: call(active=[True] * 4): "active of shape",
        lambda: scheduler(one_antenna(), design.power): "last slot's Design",
        lambda: Scheduler(best_user, 0): "window",
        lambda: Scheduler(baselines.RZF): "that you have built",
        lambda: Scheduler(lambda csi: None): "takes no weights=",
        lambda: Scheduler.throughput(baselines.RZF()(one_antenna())): "no averages",
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()
    with pytest.warns(UserWarning, match="objective='rate'"):
        Scheduler(Pipeline.priced(objective="pf"))


@pytest.mark.skipif(not SLOW, reason="takes half a minute")
def test_an_overloaded_cell_gains_over_fairness_in_each_slot():
    scenario = Hexagonal(users=8, transmit_antennas=4, speed_kmh=30, error=0.02)
    means = []
    for method in (Pipeline.priced(objective="pf"), Scheduler(Pipeline.priced(objective="rate"))):
        design, total = None, 0
        for channel, csi in scenario.trajectory(8, 100, seed=0):
            design = method(csi, design)
            total = total + metrics.rate(channel, design.precoder, csi.noise_power)
        means.append(total.log().mean((1, 2)).exp().mean())
    assert means[1] > 1.8 * means[0]
