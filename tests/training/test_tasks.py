"""What a task draws, and the loss that it gives."""

import numpy as np
import pytest
import torch
from helpers import gaussian, rates_by_loops

import torchia
from torchia import Pipeline, metrics
from torchia.channels import CellFree, Rayleigh
from torchia.problem import AntennaLimit
from torchia.training import ChannelData, PipelineModule, Task

SMALL = {"cells": 2, "users": 2, "transmit_antennas": 4}


def step(module, *tasks):
    """The loss of a first step, its gradient, and the step's batches."""
    batches = next(iter(ChannelData(list(tasks)).train_dataloader()))
    module.log = lambda *_, **__: None
    loss = module.training_step(batches, 0)
    gradient = torch.autograd.grad(loss, list(module.parameters()))
    return float(loss.detach()), torch.cat([g.flatten() for g in gradient]), batches


def test_the_loss_is_the_weighted_rate_on_the_true_channel():
    task = Task(Rayleigh(**SMALL, error=0.3), batch_size=3, weight_spread_db=6)
    loss, _, (batch,) = step(PipelineModule(rounds=2, objective="rate"), task)
    channel, csi = batch.slots[0]
    design = Pipeline.priced(rounds=2, objective="rate")(csi, weights=batch.weights)

    def score(h):
        rates = [rates_by_loops(*pair) for pair in zip(h, design.precoder, strict=True)]
        return -np.log((batch.weights.numpy() * rates).sum((1, 2)).mean())

    assert loss == pytest.approx(score(channel), abs=1e-4) and abs(loss - score(csi.h)) > 0.01
    assert batch.weights.std() > 0.5


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        ({"objective": "pf"}, {"objective": "pf"}),
        ({"objective": "maxmin", "rounds": 3}, {"objective": "maxmin", "rounds": 3}),
        ({"max_antenna_power_dbm": 20}, {"limits": [AntennaLimit(0.1)]}),
        ({"analog": True, "outer_dim": 3}, {"analog": True, "outer_dim": 3}),
        ({"outer_dim": 0, "starts": 2}, {"outer_dim": None, "starts": 2}),
        ({"group_size": 2, "streams": 2}, {"group_size": 2, "streams": 2}),
    ],
    ids=lambda keys: "-".join(keys),
)
def test_a_tasks_keys_pose_the_problem_over_a_band(keys, arguments):
    outer_dim = None if "analog" in keys else 2
    task = Task(Rayleigh(**SMALL, subbands=4), batch_size=2, **keys)
    loss, gradient, (batch,) = step(PipelineModule(rounds=2, outer_dim=outer_dim), task)
    channel, csi = batch.slots[0]
    precoder = Pipeline.priced(**{"rounds": 2, "outer_dim": 2} | arguments)(csi).precoder
    rates = metrics.rate(channel, precoder, band=True).flatten(1)
    score = {
        "pf": rates.log().mean(1).exp(),
        "maxmin": rates.amin(1),
        None: metrics.energy_efficiency(channel, precoder, band=True),
    }[keys.get("objective")]
    assert loss == pytest.approx(-float(score.mean().log()), abs=2e-3)
    assert gradient.isfinite().all() and gradient.any()


def test_the_access_points_of_a_cell_free_task_share_the_budget():
    scenario = CellFree(access_points=2, users=2, transmit_antennas=4)
    loss, _, (batch,) = step(
        PipelineModule(rounds=2, objective="rate"), Task(scenario, batch_size=2)
    )
    channel, csi = batch.slots[0]
    method = Pipeline.priced(rounds=2, objective="rate", limits=AntennaLimit(10**1.2 / 2, 2))
    rate = metrics.rate(channel, method(csi).precoder, csi.noise_power).sum((1, 2)).mean()
    assert loss == pytest.approx(-float(rate.log()), abs=1e-4)


def test_a_shortfall_of_the_least_rate_adds_to_the_loss():
    task = Task(Rayleigh(**SMALL), batch_size=4, min_rate=6.0)
    loss, _, (batch,) = step(PipelineModule(rounds=2), task)
    channel, csi = batch.slots[0]
    precoder = Pipeline.priced(rounds=2, min_rate=6.0)(csi).precoder
    shortfall = (1 - metrics.rate(channel, precoder) / 6).relu().mean()
    plain = -metrics.energy_efficiency(channel, precoder).mean().log()
    assert shortfall > 0.1 and loss == pytest.approx(float(plain + 4 * shortfall), abs=1e-3)


