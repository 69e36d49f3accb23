"""What users have stored keeps opening. Never rewrite a file in tests/stored: add a new folder."""

import json
import os
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import ROOT
from torch import nn

import torchia
from torchia import Pipeline
from torchia.experiments import read_results
from torchia.files.pipelines import load_named
from torchia.metrics import PowerModel
from torchia.problem import AntennaLimit, EnergyEfficiency
from torchia.training import PipelineModule

STORED = ROOT / "tests/stored/v1"


@pytest.fixture
def csi():
    return torchia.read_channels(STORED / "channels.npz").csi


@pytest.mark.parametrize(
    ("weights", "design"),
    [
        ("train/weights.safetensors", "priced.npz"),
        ("train/last.ckpt", "priced.npz"),
        ("paper.safetensors", "paper.mat"),
    ],
)
def test_stored_weights_give_the_stored_design(weights, design, csi):
    found, stored = torchia.load(STORED / weights)(csi), torchia.read_design(STORED / design)
    for name in ("precoder", "combiner", "feasible"):
        torch.testing.assert_close(getattr(found, name), getattr(stored, name), atol=1e-5, rtol=0)


def test_weights_of_version_2_open_with_their_problem(csi):
    objective = EnergyEfficiency(PowerModel(0.5, 2.0, 1.0))
    problem = {"objective": objective, "limits": [AntennaLimit(2.0, 2)], "min_rate": 0.1}
    expected = torchia.load(STORED / "train/weights.safetensors", **problem)
    found = torchia.load(STORED.with_name("v2") / "weights.safetensors")
    assert found.problem == expected.problem
    assert torch.equal(found(csi).precoder, expected(csi).precoder)


@pytest.mark.parametrize("name", ["weights.safetensors", "last.ckpt"])
def test_weights_of_version_3_open_with_their_front_end_and_rate_model(name):
    folder = STORED.with_name("v3") / "train"
    both, stored = torchia.load(folder / name).double(), np.load(folder / "precoder.npz")
    found = both(torch.tensor(stored["past"]), observation_noise=0.1).precoder
    np.testing.assert_allclose(found.detach(), stored["precoder"], atol=1e-6)


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_a_stored_training_resumes(version, cli):
    folder = STORED.with_name(version) / "train"
    flags = ["--config", folder / "config.yaml", "--ckpt_path", folder / "last.ckpt"]
    status, printed = cli("train", *flags, "--trainer.max_epochs=2")
    assert status == 0, printed
    assert torch.load("runs/version_0/last.ckpt")["global_step"] == 6


def test_a_stored_checkpoint_stays_the_pipeline_that_it_was(cli, csi):
    path, stored = STORED / "train/last.ckpt", torchia.read_design(STORED / "priced.npz")
    flags = ["--config", STORED / "train/config.yaml", "--ckpt_path", path]
    cli("train", *flags, "--trainer.max_epochs=2", "--model.learning_rate=1e-9")
    for checkpoint in (path, "runs/version_0/last.ckpt"):
        found = PipelineModule.load_from_checkpoint(checkpoint)(csi)
        torch.testing.assert_close(found.precoder, stored.precoder, atol=1e-5, rtol=0)
    assert "another pipeline (its rounds is 2)" in cli("train", *flags, "--model.rounds=3")[1]


def test_a_stored_sweep_with_ratios_and_draws_resumes(cli):
    folder = STORED.with_name("v3") / "sweep"
    shutil.copytree(folder, "run", ignore=shutil.ignore_patterns("re*.csv"))
    assert cli("sweep", "--resume=run")[0] == 0
    for name in ("results.csv", "relative.csv"):
        for new, old in zip(read_results(f"run/{name}"), read_results(folder / name), strict=True):
            assert new == pytest.approx(old)


def test_a_stored_sweep_resumes_only_on_the_channels_that_it_ran_on(cli, no_plots):
    folder = STORED.with_name("v4") / "sweep"
    shutil.copytree(folder, "run", ignore=shutil.ignore_patterns("results.csv"))
    shutil.copy(folder / "h.npy", "h.npy")
    assert cli("sweep", "--resume=run")[0] == 0
    [new], [old] = read_results("run/results.csv"), read_results(folder / "results.csv")
    assert new == pytest.approx(old)
    np.save("h.npy", np.load("h.npy")[::-1])
    status, printed = cli("sweep", "--resume=run")
    assert status == 1 and "file of channels or of weights has changed" in printed


