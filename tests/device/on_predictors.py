"""The predictors on the simulated GPU, against the same on the CPU."""

import pytest
from device.simulated_gpu import assert_agree
from moving import moving, noisy, with_losses

from torchia.estimation import ChannelTracker, LinearPredictor


@pytest.mark.parametrize("kind", [LinearPredictor, ChannelTracker])
def test_predictors_align_and_bridge_packets_on_the_device(kind, gpu):
    past = with_losses(noisy(moving(9, users=2, antennas=3), 0.01))
    assert_agree(lambda device: kind(align=True).to(device)(past.to(device), 0.01, band=True), gpu)
