"""Files as measurements leave them: records, long tables, NaN and one long recording."""

import os

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import SLOW, gaussian, python

import torchia
from torchia import read_channels
from torchia.channels import Rayleigh
from torchia.estimation import PilotEstimator
from torchia.experiments import Sweep, knowledge, read_results, run_sweep
from torchia.files import atomic
from torchia.training import ChannelData, Task

H = gaussian(3, 4, 2, 5).numpy()
AXES = "time freq user tx"


def read(path, axes=AXES, **options):
    return read_channels(path, axes=axes, **options).csi.h.squeeze().numpy()


@pytest.mark.parametrize("parts", ["c16", [("real", "f8"), ("imag", "f8")]])
def test_a_table_of_records_is_read_from_hdf5_as_from_numpy(tmp_path, parts):
    packet = [("rssi", "i1"), ("csi", parts, H.shape[1:])]
    table = np.zeros(len(H), [("stamp", "f8"), ("mac", "S6"), ("packet", packet)])
    table["packet"]["csi"] = H.view(np.dtype(parts))
    np.save(tmp_path / "a.npy", table)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["packets"] = table
    for name in ("a.npy", "a.h5"):
        np.testing.assert_array_equal(read(tmp_path / name), H)


def test_hdf5_rows_of_their_own_lengths_are_paths(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        rows = file.create_dataset("h", (2,), h5py.vlen_dtype(complex))
        rows[0], rows[1] = np.array([1j, 2]), np.array([1, 1j, 4])
    assert read(tmp_path / "a.h5", "user path").tolist() == [2 + 1j, 5 + 1j]


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("form", ["real,imag", "I,Q", "h", "no header", "rssi,re,im"])
def test_a_table_with_a_row_for_each_entry_loses_its_indices(tmp_path, form, shuffled):
    h = (100 * H).round() if form == "I,Q" else H
    cells = {"h": "{0}", "I,Q": "{0.real:.0f},{0.imag:.0f}", "rssi,re,im": "{1},{0.real},{0.imag}"}
    rows = [
        f"{t},{f - 2},{17921 + k},{m}," + cells.get(form, "{0.real},{0.imag}").format(x, abs(x))
        for (t, f, k, m), x in np.ndenumerate(h)
    ]
    rows = list(np.random.default_rng(0).permutation(rows)) if shuffled else rows
    header = [f"slot,subcarrier,rnti,antenna,{form}"] * (form != "no header")
    (tmp_path / "a.csv").write_text("\n".join(header + rows))
    axes = f"({AXES})" + " part" * (form != "h")
    with pytest.warns(UserWarning, match="a row for each entry|rssi"):
        found = read(tmp_path / "a.csv", axes, sizes={"freq": 4, "user": 2, "tx": 5})
    np.testing.assert_array_equal(found, h)


def test_a_long_table_keeps_the_order_of_its_own_loops(tmp_path):
    rows = [f"{m},{9 - k},{x.real},{x.imag}" for (k, m), x in np.ndenumerate(H[0, 0])]
    (tmp_path / "a.csv").write_text("\n".join(["antenna,user,re,im", *rows]))
    with pytest.warns(UserWarning, match=r"by user \(2\), antenna \(5\)"):
        found = read(tmp_path / "a.csv", "(user tx) part", sizes={"tx": 5})
    np.testing.assert_array_equal(found, H[0, 0])


@pytest.mark.parametrize("axes", [AXES, "time batch user tx"])
def test_guards_of_nan_are_left_out_and_a_lost_packet_is_zero(tmp_path, axes):
    stored, wanted = np.insert(H, [0, 2], np.nan, 1), H.copy()
    stored[1, :, 0], wanted[1, :, 0] = np.nan, 0
    stored[..., 4], wanted[..., 4] = np.nan, 0
    noise = np.broadcast_to(np.arange(1.0, 7)[:, None], (3, 6, 2))
    scipy.io.savemat(tmp_path / "a.mat", {"csi": stored, "noise_power": noise})
    with pytest.warns(UserWarning, match="NaN.* 0, 3 are left out"):
        csi = read_channels(tmp_path / "a.mat", axes=axes).csi
    np.testing.assert_array_equal(csi.h.squeeze(), wanted)
    assert csi.noise_power[0, :, 0, 0].tolist() == [2, 3, 5, 6]


def test_one_recording_is_cut_into_realisations(tmp_path, no_plots):
    h, path = gaussian(43, 2, 4), str(tmp_path / "drive.npy")
    np.save(path, h)
    shared = {"methods": ["mrt"], "values": [30], "metrics": ["rate"], "output": str(tmp_path)}
    with pytest.warns(UserWarning, match="cut into 10 pieces of 4 slots"):
        folder = run_sweep(Sweep(file=path, axes="time user tx", slots=4, **shared))
    csi = torchia.arrange(h[:40], "time user tx").csi
    rate = torchia.metrics.rate(csi.h, torchia.baselines.MRT(1.0)(csi).precoder).sum(-1).mean()
    assert read_results(folder / "results.csv")[0].mean == pytest.approx(rate.item())
    with pytest.raises(ValueError, match="43 slots, but two pieces of 22"):
        run_sweep(Sweep(file=path, axes="time user tx", slots=22, **shared))
    with pytest.warns(UserWarning, match="cut into 5 pieces"):
        data = ChannelData([Task(file=path, axes="time user tx", slots=2)])
    [[batch]] = data.val_dataloader()
    assert all(draw.csi.h.squeeze() in h[32:40] for draw in batch.slots)


@pytest.mark.parametrize("slots", [1, 200])
def test_a_pilot_estimator_measures_the_covariance_that_a_file_lacks(slots):
    scenario = Rayleigh(cells=1, users=8, angular_spread_deg=5, covariance=True, speed_kmh=100)
    truth = torch.stack([x.channel[0] for x in scenario.trajectory(1, slots, seed=0)])
    noisy = truth + 0.5 * gaussian(*truth.shape, dtype=truth.dtype)
    pilots = torchia.arrange(noisy, "time cell user bs rx tx", error_variance=0.25)
    csi = knowledge.seen_through(PilotEstimator(), pilots, torch.device("cpu")).csi
    missed = (csi.h - truth).abs().square().mean()
    assert missed < (0.12 if slots > 1 else 0.25)
    stated = csi.error_covariance.diagonal(0, -2, -1).real.mean()
    assert 0.8 * missed < stated < 2.5 * missed

    shared = torchia.arrange(noisy, "time cell user bs rx tx", error_variance=0.25)
    with pytest.raises(ValueError, match="store them as an array covariance"):
        knowledge.seen_through(PilotEstimator([[0, 1] * 4]), shared, torch.device("cpu"))


def test_a_folder_is_named_by_what_the_locale_can_spell(monkeypatch):
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "latin-1")
    assert atomic.safe_name("été 比较 2") == "été_2"


@pytest.mark.skipif(not SLOW, reason="starts Python twice")
def test_labels_and_paths_of_any_script_work_in_an_ascii_locale(tmp_path):
    np.save(tmp_path / "données.npy", gaussian(4, 1, 2, 1, 1, 2))
    config = "file: données.npy\nmetrics: [rate]\nmethods: [{method: mrt, label: régularisé}]"
    (tmp_path / "a.yaml").write_text(config, encoding="utf-8")
    env = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    python("-m", "torchia", "sweep", "a.yaml", "--values=30", cwd=tmp_path, env=env)
    assert (tmp_path / "runs/sweep/tensorboard/0-régularisé").is_dir()