def test_a_stored_sweep_reads_and_resumes(cli):
    shutil.copytree(STORED / "sweep", "run")
    os.remove("run/results.csv")
    assert cli("sweep", "--resume=run")[0] == 0
    rows = read_results(STORED / "sweep/results.csv")
    assert [row[:6] for row in rows[:1]] == [("=rzf", "error", 0.0, "cells", 1, "rate")]
    for new, old in zip(read_results("run/results.csv"), rows, strict=True):
        assert new == pytest.approx(old)


def rewritten(tmp_path, change):
    source, path = STORED / "paper.safetensors", tmp_path / "changed.safetensors"
    with safetensors.safe_open(source, "pt") as file:
        description = json.loads(file.metadata()["torchia"])
    change(description)
    tensors = safetensors.torch.load_file(source)
    safetensors.torch.save_file(tensors, path, {"torchia": json.dumps(description)})
    return path


def test_a_newer_version_of_each_format_is_refused_by_name(cli, tmp_path):
    newer = "format version 99.*upgrade torchia"
    checkpoint = torch.load(STORED / "train/last.ckpt")
    checkpoint["torchia"] = json.dumps(json.loads(checkpoint["torchia"]) | {"format_version": 99})
    torch.save(checkpoint, "new.ckpt")
    np.savez("new.npz", **{**np.load(STORED / "priced.npz"), "format_version": 99})
    (tmp_path / "new.csv").write_text(
        (STORED / "sweep/results.csv").read_text().replace(",1\n", ",99\n")
    )
    for read, path in (
        (torchia.load, rewritten(tmp_path, lambda found: found.update(format_version=99))),
        (torchia.load, "new.ckpt"),
        (torchia.read_design, "new.npz"),
        (read_results, "new.csv"),
    ):
        with pytest.raises(ValueError, match=newer):
            read(path)

    (tmp_path / "new.yaml").write_text("format_version: 99")
    shutil.copytree(STORED / "sweep", "run")
    shutil.copy("new.npz", "run/progress.npz")
    for flag in ("--config=new.yaml", "--resume=run"):
        assert "has format version 99" in cli("sweep", flag)[1]


def test_a_file_cannot_name_code_to_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    checkpoint = torch.load(STORED / "train/last.ckpt")
    torch.save(checkpoint | {"callbacks": Trap()}, tmp_path / "trap.ckpt")
    with pytest.raises(ValueError, match="never unpickled"):
        torchia.load(tmp_path / "trap.ckpt")
    stage = {"class": "os.mkdir", "arguments": {"path": str(tmp_path / "sprung")}}
    with pytest.raises(ValueError, match=r"class os\.mkdir is not built in"):
        torchia.load(rewritten(tmp_path, lambda found: found["stages"].update(outer=stage)))
    assert not (tmp_path / "sprung").exists()


def test_a_declared_size_allocates_nothing(tmp_path):
    def inflate(description):
        description["stages"]["inner"]["arguments"]["rounds"] = 10**13

    with pytest.raises(ValueError, match="does not describe a valid pipeline"):
        torchia.load(rewritten(tmp_path, inflate))


@pytest.mark.parametrize("name", ["paper.safetensors", "train/last.ckpt"])
def test_cut_off_weights_are_named(name, tmp_path):
    (tmp_path / "cut").write_bytes((STORED / name).read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"cut is (cut off|damaged)"):
        torchia.load(tmp_path / "cut")


def test_every_setting_survives_saving(tmp_path, csi):
    pipeline = Pipeline.priced(
        [1.0, 2.0],
        2,
        streams=[[1, 0], [2, 1]],
        outer_dim=3,
        weights=[1.0, 3.0],
        power_model=PowerModel(0.5, 2.0, 1.0),
        receiver=torchia.FDPMReceiver(8, form="householder", seed=3, learn=True),
        learn=True,
        hidden=4,
    )
    for parameter in pipeline.parameters():
        nn.init.normal_(parameter, std=0.3, generator=torch.Generator().manual_seed(0))
    torchia.save(pipeline, tmp_path / "mine")
    found, expected = torchia.load(tmp_path / "mine")(csi), pipeline(csi)
    assert torch.equal(found.precoder, expected.precoder)
    assert torch.equal(found.combiner, expected.combiner)


class Tilt(nn.Module):
    """A user's stage, with a complex double, a shared parameter and a plain tensor."""

    def __init__(self, share=0.5, shape=(1, 1)):
        super().__init__()
        self.share, self.shape = share, shape
        self.turn = self.alias = nn.Parameter(torch.ones(shape, dtype=torch.complex128))
        self.scale = torch.tensor(share)

    def forward(self, csi, design):
        inner = design.inner * self.turn.sgn().to(design.inner)
        return design.replace(inner=inner, power=design.power * self.scale)


