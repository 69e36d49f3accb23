"""Every keyword of training's constructors changes what is trained or shown, or raises."""

import dataclasses
import inspect
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import gaussian

from torchia import Pipeline, Scheduler, settings
from torchia.baselines import WMMSE
from torchia.channels import Rayleigh
from torchia.estimation import LastPilots, PilotEstimator
from torchia.files.reader import FileOptions
from torchia.metrics import PowerModel
from torchia.training import ChannelData, PipelineModule, Task

BAND = Rayleigh(
    cells=2,
    users=2,
    transmit_antennas=4,
    subbands=2,
    speed_kmh=30,
    covariance=True,
    angular_spread_deg=20,
)
LIMIT = {"max_antenna_power_dbm": 30.0}
FLAGS = {
    "min_rate": (9.0, {}),
    "max_antenna_power_dbm": (20.0, {}),
    "antenna_group_size": (2, LIMIT),
    "antenna_groups": ([[0], [1, 2, 3]], LIMIT),
    "scheduler_window": (5, {}),
    "outer_dim": (2, {}),
    "analog": (True, {}),
    "statistical": (True, {}),
    "group_size": (2, {}),
    "rounds": (2, {}),
    "starts": (4, {"rounds": 4, "objective": "maxmin"}),
    "gap_db": (3.0, {}),
    "hardening": (True, {}),
    "samples": (4, {}),
    "outage": (0.25, {"samples": 4}),
    "max_stream_rate": (0.5, {}),
}
"""Each keyword's other value, and the keywords beside which it matters."""
MODULE = FLAGS | {
    "preset": ("wmmse", {}),
    "objective": ("rate", {}),
    "tied": (True, {"rounds": 2}),
    "hidden": (2, {}),
    "freeze": (["power"], {}),
    "power_model": (PowerModel(0.5, 2.0, 1.0), {}),
    "learning_rate": (0.1, {}),
    "decay_steps": (2, {}),
    "truncation": (1, {}),
    "reference_rounds": (2, {}),
    "method": (WMMSE(rounds=1, learn=True), {}),
    "options": ({"beam_steps": 2}, {}),
    "round_weights": ([1.0, 1.0], {"rounds": 2}),
    "task_clip": (1e-6, {}),
    "front_end": (PilotEstimator(), {}),
    "rival": (LastPilots(0), {"front_end": PilotEstimator()}),
}
TASK = FLAGS | {
    "scenario": (Rayleigh(cells=1), {}),
    "max_power_dbm": (30.0, {}),
    "error": (0.3, {}),
    "streams": (2, {}),
    "slots": (3, {}),
    "batch_size": (3, {}),
    "weight": (2.0, {}),
    "vary": ({"users": [1]}, {}),
    "gain_spread_db": (3.0, {}),
    "weight_spread_db": (3.0, {}),
    "objective": ("pf", {}),
    "user_weights": ([1.0, 3.0], {}),
    "front_end": (PilotEstimator(), {}),
    "pilot_power_dbm": (10.0, {"front_end": PilotEstimator()}),
    "keep_best": (False, {"rounds": 6, "objective": "maxmin", "batch_size": 16}),
}
DATA = {"steps_per_epoch": 3, "validation_size": 3, "seed": 1, "tasks_per_step": 1}
ELSEWHERE = {"pool", "fuse", "max_skipped", "flags", "tasks", "file"}
"""These have tests of their own."""
NEED_SLOTS = {"scheduler_window", "truncation"}


def small(**keys):
    return Task(**{"scenario": BAND, "batch_size": 2} | keys)


def first_loss(module, *tasks):
    module.log = lambda *_, **__: None
    return module.training_step(next(iter(ChannelData(list(tasks)).train_dataloader())), 0)


