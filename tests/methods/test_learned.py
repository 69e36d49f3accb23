"""Learned steps against analytic ones, on draws that no training has seen."""

import pytest
import safetensors.torch
import torch
from helpers import ROOT, cell_rate, efficiency, excess_leakage, gaussian

import torchia
from torchia import CSI, FDPMReceiver, GrassmannTracker, Pipeline, metrics
from torchia.baselines import WMMSE
from torchia.channels import Hexagonal, Rayleigh
from torchia.problem import AntennaLimit
from torchia.stages.subspaces import leakage_matrix

WEIGHTS = ROOT / "torchia/weights"


def value(method, draw, design):
    truth = draw.csi.replace(h=draw.channel).exact()
    return method.problem.objective.measure(truth, design.precoder).mean()


@torch.no_grad()
def test_the_shipped_weights_near_wmmse_in_3_rounds_and_pass_it_in_7():
    draw = Rayleigh().draw(128, seed=11)
    best = efficiency(draw, WMMSE(rounds=200)(draw.csi))
    for rounds, share in ((3, 0.985), (7, 1.0)):
        assert efficiency(draw, Pipeline.pretrained(rounds=rounds)(draw.csi)) > share * best


def rayleigh(cells, users, receive, transmit, **options):
    sizes = {"receive_antennas": receive, "transmit_antennas": transmit}
    return Rayleigh(cells=cells, users=users, **sizes, **{"error": 0.0} | options)


ELSEWHERE = {
    "hexagonal": (Hexagonal(error=0.01, noise_power=1e-13), {}),
    "faint": (Rayleigh(), {"max_power": 0.1}),
    "40_db": (rayleigh(2, 3, 2, 6), {"max_power": 1e4, "objective": "rate"}),
    "overloaded": (rayleigh(1, 7, 3, 5), {"max_power": 1e3, "objective": "rate", "streams": 3}),
    "links": (rayleigh(12, 1, 1, 1), {"objective": "rate"}),
    "fair": (Hexagonal(users=2), {"objective": "pf"}),
    "maxmin": (rayleigh(2, 2, 2, 4), {"objective": "maxmin"}),
    "outer": (rayleigh(1, 4, 4, 32), {"objective": "rate", "streams": 2, "outer_dim": 4}),
    "band": (rayleigh(2, 2, 1, 6, subbands=3), {"limits": AntennaLimit(3.0)}),
}


@pytest.mark.parametrize("rounds", [1, 3, 9])
@pytest.mark.parametrize("name", ELSEWHERE)
@torch.no_grad()
def test_they_are_nowhere_below_the_analytic_steps_cold_or_warm(name, rounds):
    scenario, options = ELSEWHERE[name]
    first, second = scenario.trajectory(32, 2, seed=12)
    values = []
    for build in (Pipeline.pretrained, Pipeline.priced):
        method = build(rounds=rounds, **options)
        cold = method(first.csi)
        values.append([value(method, first, cold), value(method, second, method(second.csi, cold))])
    learned, analytic = torch.tensor(values)
    assert (learned > 0.995 * analytic).all()


@torch.no_grad()
def test_the_other_shipped_files_beat_their_analytic_forms():
    draw = Rayleigh().draw(48, seed=13)
    learned, analytic = Pipeline.pretrained(preset="paper"), Pipeline.paper()
    assert efficiency(draw, learned(draw.csi)) > 1.2 * efficiency(draw, analytic(draw.csi))
    options = {"rounds": 3, "objective": "rate"}
    unfolded, plain = WMMSE.pretrained(**options), WMMSE(**options)
    stored = torchia.load(WEIGHTS / "wmmse.safetensors", **options)
    assert torch.equal(unfolded(draw.csi).precoder, stored(draw.csi).precoder)
    assert cell_rate(draw, unfolded(draw.csi)) > 1.05 * cell_rate(draw, plain(draw.csi))


def test_each_shipped_file_has_its_config():
    names = [path.stem for path in WEIGHTS.glob("*.safetensors")]
    assert names and all((ROOT / f"configs/train/{name}.yaml").exists() for name in names)


