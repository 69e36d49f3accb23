"""What both predictors must survive: any size and noise, lost packets, and a capture's offsets."""

import itertools

import pytest
import torch
from helpers import gaussian
from moving import (
    is_semidefinite,
    missed,
    missed_but_for_phase,
    moving,
    noisy,
    stated,
    with_losses,
    with_offsets,
)
from torch.utils._python_dispatch import TorchDispatchMode

from torchia.estimation import ChannelTracker, LinearPredictor, packets

both = pytest.mark.parametrize("kind", [LinearPredictor, ChannelTracker])
pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


@both
@pytest.mark.parametrize("sizes", [(1, 1, 2), (1, 1, 64), (4, 1, 8), (6, 2, 32)])
def test_no_size_noise_or_precision_is_worse_than_the_last_pilots(kind, sizes):
    noises = [(0.0, 0.0), (0.01, 0.01), (0.01, 0.04), (0.01, 0.0), (1.0, 1.0)]
    slots = 17 if kind is LinearPredictor or sizes[0] > 1 else 33  # One series is slow to learn.
    for (doppler, paths), (noise, told) in itertools.product([(0.02, 3), (0.2, 40)], noises):
        for dtype in [torch.cfloat] + [torch.cdouble] * (noise == 0):
            h = moving(slots, *sizes, doppler, paths, users=4).to(dtype)
            past = noisy(h[:-1], noise)
            csi = kind()(past, told, band=True)
            assert missed(csi.h, h[-1]) < missed(past[-1], h[-1])
            assert missed(csi.h, h[-1]) < 4 * stated(csi) + 1e-4
            assert is_semidefinite(csi.error_covariance) and csi.h.dtype == dtype


def test_the_stated_error_allows_for_a_fit_on_its_own_samples():
    """Nothing predicts white noise, though four taps seem to on 24 windows."""
    csi = LinearPredictor()(gaussian(1000, 16, 1, 1, 1, 2, 1), 0.0)
    assert stated(csi) == pytest.approx(1.0, rel=0.05)


@both
def test_lost_pilots_are_missing_and_are_bridged(kind):
    h = moving(33, doppler=0.08).cfloat()
    past = noisy(h[:-1], 1e-3)
    zeros, nans = (kind()(with_losses(past, mark=x), 1e-3, band=True) for x in (0, torch.nan))
    assert torch.equal(zeros.h, nans.h)
    assert missed(nans.h, h[-1]) < missed(past[-1], h[-1]) / 4

    whole = kind()(past, 1e-3, band=True)
    past[-1] = 0
    late = kind()(past, 1e-3, band=True)
    assert stated(late) > 2 * stated(whole) and 0.3 < missed(late.h, h[-1]) / stated(late) < 2


@both
def test_a_subband_of_nan_does_not_lose_every_packet_in_silence(kind):
    with pytest.warns(UserWarning, match="set unused subbands to zero"):
        kind()(moving(8).index_fill(1, torch.tensor(0), torch.nan), 0.0, band=True)


def test_a_long_silence_leaves_the_links_power_as_its_error():
    past = moving(40)
    past[20:] = torch.nan
    csi = LinearPredictor()(past, 0.0, band=True)
    assert not csi.h.any() and stated(csi) == pytest.approx(missed(past[:20], 0), rel=0.01)


@both
@pytest.mark.parametrize("lost", [0.0, 0.2])
def test_alignment_undoes_a_captures_offsets(kind, lost):
    h = moving(33, subbands=8).cfloat()
    clean = noisy(h[:-1], 1e-3)
    past = with_losses(with_offsets(clean), lost)
    raw, fixed = (kind(align=x)(past, 1e-3, band=True).h for x in (False, True))
    assert missed_but_for_phase(fixed, h[-1]) < missed_but_for_phase(clean[-1], h[-1]) / 2
    assert missed_but_for_phase(fixed, h[-1]) < missed_but_for_phase(raw, h[-1]) / 10
    assert packets.need_alignment(past) and not packets.need_alignment(with_losses(clean, lost))


def test_a_known_offset_is_removed_exactly_and_noise_needs_no_alignment():
    h = moving(1, subbands=7)
    torch.testing.assert_close(packets.aligned(with_offsets(h), h), h, atol=1e-5, rtol=0)
    assert not packets.need_alignment(gaussian(16, 4, 1, 3, 1, 1, 2))


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


def test_a_long_past_takes_no_array_much_larger_than_itself():
    h = moving(301, subbands=1, paths=2)
    with Largest() as largest:
        csi = LinearPredictor()(h[:-1], 0.0, band=True)
    assert largest.size <= 2 * h.nbytes and missed(csi.h, h[-1]) < 1e-4


@pytest.mark.parametrize("keyword", [{"order": 2}, {"horizon": 2}, {"align": True}], ids=str)
def test_each_keyword_changes_a_linear_prediction(keyword):
    past = noisy(moving(16), 0.01)
    usual, other = (LinearPredictor(**x)(past, 0.01, band=True).h for x in ({}, keyword))
    assert missed(usual, other) > 1e-4
