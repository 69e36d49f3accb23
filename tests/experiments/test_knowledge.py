"""Sweeps and ``design`` through front ends."""

import numpy as np
import pytest
from helpers import gaussian

from torchia import estimation
from torchia.baselines import MultiCellMMSE
from torchia.channels import Hexagonal, Rayleigh
from torchia.experiments import Contender, Sweep, read_results, run_sweep


def rates(tmp_path, **settings):
    settings = {
        "values": [42],
        "draws": 16,
        "metrics": ["rate"],
        "output": str(tmp_path),
    } | settings
    rows = read_results(run_sweep(Sweep(**settings)) / "results.csv")
    return {(row.method, row.value): row.mean for row in rows}


def test_all_curves_are_scored_on_the_same_slots_and_a_front_ends_argument_varies(tmp_path):
    methods = [
        Contender("zf", "exact", reference=True),
        Contender("zf", "old", front_end=estimation.LastPilots()),
    ]
    scenario = Rayleigh(cells=1, error=0.0, speed_kmh=30)
    found = rates(
        tmp_path,
        methods=methods,
        scenario=scenario,
        pilot_power_dbm=150,
        setting="horizon",
        values=[0, 3],
    )
    assert found["exact", 0] == found["exact", 3] == pytest.approx(found["old", 0], rel=1e-4)
    assert found["old", 3] < 0.8 * found["old", 0]


def test_a_config_names_a_front_end_and_resumes_with_it(cli):
    flags = "--front_end lastpilots --front_end.horizon 0 --methods zf --draws 8 --metrics rate"
    status, printed = cli("sweep", *flags.split(), "--setting=pilot_power_dbm", "--values=20,50")
    assert status == 0, printed
    weak, strong = read_results("runs/sweep/results.csv")
    assert strong.mean > 1.5 * weak.mean
    assert cli("sweep", "--resume=runs/sweep")[0] == 0
    status, printed = cli("sweep", "--resume=runs/sweep", "--front_end=Perfect")
    assert status and "other front_end" in printed


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"setting": "error", "values": [0.1]}, "makes its own estimate"),
        ({"scenario": Rayleigh(delay=3)}, "1 slots old, not the scenario's delay of 3"),
    ],
)
def test_a_setting_that_a_front_end_replaces_is_named(tmp_path, settings, warning):
    with pytest.warns(UserWarning, match=warning):
        rates(tmp_path, methods=["mrt"], front_end=estimation.LastPilots(), **settings)


def test_covariances_alone_serve_users_and_white_error_does_worse(tmp_path):
    scenario = Hexagonal(cells=1, angular_spread_deg=3)
    methods = ["priced", Contender("priced", "white", robust="white")]
    known = {"front_end": estimation.Statistical(), "objective": "rate"}
    found = rates(tmp_path, methods=methods, scenario=scenario, **known)
    assert found["priced", 42] > 1 + 2 * found["white", 42]


def test_design_predicts_from_each_window_of_a_files_pilots(cli):
    past = gaussian(2, 10, 3, 1, 2, 1, 2, 4)
    np.save("pilots.npy", past)
    flags = (
        "--front_end LinearPredictor --front_end.past_slots 8 --error_variance 0.1 --method mmse"
    )
    axes = "--axes=batch time freq cell user bs rx tx"
    status, printed = cli("design", "pilots.npy", axes, *flags.split(), "--output=a.npz")
    assert status == 0, printed
    csi = estimation.LinearPredictor()(past[:, -8:], 0.1, band=True)
    precoder = np.load("a.npz")["precoder"]
    assert precoder.shape[:3] == (2, 3, 3)
    np.testing.assert_allclose(precoder[:, -1], MultiCellMMSE()(csi).precoder, atol=1e-6)
    status, printed = cli("design", "pilots.npy", axes, "--front_end=PilotEstimator")
    assert status == 0, printed  # The covariance is measured on the slots.
