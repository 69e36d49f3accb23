"""No keyword is accepted and ignored. Those of training have their test beside its others."""

import inspect
import itertools
from functools import partial

import pytest
import torch
from helpers import gaussian, wishart
from torch.utils import _pytree as pytree

import torchia
from torchia import CSI, GrassmannTracker, Pipeline, baselines, channels, metrics, problem
from torchia.problem import AntennaLimit, RateModel

H = gaussian(16, 2, 2, 2, 2, 2, 4)
CALLS = [
    CSI(h, 0.02, band=True, covariance=wishart(2, 2, 2, size=4, rank=2))
    for h in (H, H + 0.4 * gaussian(*H.shape, seed=1))
]
LEARN, PRICED, MOVING = {"learn": True}, {"priced": True}, {"speed_kmh": 30}
STAGES = {"inner": torchia.SLNRBeamformer("priced"), "power": torchia.EEPowerAllocator(damping=0)}
UNSTEADY = {"rounds": 8, "max_power": 1e5, "streams": 2}
BAND = {"subbands": 2}

SAMPLES = {
    # A value that is not the default, and the other keywords that it needs.
    "max_power": 0.1, "rounds": 3, "streams": 2, "weights": [[1, 5], [1, 1]], "objective": "pf",
    "power_model": metrics.PowerModel(site_power=1), "limits": [AntennaLimit(0.05)],
    "min_rate": 3.0, "group_size": 2, "starts": 3, "rate_model": RateModel(4.0), "outer_dim": 3,
    "analog": True, "statistical": True, "learn": True, "tied": (True, LEARN), "beam_steps": 3,
    "hidden": (2, LEARN), "neighbours": (2, LEARN), "receiver": torchia.FDPMReceiver(4),
    "outer": GrassmannTracker(2), "inner": torchia.SLNRBeamformer("max"), "guard": (None, LEARN),
    "power": torchia.EEPowerAllocator("rate"), "keep_best": (None, UNSTEADY), "readmit": None,
    "gradient_limit": 0.5, "preset": "paper", "target_db": 10.0, "gate": 50.0, "implicit": True,
    "adaptive_gate": (True, {"gate": 0.08}), "robust": False, "start": "mmse", "hardening": True,
    "learned_rounds": (1, LEARN), "equal_power": True, "signal_weight": 3.0, "forgetting": 0.7,
    "cooperative": False, "steps": 3, "damping": 0.6, "snapshots": 5, "step": 0.5, "seed": 1,
    "backtracking": (True, {"step": 0.9}), "dim": 3, "step_size": 0.01, "exact_search": True,
    "priced": True, "beams": (True, PRICED), "decouple": True, "inertia": 0.5, "window": 2,
    "samples": 24, "outage": 0.3, "method": Pipeline.priced(rounds=1, objective="rate"),
    "cells": 7, "users": 3, "receive_antennas": 1, "transmit_antennas": 32, "error": 0.3,
    "noise_power": 0.5, "speed_kmh": 50, "carrier_hz": (9e9, MOVING), "delay": (1, MOVING),
    "slot_seconds": (3e-3, MOVING), "angular_spread_deg": 5, "subbands": 3, "covariance": True,
    "bandwidth_hz": (1e6, BAND), "delay_spread_seconds": (1e-8, BAND),
    "station_antennas": [4, 8, 8], "error_covariance": True, "paths": 3,
    "dual_polarised": (True, {"paths": 3}),
    "cross_gain_db": -5, "edge_snr_db": 5, "path_loss_exponent": 2, "shadowing_db": 1,
    "inner_radius": 0.5, "access_points": 2, "height": 0.5, "cluster_size": 2,
    "error_blocks": True, "independent_fading": (True, BAND),
    "watts": 0.03, "groups": [[0, 3], [1, 2]], "gap_db": 2.0, "max_stream_rate": 1.0,
    "amplifier_efficiency": 0.9, "antenna_power": 0.1, "site_power": 1.0,
}  # fmt: skip
"""``None`` stands for the opposite of a switch's default."""


class Unsteady(torchia.SLNRBeamformer):
    """Spoils the beams of its second round, unless that is the guard's."""

    def forward(self, csi, design):
        design = super().forward(csi, design)
        spoils = design.state.round == 1 and not design.state.analytic
        return design.replace(inner=design.inner.flip(-2)) if spoils else design


OF_A_STAGE = {"rounds": (2, LEARN)}
OWN_SAMPLES = {
    "SLNRBeamformer": OF_A_STAGE | {"form": "max", "target_db": (10.0, {"form": "target"})},
    "GrassmannTracker": OF_A_STAGE | {"signal_weight": (3.0, PRICED)},
    "MMSEReceiver": {"rounds": (3, LEARN)},
    "EEPowerAllocator": OF_A_STAGE,
    "pretrained": {"learn": False},
    "WMMSE": {"keep_best": (False, {"rounds": 4} | LEARN)},
    "Pipeline": dict.fromkeys(["guard", "keep_best"], (True, {"inner": Unsteady()})),
    "FDPMReceiver": {"form": "householder"},
}


def in_pipeline(place, kind, rounds=2, streams=1, **usual):
    def build(**options):
        stages = STAGES | {place: kind(**usual | options)}
        return Pipeline(**stages, rounds=rounds, streams=streams)

    return kind, build


