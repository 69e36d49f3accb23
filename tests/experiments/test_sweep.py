import csv
import dataclasses

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import ROOT, gaussian, python
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchia import metrics
from torchia.baselines import RZF
from torchia.channels import Rayleigh
from torchia.cli import sweep as command
from torchia.experiments import Contender, Sweep, read_results, run_sweep, trials
from torchia.seeding import generator_for

QUICK = ["--methods=[rzf,priced]", "--rounds=2", "--values=[30,40]", "--draws=10", "--chunk_size=4"]
QUICK += ["--relative_to=rzf", "--save_draws"]
SWEEP_CONFIGS = [
    path
    for folder in ("configs/paper", "configs/networks", "tests/stored/v1/configs/paper")
    for path in (ROOT / folder).glob("[!_]*")
]


def numbers(folder):
    return [(folder / f"{name}.csv").read_text() for name in ("results", "relative", "draws")]


def test_the_table_holds_the_mean_and_interval_of_the_draws(tmp_path):
    sweep = Sweep(methods=["rzf"], setting="error", values=[0.1, 0.25], metrics=["rate"])
    folder = run_sweep(dataclasses.replace(sweep, draws=20, chunk_size=8, output=str(tmp_path)))
    rates = []
    for chunk, count in enumerate((8, 8, 4)):
        channel, csi = Rayleigh(error=0.25).draw(count, generator_for(0, chunk))
        rates += metrics.rate(channel, RZF()(csi).precoder).sum(-1).mean(-1).tolist()
    low, high = scipy.stats.ttest_1samp(rates, 0).confidence_interval()
    row = read_results(folder / "results.csv")[1]
    assert (row.mean, row.ci_low, row.ci_high) == pytest.approx((np.mean(rates), low, high))

    assert (folder / "plot.png").read_bytes()[1:4] == b"PNG"
    assert (folder / "plot.pdf").read_bytes()[1:4] == b"PDF"
    curve = EventAccumulator(str(folder / "tensorboard/0-rzf")).Reload().Scalars("rate/error_x100")
    assert (curve[1].step, curve[1].value) == pytest.approx((25, row.mean))


def test_the_resolved_config_gives_the_same_numbers_in_a_new_folder(cli, tmp_path, no_plots):
    cli("sweep", *QUICK, "--scenario=Hexagonal", "--scenario.cells=2")
    cli("sweep", "--config", "runs/sweep/config.yaml")
    cli("sweep", "--config", "runs/sweep/config.yaml", "--seed=1")
    first, again, other = (numbers(tmp_path / "runs" / f"sweep{n}") for n in ("", "-2", "-3"))
    assert first == again != other


def test_a_killed_sweep_resumes_to_the_same_numbers(cli, tmp_path, monkeypatch, no_plots):
    cli("sweep", *QUICK, "--name=whole")
    run, calls = trials.Trials.run, []

    def interrupted(self, chunks):
        calls.extend(chunks)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run(self, chunks)

    monkeypatch.setattr(trials.Trials, "run", interrupted)
    assert cli("sweep", *QUICK)[0] == 130
    status, printed = cli("sweep", "--resume=runs/sweep", "--seed=5")
    assert status == 1 and "ran with other seed" in printed
    assert cli("sweep", "--resume=runs/sweep")[0] == 0
    assert calls == [0, 1, 2, 0, 1, 1, 2]
    assert numbers(tmp_path / "runs/sweep") == numbers(tmp_path / "runs/whole")


@pytest.mark.long
def test_two_processes_give_the_numbers_of_one(cli, tmp_path, no_plots):
    cli("sweep", *QUICK, "--name=one")
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    python(*launch, "--nproc-per-node=2", "-m", "torchia", "sweep", *QUICK, "--name=two")
    assert sorted(path.name for path in tmp_path.glob("runs/*")) == ["one", "two"]
    assert numbers(tmp_path / "runs/two") == numbers(tmp_path / "runs/one")


def test_a_method_and_a_scenario_of_ones_own(cli, tmp_path, no_plots):
    (tmp_path / "my_study.py").write_text(
        "import torch, torchia\n"
        "class Half:\n"
        "    def __init__(self, max_power): self.rzf = torchia.baselines.RZF(max_power / 2)\n"
        "    def __call__(self, csi): return self.rzf(csi)\n"
        "class Flat(torchia.channels.Scenario):\n"
        "    def geometry(self, count, generator):\n"
        "        return torch.ones(2, count, *self.shape[:3]).unbind()\n"
    )
    flags = ["--methods=[my_study.Half]", "--scenario=my_study.Flat", "--metrics=[power]"]
    status, printed = cli("sweep", *flags, "--values=[40]", "--draws=2")
    assert status == 0, printed
    assert read_results(tmp_path / "runs/sweep/results.csv")[0].mean == pytest.approx(5)


