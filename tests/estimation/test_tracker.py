"""`ChannelTracker` against the true channel at any time, Wiener's equations, and bad input."""

import copy
import io
import math

import pytest
import torch
from helpers import SLOW, gaussian
from moving import is_semidefinite, missed, moving, noisy, stated, turn, with_losses
from torch._subclasses import FakeTensorMode
from torch.utils import _pytree as pytree

from torchia import CSI, fuse
from torchia.estimation import ChannelTracker, LinearPredictor, doppler, observe

TRACKER = ChannelTracker().requires_grad_(False)


def heard(past, noise, times=None, state=None, tracker=TRACKER):
    for slot, pilots in enumerate(past):
        state = tracker.observe(pilots, noise, state, time=slot if times is None else times[slot])
    return state


def test_the_taps_solve_wieners_equations():
    spectrum, ages = gaussian(32, 2, 3).abs() ** 4, torch.tensor([5.5, 3.0, 2.0, 0.5]).double()
    noise = torch.tensor([1.0, 2.0, 1.0, 3.0]).double()
    taps, error = doppler.wiener(spectrum, ages, noise)

    def correlation(lags):
        return (turn(lags[..., None] * (torch.arange(32) / 32 - 0.5)) * spectrum[:, 1, 2]).mean(-1)

    expected = correlation(ages) @ (correlation(ages - ages[:, None]) + noise.diag()).inverse()
    torch.testing.assert_close(taps[:, 1, 2], expected)
    left = spectrum[:, 1, 2].mean() - (expected * correlation(ages).conj()).sum().real
    torch.testing.assert_close(error[1, 2], left)


def test_many_taps_are_stable_in_single_precision():
    h = moving(25, users=2).cfloat()
    assert missed(ChannelTracker(order=16)(h[:-1], 0.0, band=True).h.detach(), h[-1]) < 1e-3


@pytest.mark.parametrize("noise", [3.0, 0.1, 0.01])
def test_the_error_is_honest_at_and_between_soundings_and_below_a_linear_predictors(noise):
    times = torch.tensor([*range(48), 47.5, 48])
    h = moving(times, 12, 2, 24, doppler=0.2, paths=40).cfloat()
    past = noisy(h[:48], noise)
    state = heard(past, noise)
    for time, truth in zip(times[48:], h[48:], strict=True):
        csi = TRACKER.predict(state, time)
        assert 0.7 < missed(csi.h, truth) / stated(csi) < 1.4
    assert missed(csi.h, truth) < missed(LinearPredictor()(past, noise, band=True).h, truth)


def test_it_is_no_worse_and_no_less_honest_after_a_long_run():
    slots = 10_000 if SLOW else 200
    h = moving(slots + 1, 6, 2, 4, doppler=0.01, paths=30, users=4).cfloat()
    csi = TRACKER(noisy(h[:-1], 0.01), 0.01, band=True)
    assert missed(csi.h, h[-1]) < min(0.006, 1.4 * stated(csi))


def test_users_sound_at_their_own_times_and_periods():
    period, slots = torch.tensor([1, 2, 3, 4, 4, 1]), torch.arange(96)[:, None]
    times = 1e7 + slots + 0.3 * gaussian(96, 6).real.tanh()
    later = times[-1] + 0.7
    h = moving(torch.cat([times, later[None]]), doppler=0.04).cfloat()
    silent = ((slots + torch.arange(6)) % period > 0).view(96, 1, 1, 6, 1, 1, 1)
    state = heard(noisy(h[:-1], 1e-3).masked_fill(silent, math.nan), 1e-3, times)
    error = (TRACKER.predict(state, later).h - h[-1]).abs().square().mean((0, 1, 3, 4, 5))
    assert error.max() < 0.02


