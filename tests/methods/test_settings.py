"""Every row of the table of settings works fused, stored, and in design, sweep and train."""

import numpy as np
import pytest
import torch
import yaml
from helpers import gaussian

import torchia
from torchia import CSI, Pipeline, baselines, metrics, settings
from torchia.channels import Rayleigh
from torchia.cli import design as design_command
from torchia.experiments import Sweep, methods
from torchia.experiments.plan import asked_of
from torchia.files.descriptions import describe
from torchia.problem import AntennaLimit, RateModel
from torchia.training import PipelineModule, Task

MODEL = metrics.PowerModel(0.2, 0.1, 1.0)
# A value, and the flags that ask for it.
SAMPLES = {
    "objective": ("rate", {"objective": "rate"}),
    "power_model": (MODEL, {"power_model": MODEL}),
    "limits": (
        (AntennaLimit(0.1, groups=[[0], [1, 2]]),),
        {"max_antenna_power_dbm": 20.0, "antenna_groups": [[0], [1, 2]]},
    ),
    "min_rate": (2.0, {"min_rate": 2.0}),
    "rate_model": (RateModel(3.0, 1.5), {"gap_db": 3.0, "max_stream_rate": 1.5}),
    "hardening": (True, {"hardening": True}),
    "max_power": (1.0, {"max_power_dbm": 30.0}),
    "weights": ([1.0, 9.0], {"user_weights": [1.0, 9.0]}),
    "streams": (2, {"streams": 2}),
    "group_size": (2, {"group_size": 2}),
    "rounds": (1, {"rounds": 1}),
    "starts": (3, {"starts": 3}),
    "outer_dim": (2, {"outer_dim": 2}),
    "analog": (True, {"analog": True}),
    "statistical": (True, {"statistical": True}),
}
IN_THE_CALL = ("max_power", "weights")
EVERY_ROW = pytest.mark.parametrize("name", settings.names())
H = gaussian(3, 2, 2, 2, 2, 2, 4)
COVARIANCE = (H.mH @ H).mean(1)
BAND = CSI(H, band=True, covariance=COVARIANCE)


def built(name):
    return Pipeline.priced(**{"rounds": 2, name: SAMPLES[name][0]})


@EVERY_ROW
def test_a_setting_changes_the_design_and_is_stored(name, tmp_path):
    base = {"rounds": 2} | ({"outer_dim": 3} if name in settings.names("outer") else {})
    method = Pipeline.priced(**base | {name: SAMPLES[name][0]})
    assert not torch.allclose(method(BAND).precoder, Pipeline.priced(**base)(BAND).precoder)
    torchia.save(method, tmp_path / "with.safetensors")
    assert torch.equal(torchia.load(tmp_path / "with.safetensors")(BAND).power, method(BAND).power)

    torchia.save(Pipeline.priced(**base), tmp_path / "without.safetensors")
    loaded = torchia.load(tmp_path / "without.safetensors", **{name: SAMPLES[name][0]})
    assert torch.equal(loaded(BAND).precoder, method(BAND).precoder)


@pytest.mark.parametrize("name", settings.names("goal", "layout", "budget", "search"))
def test_a_setting_of_a_fused_method_is_the_methods(name):
    method = baselines.WMMSE()
    setattr(fast := torchia.fuse(method), name, SAMPLES[name][0])
    assert getattr(method, name) == getattr(fast, name) == SAMPLES[name][0]


@EVERY_ROW
def test_design_follows_a_setting(name, tmp_path):
    np.savez(tmp_path / "h.npz", h=H, covariance=COVARIANCE)
    flags = {"rounds": 2} | SAMPLES[name][1]
    flags = {key: vars(x) if x is MODEL else x for key, x in flags.items()}
    flags |= {"axes": "batch freq cell user bs rx tx", "output": str(tmp_path / "design.npz")}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(flags))
    design_command.run([str(tmp_path / "h.npz"), "-c", str(tmp_path / "job.yaml")])
    found = torchia.read_design(tmp_path / "design.npz").precoder
    torch.testing.assert_close(found, built(name)(BAND).precoder, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", sorted(set(settings.names()) - {"weights"}))
def test_a_sweep_builds_a_method_with_a_setting(name):
    sweep = Sweep(methods=["priced"], **{"rounds": 2} | SAMPLES[name][1])
    _, shared, options = asked_of(sweep.contenders[0], sweep, {})
    method = methods.build_method("priced", shared, options, torch.device("cpu"), fused=False)
    assert describe(method) == describe(built(name))


@pytest.mark.parametrize("name", sorted(set(settings.names()) - {*IN_THE_CALL}))
def test_a_training_and_each_of_its_tasks_take_a_setting(name):
    flags, expected = SAMPLES[name][1], built(name)(BAND).precoder
    if name != "streams":
        module = PipelineModule(**{"rounds": 2} | flags)
        torch.testing.assert_close(module(BAND).precoder, expected)
    if name != "power_model":
        slot = PipelineModule(rounds=2)._references.slot("learned", Task(Rayleigh(), **flags))
        torch.testing.assert_close(slot.method(BAND).precoder, expected)


def test_a_new_row_needs_nothing_else(monkeypatch, tmp_path):
    row = settings.Setting("margin", "goal", named=False)
    monkeypatch.setattr(settings, "TABLE", [*settings.TABLE, row])
    for build in (Pipeline.priced, Pipeline.paper, Pipeline.pretrained, baselines.WMMSE):
        torchia.save(build(margin=3), tmp_path / "m.safetensors")
        assert torchia.fuse(torchia.load(tmp_path / "m.safetensors")).margin == 3
        assert torchia.load(tmp_path / "m.safetensors", margin=4).margin == 4
    assert all("margin" in methods.arguments_of(x, {}) for x in ("learned", "hybrid_wmmse"))
    with pytest.raises(TypeError, match="unexpected keyword argument 'margins'"):
        Pipeline.priced(margins=3)


@pytest.mark.parametrize(
    ("build", "name", "value"),
    [
        *((Pipeline.pretrained, name, False) for name in ("keep_best", "guard", "readmit")),
        (Pipeline.pretrained, "gradient_limit", None),
        (baselines.WMMSE, "readmit", False),
        (baselines.WMMSE, "keep_best", True),
    ],
)
def test_a_switch_set_by_hand_is_fused_and_stored(build, name, value, tmp_path):
    method = build(rounds=3)
    setattr(torchia.fuse(method), name, value)
    torchia.save(method, tmp_path / "m.safetensors")
    loaded = torchia.load(tmp_path / "m.safetensors")
    assert getattr(method, name) is getattr(loaded, name) is value
    assert torch.equal(loaded(BAND, loaded(BAND)).precoder, method(BAND, method(BAND)).precoder)


@pytest.mark.parametrize("build", [Pipeline.priced, Pipeline.pretrained, Pipeline.paper])
@pytest.mark.parametrize("value", [False, True])
def test_a_preset_can_be_told_whether_to_keep_the_best_round(build, value):
    assert build(keep_best=value).keep_best is value