def test_labels_stay_text_and_steer_no_path(tmp_path):
    labels = ["=1+1", "../../escaped", '"a,b"\n$x_', "'quoted"]
    methods = [Contender("mrt", label) for label in labels]
    output = tmp_path / "a/b/c"
    folder = run_sweep(
        Sweep(name="../up", methods=methods, values=[40], draws=2, output=str(output))
    )
    assert folder.parent == output
    assert all(folder in path.parents for path in tmp_path.rglob("*") if path.is_file())
    with open(folder / "results.csv", newline="") as file:
        assert next(csv.DictReader(file))["method"] == "'=1+1"
    assert [row.method for row in read_results(folder / "results.csv")][::2] == labels


def test_a_file_with_a_time_axis_and_every_metric(tmp_path):
    h = gaussian(4, 2, 2, 2, 2, 4, dtype=torch.complex64).expand(3, -1, -1, -1, -1, -1, -1)
    np.save(tmp_path / "h.npy", h)
    sweep = Sweep(
        file=str(tmp_path / "h.npy"),
        axes="time batch cell user bs rx tx",
        methods=["paper"],
        rounds=1,
        values=[42],
        slots=3,
        warm_up=1,
        metrics=[
            "rate",
            "rate_after_combiner",
            "ee",
            "worst_case_ee",
            "updates",
            "feasible",
            "time",
        ],
        output=str(tmp_path),
    )
    means = {row.metric: row.mean for row in read_results(run_sweep(sweep) / "results.csv")}
    assert means["rate"] > means["rate_after_combiner"] > 0
    assert means["ee"] > means["worst_case_ee"] > 0
    assert means["updates"] == 0 and means["feasible"] > 0.5 and means["time"] > 0


@pytest.mark.parametrize("path", sorted(SWEEP_CONFIGS), ids=lambda p: f"{p.parts[-4]}-{p.stem}")
def test_shipped_and_released_configs_build_their_methods(path):
    sweep, _ = command.parse(["--config", str(path)])
    assert sweep.name == path.stem
    assert len(trials.Trials(sweep, sweep.points[-1], {}, {}).entrants) == len(sweep.methods)


class Loud(RZF):
    def __init__(self):
        super().__init__(max_power=100.0)

    def forward(self, csi, design=None):
        return super().forward(csi, design)


class Cold(torch.nn.Module):
    def forward(self, csi, **settings):
        return RZF()(csi, **settings)


def test_a_plain_module_gets_its_budget_in_the_call_and_needs_no_warm_start(tmp_path, no_plots):
    options = {"values": [30], "metrics": ["power"], "draws": 2, "output": str(tmp_path)}
    folder = run_sweep(Sweep(methods=[f"{__name__}.Cold"], slots=2, **options))
    assert read_results(folder / "results.csv")[0].mean == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*keeps its own budget")
def test_a_method_that_exceeds_the_budget_is_pointed_out(tmp_path, no_plots):
    with pytest.warns(UserWarning, match="exceeds the budget of 30 dBm"):
        run_sweep(Sweep(methods=[f"{__name__}.Loud"], values=[30], draws=2, output=str(tmp_path)))


def test_a_method_may_have_its_own_power_model(tmp_path, no_plots):
    hungry = Contender("priced", "hungry", {"power_model": {"site_power": 1000.0}})
    options = {"values": [42], "metrics": ["power"], "draws": 4, "output": str(tmp_path)}
    rows = read_results(run_sweep(Sweep(methods=["priced", hungry], **options)) / "results.csv")
    assert rows[1].mean > 2 * rows[0].mean


@pytest.mark.parametrize("empty_networks", [0, 1])
def test_empty_seats_do_not_count_as_missed_targets(tmp_path, empty_networks, no_plots):
    h = np.zeros((2, 3, 2, 4))
    h[:, 0, 0, 0] = h[:, 1, 0, 1] = h[:, 2, 1, 0] = 10
    h[:empty_networks] = 0
    np.save(tmp_path / "h.npy", h)
    file = {"file": str(tmp_path / "h.npy"), "axes": "batch user bs tx", "association": "strongest"}
    sweep = Sweep(
        methods=["paper"], values=[42], metrics=["feasible"], output=str(tmp_path), **file
    )
    assert read_results(run_sweep(sweep) / "results.csv")[0].mean == 1