def as_setting(name, kind, **usual):
    return kind, lambda **options: Pipeline.priced(rounds=2, **{name: kind(**usual | options)})


def itself(kind, **usual):
    return kind, lambda **options: kind(**usual | options)


ITERATIVE = ["WMMSE", "ChenLau", "TraceQuotient", "MaxSINR", "MinLeakage", "MinMSE"]
FOR_RATE = Pipeline.priced(rounds=2, objective="rate")
BUILDERS = {
    "Pipeline": itself(Pipeline, **STAGES, rounds=2),
    **{x: itself(getattr(Pipeline, x), rounds=2) for x in ("paper", "priced", "pretrained")},
    **{x: itself(getattr(baselines, x), rounds=2) for x in ITERATIVE},
    **{x: itself(getattr(baselines, x)) for x in ("MRT", "ZF", "RZF", "MultiCellMMSE")},
    "GrassmannTracker": in_pipeline("outer", GrassmannTracker, steps=2),
    "SLNRBeamformer": in_pipeline("inner", torchia.SLNRBeamformer, 5, form="priced"),
    "EEPowerAllocator": in_pipeline("power", torchia.EEPowerAllocator),
    "MMSEReceiver": in_pipeline("receiver", torchia.MMSEReceiver, 3, 2),
    "FDPMReceiver": in_pipeline("receiver", torchia.FDPMReceiver, 1, 2, snapshots=8),
    "Scheduler": itself(torchia.Scheduler, method=FOR_RATE),
    "SampleAverage": itself(torchia.SampleAverage, method=FOR_RATE, samples=32),
    "AntennaLimit": as_setting("limits", AntennaLimit, watts=0.05),
    "RateModel": as_setting("rate_model", RateModel, gap_db=1.0),
    "PowerModel": as_setting("power_model", metrics.PowerModel),
    "EnergyEfficiency": as_setting("objective", problem.EnergyEfficiency),
    **{x: itself(getattr(channels, x)) for x in ("Rayleigh", "Hexagonal", "CellFree")},
}


def keywords(kind):
    """With those that a constructor hands on by ``**more``."""
    found = {*inspect.signature(kind).parameters}
    if "more" in found:
        found |= {*inspect.signature(torchia.Method).parameters, *torchia.settings.by_keyword({})}
    if "more" in found and not inspect.isclass(kind):
        found |= {"readmit", "guard", "gradient_limit"}
    if kind is Pipeline.pretrained:
        found |= {*inspect.signature(Pipeline.priced).parameters}
    return sorted(x for x in found - {"more"} if x[0] != "_")


def outcomes(built):
    """Two slots of a scenario. Or a method's designs, cold and warm, and then its gradient."""
    if isinstance(built, channels.Scenario):
        yield pytree.tree_leaves([*built.trajectory(1, 2, seed=0)])
        return
    for index, values in enumerate(built.parameters()):
        values += 0.5 * gaussian(*values.shape, seed=index).real
    design = None
    for csi in (*CALLS, *CALLS):
        design = built(csi[:3], design)
        yield design.precoder, design.combiner
    silenced = design.replace(power=design.power * torch.tensor([[0], [1]]), state=None)
    yield [built(CALLS[0][:3], silenced).precoder]
    with torch.enable_grad():
        h = H.clone().requires_grad_()
        slope = torch.autograd.grad(metrics.rate(H, built(CALLS[0].replace(h=h)).precoder).sum(), h)
    yield slope


def are_same(first, second):
    pairs = zip(first, second, strict=True)
    return all(len(a) == len(b) and all(map(torch.equal, a, b)) for a, b in pairs)


@torch.no_grad()
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", BUILDERS)
def test_every_keyword_changes_the_result_or_raises(name):
    (kind, build), known, ignored = BUILDERS[name], {}, []
    for keyword in keywords(kind):
        sample = (SAMPLES | OWN_SAMPLES.get(name, {}))[keyword]
        value, needs = sample if isinstance(sample, tuple) else (sample, {})
        with_needs = partial(build, **{k: x for k, x in needs.items() if k in keywords(kind)})
        try:
            value = getattr(with_needs(), keyword) is False if value is None else value
            if str(needs) not in known:
                known[str(needs)] = outcomes(with_needs())
            known[str(needs)], usual = itertools.tee(known[str(needs)])
            ignored += [keyword] * are_same(outcomes(with_needs(**{keyword: value})), usual)
        except (ValueError, TypeError) as error:
            assert keyword.split("_")[0] in str(error) or "shipped" in str(error), keyword
    assert not ignored


@pytest.mark.parametrize("build", [Pipeline.priced, baselines.WMMSE])
def test_an_objective_that_is_set_later_is_the_one_that_is_used(build):
    method = build(rounds=3)
    method.objective = "maxmin"
    expected = build(rounds=3, objective="maxmin")(CALLS[0])
    assert torch.equal(method(CALLS[0]).precoder, expected.precoder)


def test_a_pipeline_without_an_allocator_keeps_and_stores_its_objective(tmp_path):
    torchia.save(Pipeline(inner=STAGES["inner"], objective="pf"), tmp_path / "p.safetensors")
    assert torchia.load(tmp_path / "p.safetensors").objective == "pf"
    with pytest.raises(ValueError, match=r"EEPowerAllocator\(objective="):
        Pipeline(**STAGES, objective="pf")
