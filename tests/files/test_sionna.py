"""The adapters and the precoder block, against Sionna's own blocks."""

import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian

from torchia import Pipeline, adapters, baselines, metrics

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


class Link:
    """Two stations and four receivers, whose cells interleave, on a grid with guards."""

    def __init__(self, streams=1, antennas=1):
        self.management = mimo.StreamManagement(np.eye(2, dtype=int)[[0, 1, 1, 0]], 2 * streams)
        self.grid = ofdm.ResourceGrid(
            2, 8, 30e3, 2, 2 * streams, num_guard_carriers=(1, 2), dc_null=True
        )
        self.h = gaussian(3, 4, antennas, 2, 6, 2, 8, dtype=torch.complex64)
        self.data = phy.mapping.QAMSource(2)([3, 2, 2 * streams, self.grid.num_data_symbols])
        self.x = ofdm.ResourceGridMapper(self.grid)(self.data)

    def block(self, **options):
        return adapters.SionnaPrecoder(self.grid, self.management, True, **options)

    def equalized(self, sent, effective, no):
        received = channel.ApplyOFDMChannel()(sent, self.h)
        equalizer = ofdm.LMMSEEqualizer(self.grid, self.management)
        return equalizer(received, effective, 0.0, torch.tensor(no))


def test_with_zero_forcing_inside_the_block_is_sionnas_own():
    link = Link()
    link.h[:, [0, 3], :, 1], link.h[:, [1, 2], :, 0] = 0, 0

    def at_unit_powers(csi, max_power):
        design = baselines.ZF()(csi)
        return design.replace(power=torch.ones_like(design.power))

    ours = link.block(method=at_unit_powers)(link.x, link.h, 1e-3)
    theirs = ofdm.RZFPrecoder(link.grid, link.management, True)(link.x, link.h)
    assert [x.shape for x in ours] == [x.shape for x in theirs]
    torch.testing.assert_close(ours[1].abs(), theirs[1].abs(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("association", [None, "strongest", [0, 0, 1, 0]])
@pytest.mark.parametrize("streams", [1, 2])
def test_sionnas_receiver_gets_each_stream(streams, association):
    link = Link(streams, antennas=2)
    sent, effective = link.block(association=association)(link.x, link.h, 1e-3)
    received = ofdm.RemoveNulledSubcarriers(link.grid)(channel.ApplyOFDMChannel()(sent, link.h))
    used = link.x[..., link.grid.effective_subcarrier_ind]
    predicted = torch.einsum("brntsof,btsof->brnof", effective, used)
    torch.testing.assert_close(received, predicted, atol=1e-4, rtol=1e-4)
    symbols, _ = link.equalized(sent, effective, 1e-3)
    assert (symbols - link.data).abs().median() < 0.05


def test_uneven_cells_send_from_the_stations_that_are_named():
    link = Link()
    x = link.x * torch.tensor([[0, 0], [0, 1]])[..., None, None]  # Only receiver 2's stream.
    sent, _ = link.block(association=[1, 1, 0, 1])(x, link.h, 0.1)
    assert sent[:, 0].any() and not sent[:, 1].any()
    with pytest.raises(ValueError, match="a station from 0 to 1"):
        link.block(association=[0, 1, 2, 0])(x, link.h, 0.1)


def test_no_and_err_var_follow_sionnas_conventions_and_the_band_has_one_budget():
    link, seen = Link(), []

    def method(csi, max_power):
        seen.append((csi, Pipeline.priced(objective="rate")(csi, max_power=max_power)))
        return seen[0][1]

    no, err_var = torch.tensor([1.0, 4.0, 16.0]), torch.arange(8.0) / 100
    link.block(method=method, tx_power=3.0)(link.x, link.h, no, err_var)
    [(csi, design)], used = seen, link.grid.effective_subcarrier_ind
    snr = csi.h[:, :, :, 1, 0, 0, 0, 0].abs().square() / csi.noise_power[..., 1, 0]
    torch.testing.assert_close(
        snr, link.h[:, 1, 0, 0, 0][..., used].abs().square() / no[:, None, None]
    )
    share = csi.error_variance[:, 0, :, 0, 0, 0] / csi.noise_power[:, 0, :, 0, 0]
    torch.testing.assert_close(share, err_var[used] / no[:, None])
    assert design.power.sum((-2, -1)).mean(2).max() == pytest.approx(3.0, 1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e-7])
@pytest.mark.parametrize("association", [None, "strongest"])
def test_a_silent_stream_gives_finite_and_empty_llrs(scale, association):
    link, no = Link(), scale**2
    link.h = link.h * scale * torch.tensor([1, 1, 1e-3, 0])[:, None, None, None, None, None]
    block = link.block(method=Pipeline.priced(objective="rate"), association=association)
    symbols, noise = link.equalized(*block(link.x, link.h, no), no)
    llrs = phy.mapping.Demapper("app", "qam", 2)(symbols, noise)
    assert llrs.isfinite().all() and llrs[:, :, 1].abs().max() < 1e-2 < llrs[:, :, 0].abs().mean()


def test_streams_arrive_with_one_phase_and_gradients_pass():
    link = Link()
    h = link.h.requires_grad_()
    _, effective = link.block()(link.x, h, 0.1)
    own = effective[:, 0, 0, 0, 0].flatten(1)
    assert (own * own[:, :1].conj()).angle().abs().max() < 1e-3
    (gradient,) = torch.autograd.grad(own.abs().sum(), h)
    assert gradient.isfinite().all() and gradient.any()


def test_one_symbol_serves_the_slot_and_other_shapes_are_refused():
    link = Link()
    steady = link.h[..., :1, link.grid.effective_subcarrier_ind]
    whole = link.block()(link.x, link.h[..., :1, :].expand_as(link.h), 0.1)
    torch.testing.assert_close(link.block()(link.x, steady, 0.1), whole, atol=1e-3, rtol=1e-3)
    with pytest.raises(ValueError, match="impulse response"):
        link.block()(link.x, link.h[..., :3], 0.1)
    with pytest.raises(ValueError, match="streams=1"):
        link.block(method=Pipeline.priced(streams=2))(link.x, Link(antennas=2).h, 0.1)


@pytest.mark.skipif(not sionna.__version__.startswith("2.2"), reason="a fault of Sionna 2.2")
def test_the_manuals_warning_of_interference_counted_twice_holds():
    """Signal, interference and noise all of power 1, so the SINR is 1/2."""
    grid, management = ofdm.ResourceGrid(1, 1, 30e3, 1, 2), mimo.StreamManagement([[1], [1]], 2)
    effective = torch.ones(1, 2, 1, 1, 2, 1, 1, dtype=torch.complex64)
    sinr = ofdm.LMMSEPostEqualizationSINR(grid, management)(effective, torch.tensor(1.0))
    assert sinr.flatten().tolist() == pytest.approx([1 / 3] * 2)
    y = effective[:, :, :, 0, 0]
    _, noise = ofdm.LMMSEEqualizer(grid, management)(y, effective, 0.0, torch.tensor(1.0))
    assert (1 / noise).flatten().tolist() == pytest.approx([1 / 2] * 2)


def cdl_link(streams, antennas, drops=6):
    grid = ofdm.ResourceGrid(14, 12, 120e3, 1, streams)
    arrays = [
        channel.tr38901.AntennaArray(1, count // 2, "dual", "cross", "38.901", 2.6e9)
        for count in (streams, antennas)
    ]
    model = channel.tr38901.CDL("B", 300e-9, 2.6e9, *arrays, "downlink", min_speed=0.0)
    frequencies = channel.subcarrier_frequencies(12, 120e3)
    h = channel.cir_to_ofdm_channel(frequencies, *model(drops, 1, 1.0), normalize=True)
    bits = phy.mapping.BinarySource()([drops, 1, streams, 2 * int(grid.num_data_symbols)])
    x = ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 2)(bits))
    return grid, mimo.StreamManagement(np.array([[1]]), streams), h, bits, x


