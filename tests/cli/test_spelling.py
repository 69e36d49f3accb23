"""Flags and configs as people type them."""

import shlex

import numpy as np
import pytest
from helpers import gaussian

from torchia.channels import Hexagonal
from torchia.cli import parsing, sweep
from torchia.experiments import Contender, Sweep
from torchia.training import Task

WANTED = Sweep(
    methods=["rzf", "chen_lau"],
    values=[-10, 0.001],
    metrics=["ee"],
    scenario=Hexagonal(edge_snr_db=-30.0),
    association="strongest",
    log_x=True,
)


@pytest.mark.parametrize(
    "flags",
    [
        "--methods RZF chen-lau --values -10 1e-3 --metrics EE --scenario hexagonal"
        " --scenario.edge-snr-db -3e1 --association Strongest --log-x --setting max-power-dbm",
        "--log_x yes --methods=rzf,chen_lau --values -10, 0.001 --metrics=[ee] --scenario=HEXAGONAL"
        " --scenario.init-args.edge_snr_db=-30 --association=strongest",
        "--methods [rzf, chen_lau] my.yaml",
        "my.yaml --methods rzf --methods+ chen_lau",
        "-c my.yaml",
    ],
)
def test_every_spelling_gives_the_same_sweep(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my.yaml").write_text(
        "methods: rzf, Chen_Lau\nvalues: [-10, 1e-3]\nmetrics: ee\nassociation: STRONGEST\n"
        "log-x: true\nscenario: {class_path: hexagonal, init_args: {edge-snr-db: -30}}"
    )
    found, _ = sweep.parse(shlex.split(flags))
    assert vars(found) | {"methods": found.contenders} == vars(WANTED) | {
        "methods": [Contender("rzf"), Contender("chen_lau")]
    }


@pytest.mark.parametrize(
    "flags",
    [
        "h.npy --axes batch user rx tx --method RZF",
        "--method rzf --conjugate false --axes=batch user rx tx h.npy",
        "--axes batch user rx tx h.npy --method=rzf --device CPU",
        "my.yaml h.npy",
    ],
)
def test_axes_need_no_quotes(cli, tmp_path, flags):
    np.save("h.npy", gaussian(5, 3, 2, 4))
    (tmp_path / "my.yaml").write_text("axes: [batch, user, rx, tx]\nmethod: rzf")
    quoted = cli("design", "h.npy", "--axes", "batch user rx tx", "--method", "rzf")
    assert cli("design", *flags.split()) == quoted and quoted[0] == 0


@pytest.mark.parametrize(
    ("command", "config", "message"),
    [
        ("design h.npz --max_power 15.8", None, "did you mean --max_power_dbm, in dBm?"),
        ("design h.npz --error 0.05", None, "did you mean --error_variance"),
        ("design h.npz --metod rzf", None, "did you mean --method?"),
        ("design h.npz --rounds", None, "--rounds needs a value"),
        ("design h.npz --rounds many", None, "rounds must be a whole number, but is many"),
        ("design h.npz --association near", None, "must be one of order, strongest"),
        ("design h.npz rzf", None, "'rzf' belongs to no flag"),
        ("design", None, "needs a file"),
        ("sweep --cells 2", None, "did you mean --scenario.cells?"),
        ("sweep --scenario.cell 2", None, "did you mean cells?"),
        ("sweep --scenario.cells x", None, "scenario.cells must be a whole number"),
        ("sweep --power_model.site 1", None, "did you mean --power_model.site_power?"),
        ("sweep --scenario urban", None, "choose from Rayleigh, "),
        ("train --model.objective fair", None, "choose from ee, rate, pf, maxmin, power, or give"),
        ("sweep --values low", None, "values must be a list, each item a number"),
        ("sweep c.yaml", "", "holds no settings"),
        ("sweep c.yaml", "# To do.\nformat_version: 1", "holds no settings"),
        ("sweep c.yaml", "methods: [{method: rzf, lable: a}]", "did you mean label?"),
        ("sweep c.yaml", "log-x: true\nlog_x: false", "log_x is given twice"),
        ("sweep c.yaml", "scenario:\n\tcells: 2", "line 2"),
    ],
)
def test_an_error_is_one_line_that_names_the_fix(cli, tmp_path, command, config, message):
    if config is not None:
        (tmp_path / "c.yaml").write_text(config)
    status, printed = cli(*command.split())
    assert status == 1 and message in printed and printed.count("\n") == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scenario_of_ones_own_keeps_its_defaults(tmp_path, monkeypatch):
    (tmp_path / "crowd.py").write_text(
        "import dataclasses, torchia\n"
        "@dataclasses.dataclass(kw_only=True)\n"
        "class Crowd(torchia.channels.Rayleigh):\n"
        "    users: int = 10\n"
        "    cells: int = 1\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    found, _ = sweep.parse(["--scenario.cells=2", "--scenario=crowd.Crowd"])
    assert (found.scenario.cells, found.scenario.users) == (2, 10)
    assert sweep.parse(["--scenario=cellfree"])[0].scenario.cells == 1

    parser = parsing.new_parser("train", None)
    parser.add_argument("--tasks", type=list[Task])
    parsed = parsing.parse(parser, ["--tasks=[{scenario: crowd.Crowd}, {scenario: hexagonal}]"])
    assert [task.scenario.users for task in parsing.values_of(parser, parsed)["tasks"]] == [10, 4]
