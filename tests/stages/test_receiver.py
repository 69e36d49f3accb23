import numpy as np
import pytest
import torch
from helpers import SLOW, cell_rate, gaussian, orthonormality_error, random_basis

from torchia import FDPMReceiver, MMSEReceiver, Pipeline, metrics
from torchia.channels import Rayleigh
from torchia.functional import fdpm

SPREAD = torch.tensor([10.0, 8.0, 0.1, 0.1])


@pytest.mark.parametrize("backtracking", [False, True])
@pytest.mark.parametrize("form", ["stable", "householder", "dpm"])
def test_finds_the_minor_subspace(form, backtracking):
    rotation = random_basis(4, 4)
    snapshots = (gaussian(600, 4) * SPREAD) @ rotation.mT
    basis = fdpm(snapshots, random_basis(4, 2, seed=2), form=form, backtracking=backtracking)
    assert metrics.chordal_distance(rotation[:, 2:], basis) < 0.03


@pytest.mark.parametrize("streams", [1, 3])
@pytest.mark.parametrize("form", ["stable", "householder"])
def test_the_fast_forms_span_what_qr_does(form, streams):
    snapshots, basis = gaussian(30, 4), random_basis(4, streams)
    fast = fdpm(snapshots, basis, 0.3, form=form)
    for x in snapshots[..., None]:
        basis = torch.linalg.qr(basis - 0.3 * x @ x.mH @ basis / x.norm() ** 2).Q
    assert metrics.chordal_distance(basis, fast) < 1e-10


def test_stays_orthonormal_over_many_steps_in_single_precision():
    snapshots = gaussian(100_000 if SLOW else 20_000, 4, dtype=torch.complex64)
    with torch.inference_mode():
        basis = fdpm(snapshots, random_basis(4, 3, dtype=torch.complex64), 0.5)
    assert orthonormality_error(basis) < 1e-6


def test_default_snapshots_reach_95_percent_of_the_exact_subspace():
    draw = Rayleigh().draw(128, seed=3)
    design = Pipeline.paper(rounds=3)(draw.csi, channel=draw.channel)
    arrived = torch.einsum("nbkcrm,ncjm->nbkrcj", draw.channel, design.precoder[..., 0])
    others = arrived.flatten(-2) * (1 - torch.eye(12)).view(3, 4, 1, 12)
    exact = torch.linalg.eigh(others @ others.mH).eigenvectors[..., :1]
    assert cell_rate(draw, design, design.combiner) > 0.95 * cell_rate(draw, design, exact)


def test_mmse_combiners_lose_nothing_of_the_log_det_rate():
    draw = Rayleigh(error=0.0).draw(8, seed=0, dtype=torch.complex128)
    design = Pipeline.paper(rounds=1, receiver=MMSEReceiver())(draw.csi)
    torch.testing.assert_close(cell_rate(draw, design, design.combiner), cell_rate(draw, design))


@pytest.mark.parametrize("preset", [Pipeline.paper, Pipeline.priced])
def test_the_true_channel_reaches_the_combiner_alone(preset):
    channel, csi = Rayleigh(error=0.3).draw(4, seed=0)
    pipeline = preset(rounds=2, receiver=FDPMReceiver(16))
    blind, told = pipeline(csi), pipeline(csi, channel=channel)
    assert torch.equal(blind.precoder, told.precoder)
    assert not torch.allclose(blind.combiner, told.combiner)


def test_snapshots_come_from_a_seed_and_not_from_global_state():
    csi, pipeline = Rayleigh().draw(2, seed=0).csi, Pipeline(receiver=FDPMReceiver(8), rounds=1)
    before = torch.get_rng_state()
    first, second, third = (
        pipeline(csi, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2)
    )
    assert torch.equal(first.combiner, second.combiner)
    assert not torch.equal(first.combiner, third.combiner)
    assert torch.equal(pipeline(csi).combiner, pipeline(csi).combiner)
    np.testing.assert_array_equal(before, torch.get_rng_state())