@pytest.mark.filterwarnings("error:a stream is starved")
@pytest.mark.parametrize(("streams", "no"), [(4, 0.3), (8, 0.05)])
def test_a_fixed_constellation_has_no_more_errors_than_with_rzf(streams, no):
    grid, management, h, bits, x = cdl_link(streams, 8)
    slot, no = h.expand(*h.shape[:5], 14, -1), torch.tensor(no)
    noise = channel.AWGN()(torch.zeros_like(slot[:, :, :, 0, 0]), no)

    def errors(sent, effective):
        received = channel.ApplyOFDMChannel()(sent, slot) + noise
        symbols = ofdm.LMMSEEqualizer(grid, management)(received, effective, 0.0, no)
        decided = phy.mapping.Demapper("maxlog", "qam", 2, hard_out=True)(*symbols)
        return (decided != bits).float().mean((0, 1, 3))

    theirs = errors(*ofdm.RZFPrecoder(grid, management, True)(x, slot, float(no)))
    ours = errors(*adapters.SionnaPrecoder(grid, management, True)(x, h, no))
    assert 0 < ours.mean() < theirs.mean() and ours.max() < theirs.max()

    method = Pipeline.priced(rounds=2, objective="rate", streams=streams)
    water_filling = adapters.SionnaPrecoder(grid, management, method=method)
    with pytest.warns(UserWarning, match=f"starved.*MinMSE.streams={streams}"):
        water_filling(x, h, 10 * no)
    water_filling(x * (torch.arange(streams) == 0)[:, None, None], h, 10 * no)  # It has no data.


