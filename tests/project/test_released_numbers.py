"""The first release's weights and schemes still give the precoders that it gave, cold and warm."""

import numpy as np
import pytest
import torch
from helpers import ROOT

import torchia

STORED = ROOT / "tests/stored/v1"
PINNED = dict(np.load(STORED / "precoders.npz"))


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
        np.testing.assert_allclose(design.precoder, expected, atol=1e-5)
