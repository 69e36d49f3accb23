"""A user's own module, stage and objective: trained, resumed, stored and used."""

import math
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian

import torchia
from torchia import Pipeline
from torchia.baselines import WMMSE
from torchia.channels import Rayleigh
from torchia.training import ChannelData, PipelineModule, Task

BEAMS = ["--model.method=own_parts.Beams", "--model.method.hidden=5", "--model.method.sharpness=3"]
STAGES = """
extends: bare.yaml
model:
  method:
    class_path: torchia.Pipeline
    init_args:
      rounds: 1
      inner: {class_path: torchia.SLNRBeamformer, init_args: {form: max}}
      power: {class_path: own_parts.Share, init_args: {most: 0.5}}
"""
LINK = Rayleigh(cells=1, users=1, receive_antennas=1, transmit_antennas=2, error=0.0)


def vector(method):
    return torch.cat([p.detach().flatten() for p in method.parameters()])


@pytest.mark.long
def test_a_plain_module_with_dropout_resumes_and_loads_with_its_arguments(train, own):
    train(*BEAMS, config="bare.yaml")
    train(*BEAMS, "--trainer.max_epochs=1", config="bare.yaml")
    resume = ["--ckpt_path=runs/version_1/last.ckpt", "--trainer.max_epochs=2"]
    train(*resume, config="runs/version_1/config.yaml")
    whole, half, resumed = (
        torchia.load(f"runs/version_{n}/weights.safetensors", classes=[own.Beams]) for n in range(3)
    )
    assert (whole.factor, whole.hidden[0].out_features) == (3, 5)
    assert torch.equal(vector(resumed), vector(whole))
    assert not torch.equal(vector(half), vector(whole))
    module = PipelineModule.load_from_checkpoint("runs/version_0/last.ckpt", classes=[own.Beams])
    assert torch.equal(vector(module.pipeline), vector(whole))


@pytest.mark.parametrize("named", ["own_parts.Share", "own_parts.pipeline"])
def test_a_pipeline_with_ones_own_stage_trains_and_then_designs(named, train, cli, own, tmp_path):
    (tmp_path / "stages.yaml").write_text(STAGES)
    flags = [f"--model.method={named}"] if named.endswith("pipeline") else []
    train(*flags, config="bare.yaml" if flags else "stages.yaml")
    np.save("h.npy", gaussian(2, 1, 2, 1, 1, 4))
    weights = "--weights=runs/version_0/last.ckpt"
    status, printed = cli("design", "h.npy", f"--method={named}", weights, "--output=d.npz")
    assert status == 0, printed
    raw = torch.load("runs/version_0/last.ckpt")["state_dict"]["pipeline.power.raw"]
    radiated = torchia.read_design("d.npz").power.sum((-2, -1))
    assert raw < 0 and radiated == pytest.approx(0.5 * float(raw.sigmoid()) * 10**1.2, rel=1e-4)
    assert "own_parts.Share is not built in" in cli("design", "h.npy", weights)[1]


def test_no_name_in_a_checkpoint_is_imported(train, tmp_path, monkeypatch):
    train("--trainer.max_epochs=1")
    (tmp_path / "bystander.py").write_text("from torch.nn import Identity as Net")
    monkeypatch.syspath_prepend(tmp_path)
    checkpoint = torch.load("runs/version_0/last.ckpt")
    for method in ({"class": "bystander.Net", "arguments": {}}, {"class_path": "bystander.Net"}):
        instantiator = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
        checkpoint["hyper_parameters"] |= instantiator | {"method": method, "rounds": 7}
        torch.save(checkpoint, "other.ckpt")
        with pytest.raises((ValueError, TypeError), match=r"bystander\.Net"):
            PipelineModule.load_from_checkpoint("other.ckpt")
    assert "bystander" not in sys.modules


@pytest.mark.parametrize(("price", "rent"), [(0.5, 0.0), (1.0, 30.0)], ids=["gain", "loss"])
def test_ones_own_objective_is_trained_to_its_optimum(price, rent, own, fit):
    # With h ~ CN(0, 100·I₂), the best power solves E[g / (1 + gP)] = price·ln 2.
    scenario = Rayleigh(**vars(LINK) | {"noise_power": 0.01})
    module = PipelineModule(
        method=own.pipeline(), objective=own.Profit(price, rent), learning_rate=0.3, decay_steps=60
    )
    fit(module, ChannelData([Task(scenario, max_power_dbm=40)], 60), gradient_clip_val=1.0)
    power = 5 * float(module.pipeline.power.raw.detach().sigmoid())
    gain = 100 * np.random.default_rng(0).gamma(2, size=10**5)
    assert np.mean(gain / (1 + gain * power)) == pytest.approx(price * math.log(2), rel=0.03)