def tilted(share=0.3, **options):
    return Pipeline(inner=torchia.SLNRBeamformer("max"), power=Tilt(share, **options), rounds=2)


def test_a_users_stage_is_rebuilt_only_from_what_the_user_hands_over(tmp_path, csi):
    pipeline, path = tilted(), tmp_path / "mine"
    pipeline.power.turn.data.fill_(0.6 + 0.8j)
    torchia.save(pipeline, path)
    with pytest.raises(ValueError, match=r"Tilt is not built in.*classes= or into="):
        torchia.load(path)
    for loaded in (torchia.load(path, classes=[Tilt]), torchia.load(path, into=tilted())):
        assert torch.equal(loaded(csi).precoder, pipeline(csi).precoder)
        assert loaded.power.shape == (1, 1) and loaded.power.turn is loaded.power.alias
    with pytest.warns(UserWarning, match=r"stored with power\.share 0\.3, not 0\.4"):
        torchia.load(path, into=tilted(0.4))
    other = tilted(shape=(2, 1))
    with pytest.raises(ValueError, match=r"alias is stored with shape \[1, 1\], not \[2, 1\]"):
        torchia.load(path, into=other)
    assert (other.power.turn == 1).all()


def test_an_argument_that_a_class_does_not_keep_is_named(tmp_path):
    class Forgetful(nn.Module):
        def __init__(self, layers=1, heat=2.0):
            super().__init__()
            self.layers = nn.ModuleList([nn.Linear(1, 1) for _ in range(layers)])

    torchia.save(Forgetful(heat=3.0), tmp_path / "mine")
    with pytest.warns(UserWarning, match="no attribute for layers, heat"):
        torchia.load(tmp_path / "mine", classes=[Forgetful])


def test_given_settings_replace_the_stored_ones(csi):
    path = STORED / "shipped/priced_ee_3.safetensors"
    stored, model = torchia.load(path), PowerModel(0.5, 2.0, 1.0)
    changed = torchia.load(path, objective="rate", rounds=5, power_model=model, weights=[1.0, 2.0])
    assert (changed.rounds, changed.inner.rounds, changed.weights) == (5, 3, [1.0, 2.0])
    assert (changed.power.objective, changed.power.power_model) == ("rate", model)
    assert torch.equal(changed.inner.momentum.raw, stored.inner.momentum.raw)
    with pytest.raises(ValueError, match="no outer stage, so outer_dim does not apply"):
        torchia.load(path, outer_dim=2)


@pytest.mark.parametrize("named", [Tilt, tilted])
def test_a_command_names_a_class_of_the_file_or_a_function_that_builds_it(named, tmp_path, csi):
    pipeline = tilted()
    pipeline.power.turn.data.fill_(1j)
    torchia.save(pipeline, tmp_path / "mine")
    loaded = load_named(named, tmp_path / "mine", {"streams": 1, "rounds": None})
    assert torch.equal(loaded(csi).precoder, pipeline(csi).precoder)


def test_a_users_method_keeps_the_settings_that_its_constructor_does_not_take(tmp_path, csi):
    class Loud(torchia.Method):
        def __init__(self):
            super().__init__(objective="rate")

        def step(self, csi, design):
            return design.replace(power=100 * design.power)

    method = Loud()
    method.limits = (AntennaLimit(5.0),)
    torchia.save(method, tmp_path / "mine")
    loaded = load_named(Loud, tmp_path / "mine", {"max_power": 2.0})
    assert (loaded.objective, loaded.limits) == ("rate", method.limits)
    assert loaded(csi).power.sum((-2, -1)).flatten().tolist() == pytest.approx(
        [2.0] * 2 * len(csi.h)
    )


def test_the_problem_survives_saving(tmp_path, csi):
    limit = AntennaLimit([0.5, 1.0], groups=[[0, 1], [1, 2]])
    objective = EnergyEfficiency(PowerModel(0.5, 2.0, 1.0))
    problem = {"limits": limit, "objective": objective, "min_rate": 0.2, "starts": 2}
    for method in (
        Pipeline.priced(rounds=2, outer_dim=[2, 3], analog=True, **problem),
        torchia.baselines.WMMSE(rounds=2, outer=torchia.GrassmannTracker(3), **problem),
    ):
        torchia.save(method, tmp_path / "mine")
        loaded = torchia.load(tmp_path / "mine")
        assert type(loaded) is type(method) and loaded.problem == method.problem
        assert torch.equal(loaded(csi).precoder, method(csi).precoder)