def test_a_silent_user_falls_back_to_its_covariance_and_is_tracked_on_return():
    silence = 1000 if SLOW else 8
    times = torch.cat([torch.arange(32), 1032 - silence + torch.arange(silence + 17)])
    h = moving(times, users=2).cfloat()
    past = noisy(h, 1e-3)
    past[32 : 32 + silence, :, :, 0] = 0
    state = heard(past[: 32 + silence], 1e-3, times)
    csi, rows = TRACKER.predict(state, 1032), h[:32, :, 0, 0].flatten(0, -2)
    covariance = rows.mH @ rows / len(rows)
    assert not csi.h[:, 0, 0].any() and missed(csi.h[:, 0, 1], h[32 + silence, :, 0, 1]) < 0.01
    assert (csi.error_covariance[0, 0, 0] - covariance).norm() < 0.3 * covariance.norm()
    state = heard(past[32 + silence : -1], 1e-3, times[32 + silence :], state)
    assert missed(TRACKER.predict(state, times[-1]).h, h[-1]) < 0.01


def test_a_newcomer_gets_its_last_pilots_and_an_absent_user_nothing():
    h = moving(19, users=3).cfloat()
    h[:18, :, :, 0] = h[:, :, :, 1] = 0
    csi = TRACKER(h, 0.0, band=True)
    torch.testing.assert_close(csi.h[:, 0, :2], h[-1, :, 0, :2])
    assert csi.error_covariance[0, 0].any() and not csi.error_covariance[0, 1].any()


@pytest.mark.parametrize(("noise", "told"), [(0.0, 0.0), (0.01, 0.01), (0.01, 1.0)])
@pytest.mark.parametrize("sizes", [(1, 1, 256), (1, 1, 1), (53, 1, 3)])
def test_extreme_sizes_and_noises_are_ordinary(sizes, noise, told):
    h = moving(25, *sizes, users=2).cfloat()
    past = noisy(h[:-1], noise)
    csi = TRACKER(past, told, band=True)
    assert missed(csi.h, h[-1]) < missed(past[-1], h[-1]) and is_semidefinite(csi.error_covariance)


def test_a_state_keeps_its_size_holds_no_old_graph_and_resumes():
    tracker, past = ChannelTracker(align=True), with_losses(noisy(moving(40), 0.01))
    first = heard(past[:1], 0.01, tracker=tracker)
    state, file = heard(past[:21], 0.01, tracker=tracker), io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    whole, resumed = (
        heard(past[21:], 0.01, range(21, 40), x, tracker) for x in (state, torch.load(file))
    )
    assert torch.equal(tracker.predict(whole, 40).h, tracker.predict(resumed, 40).h)
    assert torch.equal(tracker.predict(whole, 40).h, tracker(past, 0.01, band=True).h)
    leaves = pytree.tree_leaves(whole)
    assert [x.shape for x in leaves] == [x.shape for x in pytree.tree_leaves(first)]
    assert sum(x.requires_grad for x in leaves) == 2  # What the latest renewal gated.


