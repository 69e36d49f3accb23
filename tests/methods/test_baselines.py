import itertools

import numpy as np
import pytest
import torch
from helpers import BUDGET, cell_rate, efficiency, gaussian, rates_by_loops

from torchia import CSI, load, metrics, save
from torchia.baselines import (
    MRT,
    RZF,
    WMMSE,
    ZF,
    ChenLau,
    MaxSINR,
    MinLeakage,
    MultiCellMMSE,
    TraceQuotient,
    alignment_residuals,
    is_proper,
)
from torchia.channels import Hexagonal, Rayleigh
from torchia.network import links


@pytest.mark.parametrize("objective", ["ee", "rate"])
@pytest.mark.parametrize("streams", [1, 2])
def test_the_objective_of_wmmse_never_falls(objective, streams):
    csi, values = Hexagonal(error=0.1).draw(1, seed=0, dtype=torch.cdouble).csi[0], []
    for design in WMMSE(rounds=25, objective=objective, streams=streams).history(csi):
        rate = rates_by_loops(csi.h, design.precoder, variance=csi.error_variance).sum()
        consumed = float(design.power.sum()) / 0.39 + 3 * 18
        values.append(rate / consumed if objective == "ee" else rate)
    assert np.diff(values).min() > -1e-10 and values[-1] > 1.02 * values[0]


def test_wmmse_reaches_the_capacity_of_one_link():
    h = gaussian(1, 1, 1, 3, 4)
    gains = torch.linalg.svdvals(h[0, 0, 0]) ** 2
    level = min((2 + (1 / gains[:n]).sum()) / n for n in (1, 2, 3))
    design = WMMSE(2.0, 100, streams=3, objective="rate")(CSI(h))
    capacity = (level * gains).clamp(min=1).log2().sum()
    torch.testing.assert_close(metrics.rate(h, design.precoder).sum(), capacity, rtol=1e-5, atol=0)


def test_robust_wmmse_beats_its_plain_form():
    draw = Rayleigh(error=0.2).draw(48, seed=0)
    robust, plain = (efficiency(draw, WMMSE(rounds=40, robust=r)(draw.csi)) for r in (True, False))
    assert robust > 1.02 * plain


def test_sum_rates_in_one_cell():
    """The figures are those of the setting that papers on unfolded WMMSE use."""
    scenario = Rayleigh(cells=1, receive_antennas=1, transmit_antennas=4, error=0)
    draw = scenario.draw(20_000, seed=0)
    for method, expected in ((RZF, 8.28), (ZF, 5.17), (MRT, 4.85)):
        assert cell_rate(draw, method(10.0)(draw.csi)) == pytest.approx(expected, rel=0.01)
    draw = scenario.draw(2000, seed=0)
    design = WMMSE(10.0, 60, objective="rate")(draw.csi)
    assert cell_rate(draw, design) == pytest.approx(9.87, rel=0.015)


def test_rzf_is_sionnas():
    mimo = pytest.importorskip("sionna.phy.mimo")
    h = gaussian(5, 1, 3, 1, 1, 4, dtype=torch.complex64)
    theirs = mimo.rzf_precoding_matrix(h[:, 0, :, 0, 0], alpha=3 / 2.0).mT.cpu()
    ours = RZF(2.0)(CSI(h)).inner[:, 0, :, :, 0]
    torch.testing.assert_close((ours.conj() * theirs).sum(-1).abs(), torch.ones(5, 3))


def test_three_links_align_and_gain_three_bits_for_each_doubling():
    h = gaussian(9, 3, 1, 3, 2, 2)
    design = MinLeakage(1.0, rounds=800)(CSI(h))
    leaked, full_rank = alignment_residuals(h, design)
    assert leaked.max() < 1e-6 and full_rank.all()
    low, high = (metrics.rate(h, design.precoder * watts**0.5).sum((1, 2)) for watts in (1e4, 2e4))
    assert (high - low).median() == pytest.approx(3, abs=0.02)


def test_a_fourth_link_cannot_align_as_the_counting_bound_says():
    h = gaussian(4, 4, 1, 4, 2, 2)
    assert is_proper(3, 1, 2, 2) and not is_proper(4, 1, 2, 2)
    assert alignment_residuals(h, MinLeakage(1.0, rounds=100)(CSI(h)))[0].min() > 1e-3


def test_max_sinr_beats_min_leakage_at_low_power():
    draw = Rayleigh(users=1, transmit_antennas=2, error=0).draw(64, seed=0)
    rates = [cell_rate(draw, method(1.0, 30)(draw.csi)) for method in (MaxSINR, MinLeakage)]
    assert rates[0] > 1.3 * rates[1]


def grams(h):
    each = (h.mH @ h).sum(1)
    signal = each.diagonal(dim1=0, dim2=1).movedim(-1, 0)
    return signal, each.sum(0) - signal


def test_chen_and_lau_find_the_minor_subspace_and_null_their_own_cell():
    h = gaussian(3, 4, 3, 1, 8)
    design = ChenLau(rounds=400)(CSI(h))
    signal, leakage = grams(h)
    exact = torch.linalg.eigh(leakage - signal).eigenvectors[..., :4]
    assert metrics.chordal_distance(design.outer, exact).max() < 1e-3
    heard = torch.einsum("bkm,bjm->bkj", links.own_links(h)[:, :, 0], design.precoder[..., 0])
    assert (heard * (1 - torch.eye(4))).abs().max() < 1e-9


