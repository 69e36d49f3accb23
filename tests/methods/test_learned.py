"""Learned steps against analytic ones, on draws that no training has seen."""

import pytest
import torch
from helpers import ROOT, cell_rate, efficiency, excess_leakage, gaussian

from torchia import CSI, FDPMReceiver, GrassmannTracker, Pipeline
from torchia.baselines import WMMSE
from torchia.channels import Hexagonal, Rayleigh
from torchia.stages.subspaces import leakage_matrix

SHIPPED = sorted(path.stem for path in ROOT.glob("torchia/weights/*.safetensors"))


@torch.no_grad()
def test_the_shipped_weights_near_wmmse_in_3_rounds_and_meet_it_in_7():
    draw = Rayleigh().draw(192, seed=11)
    best = efficiency(draw, WMMSE(rounds=200)(draw.csi))
    for rounds, share in ((3, 0.965), (7, 0.99)):
        assert efficiency(draw, Pipeline.pretrained(rounds=rounds)(draw.csi)) > share * best


@pytest.mark.parametrize("rounds", [3, 7])
@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (Hexagonal(error=0.01, noise_power=1e-13), {}),
        (Rayleigh(cells=7), {}),
        (Rayleigh(transmit_antennas=16), {}),
        (Rayleigh(), {"streams": 2}),
        (Rayleigh(), {"max_power": 0.4}),
        (Rayleigh(), {"max_power": 40.0}),
    ],
    ids=["hexagonal", "7_cells", "16_antennas", "2_streams", "26_dbm", "46_dbm"],
)
@torch.no_grad()
def test_they_carry_over_to_other_networks(scenario, options, rounds):
    draw = scenario.draw(64, seed=12)
    learned, analytic = (
        efficiency(draw, build(rounds=rounds, **options)(draw.csi))
        for build in (Pipeline.pretrained, Pipeline.priced)
    )
    assert learned > 0.995 * analytic


@pytest.mark.parametrize("name", SHIPPED)
@torch.no_grad()
def test_each_shipped_file_has_its_config_and_beats_its_analytic_form(name):
    preset, objective, rounds, *outer = name.split("_")
    options = {"rounds": int(rounds), "objective": objective, "outer_dim": 4 if outer else None}
    draw, score = Rayleigh().draw(48, seed=13), efficiency if objective == "ee" else cell_rate
    learned = Pipeline.pretrained(preset=preset, **options)
    analytic = getattr(Pipeline, preset)(**options)
    assert score(draw, learned(draw.csi)) > 1.005 * score(draw, analytic(draw.csi))
    assert (ROOT / f"configs/train/{name}.yaml").exists()


def minimise(loss, module, steps):
    optimizer = torch.optim.Adam(module.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        loss(module, step).log().backward()
        optimizer.step()
        schedule.step()
    return module


def test_four_learned_tracker_steps_beat_four_armijo_steps():
    def excess(tracker, seed, count=32):
        csi = Rayleigh().draw(count, seed).csi
        return excess_leakage(leakage_matrix(csi), Pipeline(tracker, rounds=1)(csi).outer).mean()

    learned = minimise(excess, GrassmannTracker(steps=4, step_size=2.0, learn=True), 150)
    assert excess(learned, 0, 512) < 0.6 * excess(GrassmannTracker(steps=4), 0, 512)


def test_a_learned_fdpm_schedule_beats_the_best_constant_step():
    def excess(receiver, seed, count=64):
        root = gaussian(count, 4, 3, seed=seed, dtype=torch.complex64)
        covariance = root @ root.mH + 0.1 * torch.eye(4)
        white = gaussian(count, 4, 32, seed=seed + 1000, dtype=torch.complex64)
        snapshots = (torch.linalg.cholesky(covariance) @ white).mT[:, None, None]
        csi = CSI(gaussian(count, 1, 1, 1, 4, 1, seed=seed + 2000, dtype=torch.complex64))
        design = Pipeline(receiver=receiver, rounds=1)(csi, snapshots=snapshots)
        return excess_leakage(covariance, design.combiner[:, 0, 0]).mean()

    learned = minimise(excess, FDPMReceiver(32, step=0.5, learn=True), 100)
    steps = [0.05 * n for n in range(1, 20)] + [0.999]
    constant = min(excess(FDPMReceiver(32, step=step), 0, 1024) for step in steps)
    assert excess(learned, 0, 1024) < 0.7 * constant
