"""Runs that are cut short, requeued by Slurm, or spread over few GPUs."""

import shutil

import lightning
import pytest
import torch
from helpers import python
from lightning.pytorch.strategies import SingleDeviceStrategy

from torchia.training import PipelineModule, cluster


def state(path):
    checkpoint = torch.load(path)
    return checkpoint["global_step"], torch.cat(
        [x.flatten() for x in checkpoint["state_dict"].values()]
    )


@pytest.mark.parametrize("flags", [[], ["--trainer.check_val_every_n_epoch=2"]])
@pytest.mark.long
def test_a_run_stopped_by_max_steps_resumes_to_the_unbroken_runs_weights(flags, train):
    flags = [*flags, "--data.steps_per_epoch=3", "--model.rounds=1"]
    train(*flags)
    for run, steps in enumerate([1, 3, 5, -1]):
        resume = [f"--ckpt_path=runs/version_{run}/last.ckpt"] * (run > 0)
        train(*flags, *resume, f"--trainer.max_steps={steps}")
        assert state(f"runs/version_{run + 1}/last.ckpt")[0] == (6 if steps < 0 else steps)
    assert torch.equal(state("runs/version_4/last.ckpt")[1], state("runs/version_0/last.ckpt")[1])


@pytest.mark.long
def test_a_slurm_job_resumes_its_own_requeue_checkpoint_alone(train, tmp_path, monkeypatch):
    train("--data.seed=1")
    shutil.copy("runs/version_0/last.ckpt", "runs/hpc_ckpt_1.ckpt")
    train()
    foreign, fresh = (x.read_bytes() for x in sorted(tmp_path.glob("runs/*/weights.safetensors")))
    for name, value in {"NTASKS": 1, "JOB_NAME": "mine", "JOB_ID": 7, "PROCID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))

    def run():
        train()
        return (max(tmp_path.glob("runs/version_*")) / "weights.safetensors").read_bytes()

    assert run() == fresh
    config = (tmp_path / "runs/version_2/config.yaml").read_text().partition("\n")[2]
    own = cluster.requeue_folder(tmp_path / "runs", config)
    own.mkdir(exist_ok=True)
    shutil.move("runs/hpc_ckpt_1.ckpt", own)
    assert run() == foreign != fresh
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert run() == fresh


@pytest.mark.parametrize("launched", [False, True])
def test_processes_share_the_gpus_when_there_are_more_of_them(launched, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr("torchia.experiments.devices.fault_of", lambda _: None)
    if launched:
        monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    settings = cluster.placement("auto", "auto" if launched else 3, "ddp")
    strategy = lightning.Trainer(logger=False, **settings).strategy
    assert [device.index for device in strategy.parallel_devices] == [0, 1, 0]
    assert strategy.process_group_backend == "gloo"
    assert cluster.placement("auto", 2, "ddp") == {}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_one_more_process_than_gpus_trains(train):
    flags = [f"--trainer.devices={torch.cuda.device_count() + 1}", "--trainer.accelerator=auto"]
    python("-m", "torchia", "train", "--config=tiny.yaml", *flags)
    assert state("runs/version_0/last.ckpt")[1].any()


def test_a_trainer_that_chose_mps_is_told_what_to_pass():
    module = PipelineModule(rounds=1)
    strategy = SingleDeviceStrategy("mps")
    module.trainer = lightning.Trainer(strategy=strategy, accelerator="cpu", logger=False)
    with pytest.raises(ValueError, match=r'MPS.*accelerator="cpu"'):
        module.setup("fit")
