"""``design``, ``sweep``, `track` and training call and score one method alike."""

import functools
import re

import numpy as np
import pytest
import torch
from helpers import gaussian
from torch import nn

import torchia
from torchia import CSI, Pipeline, Scheduler, baselines, metrics
from torchia.channels import Draw, Rayleigh
from torchia.experiments import Contender, Sweep, methods, read_results, run_sweep, track
from torchia.metrics import PowerModel
from torchia.network.records import Memory, State
from torchia.problem import EnergyEfficiency, RateModel
from torchia.training import PipelineModule, Task
from torchia.training.tasks import Batch

pytestmark = pytest.mark.usefixtures("no_plots")
CAP, FRUGAL = RateModel(1.0, 2.0), PowerModel(0.5, 0.1, 2.0)
H = gaussian(6, 2, 2, 2, 1, 4, dtype=torch.complex64)
DRAW = Draw(H, CSI(H))


def printed_figure(printed, label):
    return float(re.search(rf"  {label} +([\d.]+)", printed)[1])


def swept(tmp_path, **settings):
    sweep = Sweep(**{"values": [42], "draws": len(H), "output": str(tmp_path)} | settings)
    return [row.mean for row in read_results(run_sweep(sweep) / "results.csv")]


def in_training(module, draws, **task):
    batch = Batch(Task(slots=len(draws), **task), 0, draws, torch.Generator())
    return module._run("learned", batch).objective.mean().item()


@pytest.mark.parametrize(
    "power", [{"power_model": FRUGAL}, {"objective": EnergyEfficiency(FRUGAL)}]
)
def test_a_stored_method_is_scored_by_its_own_models_everywhere(cli, tmp_path, power):
    method = Pipeline.priced(rounds=2, learn=True, rate_model=CAP, **power)
    torchia.save(method, "m.safetensors")
    np.save("h.npy", H)
    link = (H, method(DRAW.csi).precoder.detach())
    rate = metrics.rate(*link, rate_model=CAP).sum(-1).mean().item()
    ee = metrics.energy_efficiency(*link, power_model=FRUGAL, rate_model=CAP).mean().item()
    assert rate < 0.9 * metrics.rate(*link).sum(-1).mean()

    printed = cli("design", "h.npy", "--weights=m.safetensors")[1]
    stored = Contender("learned", options={"weights": "m.safetensors"})
    with torch.no_grad():
        tracked = track(method, [DRAW])
    for figures in (
        [printed_figure(printed, label) for label in ("rate", "energy efficiency")],
        swept(tmp_path, file="h.npy", methods=[stored]),
        [tracked.rate.mean().item(), tracked.energy_efficiency.mean().item()],
    ):
        assert figures == pytest.approx([rate, ee], abs=2e-4)
    assert in_training(PipelineModule(method=method), [DRAW]) == pytest.approx(ee, abs=2e-4)

    with pytest.warns(UserWarning, match="its own rate model, and they differ"):
        swept(tmp_path, file="h.npy", methods=[stored, "rzf"], metrics=["rate"])
    assert swept(tmp_path, file="h.npy", methods=[stored], max_stream_rate=0.5)[0] <= 1


@pytest.mark.parametrize(("share", "met"), [(0.99, 0), (0.999, 1)])
def test_a_minimum_rate_is_met_from_the_same_share_for_every_method(cli, tmp_path, share, met):
    np.save("h.npy", np.full((2, 1, 1, 1, 1, 1), 1j))  # One watt gives 1 bit/s/Hz.
    for method in ("priced", "mrt"):
        flags = [f"--method={method}", "--max_power_dbm=30", f"--min_rate={1 / share}"]
        printed = cli("design", "h.npy", "--objective=rate", *flags)[1]
        assert printed_figure(printed, "min_rate met") == 100 * met
    np.save("h.npy", 1j * np.eye(2).reshape(2, 1, 1, 1, 1, 2))
    curves = ["priced", Contender("mrt", reference=True)]
    problem = {"values": [30], "min_rate": 1 / share, "objective": "rate", "draws": 2}
    assert (
        swept(tmp_path, file="h.npy", methods=curves, metrics=["feasible"], **problem) == [met] * 2
    )


def test_methods_that_differ_in_a_module_get_rows_of_their_own(tmp_path):
    curves = [
        Contender("wmmse", f"{dim}", {"outer": torchia.GrassmannTracker(dim), "rounds": 3})
        for dim in (2, 8)
    ]
    both = swept(tmp_path, methods=curves, metrics=["rate"])
    assert both[0] < both[1] == swept(tmp_path, methods=curves[1:], metrics=["rate"])[0]


def test_the_closed_forms_take_user_weights_and_min_mse_has_a_name(cli):
    np.save("h.npy", H)
    for name, method in {"rzf": baselines.RZF(), "min_mse": baselines.MinMSE()}.items():
        printed = cli(
            "design", "h.npy", f"--method={name}", "--user_weights=[1,9]", "--output=d.npz"
        )
        assert "warning" not in printed[1]
        expected = method(DRAW.csi, weights=torch.tensor([1.0, 9.0])).power
        assert np.allclose(np.load("d.npz")["power"], expected, rtol=1e-4)


class Count(Memory):
    slots: torch.Tensor


class Counting(nn.Module):
    """Matched beams, which get a share of the budget that falls with the slots it remembers."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, csi, max_power=15.0, design=None, weights=None):
        last = None if design is None else design.recall(Count)
        slots = torch.ones(csi.batch_shape) + (0 if last is None else last.slots)
        self.seen = int(slots.max())
        matched = baselines.MRT()(csi, max_power=max_power)
        state = State(matched.state.budget, matched.state.served, matched.state.weight)
        power = self.scale * matched.power / self.seen
        return matched.replace(power=power, state=state.remember(Count(slots)))


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, csi, max_power=1.0, temperature=1.0):
        design = baselines.MRT()(csi, max_power=max_power)
        return design.replace(power=self.scale * design.power / temperature)


def test_a_plain_module_is_called_alike_in_training_and_in_track():
    slots, budget = list(Rayleigh().trajectory(2, 3, seed=0)), metrics.dbm_to_watts(42.0)
    for module in (Tempered(), Counting()):
        tracked = track(functools.partial(module, max_power=budget), slots).energy_efficiency
        trained = in_training(PipelineModule(method=module), slots)
        assert trained == pytest.approx(tracked.mean().item())
    assert module.seen == 3
    in_training(PipelineModule(method=Scheduler(module := Counting())), slots)
    assert module.seen == 3


def test_a_method_without_weights_says_so(tmp_path, monkeypatch):
    monkeypatch.setitem(methods.METHODS, "tempered", Tempered)
    with pytest.warns(UserWarning, match="tempered has no user_weights"):
        swept(tmp_path, methods=["tempered"], user_weights=[1, 2, 3, 4])


def test_a_second_argument_that_is_a_setting_gets_no_design():
    def tempered(csi, temperature=2.0):
        return baselines.MRT(1 / temperature)(csi)

    def annotated(csi, temperature: float | None = None):
        return tempered(csi, temperature or 2.0)

    for method in (tempered, annotated):
        assert track(method, [DRAW, DRAW]).design.power.sum((-2, -1)).max() == pytest.approx(0.5)
