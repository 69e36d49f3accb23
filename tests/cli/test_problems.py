"""The flags that pose a problem, judged by the design that the command writes."""

import re

import numpy as np
import pytest
import torch
from helpers import gaussian, rates_by_loops

import torchia
from torchia import Pipeline
from torchia.channels import CellFree, Hexagonal
from torchia.experiments import Contender, Sweep, read_results, trials
from torchia.problem import AntennaLimit

BAND = Hexagonal(cells=2, users=2, transmit_antennas=6, subbands=4, error=0).draw(3, seed=0).csi
AXES = "--axes=batch freq cell user bs rx tx"


@pytest.fixture
def design(cli):
    """Designs the band, and returns what was written and what was printed."""
    np.savez("band.npz", h=BAND.h)

    def run(*flags):
        status, printed = cli("design", "band.npz", AXES, "--output=d.npz", *flags)
        assert status == 0, printed
        return dict(np.load("d.npz")), printed

    return run


def user_rates(precoder):
    pairs = zip(BAND.h.flatten(0, 1), torch.tensor(precoder).flatten(0, 1), strict=True)
    return np.reshape([rates_by_loops(*pair) for pair in pairs], (3, 4, 4)).mean(1)


def test_the_printed_figures_are_those_of_the_band(design):
    written, printed = design("--rounds=3")
    rates, watts = (
        user_rates(written["precoder"]),
        (abs(written["precoder"]) ** 2).sum((1, 3, 4, 5)),
    )
    for label, expected in {
        "rate": rates.sum(1).mean() / 2,
        "energy efficiency": (rates.sum(1) / (watts / 0.39 + 16).sum(1)).mean(),
        "radiated power": watts.mean(),
        "users with a rate": 100 * (rates >= 0.01).mean(),
        "5th percentile": np.percentile(rates, 5),
        "minimum rate": rates.min(1).mean(),
    }.items():
        found = re.search(rf"^  {label} +([\d.]+)", printed, re.M)[1]
        assert float(found) == pytest.approx(expected, rel=1e-3, abs=1e-4), label
    assert "freq" in printed and "y = Hx" in printed and "F=4" in printed


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--objective PF --starts 2", {"objective": "pf", "starts": 2}),
        ("--objective maxmin --group-size 2", {"objective": "maxmin", "group_size": 2}),
        ("--min_rate 1 --outer_dim 2 3", {"min_rate": 1.0, "outer_dim": [2, 3]}),
        ("--user_weights 1 2 3 4", {"weights": [[1, 2], [3, 4]]}),
        (
            "--max_antenna_power_dbm 30 --antenna_groups [[0, 1], [2, 3, 4, 5]]",
            {"limits": [AntennaLimit(1.0, groups=[[0, 1], [2, 3, 4, 5]])]},
        ),
    ],
)
def test_a_flag_gives_what_python_gives(design, flags, arguments):
    written, _ = design("--rounds=2", *flags.split())
    expected = Pipeline.priced(rounds=2, **arguments)(BAND).precoder
    np.testing.assert_allclose(written["precoder"], expected, atol=2e-3)


@pytest.mark.parametrize("method", ["priced", "learned", "wmmse", "paper", "rzf"])
def test_every_kind_of_method_keeps_to_its_antennas(design, method):
    flags = ["--max_antenna_power_dbm=20", "--station_antennas=6,4", f"--method={method}"]
    written, _ = design(*flags, *["--rounds=3"] * (method != "rzf"))
    watts = (abs(written["precoder"]) ** 2).sum((1, 3, 5))
    assert 0.05 < watts.max() < 0.10001 and not watts[:, 1, 4:].any()


@pytest.mark.parametrize("method", ["priced", "learned", "wmmse"])
def test_an_analog_outer_is_written_with_one_modulus(design, method):
    written, _ = design("--analog", "--outer_dim=3", "--rounds=3", f"--method={method}")
    outer, beams = written["outer"], written["inner"] * np.sqrt(written["power"])[..., None, :]
    assert outer.shape == (3, 2, 6, 3) and np.ptp(abs(outer)) < 1e-5
    product = np.einsum("nbma,nfbkas->nfbkms", outer, beams)
    np.testing.assert_allclose(product, written["precoder"], atol=1e-4)


def test_a_statistical_outer_follows_the_files_covariance(design):
    covariance = np.broadcast_to(np.diag([1.0, 1, 0, 0, 0, 0]), (3, 2, 2, 2, 6, 6))
    own = np.eye(2)[:, None, :, None, None]
    np.savez("band.npz", h=BAND.h, covariance=covariance * own)
    written, _ = design("--statistical", "--outer_dim=2", "--rounds=2")
    assert abs(written["outer"][..., 2:, :]).max() < 1e-2


def test_users_who_miss_the_least_rate_are_named(cli):
    np.save("h.npy", np.eye(3) * [3, 1e-3, 3] + 0j * np.eye(3) + 1e-6j)
    status, printed = cli("design", "h.npy", "--axes=user tx", "--min_rate=1")
    assert status == 0 and "66.7% of users" in printed and re.search("missed by +user 1\n", printed)