def outcome(name, module, *tasks):
    """A step's loss and gradient, the next step size, and for some keywords the validation."""
    module = PipelineModule(**{"rounds": 1, "reference_rounds": 1} | module)
    loss = first_loss(module, *tasks)
    trained = [x for x in module.parameters() if x.requires_grad]
    found = [loss.item(), *(g.tolist() for g in torch.autograd.grad(loss, trained))]
    schedule = module.configure_optimizers()["lr_scheduler"]["scheduler"]
    found.append(schedule.base_lrs[0] * schedule.lr_lambdas[0](1))
    if name in ("reference_rounds", "rival"):
        module.log_dict = lambda logged, **_: found.append(str(logged))
        module._trainer = SimpleNamespace(sanity_checking=True)
        with torch.no_grad():
            module.validation_step(next(iter(ChannelData([*tasks], 1, 2).val_dataloader())), 0)
    return found


def test_no_keyword_is_left_out():
    of_files = {field.name for field in dataclasses.fields(FileOptions)}
    for cls, covered in ((PipelineModule, MODULE), (Task, {*TASK, *of_files}), (ChannelData, DATA)):
        # A flag that this file does not know is held to the same in tests/methods/test_settings.py.
        assert set(inspect.signature(cls).parameters) <= {*covered, *ELSEWHERE, *settings.flags()}


@pytest.mark.parametrize("name", MODULE)
def test_each_keyword_of_the_module_acts(name):
    (value, beside), task = MODULE[name], small(slots=1 + (name in NEED_SLOTS))
    assert outcome(name, beside, task) != outcome(name, beside | {name: value}, task)


@pytest.mark.parametrize("name", TASK)
def test_each_keyword_of_a_task_acts(name):
    value, beside = TASK[name]
    beside = beside | {"slots": 1 + (name in NEED_SLOTS)}
    others = [small(error=0.3)] * (name == "weight")
    without, given = (
        outcome(name, {}, small(**keys), *others) for keys in (beside, beside | {name: value})
    )
    assert without != given


@pytest.mark.parametrize("name", DATA)
def test_each_keyword_of_the_data_acts(name):
    def seen(**keys):
        data = ChannelData(
            [small(), small()], **{"steps_per_epoch": 2, "validation_size": 2} | keys
        )
        steps = [*data.train_dataloader(), *data.val_dataloader()]
        return [complex(batch.slots[0].channel.sum()) for step in steps for batch in step]

    assert seen() == seen() != seen(**{name: DATA[name]})


def test_a_files_keywords_reach_its_reader_and_need_a_file(tmp_path):
    np.save(path := str(tmp_path / "h.npy"), h := gaussian(5, 2, 4))
    task = Task(file=path, axes="batch user tx", conjugate=True, noise_power=3.0)
    csi = next(iter(ChannelData([task]).val_dataloader()))[0].slots[0].csi
    assert np.allclose(csi.h.flatten(), h[-1].conj().resolve_conj().flatten())
    assert (csi.noise_power == 3).all()
    for field in dataclasses.fields(FileOptions):
        with pytest.raises(ValueError, match=f"{field.name} belongs to a file"):
            Task(**{field.name: 2})


def test_pilots_without_a_front_end_are_pointed_out():
    with pytest.warns(UserWarning, match="pilot_power_dbm does nothing"):
        first_loss(PipelineModule(rounds=1), small(pilot_power_dbm=10.0))


def test_a_usual_value_that_is_spelt_out_counts_as_given():
    def loss(task=None, method=None, **keys):
        keys |= {"rounds": 1} if method is None else {"method": method}
        with warnings.catch_warnings(action="error"):
            return first_loss(PipelineModule(**keys), small(**task or {})).item()

    def own(**keys):
        return Pipeline.priced(rounds=1, learn=True, **keys)

    assert loss(method=own(objective="rate"), objective="ee") == loss()
    assert loss(method=own(objective="rate")) == loss(objective="rate") != loss()
    assert loss({"streams": 1}, own(streams=2)) == loss() != loss({}, own(streams=2))
    slots, window = {"slots": 2}, {"scheduler_window": 5}
    implied, given = loss(slots, **window), loss(slots, Scheduler(own(), 5))
    assert implied == loss(slots | window) == loss(slots, objective="rate", **window) != given
    assert given == loss(slots, objective="ee", **window) == loss(slots | window, objective="ee")
    with pytest.raises(ValueError, match="bring their own"):
        PipelineModule(method=own(), rounds=7)
