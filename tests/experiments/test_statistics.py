"""A sweep's figures and intervals, against what NumPy and SciPy make of the same draws."""

import shutil
import types

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import ROOT, gaussian, robust_rates

from torchia import CSI, Pipeline, metrics
from torchia.baselines import MRT, RZF
from torchia.channels import Hexagonal, Rayleigh
from torchia.experiments import Contender, Sweep, chunks, plots, read_results, run_sweep, trials
from torchia.seeding import generator_for


@pytest.fixture
def rows(tmp_path, monkeypatch):
    """Runs a sweep at one power, without its plots."""
    for name in ("write_plots", "write_curves", "write_distribution"):
        monkeypatch.setattr(plots, name, lambda *_, **__: None)

    def run(**settings):
        settings = {"values": [42], "metrics": ["rate"], "output": str(tmp_path)} | settings
        return read_results(run_sweep(Sweep(**settings)) / "results.csv")

    return run


def interval(samples):
    return (np.mean(samples), *scipy.stats.ttest_1samp(samples, 0).confidence_interval())


def test_the_subcarriers_of_a_drop_are_one_draw(rows, tmp_path):
    drops = gaussian(40, 1, 1, 3, 1, 1, 4, dtype=torch.complex64)
    np.save(tmp_path / "h.npy", drops.expand(-1, 32, -1, -1, -1, -1, -1))
    [row] = rows(methods=["rzf"], file=str(tmp_path / "h.npy"), chunk_size=16)
    rates = metrics.rate(drops, RZF()(CSI(drops)).precoder).sum(-1).flatten().double()
    assert row.draws == 40
    assert (row.mean, row.ci_low, row.ci_high) == pytest.approx(interval(rates.numpy()), rel=1e-5)


def test_a_sorted_file_is_sampled_all_over(rows, tmp_path):
    h = gaussian(600, 1, 1, 1, 1, 4) * torch.logspace(-2, 1, 600).view(-1, 1, 1, 1, 1, 1)
    np.save(tmp_path / "h.npy", h)
    [row] = rows(methods=["mrt"], file=str(tmp_path / "h.npy"), draws=60)
    whole = metrics.rate(h, MRT()(CSI(h)).precoder).mean()
    assert row.ci_low < whole < row.ci_high


@pytest.mark.parametrize("settings", [{"error_variance": 0.5}, {"error": 0.3}])
def test_a_files_channels_get_their_error(rows, tmp_path, settings):
    h = gaussian(500, 1, 1, 1, 1, 2)
    np.save(tmp_path / "h.npy", h)
    [row] = rows(methods=["mrt"], file=str(tmp_path / "h.npy"), draws=500, values=[30], **settings)
    h, other = h.expand(40, *h.shape), gaussian(40, *h.shape, seed=1)
    truth, estimate = h + 0.5**0.5 * other, h
    if "error" in settings:
        gain = h.abs().square().mean(-1, keepdim=True)
        truth, estimate = h, 0.7 * h + (0.21 * gain).sqrt() * other
    expected, exact = (
        metrics.rate(x, MRT(1.0)(CSI(y)).precoder).mean() for x, y in ((truth, estimate), (h, h))
    )
    assert abs(row.mean - expected) < 0.4 * abs(exact - expected)


def test_a_method_that_is_not_robust_is_not_told_the_error(rows):
    scenario, methods = Rayleigh(error=0.3), ["priced", Contender("priced", "naive", robust=False)]
    found = rows(methods=methods, scenario=scenario, draws=8, rounds=2)
    channel, csi = scenario.draw(8, generator_for(0, 0))
    for row, told in zip(found, (csi, CSI(csi.h)), strict=True):
        rates = metrics.rate(channel, Pipeline.priced(rounds=2)(told).precoder)
        assert row.mean == pytest.approx(rates.sum(-1).mean().item(), rel=1e-5)
    assert found[0].mean != pytest.approx(found[1].mean, rel=1e-3)


def test_the_figures_of_users_are_those_of_their_rates_over_a_band(rows):
    scenario = Hexagonal(cells=2, subbands=3, edge_snr_db=-15)
    names = ["pf", "maxmin", "served", "percentile_5", "power", "ee"]
    found = {
        x.metric: x for x in rows(methods=["rzf"], scenario=scenario, metrics=names, draws=200)
    }
    channel, csi = scenario.draw(200, generator_for(0, 0))
    rates = metrics.rate(channel, RZF()(csi).precoder).mean(1).flatten(1).double().numpy()
    for name, samples in {
        "pf": scipy.stats.gmean(rates, 1),
        "maxmin": rates.min(1),
        "served": (rates >= 0.01).mean(1),
        "ee": rates.sum(1) / (2 * (10**1.2 / 0.39 + 18)),
    }.items():
        assert found[name][6:9] == pytest.approx(interval(samples), rel=1e-4), name
    assert found["power"].mean == pytest.approx(10**1.2, rel=1e-5)

    percentile = found["percentile_5"]
    assert percentile.mean == pytest.approx(np.percentile(rates, 5), rel=0.02)
    again = rates[np.random.default_rng(0).integers(200, size=(400, 200))]
    low, high = np.percentile(np.percentile(again, 5, axis=(1, 2)), [2.5, 97.5])
    assert percentile.ci_high - percentile.ci_low == pytest.approx(high - low, rel=0.3)