def test_weights_follow_users_to_their_strongest_station(cli):
    np.save("h.npy", gaussian(3, 2, 2) * torch.tensor([[0.1, 3], [3, 0.1], [0.1, 3]])[..., None])
    flags = ["--axes=user bs tx", "--association=strongest", "--user_weights=0,1,1"]
    cli("design", "h.npy", *flags, "--output=d.npz")
    written = np.load("d.npz")
    assert sorted(written["user_index"][written["power"][..., 0] > 1e-6]) == [1, 2]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--method rzf --analog", 1, "rzf has no analog"),
        ("--method rzf --min_rate 1", 0, "rzf has no min_rate"),
        ("--user_weights 1 2 3", 1, "needs 4, or 2 for every cell"),
        ("--antenna_group_size 2", 1, "needs its limit"),
        ("--station_antennas 7 1", 1, "2 counts from 1 to 6"),
        ("--objective fair", 1, "pf"),
        ("--statistical", 1, "covariance"),
    ],
)
@pytest.mark.filterwarnings("always")
def test_what_cannot_be_honoured_is_said(cli, design, flags, status, message):
    found, printed = cli("design", "band.npz", AXES, *flags.split())
    assert found == status and message in printed


def test_each_access_point_keeps_to_its_share_of_the_budget():
    scenario = CellFree(users=3, transmit_antennas=8, access_points=4)
    own = Contender("rzf", "held", {"max_antenna_power_dbm": 0.0})
    sweep = Sweep(methods=["priced", "rzf", own], scenario=scenario, max_power_dbm=30)
    csi = scenario.draw(4, seed=0).csi
    entrants = trials.Trials(sweep, {}, {}, {}).entrants
    for entrant, most in zip(entrants, (0.25, 0.25, 0.002), strict=True):
        watts = torchia.metrics.antenna_power(entrant.method(csi).precoder).view(4, 4, 2).sum(-1)
        assert 0.5 * most < watts.max() < 1.0001 * most


OWN = """
import torch, torchia

class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.ones(()))

    def forward(self, csi, design=None, *, max_power=1.0):
        return torchia.baselines.RZF()(csi, max_power=self.share * max_power)

class Quiet(torchia.Method):
    def __init__(self, share=0.5, **settings):
        super().__init__(**settings)
        self.share = share

    def step(self, csi, design):
        return design.replace(power=self.share * design.power)

class FirstUser(torchia.problem.Objective):
    def value(self, performance):
        return performance.rates.flatten(-2)[..., 0]
"""


def test_a_stored_module_and_an_objective_of_ones_own(cli, tmp_path, monkeypatch):
    (tmp_path / "own_scaling.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    module = __import__("own_scaling").Scaled()
    module.share.data.fill_(0.25)
    torchia.save(module, "w.safetensors")
    np.savez("h.npz", h=BAND.h[:, 0])
    flags = ["--method=own_scaling.Scaled", "--weights=w.safetensors", "--max_power_dbm=40"]
    assert "2.5 W per cell" in cli("design", "h.npz", *flags)[1]

    objective = __import__("own_scaling").FirstUser()
    torchia.save(Pipeline.priced(rounds=1, objective=objective, min_rate=0.1), "p.safetensors")
    flags = ["--weights=p.safetensors", "--objective=own_scaling.FirstUser"]
    assert "  target met" in cli("design", "h.npz", *flags)[1]

    stored = "{method: own_scaling.Scaled, options: {weights: w.safetensors}}"
    flags = [f"--methods=[priced, {stored}]", "--objective=own_scaling.FirstUser", "--values=40"]
    status, printed = cli("sweep", *flags, "--file=h.npz", "--metrics", "power", "objective")
    assert status == 0, printed
    _, first_user, power, _ = (row.mean for row in read_results("runs/sweep/results.csv"))
    alone = torch.linalg.matrix_norm(BAND.h[:, 0, 0, 0, 0], 2) ** 2
    assert first_user == pytest.approx((1 + 10 * alone).log2().mean().item(), rel=0.02)
    assert power == pytest.approx(2.5)


def test_methods_of_ones_own_get_the_problem_and_keep_to_limits(design, tmp_path, monkeypatch):
    (tmp_path / "own_limited.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    written, _ = design(
        "--method=own_limited.Quiet", "--rounds=3", "--streams=2", "--max_power_dbm=30"
    )
    assert written["power"].shape[-1] == 2
    np.testing.assert_allclose(written["power"].sum((1, 3, 4)), 1 / 8, rtol=1e-4)

    written, _ = design("--method=own_limited.Scaled", "--max_antenna_power_dbm=20")
    loudest = (abs(written["precoder"]) ** 2).sum((1, 3, 5)).max(-1)
    np.testing.assert_allclose(loudest, 0.1, rtol=1e-4)
