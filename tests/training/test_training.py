import shutil

import numpy as np
import pytest
import torch
from helpers import gaussian, python
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia.channels import Rayleigh
from torchia.training import ChannelData, PipelineModule, Task


def weights(path):
    return torch.cat([p.detach().flatten() for p in torchia.load(path).parameters()])


def test_the_smoke_config_improves_and_writes_curves_and_weights(cli, tmp_path):
    status, said = cli(
        "train", "--config=configs/train/smoke.yaml", "--trainer.default_root_dir=here"
    )
    assert "add --weights shipped" in said
    folder = tmp_path / "here/version_0"
    events = EventAccumulator(str(folder)).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert status == 0 and last["val/analytic"] * 1.01 < last["val/learned"] < last["val/wmmse"]
    assert last["train/gradient_norm"] > 0 and last["val/orthonormality_error"] < 1e-5
    assert last["steps.inner.momentum/round2"] != 0
    assert events.Tags()["images"] == ["quality_against_round"]
    assert b"learning_rate" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]

    assert torch.equal(weights(folder / "last.ckpt"), weights(folder / "weights.safetensors"))
    assert PipelineModule.load_from_checkpoint(folder / "last.ckpt").pipeline.rounds == 3
    np.save("h.npy", gaussian(2, 1, 2, 1, 1, 4))
    assert cli("design", "h.npy", "--method=learned", "--weights", folder / "last.ckpt")[0] == 0


def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(train):
    train()
    train("--trainer.max_epochs=1")
    train(
        "--config=runs/version_1/config.yaml",
        "--trainer.max_epochs=2",
        "--ckpt_path=runs/version_1/last.ckpt",
    )
    whole, half, resumed = (weights(f"runs/version_{n}/last.ckpt") for n in range(3))
    assert torch.equal(resumed, whole) and not torch.equal(half, whole)


@pytest.mark.filterwarnings("always:that run")
def test_resuming_takes_a_new_learning_rate_and_says_what_it_cannot_do(train, cli):
    train("--trainer.max_epochs=1", "--data.tasks=[{batch_size: 4, max_power_dbm: 40, error: 0.1}]")
    resume = ["--config=runs/version_0/config.yaml", "--ckpt_path=runs/version_0/last.ckpt"]
    train(*resume, "--trainer.max_epochs=2", "--model.learning_rate=1e-6")
    moved = weights("runs/version_1/last.ckpt") - weights("runs/version_0/last.ckpt")
    assert 0 < moved.abs().max() < 1e-5
    assert "had finished" in cli("train", *resume)[1]
    assert "only weights" in cli("train", "--ckpt_path=runs/version_0/weights.safetensors")[1]


@pytest.mark.long
def test_two_processes_train_ones_own_module_on_different_data(train, own, tmp_path):
    shutil.copy(own.__file__, tmp_path)
    (tmp_path / "spy.py").write_text(
        "import lightning, pathlib\n"
        "class Spy(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, module, outputs, batch, index):\n"
        "        data = batch[0].slots[0].channel.real.sum().item()\n"
        "        weights = sum(p.sum() for p in module.parameters()).item()\n"
        "        pathlib.Path(f'rank{trainer.global_rank}').write_text(f'{data} {weights}')\n"
    )
    flags = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.callbacks=spy.Spy"]
    python("-m", "torchia", "train", "bare.yaml", "--model.method=own_parts.Beams", *flags)
    (data_0, weights_0), (data_1, weights_1) = (np.loadtxt(f"rank{rank}") for rank in (0, 1))
    assert data_0 != data_1 and weights_0 == weights_1 != 0
    assert [path.name for path in tmp_path.glob("runs/*")] == ["version_0"]


def test_frozen_stages_stay_while_trajectories_train_the_rest(train):
    tasks = "--data.tasks=[{batch_size: 2, slots: 3, error: [0, 0.1], max_power_dbm: [30, 40]}]"
    train(tasks, "--model.freeze=[power]", "--model.truncation=2", "--trainer.precision=64-true")
    pipeline = torchia.load("runs/version_0/weights.safetensors")
    assert not any(p.any() for p in pipeline.power.parameters())
    assert all(p.all() for p in pipeline.inner.parameters())


def test_truncation_cuts_the_gradient_and_not_the_loss():
    batches, found = next(iter(ChannelData([Task(batch_size=2, slots=3)]).train_dataloader())), []
    for truncation in (1, 3):
        module = PipelineModule(rounds=1, truncation=truncation)
        module.log = lambda *_, **__: None
        loss = module.training_step(batches, 0)
        found.append((loss, *torch.autograd.grad(loss, module.pipeline.inner.momentum.raw)))
    assert found[0][0] == found[1][0] and not torch.allclose(found[0][1], found[1][1])


def test_validation_is_fixed_and_apart_from_training(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(10, 1, 2, 1, 1, 4))

    def seen(loader):
        channels = (batch.slots[0].csi.h for step in loader for batch in step)
        return {complex(entry) for h in channels for entry in h[:, 0, 0, 0, 0, 0]}

    for task in (Task(batch_size=8), Task(file=str(tmp_path / "h.npy"), batch_size=8)):
        data, other = (ChannelData([task], 10, 8, seed) for seed in (0, 1))
        assert seen(data.val_dataloader()) == seen(other.val_dataloader())
        assert not seen(data.val_dataloader()) & seen(data.train_dataloader())


class Faulty(Rayleigh):
    faults = iter(())

    def geometry(self, count, generator):
        gain, direction = super().geometry(count, generator)
        return gain * (torch.nan if next(self.faults, False) else 1), direction


def test_a_non_finite_step_is_skipped_and_a_run_of_them_stops(fit):
    module, data = (
        PipelineModule(rounds=1, max_skipped=3),
        ChannelData([Task(Faulty(), batch_size=2)], 6),
    )
    Faulty.faults = iter([False, False, True, True, False, True])
    with pytest.warns(UserWarning, match="is skipped"):
        fit(module, data, gradient_clip_val=1.0)
    assert all(p.isfinite().all() and p.any() for p in module.parameters())
    Faulty.faults = iter([True] * 9)
    with pytest.raises(FloatingPointError, match="3 training steps in a row"), pytest.warns():
        fit(module, data)


def test_a_trainer_of_ones_own_is_refused_half_precision(fit):
    with pytest.raises(ValueError, match="half precision"):
        fit(PipelineModule(), ChannelData(), precision="bf16-mixed")


def test_the_default_step_does_not_ruin_the_shipped_weights(train):
    with pytest.warns(UserWarning, match="can ruin trained graph networks"):
        PipelineModule(method=torchia.Pipeline.pretrained())
    train("--weights=shipped", "--trainer.max_epochs=1")
    assert torch.load("runs/version_0/last.ckpt")["hyper_parameters"]["learning_rate"] == 0.002
