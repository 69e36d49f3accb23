"""Data sets of the real DeepMIMO package, built here from rays whose channel is known."""

import numpy as np
import pytest
import torch
from helpers import gaussian

from torchia import Pipeline, metrics
from torchia.adapters import from_deepmimo

dm = pytest.importorskip("deepmimo")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchia")

NOISE, ANTENNAS, BANDWIDTH, SELECTED = 1e-12, 4, 10e6, np.array([0, 64, 300])
DELAYS, DOPPLER_HZ, TIMES = np.array([1e-7, 4e-7]), 100.0, np.array([0.0, 1e-3])
LOSS_DB = np.array([[90.0, 110, 95, np.nan, 120], [100, 92, 105, np.nan, 97]])
"""[station, user]. No ray reaches user 3."""


def station(loss_db, paths=2, number=0):
    """Rays that leave the array broadside, the second 6 dB weaker and a quarter turn later."""

    def rays(*values):
        return (np.array(values)[:paths] + 0 * loss_db[:, None]).astype(np.float32)

    return dm.Dataset(
        {
            "power": rays(0, -6) - loss_db[:, None],
            "phase": rays(0, 90),
            "delay": rays(*DELAYS),
            "doppler": rays(DOPPLER_HZ, DOPPLER_HZ),
            **{name: rays(0, 0) for name in ("aoa_az", "aod_az")},
            **{name: rays(90, 90) for name in ("aoa_el", "aod_el")},
            "rx_pos": np.zeros((len(loss_db), 3)),
            "tx_pos": np.zeros(3),
            "scene": dm.Scene(),
            "txrx": {"tx_set_id": 0, "tx_idx": number, "rx_set_id": 1},
            "name": "toy",
        }
    )


def computed(stations, times=None, **settings):
    data = stations[0] if len(stations) == 1 else dm.MacroDataset(stations)
    ofdm = {"subcarriers": 512, "selected_subcarriers": SELECTED, "bandwidth": BANDWIDTH}
    antennas = {"shape": [ANTENNAS, 1]}
    parameters = dm.ChannelParameters(bs_antenna=antennas, ofdm=ofdm, doppler=True, **settings)
    data.compute_channels(parameters, times=times)
    return data


def network(stations=2, **settings):
    return computed([station(LOSS_DB[b], number=b) for b in range(stations)], **settings)


def closed_form(stations, frequencies, times):
    """[subcarrier, time, user, bs], the same at every antenna."""
    rays = np.array([1, 1j * 10**-0.3]) * np.exp(-2j * np.pi * frequencies[:, None] * DELAYS)
    turned = rays.sum(-1)[:, None] * np.exp(2j * np.pi * DOPPLER_HZ * times)
    return turned[..., None, None] * np.nan_to_num(10 ** (-LOSS_DB[:stations].T / 20))


def assert_holds(channels, expected):
    """Each seat has its user's channel."""
    csi, index, _ = channels
    index = index.reshape(-1, *index.shape[-2:])[0]
    expected = torch.tensor(expected)[..., index, :] * (index >= 0)[..., None]
    expected = expected[..., None, None].expand(csi.h.shape)
    torch.testing.assert_close(csi.h, expected.to(csi.h), rtol=1e-3, atol=1e-10)


def test_one_ray_gives_the_snr_of_the_link_budget():
    csi = from_deepmimo(computed([station(np.array([100.0]), paths=1)]), noise_power=NOISE).csi
    rate = metrics.rate(csi.h, Pipeline.priced(0.5, objective="rate")(csi).precoder, NOISE)
    assert rate.flatten().tolist() == pytest.approx([np.log2(1 + 0.5 * ANTENNAS * 100)] * 3, 1e-4)


@pytest.mark.parametrize("stations", [1, 2])
@pytest.mark.parametrize("times", [None, TIMES])
@pytest.mark.parametrize("is_ofdm", [True, False])
def test_every_kind_of_data_set_gives_the_channel_of_its_rays(stations, times, is_ofdm):
    data = network(stations, times=times, freq_domain=is_ofdm)
    channels = from_deepmimo(data, noise_power=NOISE)
    expected = closed_form(stations, SELECTED * BANDWIDTH / 512, TIMES)
    expected = expected[:, 0] if times is None else expected
    assert_holds(channels, expected if is_ofdm else expected[0])
    assert channels.time_axis == (None if times is None else int(is_ofdm))
    seats = channels.user_index.flatten()[:4].tolist()
    assert seats == ([0, 1, 2, 4] if stations == 1 else [0, 2, 1, 4])


def test_subcarriers_make_a_band_and_paths_do_not():
    channels = from_deepmimo(network(times=TIMES), noise_power=NOISE, band=True)
    assert channels.csi.subbands == 3 and channels.time_axis == 0
    assert_holds(channels, closed_form(2, SELECTED * BANDWIDTH / 512, TIMES).swapaxes(0, 1))
    with pytest.raises(ValueError, match="freq_domain"):
        from_deepmimo(network(freq_domain=False), band=True)


def test_sets_of_users_join_and_scenes_are_slots():
    halves = [station(LOSS_DB[b, half], number=b) for b in (0, 1) for half in np.s_[:2, 2:]]
    scenes = dm.DynamicDataset([computed(halves), computed(halves)], "toy")
    channels = from_deepmimo(scenes, noise_power=NOISE)
    assert channels.time_axis == 1
    assert_holds(channels, closed_form(2, SELECTED * BANDWIDTH / 512, np.zeros(2)))


def test_arrays_need_the_count_of_subcarriers():
    data = network(1, times=TIMES)
    expected = from_deepmimo(data, noise_power=NOISE).csi.h
    with pytest.warns(UserWarning, match=r"read as \[user, rx, tx, subcarrier, time\]"):
        assert torch.equal(
            from_deepmimo(data.channel, noise_power=NOISE, subcarriers=512).csi.h, expected
        )
    with pytest.warns(UserWarning, match="27 dB"):
        found = from_deepmimo([data.channel], noise_power=NOISE).csi.h
    torch.testing.assert_close(found * 512**0.5, expected, atol=0, rtol=1e-6)
    with pytest.raises(ValueError, match="of one shape"):
        from_deepmimo([gaussian(2, 1, 4, 3), gaussian(3, 1, 4, 3)])


def test_networks_are_drawn_from_a_large_grid():
    loss = np.random.default_rng(0).uniform(80, 120, (3, 40_000))
    loss[:, ::2], loss[2, :], loss[2, 7] = np.nan, np.nan, 70.0
    data = computed([station(loss[b], paths=1, number=b) for b in range(3)])
    csi, index, _ = from_deepmimo(data, noise_power=NOISE, band=True, users=4, drops=50)
    assert csi.h.shape == (50, 3, 3, 4, 3, 1, ANTENNAS)
    assert index[:, 2].tolist() == [[7, -1, -1, -1]] * 50 and not csi.h[:, :, 2, 1:].any()

    drawn = index[:, :2].numpy()
    assert (np.nanargmin(loss[:, drawn], 0) == np.arange(2)[:, None]).all()
    assert len(np.unique(drawn)) > 380 and drawn.min() < 2000 and drawn.max() > 38_000
    gain = 10 ** (-loss[:2, drawn] / 20)
    np.testing.assert_allclose(csi.h[:, 1, :2, :, :2, 0, 0].abs(), np.moveaxis(gain, 0, -1), 1e-4)
    again, other = (
        from_deepmimo(data, noise_power=NOISE, users=4, drops=50, seed=s) for s in (0, 1)
    )
    assert torch.equal(again.user_index[:, 0], index) and not torch.equal(
        other.user_index[:, 0], index
    )
