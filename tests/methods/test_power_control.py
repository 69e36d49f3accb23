"""Where stations cannot null the interference, the right ones are switched on."""

import itertools

import cvxpy
import pytest
import torch
from helpers import gaussian

from torchia import CSI, Pipeline, Scheduler, metrics
from torchia.baselines import WMMSE


def rates(csi, method, **options):
    return metrics.rate(csi.h, method(csi, **options).precoder, band=csi.band)


def rates_of_every_set(h):
    """``[..., sets, B, K]``, where each single-antenna cell is silent or sends 1 W to one user."""
    gain, (cells, users) = h[..., None, :, :, :, 0, 0].abs().square(), h.shape[-5:-3]
    served = torch.tensor([*itertools.product(range(users + 1), repeat=cells)])
    power = (served[..., None] == torch.arange(users)).to(gain)
    own = torch.eye(cells)[:, None]
    interference = (gain * (1 - own) * power.sum(-1)[:, None, None]).sum(-1)
    return (1 + (gain * own).sum(-1) * power / (1 + interference)).log2()


@torch.no_grad()
@pytest.mark.parametrize(
    ("cells", "users", "snr"), [(10, 1, 100.0), (8, 1, 1.0), (6, 1, 1e9), (3, 4, 100.0)]
)
def test_single_antenna_cells_reach_the_best_of_all_sets(cells, users, snr):
    h = gaussian(40, cells, users, cells, 1, 1).cfloat() * snr**0.5
    weights = 0.5 + gaussian(40, cells, users, seed=1).abs().float()
    best = (rates_of_every_set(h) * weights[:, None]).sum((-2, -1)).amax(-1)
    found = rates(CSI(h), Pipeline.priced(1.0, objective="rate"), weights=weights) * weights
    assert found.sum() > 0.995 * best.sum()


@torch.no_grad()
def test_the_scheduler_reaches_the_fairest_time_sharing_of_two_cells():
    h = 10 * gaussian(6, 2, 2, 2, 1, 1)
    scheduler, design, total = Scheduler(Pipeline.priced(1.0, 1, objective="rate")), None, 0
    for _ in range(40):
        design = scheduler(CSI(h), design)
        total = total + metrics.rate(h, design.precoder) / 40
    for sets, found in zip(rates_of_every_set(h).flatten(-2), total, strict=True):
        time = cvxpy.Variable(len(sets), nonneg=True)
        fairness = cvxpy.Maximize(cvxpy.mean(cvxpy.log(time @ sets.numpy())))
        assert found.log().mean() > cvxpy.Problem(fairness, [cvxpy.sum(time) == 1]).solve() - 0.02


@torch.no_grad()
@pytest.mark.parametrize("antennas", [2, 3])
def test_of_two_nearly_aligned_users_the_more_valuable_is_served(antennas):
    first, turn = gaussian(2, 50, 1, 1, 1, 1, antennas)
    h, weights = 30 * torch.cat([2 * first, first + 0.02 * turn], 2), torch.tensor([1.0, 1.4])
    alone = (weights * h.abs().square().sum((-3, -2, -1)).add(1).log2()).amax(-1)
    found = rates(CSI(h), Pipeline.priced(1.0, objective="rate", weights=weights)) * weights
    assert (found.sum(-1) > 0.995 * alone).all()


@torch.no_grad()
def test_padding_is_neutral_and_a_group_of_subbands_switches_as_one():
    full, method = 10 * gaussian(8, 2, 6, 2, 6, 1, 5), Pipeline.priced(objective="rate")
    h = full[:, :, :, :1, :, :, :1]
    padded = rates(CSI(full, antennas=1, band=True), method, weights=[1.0, 0.0])[..., :1]
    torch.testing.assert_close(padded, rates(CSI(h, band=True), method), atol=1e-3, rtol=0)
    power = Pipeline.priced(objective="rate", group_size=2).start(CSI(h, band=True)).power
    torch.testing.assert_close(power[:, 0], power[:, 1])
    assert (power < 0.1).float().mean() > 0.5


def test_a_network_with_a_minimum_rate_starts_with_every_link():
    csi = CSI(10 * gaussian(4, 1, 4, 1, 1))
    assert Pipeline.priced(1.0, objective="rate", min_rate=0.1).start(csi).power.min() == 1


def test_switched_links_are_differentiable_in_gains_and_budget():
    method = Pipeline.priced(rounds=2, objective="rate")
    inputs = 3 * gaussian(4, 1, 4, 1, 1), torch.tensor(2.0).double()
    assert torch.autograd.gradcheck(
        lambda h, budget: rates(CSI(h), method, max_power=budget),
        [x.requires_grad_() for x in inputs],
        fast_mode=True,
    )


@torch.no_grad()
def test_far_users_of_high_weight_are_not_shut_out_by_near_ones():
    near = torch.tensor([1e3, 1e3, 10.0, 10.0]).double()[:, None, None, None]
    own = (0.1 + 0.9 * torch.eye(2))[:, None, :, None, None]
    csi, weights = CSI(gaussian(32, 2, 4, 2, 2, 4) * near * own), torch.tensor([1.0, 1.0, 4.0, 4.0])
    ours, theirs = (
        (rates(csi, build(1.0, rounds, objective="rate", weights=weights)) * weights).mean()
        for build, rounds in ((Pipeline.priced, 7), (WMMSE, 20))
    )
    assert ours > 0.95 * theirs