def test_a_method_without_least_rates_is_judged_by_its_rates(rows):
    methods = [Contender("rzf", reference=True)]
    [row] = rows(methods=methods, metrics=["feasible"], min_rate=1.0, draws=8)
    csi = Rayleigh().draw(8, generator_for(0, 0)).csi
    share = (robust_rates(csi, RZF()(csi).precoder) >= 0.995).double().mean().item()
    assert 0 < share < 1 and row.mean == pytest.approx(share)


def test_the_interval_of_time_is_over_repeated_timings(rows, monkeypatch):
    seconds = [0.3, 0.1, 0.2, 0.5, 0.4]
    clock = iter([reading for length in seconds for reading in (0.0, length)])
    monkeypatch.setattr(trials, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    [row] = rows(methods=["mrt"], metrics=["time"], draws=100)
    assert row.draws == 5
    assert row[6:9] == pytest.approx(interval(10 * np.array(seconds)))


@pytest.mark.parametrize(
    ("contender", "settings", "message"),
    [
        (("priced", {"rounds": 1}), {"setting": "rounds"}, "own option rounds overrides"),
        (("mrt", {"max_power": 1.0}), {}, "does not follow max_power_dbm"),
        (("mrt", {}), {"setting": "rounds"}, "mrt has no rounds"),
        (("wmmse", {"rounds": 1}), {"setting": "outer_dim"}, "hybrid_wmmse has"),
        (("mrt", {}), {"min_rate": 0.1, "starts": 2}, "min_rate, starts"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_setting_without_effect_gets_a_warning(rows, contender, settings, message):
    (method, options), settings = contender, settings | {"values": [4], "draws": 2}
    with pytest.warns(UserWarning, match=message):
        rows(methods=[Contender(method, options=options)], **settings)
    rows(methods=[Contender(method, options=options, reference=True)], **settings)


def test_a_way_to_read_a_file_gets_a_warning_without_one(rows):
    with pytest.warns(UserWarning, match="conjugate tells how to read a file"):
        rows(methods=["mrt"], conjugate=True, draws=2)


def test_chunks_that_run_together_give_the_same_numbers(rows, monkeypatch):
    settings = {"methods": ["rzf"], "metrics": ["rate", "percentile_5"], "chunk_size": 4}
    apart = rows(draws=18, **settings)
    monkeypatch.setattr(trials.Trials, "together", 3)
    for row, other in zip(rows(draws=18, **settings), apart, strict=True):
        assert row[6:] == pytest.approx(other[6:], rel=1e-5)


def test_a_gpu_takes_as_many_networks_as_its_memory_holds(monkeypatch):
    card = types.SimpleNamespace(total_memory=40 * 2**30)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    on_cpu = chunks.networks_at_once(Rayleigh().shape, 1)
    assert chunks.networks_at_once(Rayleigh().shape, 1, torch.device("cuda", 0)) == 20 * on_cpu
    trial = trials.Trials(Sweep(methods=["rzf"]), {}, {}, {})
    assert trial.together == 1
    trial.device = torch.device("cuda", 0)
    assert trial.together == 20 * on_cpu // 256


def test_released_progress_is_continued_only_under_its_own_settings(cli):
    shutil.copytree(ROOT / "tests/stored/v1/sweep", "run")
    for flag in ("min_rate", "scenario.subbands"):
        status, printed = cli("sweep", "--resume=run", f"--{flag}=2")
        assert status == 1 and f"ran with other {flag.partition('.')[0]}" in printed


@pytest.mark.filterwarnings("always")
def test_released_progress_over_a_files_first_networks_starts_again(cli, tmp_path):
    np.save("h.npy", gaussian(30, 1, 2, 1, 1, 2))
    cli("sweep", "--file=h.npy", "--methods=mrt", "--values=40", "--draws=4")
    folder = tmp_path / "runs/sweep"
    wanted, moments = (
        (folder / "results.csv").read_text(),
        np.load(folder / "progress.npz")["moments"],
    )
    np.savez(folder / "progress.npz", format_version=1, pieces=1, moments=2 * moments)
    assert "starts again" in cli("sweep", "--resume=runs/sweep")[1]
    assert (folder / "results.csv").read_text() == wanted
