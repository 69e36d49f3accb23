import pytest
import torch
from helpers import gaussian

from torchia import Pipeline, adapters, metrics


def test_sionna_delivers_the_sinr_that_torchia_designed():
    pytest.importorskip("sionna")
    from sionna.phy import channel, mimo, ofdm

    grid = ofdm.ResourceGrid(2, 5, 30e3, num_tx=3, num_streams_per_tx=2, device="cpu")
    model = channel.RayleighBlockFading(6, 4, 3, 8, device="cpu")
    h = channel.GenerateOFDMChannel(model, grid, device="cpu")(7)
    csi = adapters.from_sionna(h, noise_power=0.5).csi
    design = Pipeline.priced(4.0, objective="rate")(csi)

    streams = mimo.StreamManagement(torch.eye(3, dtype=int).repeat_interleave(2, 0).numpy(), 2)
    downlink = ofdm.EyePrecodedChannel(grid, streams, device="cpu")
    precoded = downlink.compute_effective_channel(h, adapters.to_sionna(design.precoder))
    measure = ofdm.LMMSEPostEqualizationSINR(grid, streams, device="cpu")
    equalizer = design.combiner.flatten(3, 4).movedim(3, 1)
    noise = torch.full(equalizer.shape[:-1], 0.5)
    theirs = measure.compute_sinr(*measure.get_per_rx_channels(precoded), noise, equalizer.mH)
    ours = metrics.sinr(csi.h, design.precoder, design.combiner, 0.5)
    torch.testing.assert_close(ours.flatten(-3, -2), theirs, rtol=1e-3, atol=1e-3)


def test_deepmimo_users_keep_their_numbers_and_the_blocked_get_no_seat():
    gain = 3e-7 * torch.tensor([[1.0, 0.1, 0.0, 0.1], [0.1, 1.0, 0.0, 1.0]])
    stations = gaussian(2, 4, 2, 8, 3, dtype=torch.complex64) * gain[..., None, None, None]
    csi, index, _ = adapters.from_deepmimo(list(stations.numpy()), noise_power=1e-14)
    assert index.tolist() == [[[0, -1], [1, 3]]] * 3
    assert torch.equal(csi.h[2, 1, 1, 0], stations[0, 3, :, :, 2])
    rate = metrics.rate(csi.h, Pipeline.priced()(csi).precoder, csi.noise_power)
    assert torch.equal(rate > 1, index >= 0)


def test_other_layouts_are_refused():
    with pytest.raises(ValueError, match="rx_ant"):
        adapters.from_sionna(torch.ones(2, 3, 4))
    with pytest.raises(ValueError, match="of one shape"):
        adapters.from_deepmimo([torch.ones(2, 1, 4, 3), torch.ones(3, 1, 4, 3)])
