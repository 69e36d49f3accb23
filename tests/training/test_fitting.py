"""`torchia train` fits a mixture, tunes it, and stores it for designs and sweeps."""

import re
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia.estimation import MixtureEstimator
from torchia.experiments import read_results
from torchia.training import ChannelData, PipelineModule, Task

SCENARIO = "{class_path: Rayleigh, init_args: {cells: 1, users: 2, angular_spread_deg: 3}}"
CONFIG = f"""
extends: tiny.yaml
model:
  objective: rate
  front_end:
    class_path: MixtureEstimator
    init_args: {{pilots: 3, components: 8, feedback_bits: 5, pilot_steps: 3}}
data: {{tasks: [{{batch_size: 128, scenario: {SCENARIO}}}]}}
trainer: {{max_epochs: 1}}
"""
WEIGHTS = "runs/version_0/weights.safetensors"


def test_the_command_fits_tunes_resumes_and_sweeps_it(train, cli, tmp_path):
    (tmp_path / "mixture.yaml").write_text(CONFIG)
    printed = train("--trainer.enable_progress_bar=true", config="mixture.yaml")
    assert "Fitting 8 components" in printed
    curves = EventAccumulator("runs/version_0").Reload()
    likelihood = [x.value for x in curves.Scalars("fit/log_likelihood")]
    assert likelihood[-1] > likelihood[0] and len(curves.Scalars("fit/squared_error")) == 3
    assert curves.Scalars("fit/distortion") and curves.Scalars("val/rival_rate")

    train("--ckpt_path=runs/version_0/last.ckpt", "--trainer.max_epochs=2", config="mixture.yaml")
    assert "fit/distortion" not in EventAccumulator("runs/version_1").Reload().Tags()["scalars"]
    first, resumed = (torchia.load(WEIGHTS.replace("0", x)).front_end for x in "01")
    assert 0 < (resumed.words - first.words).abs().max() < 0.1
    other = ("--ckpt_path=runs/version_0/last.ckpt", "--model.front_end.pilots=2")
    assert "front end has other pilots" in cli("train", "--config=mixture.yaml", *other)[1]

    shared = (f"--methods=[{{method: learned, options: {{weights: {WEIGHTS}}}}}]", "--draws=64")
    for setting, values in (("pilots", "[1,4]"), ("feedback_bits", "[1,5]")):
        flags = (f"--setting={setting}", f"--values={values}", f"--scenario={SCENARIO}")
        flags += ("--front_end=MixtureEstimator",) * (setting == "pilots")  # It may be named.
        status, printed = cli("sweep", *shared, *flags, "--metrics=rate", f"--output={setting}")
        assert status == 0, printed
        few, many = read_results(next(tmp_path.glob(f"{setting}*/**/results.csv")))
        assert many.mean > 1.05 * few.mean

    np.save("noisy.npy", gaussian(3, 1, 2, 1, 2, 8))
    status, printed = cli(
        "design", "noisy.npy", "--weights", WEIGHTS, "--front_end=MixtureEstimator"
    )
    assert status == 0, printed


def test_it_is_fitted_on_each_training_row_of_a_file_once(fit, tmp_path):
    rows = gaussian(50, 2, 4)
    np.save(tmp_path / "h.npy", rows)
    data = ChannelData([Task(file=str(tmp_path / "h.npy"), axes="batch user tx")], 1)
    front = MixtureEstimator(2, components=4, pilot_steps=1)
    fit(PipelineModule(rounds=1, front_end=front), data)
    kept = (front.rows.square().sum(1) * front.unit).sort().values
    torch.testing.assert_close(kept, rows[:40].abs().square().sum(2).flatten().sort()[0].float())
    with pytest.raises(ValueError, match=r"too few samples.*there are 80"):
        fit(PipelineModule(rounds=1, front_end=MixtureEstimator(2)), data)


def test_the_example_on_short_pilots_runs(cli, tmp_path, monkeypatch, capsys):
    flags = ["--components=16", "--steps=2", "--drops=16", "--bits=5"]
    monkeypatch.setattr("sys.argv", ["short_pilots", *flags])
    runpy.run_path(ROOT / "examples/short_pilots.py", run_name="__main__")
    reported, true, exact, _ = map(float, re.findall(r": (\S+) ±", capsys.readouterr().out))
    assert reported < exact < true and (tmp_path / "short_pilots.png").exists()
