"""The first release's weights and schemes still give the precoders that it gave, cold and warm."""

import numpy as np
import pytest
import torch
from helpers import ROOT

import torchia

STORED = ROOT / "tests/stored/v1"
PINNED = dict(np.load(STORED / "precoders.npz"))
# Here the tracker is far from converged: scaling h by 1 + 1e-15 moved the release's result by 0.04.
CHAOTIC = {"presets/paper:1": 0.1}


@pytest.mark.parametrize("case", sorted(name for name in PINNED if ":" in name))
@torch.no_grad()
def test_the_precoders_are_those_released(case):
    name, streams = case.split(":")
    if "/" in name:
        method = torchia.load(STORED / f"{name}.safetensors", streams=int(streams))
    else:
        rounds = {} if name in ("RZF", "ZF", "MRT") else {"rounds": 5}
        method = getattr(torchia.baselines, name)(streams=int(streams), **rounds)
    design = None
    for h, expected in zip(PINNED["h"], PINNED[case], strict=True):
        design = method(torchia.CSI(h, PINNED["error_variance"]), design)
        np.testing.assert_allclose(design.precoder, expected, atol=CHAOTIC.get(case, 1e-5))


@pytest.mark.parametrize(
    ("name", "options"),
    [("priced_ee_3_outer", {"rounds": 3, "outer_dim": 3, "hidden": 16}), ("priced_ee_7", {})],
)
def test_a_released_state_dict_still_fits_its_preset(name, options):
    stored = torchia.load(STORED / f"shipped/{name}.safetensors").state_dict()
    preset = torchia.Pipeline.priced(learn=True, **options)
    preset.load_state_dict(stored)
    assert all(torch.equal(preset.state_dict()[key], value) for key, value in stored.items())


@pytest.mark.parametrize("name", ["priced_ee_7", "priced_rate_3", "priced_ee_3_outer"])
@torch.no_grad()
def test_a_released_state_dict_gives_its_numbers_in_pretrained(name):
    stored = torchia.load(STORED / f"shipped/{name}.safetensors")
    settings = {"rounds": stored.rounds, "objective": stored.objective}
    outer_dim = stored.outer and stored.outer.dim
    model = torch.nn.Sequential(torchia.Pipeline.pretrained(outer_dim=outer_dim, **settings))
    model.load_state_dict(torch.nn.Sequential(stored).state_dict())
    csi = torchia.CSI(PINNED["h"][0], PINNED["error_variance"])
    np.testing.assert_allclose(model(csi).precoder, PINNED[f"shipped/{name}:1"][0], atol=1e-5)
