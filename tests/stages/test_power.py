import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

from torchia import CSI, EEPowerAllocator, Pipeline
from torchia.functional import water_fill
from torchia.metrics import PowerModel

MODEL = PowerModel(0.5, antenna_power=1.0, site_power=2.0)
GAIN = np.array([[4.0, 0.3], [0.2, 1.5]])
GRID = np.linspace(0, 5, 501)


def allocate(weights=1.0, **options):
    """Two cells with one single-antenna link each."""
    stage = EEPowerAllocator(power_model=MODEL, **options)
    pipeline = Pipeline(power=stage, rounds=60, max_power=5.0, weights=weights)
    return pipeline(CSI(np.sqrt(GAIN).reshape(2, 1, 2, 1, 1))).power.flatten().numpy()


def rates(first, second):
    return (
        np.log2(1 + GAIN[0, 0] * first / (1 + GAIN[0, 1] * second)),
        np.log2(1 + GAIN[1, 1] * second / (1 + GAIN[1, 0] * first)),
    )


@pytest.mark.parametrize(
    ("objective", "weights"), [*itertools.product(["ee", "rate"], [(1, 1), (2, 1)])]
)
def test_cooperation_matches_a_grid_search(objective, weights):
    def value(first, second):
        total = sum(w * rate for w, rate in zip(weights, rates(first, second), strict=True))
        return total / (2 * (first + second) + 6) if objective == "ee" else total

    power = allocate([[w] for w in weights], objective=objective)
    assert value(*power) == pytest.approx(value(*np.meshgrid(GRID, GRID)).max(), rel=1e-4)


def test_in_the_game_each_cell_plays_its_best_response():
    first, second = allocate(cooperative=False)
    assert GRID[np.argmax(rates(GRID, second)[0] / (2 * GRID + 3))] == pytest.approx(
        first, abs=0.01
    )
    assert GRID[np.argmax(rates(first, GRID)[1] / (2 * GRID + 3))] == pytest.approx(
        second, abs=0.01
    )


@pytest.mark.parametrize(("seed", "budget"), [*itertools.product(range(3), [1.0, 6.0, 500.0])])
def test_water_filling_matches_a_convex_solver(seed, budget):
    gain, price, weight, floor = np.random.default_rng(seed).uniform(0.05, 1, (4, 6))
    gain, floor = gain**3 * 30, floor / 8
    x = cp.Variable(6)
    worth = weight @ cp.log1p(cp.multiply(gain, x)) - price @ x
    cp.Problem(cp.Maximize(worth), [x >= floor, cp.sum(x) <= budget]).solve(solver=cp.CLARABEL)
    gain, price, weight, floor = map(torch.from_numpy, (gain, price, weight, floor))
    power, _ = water_fill(gain, price, gain.new_tensor(budget), weight=weight, floor=floor)
    np.testing.assert_allclose(power, x.value, atol=2e-3, rtol=1e-3)


def test_a_stream_without_gain_gets_its_floor():
    floor = torch.tensor([0.5, 0.0])
    power, _ = water_fill(torch.tensor([0.0, 1.0]), torch.zeros(2), torch.tensor(3.0), floor=floor)
    assert power.tolist() == pytest.approx([0.5, 2.5])