def test_keys_that_every_task_shares_are_stored(train):
    scenario = "{class_path: Rayleigh, init_args: {cells: 2, users: 2, subbands: 2}}"
    task = f"{{scenario: {scenario}, batch_size: 2, objective: pf, analog: true, min_rate: 0.1}}"
    train(f"--data.tasks=[{task}]", "--model.max_antenna_power_dbm=30", "--trainer.max_epochs=1")
    method = torchia.load("runs/version_0/weights.safetensors")
    assert (method.objective, method.min_rate, method.outer.analog) == ("pf", 0.1, True)
    assert method.limits == (AntennaLimit(1.0),)


def test_round_weights_mix_the_losses_of_the_rounds():
    task = Task(Rayleigh(**SMALL), batch_size=2)
    loss, _, (batch,) = step(PipelineModule(rounds=2, round_weights=[1, 3]), task)
    channel, csi = batch.slots[0]
    first, second = (
        -float(metrics.energy_efficiency(channel, design.precoder).mean().log())
        for design in Pipeline.priced(rounds=2).history(csi)
    )
    assert first > second and loss == pytest.approx((first + 3 * second) / 4, abs=1e-5)


def test_task_clip_shortens_the_gradient_and_keeps_the_loss():
    task = Task(Rayleigh(**SMALL), batch_size=2)
    loss, whole, _ = step(PipelineModule(rounds=2), task)
    same, cut, _ = step(PipelineModule(rounds=2, task_clip=1e-4), task)
    assert same == loss
    torch.testing.assert_close(cut / 1e-4, whole / whole.norm())


def test_tasks_take_turns_and_vary_their_scenario():
    tasks = [Task(batch_size=1, vary={"cells": [1, 5]}), Task(batch_size=1), Task(batch_size=1)]
    steps = list(ChannelData(tasks, 18, tasks_per_step=2).train_dataloader())
    assert [[batch.index for batch in step] for step in steps[:3]] == [[0, 1], [2, 0], [1, 2]]
    cells = {b.slots[0].channel.shape[1] for step in steps for b in step if b.index == 0}
    assert cells == {1, 5}
    with pytest.raises(ValueError, match="unknown setting to vary 'cels'"):
        Task(vary={"cels": [1]})


def test_a_spread_of_gains_scales_channel_and_error_alike():
    task = Task(Rayleigh(transmit_antennas=64, error=0.2), gain_spread_db=10)
    channel, csi = next(iter(ChannelData([task]).train_dataloader()))[0].slots[0]
    assert float(10 * csi.error_variance.log10().std()) == pytest.approx(10, rel=0.05)
    error = (channel - csi.h).abs().square().mean((-2, -1))
    assert float((error / csi.error_variance).mean()) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "variance"), [({"error_variance": 0.3}, 0.3), ({"error": 0.2}, 0.2)]
)
def test_a_files_truth_and_estimate_differ_by_the_error(keys, variance, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(50, 1, 4, 1, 2, 16))
    data = ChannelData([Task(file=str(tmp_path / "h.npy"), **keys)])
    channel, csi = next(iter(data.train_dataloader()))[0].slots[0]
    assert float((channel - csi.h).abs().square().mean()) == pytest.approx(variance, rel=0.06)
    assert float(csi.error_variance.mean()) == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize("drops_first", [True, False])
def test_the_subcarriers_of_a_drop_stay_on_one_side_of_the_split(drops_first, tmp_path):
    h = gaussian(10, 1, 1, 2, 1, 1, 4).expand(10, 7, 1, 2, 1, 1, 4)
    np.save(tmp_path / "h.npy", h if drops_first else h.transpose(0, 1))
    data = ChannelData([Task(file=str(tmp_path / "h.npy"))], 4, validation_size=4)
    training, validation = (
        {complex(x) for step in loader for x in step[0].slots[0].csi.h[:, 0, 0, 0, 0, 0]}
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert (len(training), len(validation), len(training | validation)) == (8, 2, 10)


@pytest.mark.filterwarnings("error")
def test_the_fused_loss_and_gradient_are_the_eager_ones():
    scenario = Rayleigh(cells=1, users=2, receive_antennas=1, transmit_antennas=2)
    task = Task(scenario, batch_size=32, weight_spread_db=3, objective="pf")
    eager, fused = (step(PipelineModule(rounds=1, fuse=fuse), task)[:2] for fuse in (False, True))
    torch.testing.assert_close(fused, eager, atol=1e-4, rtol=1e-3)
