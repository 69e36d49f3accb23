import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import BUDGET, gaussian, wishart

from torchia import CSI, Pipeline, SLNRBeamformer, metrics
from torchia.channels import Rayleigh
from torchia.functional import min_leakage_beams


def relaxation(signal, in_cell, out_of_cell, target):
    x = cp.Variable(signal.shape, hermitian=True)
    a, l, c = (cp.real(cp.trace(m.numpy() @ x)) for m in (signal, in_cell, out_of_cell))  # noqa: E741
    problem = cp.Problem(cp.Minimize(l), [x >> 0, a >= target * (l + c + 1)])
    problem.solve(solver=cp.CLARABEL)
    return problem.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("target", [0.1, 0.4, 50.0])
def test_matches_the_semidefinite_relaxation(seed, target):
    matrices = [wishart(size=4, rank=rank, seed=10 * seed + rank) for rank in (2, 6, 3)]
    beams, floor, _ = min_leakage_beams(*matrices, target)
    optimum = relaxation(*matrices, target)
    if np.isinf(optimum):
        assert floor == 0
    else:
        assert float(floor * (beams.mH @ matrices[1] @ beams).real) == pytest.approx(
            optimum, rel=1e-5
        )


@pytest.mark.parametrize("streams", [1, 2])
def test_every_stream_of_a_feasible_user_meets_the_target(streams):
    csi, target_db = Rayleigh().draw(48, seed=1).csi, -3.0 if streams == 1 else -7.0
    design = Pipeline.paper(rounds=2, streams=streams, target_db=target_db)(csi)
    slnr = metrics.slnr(csi.h.cdouble(), design.precoder, error_variance=csi.error_variance)
    assert 0.1 < design.feasible.double().mean() < 0.9
    assert (slnr[design.feasible] >= 10 ** (target_db / 10) * (1 - 1e-5)).all()
    assert (design.state.floor[~design.feasible] == 0).all()
    assert (design.power.sum((-2, -1)) <= BUDGET * (1 + 1e-6)).all()


def test_the_largest_floors_are_dropped_first():
    h = torch.diag(torch.tensor([1.0, 0.5, 2.0])).reshape(
        1, 3, 1, 1, 3
    )  # Floors of 1, 4 and 1/4 W.
    design = Pipeline(inner=SLNRBeamformer(target_db=0.0), max_power=4.5, rounds=1)(CSI(h))
    assert design.feasible.tolist() == [[True, False, True]]
    assert design.state.floor.flatten().tolist() == pytest.approx([1.0, 0.0, 0.25], rel=1e-4)


def test_the_max_form_is_the_dominant_generalised_eigenvector():
    h = gaussian(2, 2, 2, 2, 4)
    design = Pipeline(inner=SLNRBeamformer("max"), max_power=5.0, rounds=1)(CSI(h, 0.1))
    gram = (h.mH @ h + 2 * 0.1 * torch.eye(4))[:, :, 1]
    rest = gram.sum((0, 1)) - gram[1, 0] + 2 / 5.0 * torch.eye(4)
    best = scipy.linalg.eigh(gram[1, 0].numpy(), rest.numpy())[1][:, -1:]
    assert metrics.chordal_distance(best / np.linalg.norm(best), design.inner[1, 0]) < 1e-6
