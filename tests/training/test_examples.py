import re
import runpy

import pytest
from helpers import ROOT

from torchia.experiments import read_results


def printed(name, capsys):
    runpy.run_path(ROOT / f"examples/{name}.py", run_name="__main__")
    return [float(number) for number in re.findall(r": +(\d+\.\d+)", capsys.readouterr().out)]


def test_the_scheduler_beats_fairness_in_each_slot(capsys):
    each_slot, scheduled = printed("scheduler", capsys)
    assert scheduled > 1.5 * each_slot


def test_learned_phases_beat_random_ones(capsys):
    random, learned = printed("reflecting_surface", capsys)
    assert learned > 1.5 * random


@pytest.mark.long
def test_the_trained_graph_network_nears_wmmse_in_a_sweep(cli, tmp_path, capsys):
    printed("graph_network", capsys)
    (table,) = tmp_path.glob("runs/graph_network*/results.csv")
    rate = {row.method: row.mean for row in read_results(table) if row.value == 42}
    assert rate["graph network"] > 1.03 * rate["full power"]
    assert rate["graph network"] == pytest.approx(rate["WMMSE"], rel=0.08)


@pytest.mark.long
def test_the_learned_predictor_starts_as_the_linear_one(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["learned_predictor", "--steps=1", "--draws=4"])
    runpy.run_path(ROOT / "examples/learned_predictor.py")
    (table,) = tmp_path.glob("runs/learned_predictor*/results.csv")
    rate = {row.method: row.mean for row in read_results(table) if row.value == 30}
    assert rate["learned predictor"] != rate["order 4"]
    assert rate["learned predictor"] == pytest.approx(rate["order 4"], rel=0.05)