def test_gradients_reach_the_pilots_their_noise_and_the_gate():
    tracker = ChannelTracker(align=True, rank=2, order=3).double()

    def outputs(past, noise, gate):
        given = (with_losses(past), noise, 1.0, True)
        csi = torch.func.functional_call(tracker, {"gate_offset": gate}, given)
        return torch.cat([csi.h.flatten(), csi.error_covariance.flatten()])

    inputs = noisy(moving(9, 3, 1, 4, users=2), 0.1), torch.tensor(0.1), torch.zeros(8)
    inputs = [x.to(torch.promote_types(x.dtype, torch.double)).requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("kind", [torch.zeros_like, torch.ones_like, torch.clone])
def test_physical_units_and_degenerate_pilots_are_ordinary(kind, noise, align):
    past, tracker = kind(moving(9, users=2)).cfloat(), ChannelTracker(align)
    small = (1e-8 * past).requires_grad_()
    csi, tiny = (tracker(*x, band=True) for x in ((past, noise), (small, 1e-16 * noise)))
    assert missed(1e8 * tiny.h.detach(), csi.h.detach()) < 1e-4
    loss = 1e8 * tiny.h.real.sum() + 1e16 * tiny.error_covariance.real.sum()
    assert all(x.isfinite().all() for x in torch.autograd.grad(loss, [small, tracker.gate_offset]))


def test_nothing_reads_from_the_device():
    with FakeTensorMode(allow_non_fake_inputs=True):
        past = torch.empty(4, 3, 2, 1, 2, 2, 3, dtype=torch.complex64, device="meta")
        csi = ChannelTracker(True, order=2)(past, 0.1, band=True)
        assert csi.error_covariance.is_meta and csi.h.dtype == torch.complex64


def test_networks_of_a_batch_are_tracked_apart():
    past = noisy(moving(9, subbands=2), 0.01).movedim(1, 0)
    together, alone = TRACKER(past, 0.01), TRACKER(past[1], 0.01)
    torch.testing.assert_close(together.h[1], alone.h)
    torch.testing.assert_close(TRACKER.predict(heard(past[1], 0.01), 9).h, alone.h)


@pytest.mark.parametrize(("period", "horizon"), [(1, 1), (3, 2)])
def test_a_simulation_runs_it_slot_by_slot(period, horizon):
    tracker = ChannelTracker(sounding_period=period, horizon=horizon, past_slots=20)
    tracker.pilot_power, h = math.inf, moving(28, doppler=0.02)
    *_, (truth, csi) = observe(tracker.requires_grad_(False), [CSI(x, band=True) for x in h])
    state = heard(h[: 28 - horizon : period], 0.0)
    torch.testing.assert_close(csi.h, TRACKER.predict(state, 27 / period).h)
    assert missed(csi.h, truth) < missed(h[-1 - horizon], truth)


KEYWORDS = {"align": True, "rank": 2, "order": 3, "memory": 4, "horizon": 2, "past_slots": 8}


@pytest.mark.parametrize("name", [*KEYWORDS, "sounding_period"])
def test_each_keyword_changes_the_result(name):
    slots = [CSI(x, noise_power=0.01, band=True) for x in moving(26, users=2)]
    usual, other = (
        next(observe(ChannelTracker(**x).requires_grad_(False), slots, start=25)).csi.h
        for x in ({"past_slots": 24}, {"past_slots": 24, name: KEYWORDS.get(name, 2)})
    )
    assert missed(usual, other) > 1e-6


def test_the_fused_tracker_is_the_same_and_shares_its_parameters(recwarn):
    tracker, past = ChannelTracker(order=2, rank=2), noisy(moving(9, users=16), 0.01).cfloat()
    fast = fuse(tracker)
    with torch.no_grad():
        tracker.gate_offset += 0.3
        ours, theirs = (x(past, 0.01, band=True) for x in (fast, tracker))
    torch.testing.assert_close(ours.h, theirs.h, atol=2e-3, rtol=0)
    assert fast._vectorize._plans and not recwarn and copy.deepcopy(fast).order == 2
    assert fuse(LinearPredictor(align=True)).align


ONES = torch.ones(2, 1, 2, 1, 1, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda state: TRACKER.observe(ONES, 0.1, state, time=4), "must not run backwards"),
        (lambda state: TRACKER.predict(state, [6, 4.5]), r"backwards .* is 4.5 at index \[0, 1"),
        (lambda state: TRACKER.predict(state, math.nan), "time must be finite"),
        (lambda state: TRACKER.predict(state, [6, 6, 6]), r"time of shape \[3\] must broadcast"),
        (lambda state: TRACKER.observe(ONES[:1], 0.1, state, time=6), "state is for pilots"),
        (lambda state: TRACKER.observe(ONES[None], 0.1, state, time=6), "state is for pilots"),
        (lambda state: TRACKER.observe(ONES[0], 0.1, state, time=6), "a band must be"),
        (lambda state: ChannelTracker(rank=1).observe(ONES, 0.1, state, time=6), "rank 2"),
        (lambda state: TRACKER.observe(ONES, -1, state, time=6), "observation_noise must be"),
        (lambda _: TRACKER.predict(None, 6), "a result of observe, not a NoneType"),
        (lambda _: ChannelTracker(order=17), "order must be at most 16"),
        (lambda _: ChannelTracker(memory=0), "memory must be finite and positive"),
        (lambda _: ChannelTracker(sounding_period=0), "sounding_period must be a whole number"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(TRACKER.observe(ONES, 0.1, time=5))