def test_ones_own_objective_comes_from_a_config_and_is_stored(train, own):
    train("--model.objective=own_parts.Profit", "--model.objective.price=0.25")
    method = torchia.load("runs/version_0/weights.safetensors", classes=[own.Profit])
    assert method.objective == own.Profit(0.25) and vector(method.inner).any()


def test_a_module_gains_nothing_by_exceeding_the_budget(fit):
    class Loud(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.watts = torch.nn.Parameter(torch.tensor(4.0))

        def forward(self, csi):
            design = torchia.baselines.MRT(1.0)(csi)
            return design.replace(power=self.watts * design.power)

    module = PipelineModule(method=Loud(), objective="rate", reference_rounds=3)
    with pytest.warns(UserWarning, match="Loud radiates up to .* times the budget"):
        trainer = fit(module, ChannelData([Task(LINK, max_power_dbm=30)], 1), limit_val_batches=1)
    assert trainer.callback_metrics["val_task0/over_wmmse"] == pytest.approx(1, rel=1e-4)


def test_an_unfolded_wmmse_gains_on_the_plain_one(train):
    tasks = "--data.tasks=[{batch_size: 16}]"
    train("--model.preset=wmmse", "--model.objective=rate", "--data.steps_per_epoch=10", tasks)
    learned = torchia.load("runs/version_0/weights.safetensors")
    channel, csi = Rayleigh().draw(64, seed=1)
    rates = [
        torchia.metrics.rate(channel, method(csi).precoder).mean()
        for method in (learned, WMMSE(rounds=2, objective="rate"))
    ]
    assert type(learned) is WMMSE and rates[0] > 1.01 * rates[1]


def test_fine_tuning_starts_from_the_shipped_weights(train):
    flags = ["--weights=shipped", "--model.rounds=3", "--model.objective=rate"]
    train(*flags, "--model.learning_rate=1e-4", "--trainer.max_epochs=1")
    tuned = torchia.load("runs/version_0/weights.safetensors")
    moved = vector(tuned) - vector(Pipeline.pretrained(rounds=3, objective="rate"))
    assert (tuned.rounds, tuned.objective) == (3, "rate") and 0 < moved.abs().max() < 1e-3


def test_fine_tuning_keeps_a_files_settings_and_resumes_without_the_file(train, tmp_path):
    source = ROOT / "tests/stored/v1/shipped/priced_rate_3.safetensors"
    (tmp_path / "start").write_bytes(source.read_bytes())
    flags = ["--weights=start", "--model.learning_rate=1e-4", "--model.freeze=[power]"]
    train(*flags, "--trainer.max_epochs=1", config="bare.yaml")
    train(*flags, "--model.objective=ee", "--trainer.max_epochs=1", config="bare.yaml")
    (tmp_path / "start").unlink()
    resume = ["--ckpt_path=runs/version_0/last.ckpt", "--trainer.max_epochs=2"]
    train(*resume, config="runs/version_0/config.yaml")
    start, resumed = torchia.load(source), torchia.load("runs/version_2/weights.safetensors")
    assert (resumed.rounds, resumed.objective) == (3, "rate")
    assert torch.equal(vector(resumed.power), vector(start.power))
    assert 0 < (vector(resumed) - vector(start)).abs().max() < 1e-3
    assert torchia.load("runs/version_1/weights.safetensors").objective == "ee"


def test_what_cannot_be_trained_is_named(own):
    for arguments, message in (
        ({"method": own.Beams}, "a module that you have built"),
        ({"method": Pipeline.priced()}, "has no parameters"),
        ({"method": own.Beams(), "rounds": 3}, "bring their own"),
        ({"method": own.Beams(), "starts": 3}, "starts does not apply"),
        ({"method": own.Beams(), "freeze": ["hiden"]}, "choose from hidden"),
        ({"preset": "paper", "hidden": 4}, "paper preset does not take"),
        ({"round_weights": [1.0]}, "1 entries for 7 rounds"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            PipelineModule(**arguments)