@pytest.mark.parametrize(
    ("build", "learning"),
    [(Pipeline.priced, {"neighbours": 8}), (Pipeline.priced, {"hidden": 8}), (WMMSE, {})],
)
def test_an_untrained_network_takes_the_analytic_steps(build, learning):
    csi, options = CSI(gaussian(4, 2, 2, 2, 2, 4), 0.05), {"rounds": 6, "streams": 2}
    learned = build(learn=True, **learning, **options)
    torch.testing.assert_close(learned(csi).precoder, build(**options)(csi).precoder)


def test_the_preset_takes_a_released_state_dict():
    state = safetensors.torch.load_file(ROOT / "tests/stored/v1/shipped/priced_ee_3.safetensors")
    hidden, draw = state["inner.network.bias"].shape[-1], Rayleigh().draw(32, seed=14)
    learned = Pipeline.priced(rounds=3, learn=True, hidden=hidden)
    learned.load_state_dict(state)
    analytic = Pipeline.priced(rounds=3)
    assert efficiency(draw, learned(draw.csi)) > 1.02 * efficiency(draw, analytic(draw.csi))


def test_an_autoencoder_of_the_csi_learns_through_the_shipped_weights_without_clipping():
    method = torchia.fuse(Pipeline.pretrained(rounds=3, objective="rate").requires_grad_(False))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        coder = torch.nn.Sequential(torch.nn.Linear(32, 16), torch.nn.Linear(16, 32))
    optimizer, rates = torch.optim.Adam(coder.parameters(), lr=0.01), []
    for seed in range(200):
        draw = Rayleigh().draw(32, seed)
        decoded = coder(torch.view_as_real(draw.csi.h).flatten(-3)).unflatten(-1, (2, 8, 2))
        rate = 3 * cell_rate(draw, method(CSI(torch.view_as_complex(decoded), 0.05)))
        optimizer.zero_grad()
        (-rate).backward()
        optimizer.step()
        rates.append(rate.item())
    assert rates[0] < 5 and sum(rates[-10:]) / 10 > 19  # With the exact gradient it stays near 4.


@pytest.mark.parametrize("networks", [15, 21])
def test_the_gradient_limit_cuts_the_outliers_of_a_large_batch_and_nothing_else(networks):
    h, truth = (gaussian(networks, 2, 2, 2, 2, 3, seed=seed) for seed in (0, 1))
    method, gradients = Pipeline.pretrained(rounds=2, objective="rate"), []
    for method.gradient_limit in (None, 2.0):
        given = h.clone().requires_grad_()
        metrics.rate(truth, method(CSI(given)).precoder).sum().backward()
        gradients.append(given.grad.flatten(1))
    exact, limited = gradients
    size = exact.norm(dim=1) * h.flatten(1).abs().amax(1)
    share = (2 * size.median() / size).clamp(max=1)
    assert share.min() < 0.9
    torch.testing.assert_close(limited, exact * (share[:, None] if networks > 15 else 1))


@torch.no_grad()
def test_the_guard_holds_each_network_to_the_analytic_result_whatever_the_weights():
    csi, options = CSI(gaussian(24, 2, 3, 2, 2, 4)), {"rounds": 6, "objective": "rate"}
    method, analytic = Pipeline.pretrained(**options), Pipeline.priced(**options)
    method.power.graph.own_offset[..., 2] = 100.0  # Each step then leads away from its target.
    measure, values = method.problem.objective.measure, {}
    for method.guard in (False, True):
        values[method.guard] = measure(csi, method(csi).precoder)
    least = measure(csi, analytic(csi).precoder)
    assert values[False].mean() < 0.95 * least.mean()
    torch.testing.assert_close(values[True], torch.maximum(values[False], least))


def minimise(loss, module, steps):
    optimizer = torch.optim.Adam(module.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        loss(module, step).log().backward()
        optimizer.step()
        schedule.step()
    return module


@pytest.mark.long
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
