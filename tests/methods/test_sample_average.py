import csv
import math

import numpy as np
import pytest
import torch
from helpers import SLOW, gaussian, wishart

import torchia
from torchia import CSI, Pipeline, SampleAverage, Scheduler, baselines, metrics
from torchia.channels import Hexagonal, Rayleigh, bounded_error, search_worst_case
from torchia.problem import AntennaLimit, RateModel
from torchia.training import ChannelData, PipelineModule, Task

ONE_CELL = (
    Rayleigh(cells=1, users=3, receive_antennas=1, transmit_antennas=4, error=0.05, noise_power=0.1)
    .draw(3, seed=0)
    .csi
)
SMALL = CSI(gaussian(2, 2, 2, 2, 2, 4), 0.2)
COVARIANCE = wishart(2, 2, 2, 2, size=4, rank=2) / 8


def fresh_rates(csi, design, count=2000):
    link = csi.sample(count, 1), design.precoder[:, None], csi.noise_power[:, None]
    return metrics.rate(*link, band=csi.band)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_samples_have_the_stated_mean_and_covariance(in_blocks):
    blocks = wishart(1, 1, 1, 2, size=2, rank=1)
    whole = torch.block_diag(*blocks[0, 0, 0])
    stated = {"error_blocks": blocks} if in_blocks else {"error_covariance": whole}
    csi = CSI(gaussian(2, 1, 1, 1, 2, 4), 0.3, band=True, **stated)
    rows = (csi.sample(10000, 0) - csi.h).reshape(-1, 4)
    assert rows.mean(0).abs().max() < 0.03
    assert (rows.mH @ rows / len(rows) - whole - 0.3 * torch.eye(4)).abs().max() < 0.05


def test_samples_are_differentiable_in_the_error_even_where_it_is_singular():
    def sample(h, variance, root):
        return CSI(h, variance, error_covariance=root @ root.mH).sample(2, 0)

    given = gaussian(1, 1, 1, 1, 3), torch.tensor(0.1).double(), gaussian(3, 3)
    given = [x.requires_grad_() for x in given]
    assert torch.autograd.gradcheck(sample, given)
    assert torch.autograd.gradgradcheck(sample, given, fast_mode=True)
    sample(given[0], 0 * given[1], given[2][:, :1]).abs().sum().backward()
    assert all(x.grad.isfinite().all() for x in given)


def test_the_outage_rate_of_rayleigh_fading_is_the_closed_form():
    csi, beam = CSI(torch.zeros(1, 1, 1, 1, 1), 100.0), torch.ones(1, 1, 1, 1)
    for samples in (20000, csi.sample(20000, 3)):
        found = metrics.outage_rate(csi, beam, 0.1, samples=samples)
        assert float(found) == pytest.approx(math.log2(1 - 100 * math.log(0.9)), rel=0.02)


@torch.no_grad()
@pytest.mark.parametrize("build", [Pipeline.priced, baselines.WMMSE])
@pytest.mark.parametrize("outage", [None, 0.25])
def test_without_error_the_draws_give_the_methods_own_rates(build, outage):
    csi = CSI(gaussian(2, 3, 1, 2, 1, 2, 4), band=True)
    options = {"streams": 2, "group_size": 2, "limits": [AntennaLimit(0.6)], "objective": "pf"}
    method = build(2.0, 12, rate_model=RateModel(2.0), **options)
    found, plain = SampleAverage(method, 4, outage)(csi), method(csi)
    value = [method.problem.objective.measure(csi, x.precoder) for x in (found, plain)]
    torch.testing.assert_close(*value, rtol=0.02, atol=0)
    assert metrics.antenna_power(found.precoder, band=True).max() <= 0.6001
    assert torch.equal(found.precoder[:, 0], found.precoder[:, 1])


@torch.no_grad()
def test_draws_beat_mean_powers_when_only_covariances_are_known():
    known = Hexagonal(users=3, angular_spread_deg=10, covariance=True).draw(2, seed=2).csi
    csi = CSI(0 * known.h, 0.0, known.noise_power, error_covariance=known.covariance / 2)
    method = Pipeline.priced(rounds=10, objective="maxmin")
    drawn, plain = (
        fresh_rates(csi, x(csi), 300).mean(1).amin((-2, -1))
        for x in (SampleAverage(method, 32), method)
    )
    assert (drawn > 1.2 * plain).all()


def test_adam_cannot_raise_the_outage_rate_by_much():
    method = Pipeline.priced(10.0, 15, objective="rate")
    with torch.no_grad():
        start, plain = (x(ONE_CELL).precoder for x in (SampleAverage(method, 256, 0.05), method))
    beams = start.clone().requires_grad_()
    adam, source = torch.optim.Adam([beams], 0.01), torch.Generator().manual_seed(0)

    def fitted():
        return beams * (10 / metrics.radiated_power(beams)).sqrt()[..., None, None, None]

    for _ in range(40):
        adam.zero_grad()
        (-metrics.outage_rate(ONE_CELL, fitted(), samples=400, generator=source).sum()).backward()
        adam.step()
    ours, theirs, polished = (
        metrics.outage_rate(ONE_CELL, x).sum() for x in (start, plain, fitted().detach())
    )
    assert ours > 0.98 * polished and ours > theirs


