"""Where clusters and blocks come from: the scenario, pilots and files, through to the commands."""

import dataclasses

import numpy as np
import pytest
import scipy.io
import torch
from helpers import gaussian

import torchia
from torchia import arrange, estimation, metrics, read_channels
from torchia.channels import CellFree
from torchia.cli import design as design_command
from torchia.experiments import Sweep, read_results, run_sweep
from torchia.methods import calls
from torchia.network import blocks
from torchia.training import PipelineModule, Task
from torchia.training.tasks import Batch

SCENARIO = CellFree(
    users=3,
    receive_antennas=1,
    access_points=4,
    transmit_antennas=8,
    angular_spread_deg=20,
    cluster_size=2,
    error_blocks=True,
    covariance=True,
)
WHOLE = dataclasses.replace(SCENARIO, error_blocks=False, error_covariance=True)
FADING = dataclasses.replace(SCENARIO, subbands=6, independent_fading=True)


def test_a_scenario_gives_the_blocks_of_its_matrices_and_its_strongest_access_points():
    csi, whole = (x.draw(5, seed=0).csi for x in (SCENARIO, WHOLE))
    assert torch.equal(blocks.dense(csi.error_blocks), whole.error_covariance)
    assert torch.equal(blocks.dense(csi.covariance), whole.covariance)
    gain = csi.covariance[:, :, :, 0, :, 0, 0].real
    assert (csi.serves.sum(-1) == 2).all()
    assert (gain.where(csi.serves, torch.inf).amin(-1) > gain.where(~csi.serves, 0).amax(-1)).all()


def test_independent_fading_keeps_the_gain_of_one_slot_and_has_no_correlation():
    channel, csi = dataclasses.replace(FADING, subbands=500).draw(1, seed=0)
    torch.testing.assert_close(csi.covariance, SCENARIO.draw(1, seed=0).csi.covariance)
    first = channel[0, :, 0, 0, 0, 0, 0]
    assert (first[1:] * first[:-1].conj()).mean().abs() < 0.15 * first.abs().square().mean()


@pytest.mark.parametrize(
    "front_end",
    [
        estimation.PilotEstimator([[0, 1, 0]]),
        estimation.Statistical(),
        estimation.Statistical(estimation.PilotEstimator(None)),
    ],
    ids=["pilots", "statistics", "both"],
)
def test_pilots_give_blocks_and_keep_the_clusters(front_end):
    [(_, csi)], [(_, whole)] = (
        estimation.observe(front_end, [x.draw(2, seed=0, dtype=torch.complex128)])
        for x in (SCENARIO, WHOLE)
    )
    torch.testing.assert_close(csi.h, whole.h)
    torch.testing.assert_close(blocks.dense(csi.error_blocks), whole.error_covariance)
    assert torch.equal(csi.serves, SCENARIO.draw(2, seed=0).csi.serves)


@pytest.mark.parametrize(("users", "points", "each"), [(3, 4, 2), (4, 4, 4), (6, 6, 1)])
def test_files_bring_blocks_and_clusters_as_numpy_and_as_the_book_lay_them_out(
    users, points, each, tmp_path
):
    h, root = gaussian(5, users, points * each), gaussian(users, points, each, each, seed=1)
    error, serves = root @ root.mH, gaussian(users, points, seed=2).real > -0.5
    np.savez(tmp_path / "a.npz", h=h, error_blocks=error, serves=serves)
    book = {"Hhat": h.permute(2, 0, 1), "error_covariance": error.permute(2, 3, 1, 0)}
    book = {name: x.numpy() for name, x in (book | {"serves": serves.T.double()}).items()}
    scipy.io.savemat(tmp_path / "a.mat", book)
    for channels in (
        read_channels(tmp_path / "a.npz", axes="batch user tx"),
        read_channels(tmp_path / "a.mat", axes="tx batch user"),
        arrange(h, "batch user tx", error_blocks=error, serves=serves),
    ):
        assert torch.equal(channels.csi.error_blocks[3, 0, :, 0], error)
        assert torch.equal(channels.csi.serves[3, 0], serves)