def test_their_compensation_follows_a_change():
    first, second = (d.csi for d in Rayleigh(speed_kmh=10, error=0).trajectory(16, 2, seed=0))
    method = ChenLau()
    before, after = method(first), method(second)
    stale, moved = (
        metrics.chordal_distance(d.outer, after.outer).mean()
        for d in (before, method.start(second, before))
    )
    assert moved < 0.7 * stale


def test_the_trace_quotient_is_at_its_maximum():
    h = gaussian(3, 4, 3, 2, 8)
    signal, leakage = grams(h)
    leakage, outer = leakage + torch.eye(8) / BUDGET, TraceQuotient()(CSI(h)).outer
    for f, top, bottom in zip(outer, signal, leakage, strict=True):
        quotient = (f.mH @ top @ f).trace().real / (f.mH @ bottom @ f).trace().real
        # No subspace does better exactly when this sum is zero.
        assert abs(torch.linalg.eigvalsh(top - quotient * bottom)[-4:].sum()) < 1e-8


def test_wmmse_never_beats_a_grid_search_on_two_scalar_links():
    h = gaussian(400, 2, 1, 2, 1, 1)
    grid = torch.tensor([*itertools.product(np.linspace(0, 1, 11), repeat=2)])
    best = metrics.rate(h[:, None], grid.sqrt().view(-1, 2, 1, 1, 1), 0.01).sum((2, 3)).amax(1)
    design = WMMSE(1.0, 100, objective="rate")(CSI(h, noise_power=0.01))
    found = metrics.rate(h, design.precoder, 0.01).sum((1, 2))
    assert (found <= best + 1e-6).all() and found.mean() > 0.93 * best.mean()


@pytest.mark.parametrize("snr_db", [40, 70])
@pytest.mark.parametrize("shape, streams", [((3, 4, 3, 2, 8), 1), ((3, 2, 3, 2, 16), 2)])
def test_wmmse_loses_nothing_to_single_precision(snr_db, shape, streams):
    h = gaussian(6, *shape, dtype=torch.complex64)
    method = WMMSE(10 ** (snr_db / 10), 30, objective="rate", streams=streams)
    single, double = method(CSI(h)), method(CSI(h.cdouble()))
    assert single.precoder.dtype == torch.complex64
    found, best = (metrics.rate(h.cdouble(), x.precoder.cdouble()).sum() for x in (single, double))
    assert found > 0.995 * best


def test_wmmse_finds_the_max_min_optimum_of_close_users():
    generator = torch.Generator().manual_seed(0)
    angles, gains = (draw(16, 4, 1, generator=generator) for draw in (torch.rand, torch.randn))
    rows = (10 ** (0.3 * gains) * (0.3j * torch.pi * angles * torch.arange(8)).exp()).cdouble()
    uplink = torch.full((16, 4, 1), 250.0, dtype=torch.float64)
    for _ in range(2000):  # The dual uplink's fixed point (Schubert and Boche, 2004).
        total = torch.eye(8) + rows.mH @ (uplink * rows)
        share = uplink * (rows @ total.inverse() * rows.conj()).sum(-1, keepdim=True).real
        sinr = share / (1 - share)
        uplink = 1000 * (uplink / sinr) / (uplink / sinr).sum(1, keepdim=True)
    h = rows[:, None, :, None, None]
    found = metrics.rate(h, WMMSE(1000.0, 50, objective="maxmin")(CSI(h)).precoder).amin((1, 2))
    torch.testing.assert_close(found, (1 + sinr.amin((1, 2))).log2(), rtol=5e-3, atol=0)


def test_wmmse_in_single_precision_runs_under_vmap_over_its_budget():
    csi, method = CSI(gaussian(1, 2, 1, 1, 3, dtype=torch.complex64)), WMMSE(rounds=2)
    budgets = torch.tensor([1.0, 2.0])
    found = torch.func.vmap(lambda x: method(csi, max_power=x).power)(budgets)
    torch.testing.assert_close(found[1], method(csi, max_power=2.0).power)


def test_wmmse_starts_from_the_beams_of_multi_cell_mmse_and_stores_that(tmp_path):
    csi = CSI(gaussian(16, 2, 2, 2, 1, 4), 1e-4)
    slow, fast = (WMMSE(1e3, 2, objective="rate", start=x) for x in ("singular", "mmse"))
    torch.testing.assert_close(fast.start(csi).precoder, MultiCellMMSE(1e3)(csi).precoder)
    rates = [metrics.rate(csi.h, method(csi).precoder).mean() for method in (slow, fast)]
    assert rates[1] > 1.1 * rates[0]
    save(fast, tmp_path / "a")
    slow.start = "mmse"
    for method in (slow, load(tmp_path / "a")):
        torch.testing.assert_close(method(csi).precoder, fast(csi).precoder)
    with pytest.raises(ValueError, match="unknown start 'zf'"):
        WMMSE(start="zf")