@torch.no_grad()
@pytest.mark.parametrize(("objective", "own"), [("power", False), ("rate", False), ("power", True)])
def test_a_feasible_user_misses_its_rate_no_more_often_than_the_outage(objective, own):
    robust = SampleAverage(Pipeline.priced(10.0, 10, objective=objective, min_rate=1.0), 128, 0.05)
    design = robust(ONE_CELL, samples=ONE_CELL.sample(512, 7) if own else None)
    missed = (fresh_rates(ONE_CELL, design, 4000) < 1).double().mean(1)
    assert design.feasible.sum() >= 8 and missed[design.feasible].max() < 0.06
    if objective == "power":  # It is not bought with a needless margin.
        assert missed[design.feasible].mean() > 0.015


def test_samples_of_a_bounded_error_raise_the_worst_case():
    csi = Hexagonal(users=2, receive_antennas=1, error=0.05).draw(3, seed=0).csi.whitened()
    radius = 0.05 * csi.h.abs().square().sum((-2, -1))
    h = csi.h[:, None].expand(-1, 64, -1, -1, -1, -1, -1)
    truths, method = h + bounded_error(h, radius[:, None], 0), Pipeline.priced(rounds=10)
    with torch.no_grad():
        designs = SampleAverage(method, outage=0.1)(csi, samples=truths), method(csi)
    drawn, plain = (
        search_worst_case(lambda h, w=x.precoder: metrics.energy_efficiency(h, w), csi.h, radius)[0]
        for x in designs
    )
    assert drawn.mean() > plain.mean()


@torch.no_grad()
def test_each_network_gets_the_same_draws_in_every_call_and_batch():
    robust, state = SampleAverage(Pipeline.priced(rounds=2), 8), torch.get_rng_state()
    csi = SMALL.replace(error_covariance=COVARIANCE)
    design = robust(csi)
    torch.testing.assert_close(robust(csi[1]).precoder, design.precoder[1])
    assert torch.equal(robust.history(csi)[-1].precoder, design.precoder)
    assert not torch.allclose(robust(csi, generator=torch.Generator()).precoder, design.precoder)
    assert torch.equal(state, torch.get_rng_state())


@torch.no_grad()
def test_warm_calls_go_on_where_the_last_one_ended():
    long, robust = (
        SampleAverage(Pipeline.priced(10.0, rounds, objective="power", min_rate=1.0), 32, 0.1)
        for rounds in (12, 1)
    )
    design = long(ONE_CELL, baselines.RZF(10.0)(ONE_CELL.exact()))
    robust.method.keep_best = False
    again = robust(ONE_CELL, design)
    torch.testing.assert_close(again.power, design.power, rtol=0.1, atol=0)
    assert again.feasible.sum() > robust(ONE_CELL).feasible.sum()
    for other in (robust.method, SampleAverage(robust.method, 4), SampleAverage(robust.method, 32)):
        assert other(ONE_CELL, design).precoder.isfinite().all()


@torch.no_grad()
def test_a_scheduler_serves_everyone_who_has_data():
    csi, design = CSI(gaussian(1, 4, 1, 1, 2), 0.05), None
    method = Pipeline.priced(10.0, 3, objective="rate", outer_dim=2)
    scheduler, active = Scheduler(SampleAverage(method, 8)), torch.tensor([[1, 1, 1, 0]])
    for slot in range(8):
        design = scheduler(csi, design, active=active, samples=csi.sample(4, slot))
    assert ((Scheduler.throughput(design) > 0.3) == active).all()


@torch.no_grad()
def test_a_cluster_sends_only_from_its_own_access_points():
    serves = torch.tensor([[[True, False], [True, True]]])
    csi = CSI(gaussian(1, 2, 1, 1, 4), error_blocks=wishart(2, size=2, rank=2) / 9, serves=serves)
    watts = SampleAverage(Pipeline.priced(rounds=3, objective="pf"), 8)(csi).precoder.abs()
    assert watts[0, 0, 2:].max() == 0 and watts[0, 0, :2].min() > 0 and watts[0, 1].min() > 0


@pytest.mark.parametrize("more", [{"objective": "power", "min_rate": 0.5}, {}][: 1 + SLOW])
def test_the_gradient_is_that_of_finite_differences(more):
    robust = SampleAverage(Pipeline.priced(4.0, 2, keep_best=False, **more), 8, 0.25)
    h, variance = gaussian(1, 2, 1, 1, 3).requires_grad_(), torch.tensor(0.05).double()
    assert torch.autograd.gradcheck(
        lambda *x: robust(CSI(*x)).precoder, (h, variance.requires_grad_()), fast_mode=True
    )