@pytest.mark.parametrize("name", ["serves", "error_blocks"])
def test_a_files_mask_or_blocks_that_do_not_divide_the_antennas_are_refused(name, tmp_path):
    shape = (3, 5) if name == "serves" else (3, 5, 2, 2)
    np.savez(tmp_path / "a.npz", h=gaussian(3, 8), **{name: np.ones(shape)})
    with pytest.raises(ValueError, match=f"{name} in .* has shape .* access points"):
        read_channels(tmp_path / "a.npz", axes="user tx")


def test_design_prints_the_hardening_bound_and_the_mean_power(tmp_path, capsys):
    csi = FADING.draw(1, seed=0).csi[0]
    np.savez(tmp_path / "a.npz", h=csi.h.squeeze(), serves=csi.serves[0])
    flags = "--objective rate --max_power_dbm 30 --hardening --output"
    design_command.run(
        [f"{tmp_path}/a.npz", "--axes", "freq user tx", *flags.split(), f"{tmp_path}/d.npz"]
    )
    precoder = torchia.read_design(tmp_path / "d.npz").precoder
    bound, printed = (
        metrics.rate(csi.h, precoder, band=True, hardening=True),
        capsys.readouterr().out,
    )
    assert f"{bound.sum():.3f}"[:-1] in printed
    assert "1 W per cell" in printed


class Everywhere(torch.nn.Module):
    """Knows neither clusters nor hardening, and spends its budget over the band."""

    def forward(self, csi, max_power):
        return torchia.baselines.MRT(max_power)(csi.exact().replace(serves=None))


@pytest.mark.usefixtures("no_plots")
def test_a_sweep_holds_every_method_to_the_clusters_and_the_mean_power(tmp_path):
    scenario = dataclasses.replace(FADING, access_points=1, cluster_size=None)
    methods = ["priced", "mmse", f"{__name__}:Everywhere"]

    def swept(scenario):
        asked = {"hardening": True, "metrics": ["power"], "draws": 4, "values": [30]}
        sweep = Sweep(scenario=scenario, methods=methods, output=str(tmp_path), **asked)
        return [row.mean for row in read_results(run_sweep(sweep) / "results.csv")]

    assert swept(scenario)[1:] == pytest.approx([1.0, 1.0], rel=1e-4)
    csi = FADING.draw(2, seed=0).csi
    sent = calls.call(Everywhere(), csi, max_power=1.0).precoder.abs().sum((1, -1))
    assert torch.equal(sent.unflatten(-1, (4, 2)).sum(-1) > 0, csi.serves)


def test_training_scores_a_task_by_the_hardening_bound():
    draw, module = FADING.draw(3, seed=0), PipelineModule(rounds=2, objective="rate")
    task = Task(FADING, hardening=True, max_power_dbm=30.0)
    score = module._run("learned", Batch(task, 0, [draw], torch.Generator())).objective
    score.sum().backward()
    assert all(x.grad.isfinite().all() for x in module.parameters())
    limit = torchia.problem.AntennaLimit(0.25, 2)
    method = torchia.Pipeline.priced(1.0, 2, objective="rate", limits=limit, hardening=True)
    bound = metrics.rate(draw.channel, method(draw.csi).precoder, band=True, hardening=True)
    torch.testing.assert_close(score[:, -1], bound.sum((1, 2)), rtol=1e-3, atol=0)


@pytest.mark.usefixtures("quick_builds")
@pytest.mark.filterwarnings("error")
def test_the_fused_design_is_the_eager_one():
    csi = dataclasses.replace(FADING, subbands=2).draw(5, seed=0).csi
    method = torchia.Pipeline.priced(1.0, 1, objective="rate", hardening=True)
    torch.testing.assert_close(
        torchia.fuse(method)(csi).precoder, method(csi).precoder, atol=1e-4, rtol=0
    )
