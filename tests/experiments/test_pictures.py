import math

import pytest
import torch

from torchia import CSI
from torchia.baselines import ZF
from torchia.channels import Hexagonal
from torchia.experiments import Sweep, plot_beam_pattern, plot_layout, run_sweep


def test_a_zero_forcing_beam_has_its_null_at_the_other_user():
    angles = torch.tensor([20.0, -35.0]).deg2rad()
    h = torch.exp(1j * math.pi * angles.sin()[:, None] * torch.arange(8)).view(1, 2, 1, 1, 8)
    precoder = ZF(1.0)(CSI(h)).precoder[0]
    degrees, dbm = plot_beam_pattern(precoder, angles).axes[0].lines[0].get_data()
    received = (h[0, 0, 0] @ precoder[0]).abs().square().item()
    assert dbm[degrees == 20] == pytest.approx(10 * math.log10(received) + 30, abs=1e-3)
    assert dbm[degrees == -35] < dbm.max() - 60


def test_a_layout_shows_the_draws_users_and_marks_those_without_a_rate():
    scenario = Hexagonal(cells=2, users=2, shadowing_db=0)
    stations, users = scenario.positions(3, seed=4)
    gain = scenario.draw(3, seed=4).csi.error_variance / scenario.error
    torch.testing.assert_close(gain, (users[..., None] - stations).abs().float() ** -3.76)

    figure = plot_layout(stations, users[0], [[1.0, 0.0], [2.0, 3.0]])
    left_out = figure.axes[0].collections[-1].get_offsets()
    assert left_out.tolist() == [[users[0, 0, 1].real, users[0, 0, 1].imag]]
    with pytest.raises(ValueError, match="one network"):
        plot_layout(stations, users)


def test_a_metric_of_users_brings_the_plot_of_their_distribution(tmp_path):
    sweep = Sweep(methods=["rzf"], values=[40], metrics=["served"], draws=4, output=str(tmp_path))
    assert (run_sweep(sweep) / "distribution.png").read_bytes()[1:4] == b"PNG"
