"""The adapters and the precoder block, against Sionna's own blocks."""

import pytest
import torch

from torchia import Pipeline, adapters, metrics

sionna = pytest.importorskip("sionna")
phy = pytest.importorskip("sionna.phy")
channel, mimo, ofdm = phy.channel, phy.mimo, phy.ofdm


@pytest.fixture(autouse=True)
def on_the_cpu():
    phy.config.seed, phy.config.device = 0, "cpu"


def test_sionna_delivers_the_sinr_that_torchia_designed():
    grid = ofdm.ResourceGrid(2, 5, 30e3, num_tx=3, num_streams_per_tx=2)
    model = channel.RayleighBlockFading(6, 4, 3, 8)
    h = channel.GenerateOFDMChannel(model, grid)(7)
    csi = adapters.from_sionna(h, noise_power=0.5).csi
    design = Pipeline.priced(4.0, objective="rate")(csi)

    streams = mimo.StreamManagement(torch.eye(3, dtype=int).repeat_interleave(2, 0).numpy(), 2)
    downlink = ofdm.EyePrecodedChannel(grid, streams)
    precoded = downlink.compute_effective_channel(h, adapters.to_sionna(design.precoder))
    measure = ofdm.LMMSEPostEqualizationSINR(grid, streams)
    equalizer = design.combiner.flatten(3, 4).movedim(3, 1)
    noise = torch.full(equalizer.shape[:-1], 0.5)
    theirs = measure.compute_sinr(*measure.get_per_rx_channels(precoded), noise, equalizer.mH)
    ours = metrics.sinr(csi.h, design.precoder, design.combiner, 0.5)
    torch.testing.assert_close(ours.flatten(-3, -2), theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("profile", "ACD")
def test_an_impulse_response_is_not_taken_for_a_grid(profile):
    model = channel.tr38901.TDL(profile, 3e-7, 3.5e9, max_speed=30.0, num_tx_ant=4)
    a, tau = model(4, 14, 30e3)
    taps = channel.cir_to_time_channel(10e6, a, tau, -6, 20)
    for response in (a, (a, tau), taps):
        with pytest.raises(ValueError, match="impulse response"):
            adapters.from_sionna(response)
    for spacing in (30e3, 3e6):
        h = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(12, spacing), a, tau)
        assert adapters.from_sionna(h, band=True).csi.batch_shape == (4, 14)
    with pytest.raises(ValueError, match="rx_ant"):
        adapters.from_sionna(torch.ones(2, 3, 4))
