"""The loop's shortcuts do not depend on a stage's exact class, and hooks cannot mislead them."""

import io
import pickle

import pytest
import torch
from helpers import gaussian

from torchia import CSI, EEPowerAllocator, MMSEReceiver, Pipeline, SLNRBeamformer
from torchia.algebra.linalg import normalize

LARGE = CSI(gaussian(4, 2, 2, 2, 2, 16), 0.01)


def test_an_empty_subclass_changes_nothing():
    class Same(MMSEReceiver):
        pass

    plain, same = (
        Pipeline.priced(streams=2, receiver=kind(decouple=True)) for kind in (MMSEReceiver, Same)
    )
    assert torch.equal(plain(LARGE).precoder, same(LARGE).precoder)


def muted(design):
    return design.replace(inner=normalize(design.inner * (torch.arange(16) > 3)[:, None]))


def test_a_hook_that_moves_the_beams_does_what_a_subclass_does():
    class Muting(EEPowerAllocator):
        def forward(self, csi, design):
            return muted(super().forward(csi, design))

    class Afresh(MMSEReceiver):
        def forward(self, csi, design):
            state = design.state.replace(arrived=None)
            return super().forward(csi, design.replace(state=state))

    hooked = Pipeline(None, SLNRBeamformer("priced"), EEPowerAllocator(), MMSEReceiver())
    hooked.power.register_forward_hook(lambda _, __, design: muted(design))
    expected = Pipeline(None, SLNRBeamformer("priced"), Muting(), Afresh())(LARGE)
    torch.testing.assert_close(hooked(LARGE).precoder, expected.precoder)
    assert not expected.precoder[..., :4, :].any()


@pytest.mark.parametrize("width", ["hidden", "neighbours"])
def test_a_network_that_would_not_learn_warns(width):
    with pytest.warns(UserWarning, match=f"{width} makes no parameter without learn"):
        Pipeline.priced(**{width: 8})


def test_what_was_pickled_under_a_released_modules_name_opens():
    pipeline = Pipeline.pretrained(rounds=2, min_rate=0.5)
    stored = pickle.dumps((pipeline, pipeline(LARGE).detach()), protocol=2)
    for new, old in (
        (b"steps.offsets", b"stages.learned"),
        (b"steps.graph", b"stages.neighbours"),
        (b"least_rates\nMultipliers", b"least_rates\nClaims"),
        (b"problem.returning", b"methods.returning"),
    ):
        assert new in stored
        stored = stored.replace(new, old)
    opened, design = pickle.load(io.BytesIO(stored))
    assert torch.equal(opened(LARGE, design).precoder, pipeline(LARGE, pipeline(LARGE)).precoder)
