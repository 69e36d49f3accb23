"""Lightning's own flags and callbacks, and the configs of earlier releases."""

import os
from pathlib import Path

import lightning
import pytest
import torch
import yaml
from helpers import ROOT
from lightning.pytorch.callbacks import (
    LambdaCallback,
    LearningRateFinder,
    ModelCheckpoint,
    StochasticWeightAveraging,
)

import torchia
from torchia.channels import Rayleigh
from torchia.cli import parsing
from torchia.training import ChannelData, PipelineModule, Task

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def tiny(steps):
    return ChannelData([Task(Rayleigh(cells=2, users=2), batch_size=2)], steps, 2)


def vector(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()])


def recording(values, read):
    return LambdaCallback(on_train_batch_start=lambda *given: values.append(read(*given)))


def step_size(trainer, *_):
    return trainer.optimizers[0].param_groups[0]["lr"]


def test_seed_everything_seeds_the_data(train, cli, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    train("--trainer.max_steps=1", "--trainer.limit_val_batches=0")
    for flag in ("--seed_everything=1", "--data.seed=1"):
        train(flag, config="runs/version_0/config.yaml")
    none, first, same = (
        torch.load(f"runs/version_{n}/last.ckpt")["optimizer_states"][0]["state"][0]["exp_avg"]
        for n in range(3)
    )
    assert torch.equal(first, same) and not torch.equal(first, none)
    assert "give only one" in cli("train", "--seed_everything=1", "--data.seed=2")[1]
    lightning.seed_everything(5)
    assert (ChannelData().seed, ChannelData(seed=0).seed) == (5, 0)


@pytest.mark.parametrize(("overfit", "accumulate"), [(2, 1), (0.5, 2)])
def test_overfitting_repeats_the_first_batches(overfit, accumulate):
    seen = []
    spy = recording(seen, lambda _, __, batch, ___: complex(batch[0].slots[0].channel.sum()))
    lightning.Trainer(
        max_epochs=2,
        overfit_batches=overfit,
        accumulate_grad_batches=accumulate,
        callbacks=[spy],
        num_sanity_val_steps=0,
        enable_checkpointing=False,
        accelerator="cpu",
        **QUIET,
    ).fit(PipelineModule(rounds=1, reference_rounds=1), tiny(4))
    assert seen[0] != seen[1] and seen[:2] == seen[2:]


def test_training_goes_on_at_the_step_size_that_the_finder_chose(fit, tmp_path):
    module, sizes = PipelineModule(rounds=1, reference_rounds=1), []
    pipeline = module.pipeline
    pipeline.power.requires_grad_(False)
    finder = LearningRateFinder(1e-4, 1e-2, num_training_steps=14, early_stop_threshold=None)
    fit(
        module, tiny(14), callbacks=[finder, recording(sizes, step_size)], default_root_dir=tmp_path
    )
    assert sizes[:3] == pytest.approx([finder.optimal_lr.suggestion()] * 3, rel=1e-3)
    assert module.pipeline is pipeline
    assert vector(pipeline.inner).any() and not vector(pipeline.power).any()


def test_an_old_checkpoint_is_loaded_into_the_parameters_that_are_there():
    checkpoint = torch.load(ROOT / "tests/stored/v1/train/last.ckpt")
    module = PipelineModule(rounds=2, hidden=2)
    pipeline, parameters = module.pipeline, [*module.parameters()]
    pipeline.power.requires_grad_(False)
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    assert module.pipeline is pipeline and not any(
        p.requires_grad for p in pipeline.power.parameters()
    )
    assert {*map(id, module.parameters())} >= {*map(id, parameters)} and vector(pipeline).any()


def test_a_module_that_an_earlier_release_pickled_trains_on(fit):
    old = torch.load(ROOT / "tests/stored/v3/train/module.pt", weights_only=False)
    new = PipelineModule(rounds=2)
    for module in (old, new):
        fit(module, tiny(1))
    assert vector(old).any() and torch.allclose(vector(old), vector(new), atol=1e-3)


def test_a_pipeline_that_is_put_in_later_is_the_one_that_learns(fit):
    module = PipelineModule(rounds=1)
    module.pipeline = torchia.Pipeline.priced(rounds=2, learn=True)
    fit(module, tiny(1))
    assert vector(module.pipeline).any()


def test_resuming_keeps_the_step_size_of_weight_averaging(tmp_path):
    def run(folder, **resume):
        module, sizes = PipelineModule(rounds=1), []
        averaging = StochasticWeightAveraging(1e-3, 1, 2, "linear", device=None)
        every_epoch = ModelCheckpoint(tmp_path / folder, "{epoch}", save_top_k=-1)
        callbacks = [averaging, every_epoch, recording(sizes, step_size)]
        options = {"max_epochs": 5, "limit_val_batches": 0, "accelerator": "cpu", **QUIET}
        lightning.Trainer(callbacks=callbacks, **options).fit(module, tiny(1), **resume)
        return sizes, vector(module)

    whole, weights = run("whole")
    resumed, same = run("resumed", ckpt_path=tmp_path / "whole/epoch=2.ckpt")
    assert resumed == pytest.approx(whole[3:]) and resumed == pytest.approx([1e-3] * 2)
    torch.testing.assert_close(same, weights)


def test_the_defaults_that_version_1_spelt_out_still_count_as_not_given(train):
    method = {"class_path": "torchia.baselines.WMMSE"}
    method["init_args"] = {"rounds": 2, "learn": True, "objective": "rate", "streams": 2}
    config = yaml.safe_load(Path("bare.yaml").read_text())
    config["model"]["method"] = method
    config["trainer"] |= {"max_epochs": 1, "limit_val_batches": 0}
    Path("plain.yaml").write_text(yaml.safe_dump(config))
    config["model"]["objective"], config["data"]["tasks"][0]["streams"] = "ee", 1
    Path("given.yaml").write_text(yaml.safe_dump(config))
    config["model"]["rounds"], config["data"]["tasks"][0]["noise_power"] = 7, 2.0
    Path("old.yaml").write_text(
        yaml.safe_dump(config | {"format_version": 1, "seed_everything": 3})
    )
    for name in ("plain", "old", "given", "runs/version_2/config"):
        train(config=f"{name}.yaml")
    plain, old, given, again = (torchia.load(f"runs/version_{n}/last.ckpt") for n in range(4))
    assert (old.objective, old.streams, given.objective) == ("rate", 2, "ee")
    assert torch.equal(vector(old), vector(plain)) and torch.equal(vector(again), vector(given))

    checkpoint = torch.load("runs/version_0/last.ckpt")
    del checkpoint["torchia_config_version"]
    checkpoint["hyper_parameters"] |= {"objective": "ee", "rounds": 7}
    torch.save(checkpoint, "old.ckpt")
    assert PipelineModule.load_from_checkpoint("old.ckpt").pipeline.objective == "rate"


def test_libraries_whose_private_fields_have_moved_are_named():
    checkpoint = torch.load(ROOT / "tests/stored/v1/train/last.ckpt")
    del checkpoint["loops"]["fit_loop"]["epoch_progress"]
    with pytest.raises(ValueError, match="lack 'epoch_progress', so Lightning 2"):
        PipelineModule(rounds=2, hidden=2).on_load_checkpoint(checkpoint)

    parser = parsing.new_parser("design", None)
    del parser.add_argument("--rounds", type=int)._typehint
    with pytest.raises(ImportError, match="types from jsonargparse 4"):
        parsing.parse(parser, ["--rounds=3"])
