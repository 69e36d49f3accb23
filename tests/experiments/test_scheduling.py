"""The scheduler and the rate model from the three commands, against a loop in Python."""

import numpy as np
import pytest
import torch
from helpers import gaussian

import torchia
from torchia import CSI, Pipeline, Scheduler, metrics
from torchia.channels import Rayleigh
from torchia.experiments import Contender, Sweep, read_results, run_sweep
from torchia.problem import RateModel
from torchia.seeding import generator_for
from torchia.training import ChannelData, PipelineModule, Task

CROWDED = Rayleigh(cells=1, users=4, receive_antennas=1, transmit_antennas=2, error=0.1)
FLAGS = {"gap_db": 3.0, "max_stream_rate": 1.5}
PROBLEM = {"rate_model": RateModel(**FLAGS)}


def follow(method, draws):
    """Each slot's true rates ``[slot, n, B, K]``, and the last design."""
    design, rates = None, []
    for channel, csi in draws:
        told = {"delivered": rates[-1]} if rates and isinstance(method, Scheduler) else {}
        design = method(csi, design, **told)
        rates.append(metrics.rate(channel, design.precoder, csi.noise_power, **PROBLEM))
    return torch.stack(rates).detach(), design


def priced(objective="rate", **options):
    return Pipeline.priced(rounds=2, objective=objective, **PROBLEM, **options)


def test_a_sweep_reports_long_term_throughput_for_every_curve(tmp_path, no_plots):
    curves = [Contender("priced", "each slot", {"objective": "pf", "scheduler_window": None})]
    sizes = {"values": [42], "draws": 10, "slots": 5, "warm_up": 1, "rounds": 2}
    sweep = Sweep(
        methods=[*curves, "priced"],
        scenario=CROWDED,
        scheduler_window=3,
        metrics=["pf"],
        output=str(tmp_path),
        **sizes | FLAGS,
    )
    found = {(x.method, x.metric): x.mean for x in read_results(run_sweep(sweep) / "results.csv")}
    for label, method in {"each slot": priced("pf"), "priced": Scheduler(priced(), 3)}.items():
        mean = follow(method, CROWDED.trajectory(10, 5, generator_for(0, 0)))[0][1:].mean(0)
        geometric = mean.clamp(min=1e-9).log().mean((1, 2)).exp().mean()
        assert found[label, "throughput"] == pytest.approx(mean.mean().item(), rel=1e-3)
        assert found[label, "pf"] == pytest.approx(geometric.item(), rel=1e-3)
        low, high = mean.flatten().sort().values[1:3]
        assert 0.98 * low - 1e-3 < found[label, "percentile_5"] < 1.02 * high
    with pytest.raises(ValueError, match="set slots"):
        Sweep(methods=[Contender("rzf", options={"scheduler_window": 5})])


@pytest.mark.filterwarnings("error")
def test_every_figure_of_a_sweep_follows_the_rate_model(tmp_path, no_plots):
    """At this power a lone user is at the cap, also under a method that knows of none."""
    lone = Rayleigh(cells=1, users=1, transmit_antennas=2)
    names = ["rate", "rate_after_combiner", "objective", "pf", "ee"]
    sizes = {"setting": "max_stream_rate", "values": [0.5, 1], "max_power_dbm": 60, "draws": 2}
    sweep = Sweep(methods=["mrt"], scenario=lone, metrics=names, output=str(tmp_path), **sizes)
    for row in read_results(run_sweep(sweep) / "results.csv"):
        watts = 1000 / 0.39 + 12 if row.metric in ("ee", "objective") else 1
        assert row.mean * watts == pytest.approx(row.value, rel=1e-4), row.metric


def test_design_schedules_a_series_of_slots_and_stores_the_averages(cli):
    h = gaussian(2, 4, 3, 2)
    np.save("h.npy", h)
    flags = ["design", "h.npy", "--scheduler_window=3", "--rounds=2", "--output=a.npz"]
    flags += [f"--{name}={value}" for name, value in FLAGS.items()]
    status, printed = cli(*flags, "--axes=batch time user tx")
    slots = h.movedim(1, 0)[:, :, None, :, None, None]
    rates, last = follow(Scheduler(priced(), 3), [(x, CSI(x)) for x in slots])
    assert status == 0 and f"mean throughput    {rates.mean():.4f}" in printed
    assert f"{rates.mean(0).amin((1, 2)).mean():.4f}" in printed
    stored = torchia.read_design("a.npz")[:, -1]
    torch.testing.assert_close(Scheduler.throughput(stored), Scheduler.throughput(last))
    status, printed = cli(*flags, "--axes=batch batch user tx")
    assert status != 0 and "name the axis of the slots time" in printed


@pytest.mark.parametrize("place", ["model", "task", "method"])
def test_training_scores_long_term_throughput(place):
    window = {"scheduler_window": 3}
    task = Task(CROWDED, slots=4, batch_size=2, **window if place == "task" else {})
    model = {"model": window, "task": {}, "method": {"method": Scheduler(priced(learn=True), 3)}}
    module = PipelineModule(**{"rounds": 2} if place != "method" else {}, **model[place] | FLAGS)
    (batch,) = next(iter(ChannelData([task]).train_dataloader()))
    loss, objective = module._loss(batch)
    mean = follow(Scheduler(priced(), 3), batch.slots)[0].mean(0)
    assert objective.item() == pytest.approx(mean.log().mean((1, 2)).exp().mean().item(), rel=2e-3)
    loss.backward()
    assert any(x.grad.any() for x in module.parameters())
    if place == "method":
        assert module.hparams["scheduler_window"] == 3
        with pytest.raises(ValueError, match="several slots"):
            module._references.slot("learned", Task())
