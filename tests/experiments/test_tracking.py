import pytest
import torch
from helpers import SLOW, efficiency, orthonormality_error
from torch.utils.data import default_collate

from torchia import FDPMReceiver, GrassmannTracker, MMSEReceiver, Pipeline, fuse, metrics
from torchia.baselines import WMMSE
from torchia.channels import Rayleigh
from torchia.experiments import track


@torch.no_grad()
def follow(speed, slots, **options):
    pipeline = Pipeline.paper(rounds=2, receiver=MMSEReceiver(), **options)
    return track(pipeline, Rayleigh(speed_kmh=speed, delay=1).trajectory(24, slots, seed=0))


def test_at_walking_pace_the_gate_skips_most_updates_and_costs_little():
    gated, always = follow(5, 20), follow(5, 20, gate=None)
    assert gated.update_share < 0.5 and always.update_share == 1
    assert gated.energy_efficiency.mean() > 0.98 * always.energy_efficiency.mean()


def test_at_60_kmh_it_updates_in_most_slots():
    assert follow(60, 4).update_share > 0.9


def test_an_empty_trajectory_is_refused():
    with pytest.raises(ValueError, match="no slots"):
        track(Pipeline.priced(), [])


@torch.no_grad()
@pytest.mark.long
def test_thousands_of_warm_slots_do_not_drift_in_single_precision(quick_builds):
    pipeline = Pipeline.priced(rounds=1, streams=2, outer_dim=4, receiver=FDPMReceiver(2))
    pipeline.outer = GrassmannTracker(4, steps=2, priced=True, gate=1e-4)
    scenario = Rayleigh(cells=2, users=2, receive_antennas=3, transmit_antennas=6, speed_kmh=10)
    fast, design, samples = fuse(pipeline), None, []
    reference = Pipeline.priced(streams=2, outer_dim=4)
    slots = 10_000 if SLOW else 2_000
    for slot, draw in enumerate(scenario.trajectory(8, slots, seed=0), start=1):
        design = pipeline(draw.csi) if design is None else fast(draw.csi, design)
        if slot % (slots // 20) == 0:
            samples.append((draw, efficiency(draw, design)))
    assert orthonormality_error(design.outer) < 2e-6
    assert orthonormality_error(design.combiner) < 2e-6
    cold = reference(default_collate([draw.csi for draw, _ in samples]))
    ratios = [warm / efficiency(draw, cold[n]) for n, (draw, warm) in enumerate(samples)]
    early, late = torch.stack(ratios).view(2, -1).mean(1)
    assert late > 0.9 and abs(late - early) < 0.03


@pytest.mark.parametrize("method", [Pipeline.priced(), WMMSE(rounds=30)], ids=["priced", "wmmse"])
def test_a_slot_without_channel_shuts_no_one_out(method):
    draw = Rayleigh().draw(32, seed=0)
    csi, cold = draw.csi, method(draw.csi)
    after_blackout = method(csi, method(csi.replace(h=0 * csi.h)))
    assert efficiency(draw, after_blackout) > 0.98 * efficiency(draw, cold)

    blocked = csi.h.clone()
    blocked[:, 0, 0] = 0
    returned = method(csi, method(csi.replace(h=blocked)))
    late, early = (metrics.rate(csi.h, d.precoder)[:, 0, 0].mean() for d in (returned, cold))
    assert late > 0.4 * early


def test_warm_wmmse_turns_a_silent_cell_on_again():
    scenario = Rayleigh(users=1, receive_antennas=1, transmit_antennas=2, speed_kmh=30)
    slots, wmmse = list(scenario.trajectory(64, 12, seed=0)), WMMSE(rounds=30, objective="rate")
    warm, cold = (track(wmmse, part).rate[-1].mean() for part in (slots, slots[-1:]))
    assert warm > 0.97 * cold