@torch.no_grad()
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("more", [{}, {"objective": "power", "min_rate": 0.5}][: 1 + SLOW])
def test_the_fused_design_is_the_same(quick_builds, more):
    robust = SampleAverage(Pipeline.priced(4.0, 1, **more), 8, 0.25)
    csi = CSI(gaussian(4, 1, 2, 1, 1, 2), 0.05)
    fast = torchia.fuse(robust)
    assert isinstance(fast, SampleAverage) and fast.method is not robust.method
    torch.testing.assert_close(fast(csi).precoder, robust(csi).precoder, atol=1e-6, rtol=0)


@torch.no_grad()
def test_it_is_stored_and_takes_other_settings(tmp_path):
    torchia.save(SampleAverage(Pipeline.priced(rounds=3), 8, 0.25), tmp_path / "m.safetensors")
    loaded = torchia.load(tmp_path / "m.safetensors", rounds=2, objective="pf")
    expected = SampleAverage(Pipeline.priced(rounds=2, objective="pf"), 8, 0.25)
    assert torch.equal(loaded(SMALL).precoder, expected(SMALL).precoder)


class EachAlone(torchia.Method):
    def step(self, csi, design):
        return design.with_precoder(torchia.links.own_links(csi.h).mH[..., :1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda m, x=x: SampleAverage(m, outage=x), "at most 0.5") for x in (0, 0.6, math.nan)),
        (lambda m: SampleAverage(m, 64, 0.01), "at least 100 samples"),
        (lambda m: SampleAverage(m, 0), "samples must be a whole number"),
        (lambda m: SampleAverage(m, outage=0.1)(SMALL, samples=SMALL.sample(5, 0)), "at least 10"),
        (lambda m: SampleAverage(m)(SMALL, samples=SMALL.h), r"shape \[2, S, 2, 2, 2, 2, 4\]"),
        (lambda m: SampleAverage(baselines.RZF()), "a precoder of its own"),
        (lambda m: SampleAverage(EachAlone(), 4)(SMALL), "a precoder of its own"),
        (lambda m: SampleAverage(Scheduler(m)), "Scheduler goes around"),
        (lambda m: SampleAverage(Pipeline.priced(group_size=2))(SMALL), "band=True"),
        (lambda m: metrics.outage_rate(SMALL, m(SMALL).precoder, 1e-4), "at least 10000"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(Pipeline.priced(rounds=1, objective="rate"))


def test_design_follows_the_flags(cli):
    np.savez("h.npz", h=SMALL.h, error_variance=0.2)
    flags = "--objective power --min_rate 1 --rounds 3 --samples 20 --outage 0.1 --output d.npz"
    status, printed = cli("design", "h.npz", *flags.split())
    robust = SampleAverage(Pipeline.priced(rounds=3, objective="power", min_rate=1.0), 20, 0.1)
    expected = robust(SMALL)
    assert status == 0 and "at an outage of 0.1" in printed
    assert f"{expected.feasible.double().mean():.1%} of users" in printed
    torch.testing.assert_close(torchia.read_design("d.npz").precoder, expected.precoder)


def test_a_sweep_measures_outage(no_plots, tmp_path):
    from torchia.experiments import Contender, Sweep, run_sweep

    drawn = Contender("priced", "draws", {"samples": 40, "outage": 0.05})
    sweep = Sweep(
        methods=["priced", drawn],
        scenario=Rayleigh(cells=1, users=2, receive_antennas=1, transmit_antennas=4, error=0.1),
        values=[42],
        objective="power",
        min_rate=1.0,
        draws=64,
        metrics=["outage_rate", "outage_probability"],
        output=str(tmp_path),
    )
    run_sweep(sweep)
    with next(tmp_path.glob("**/results.csv")).open() as file:
        found = {(x["method"], x["metric"]): float(x["mean"]) for x in csv.DictReader(file)}
    assert found["draws", "outage_probability"] < 0.1 < 0.2 < found["priced", "outage_probability"]
    assert found["priced", "outage_rate"] < 1.8 < 1.95 < found["draws", "outage_rate"]
    with pytest.raises(ValueError, match="below min_rate"):
        Sweep(metrics=["outage_probability"])


def test_training_scores_the_outage_rate_and_reaches_the_learned_steps():
    task = Task(
        Rayleigh(cells=1, users=2, receive_antennas=1, transmit_antennas=4, error=0.1), batch_size=4
    )
    batches = next(iter(ChannelData([task]).train_dataloader()))
    method = Pipeline.priced(rounds=2, objective="rate", learn=True)
    module = PipelineModule(method=SampleAverage(method, 20, 0.1))
    module.log = lambda *_, **__: None
    loss = module.training_step(batches, 0)
    csi = batches[0].slots[0].csi
    kept = metrics.outage_rate(csi, module(csi).precoder, 0.1).sum((-2, -1)).mean()
    assert (-loss).exp().item() == pytest.approx(kept.item(), rel=0.05)
    loss.backward()
    assert method.inner.price_offset.raw.grad.abs().sum() > 0