def test_each_streams_sinr_is_what_sionnas_equalizer_finds():
    link, no = Link(streams=2, antennas=2), torch.tensor([0.1, 0.2, 0.4])
    h = (
        link.h[..., link.grid.effective_subcarrier_ind]
        * torch.tensor([0.5, 1])[:, None, None, None]
    )
    csi, user_index, _ = adapters.from_sionna(h, association="strongest")
    assert (user_index < 0).any()
    precoder = baselines.RZF(streams=2)(csi).precoder
    ours = adapters.stream_sinr(h, precoder, no, user_index=user_index)

    arrived = torch.einsum("brntmof,boftkms->bofrntks", h, precoder).flatten(-3)
    white = no[:, None, None, None, None, None] * torch.eye(2)
    for drop, seats in enumerate(user_index[:, 0, 0].flatten(1).tolist()):
        for receiver in range(4):
            mine = torch.arange(arrived.shape[-1]) // 2 == seats.index(receiver)
            wanted, rest = (arrived[drop, :, :, receiver][..., x] for x in (mine, ~mine))
            _, noise = mimo.lmmse_equalizer(wanted[..., 0], wanted, rest @ rest.mH + white[drop, 0])
            torch.testing.assert_close(ours[drop, :, :, receiver], 1 / noise, rtol=5e-3, atol=1e-3)
    with pytest.raises(ValueError, match="Uneven cells need their user_index"):
        adapters.stream_sinr(h, precoder)


def test_link_adaptation_sees_a_stream_that_is_off_as_not_scheduled():
    system = pytest.importorskip("sionna.sys")
    h = torch.eye(2).reshape(1, 2, 1, 1, 2, 1, 1).expand(-1, -1, -1, -1, -1, 14, 12)
    precoder = torch.diag(torch.tensor([10.0, 1e-3])).reshape(1, 1, 1, 1, 2, 2, 1)
    sinr = adapters.stream_sinr(h, precoder)
    assert system.is_scheduled_in_slot(sinr=sinr).tolist() == [[True, False]]


def test_the_coded_link_loses_fewer_blocks_than_with_rzf(tmp_path):
    example = runpy.run_path(ROOT / "examples/sionna_ldpc.py")
    errors = example["compare"](drops=3, budgets_dbm=[-15, -5])
    theirs, ours = errors.values()
    assert ours[-1] < theirs[-1] < 0.6
    example["plot"]([-15, -5], errors, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_the_rate_model_predicts_what_the_closed_loop_decodes():
    example = runpy.run_path(ROOT / "examples/sionna_sys.py")
    phy.config.seed = 0
    h = example["draw_channels"](44)
    ours, predicted = example["run"]("priced", h, 0)
    assert abs(predicted.mean() / ours.mean() - 1) < 0.1
    for rival in list(example["SCHEMES"])[3:]:
        theirs, _ = example["run"](rival, h[..., :16, :], 0, **example["TUNED"][rival, "fresh"])
        assert 0 < theirs.mean() < ours.mean()


def test_on_moving_3gpp_users_the_covariance_beats_white_error():
    example = runpy.run_path(ROOT / "examples/sionna_uma.py")
    del example["METHODS"]["WMMSE"]
    with torch.random.fork_rng():
        rates, _ = example["compare"](2)
    for known in ("other cells by covariance", "covariances alone"):
        assert rates[known, "priced"].mean() > 1.05 * rates[known, "priced, white error"].mean()
