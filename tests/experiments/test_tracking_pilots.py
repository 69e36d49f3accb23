"""`ChannelTracker` in the commands, and their warning about packets that need alignment."""

import numpy as np
import pytest
import torch
from helpers import ROOT
from moving import moving, noisy, with_losses, with_offsets

import torchia
from torchia.estimation import ChannelTracker
from torchia.experiments import read_results

AXES = ["--axes", "time freq cell user bs rx tx"]


def test_design_keeps_the_trackers_state_over_a_file_with_lost_packets(cli):
    past = with_losses(noisy(moving(24, users=2), 0.01)).cfloat()
    np.save("drive.npy", past)
    flags = "--front_end ChannelTracker --front_end.sounding_period 2 --error_variance 0.01"
    flags += " --method mrt"
    status, printed = cli("design", "drive.npy", *AXES, *flags.split(), "--output=d.npz")
    assert status == 0 and "untrained" not in printed and "align" not in printed
    precoder = torch.tensor(np.load("d.npz")["precoder"])
    with torch.no_grad():
        csi = ChannelTracker(sounding_period=2)(past, 0.01, band=True)
    assert len(precoder) == 9
    along = (precoder[-1] * csi.h[:, :, :, 0].mT).sum(-2).abs()
    torch.testing.assert_close(along, precoder[-1].norm(dim=-2) * csi.h[:, :, :, 0].norm(dim=-1))


@pytest.mark.parametrize("name", ["LinearPredictor", "ChannelTracker"])
def test_design_warns_of_packets_that_need_alignment(cli, name):
    np.save("drive.npy", with_offsets(moving(16, users=2)))
    command = ["design", "drive.npy", *AXES, "--method=mrt", "--front_end", name]
    assert f"{name} cannot predict: set its align to true" in cli(*command)[1]
    assert "cannot predict" not in cli(*command, "--front_end.align=true")[1]


def test_one_command_compares_the_predictors_on_a_recording(cli, tmp_path):
    np.save("drive.npy", with_offsets(moving(36, subbands=8, users=2, doppler=0.1)).cfloat())
    flags = ["--file=drive.npy", "--slots=2", "--values=[1]", "--rounds=2", "--noise_power=0.01"]
    status, printed = cli("sweep", str(ROOT / "configs/networks/recording.yaml"), *AXES, *flags)
    assert status == 0, printed
    (table,) = tmp_path.glob("runs/networks/recording/results.csv")
    rate = {(row.method, row.panel_value): row.mean for row in read_results(table)}
    for name in ("ChannelTracker", "LinearPredictor"):
        assert rate[name, 1] > max(rate[name, 0], rate["last pilots", 1])


def test_training_moves_the_gate_and_stores_it(cli, tmp_path):
    (tmp_path / "c.yaml").write_text(
        "trainer: {max_steps: 2, default_root_dir: here}\n"
        "model:\n"
        "  {objective: rate, rounds: 1, reference_rounds: 1, fuse: false, freeze: [pipeline],\n"
        "   front_end: {class_path: ChannelTracker, init_args: {sounding_period: 2}}}\n"
        "data:\n"
        "  steps_per_epoch: 2\n"
        "  validation_size: 2\n"
        "  tasks:\n"
        "    - batch_size: 2\n"
        "      slots: 2\n"
        "      scenario: {class_path: Rayleigh, init_args: {cells: 1, speed_kmh: 30, paths: 4}}\n"
    )
    status, printed = cli("train", "--config=c.yaml")
    assert status == 0, printed
    tracker = torchia.load(next(tmp_path.rglob("last.ckpt"))).front_end
    assert tracker.sounding_period == 2 and tracker.gate_offset.all()
