"""A front end trains through a pipeline, and is stored, loaded and swept with it."""

import numpy as np
import pytest
import torch
from helpers import gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia import estimation
from torchia.channels import Rayleigh
from torchia.experiments import read_results
from torchia.training import ChannelData, PipelineModule, Task

CONFIG = """
extends: tiny.yaml
model: {front_end: {class_path: own_parts.Blend, init_args: {past_slots: 4}}}
data:
  tasks: [{batch_size: 4, scenario: {class_path: Rayleigh, init_args: {speed_kmh: 30, paths: 2}}}]
"""
WEIGHTS = "runs/version_0/weights.safetensors"


def test_a_front_end_learns_through_a_frozen_pipeline_to_trust_the_newest_pilots(own, fit):
    module = PipelineModule(
        rounds=1, objective="rate", front_end=own.Blend(), freeze=["pipeline"], learning_rate=0.1
    )
    before = {name: x.clone() for name, x in module.pipeline.state_dict().items()}
    task = Task(Rayleigh(cells=1, speed_kmh=60), batch_size=16, pilot_power_dbm=60)
    fit(module, ChannelData([task], steps_per_epoch=12))
    oldest, _, newest = module.front_end.taps.tolist()
    assert newest > 1 > oldest
    torch.testing.assert_close(module.pipeline.state_dict(), before)


@pytest.mark.long
def test_the_command_trains_resumes_stores_and_uses_it(own, train, cli, tmp_path):
    (tmp_path / "own.yaml").write_text(CONFIG)
    train(config="own.yaml")
    curves = EventAccumulator("runs/version_0").Reload()
    rate, rival = (curves.Scalars(f"val/{tag}")[-1].value for tag in ("rate", "rival_rate"))
    assert 0 < rate < rival

    both = torchia.load(WEIGHTS, classes=[own.Blend], rounds=2)
    assert both.front_end.taps.shape == (4,) and (both.front_end.taps != 1).all()
    module = PipelineModule.load_from_checkpoint("runs/version_0/last.ckpt", classes=[own.Blend])
    torch.testing.assert_close(module.trained.state_dict(), both.state_dict())
    with pytest.raises(ValueError, match="Blend is not built in"):
        torchia.load(WEIGHTS)

    train("--ckpt_path=runs/version_0/last.ckpt", "--trainer.max_epochs=3", config="own.yaml")
    train("--trainer.max_epochs=3", config="own.yaml")
    resumed, unbroken = (
        torchia.load(f"runs/version_{x}/weights.safetensors", classes=[own.Blend]) for x in (1, 2)
    )
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict())
    status, printed = cli("train", "--config=tiny.yaml", "--ckpt_path=runs/version_0/last.ckpt")
    assert status and "it has a front end" in printed

    train(f"--weights={WEIGHTS}", "--model.learning_rate=1e-9", config="own.yaml")
    tuned = torchia.load("runs/version_4/weights.safetensors", classes=[own.Blend])
    torch.testing.assert_close(tuned.state_dict(), both.state_dict())

    past = gaussian(3, 4, 1, 2, 1, 2, 4)
    np.save("pilots.npy", past)
    axes, named = "--axes=batch time cell user bs rx tx", "--front_end=own_parts.Blend"
    status, printed = cli(
        "design", "pilots.npy", axes, named, "--weights", WEIGHTS, "--output=a.npz"
    )
    assert status == 0, printed
    np.testing.assert_allclose(
        np.load("a.npz")["precoder"][:, 0], both(past).precoder.detach(), atol=1e-4
    )

    methods = f"--methods=[{{method: learned, options: {{weights: {WEIGHTS}}}}}]"
    status, printed = cli("sweep", methods, named, "--values=42", "--draws=2")
    assert status == 0 and read_results("runs/sweep/results.csv"), printed
    status, printed = cli("sweep", "--methods=mrt", named, "--values=42", "--draws=2")
    assert "Blend runs untrained" in printed


def test_it_trains_on_a_files_series_of_slots(own, fit, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(6, 5, 2, 4))
    task = Task(file=str(tmp_path / "h.npy"), axes="batch time user tx", batch_size=2, slots=2)
    module = PipelineModule(
        rounds=1, front_end=own.Blend(3), rival=estimation.LastPilots(), reference_rounds=1
    )
    fit(module, ChannelData([task], steps_per_epoch=1), precision="64-true", limit_val_batches=1)
    assert (module.front_end.taps != 1).all()
    with pytest.raises(ValueError, match=r"Blend needs 6 slots.*has 5"):
        fit(PipelineModule(rounds=1, front_end=own.Blend(4)), ChannelData([task]))


def test_a_tasks_front_end_gives_the_estimates_that_a_pipeline_trains_on():
    still = Rayleigh(speed_kmh=0, noise_power=3.0)
    task = Task(still, front_end=estimation.LastPilots(2), pilot_power_dbm=40, slots=2)
    (batch,) = next(iter(ChannelData([task]).train_dataloader()))
    errors = [float((csi.h - channel).abs().square().mean()) for channel, csi in batch.slots]
    assert errors == pytest.approx([0.3, 0.3], rel=0.03)


def test_a_stored_pair_loads_into_one_that_was_built(own, tmp_path):
    stored, built = (
        estimation.EndToEnd(own.Blend(), torchia.Pipeline.priced(learn=True)) for _ in range(2)
    )
    with torch.no_grad():
        for parameter in stored.parameters():
            parameter += 0.1
    torchia.save(stored, tmp_path / "w")
    torchia.load(tmp_path / "w", into=built)
    torch.testing.assert_close(built.state_dict(), stored.state_dict())
    torchia.save(stored.pipeline, tmp_path / "w")
    with pytest.raises(ValueError, match="holds no front end"):
        torchia.load(tmp_path / "w", into=built)
