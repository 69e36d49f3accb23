import numpy as np
import pymanopt
import pytest
import torch
from helpers import excess_leakage, gaussian, orthonormality_error, random_basis, wishart

from torchia import CSI, GrassmannTracker, Pipeline, metrics
from torchia.algebra import grassmann
from torchia.channels import Rayleigh
from torchia.functional import minor_subspace


@pytest.mark.parametrize(("step_size", "steps"), [(None, 80), (1.0, 1500)])
def test_reaches_the_subspace_of_eigh_for_an_indefinite_matrix(step_size, steps):
    matrix, start = wishart(4, size=8, rank=16) - 12 * torch.eye(8), random_basis(4, 8, 3)
    basis = minor_subspace(matrix, start, steps, step_size=step_size)
    exact = torch.linalg.eigh(matrix).eigenvectors[..., :3]
    assert metrics.chordal_distance(exact, basis).max() < 1e-4
    assert orthonormality_error(basis) < 1e-13


def test_agrees_with_pymanopt():
    matrix, start = wishart(size=8, rank=16), random_basis(8, 4)
    phi, manifold = matrix.numpy(), pymanopt.manifolds.ComplexGrassmann(8, 4)
    on_manifold = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        on_manifold(lambda f: np.vdot(f, phi @ f).real),
        euclidean_gradient=on_manifold(lambda f: 2 * phi @ f),
    )
    solver = pymanopt.optimizers.ConjugateGradient(verbosity=0)
    theirs = solver.run(problem, initial_point=start.numpy()).point
    assert metrics.chordal_distance(theirs, minor_subspace(matrix, start, 60)) < 1e-5


def test_geodesic_and_transport_match_their_svd_forms():
    point = random_basis(8, 3)
    direction, other = grassmann.project(point, gaussian(2, 8, 3))
    path, angle = grassmann.Geodesic(point, direction), torch.tensor(1.4, dtype=torch.float64)
    left, values, right = torch.linalg.svd(direction, full_matrices=False)
    turn = values * angle / direction.norm()
    expected = (point @ right.mH * turn.cos() + left * turn.sin()) @ right
    velocity = left * turn.cos() - point @ right.mH * turn.sin()
    carried = path.transport(path.coordinates(angle)[1], other)
    torch.testing.assert_close(path.follow(angle), expected)
    torch.testing.assert_close(carried[0] * path.speed, velocity * values @ right)
    torch.testing.assert_close(carried[1], other + (velocity - left) @ left.mH @ other)


def test_armijo_steps_never_raise_the_leakage():
    matrix, start = wishart(32, size=8, rank=10), random_basis(32, 8, 4)
    excess = torch.stack(
        [excess_leakage(matrix, minor_subspace(matrix, start, n)) for n in range(1, 9)]
    )
    assert (excess.diff(dim=0) <= 1e-12).all()


def test_an_exact_search_finds_the_least_trace_along_the_geodesic():
    matrix, start = wishart(16, size=8, rank=10), random_basis(16, 8, 3)
    path = grassmann.Geodesic(start, -grassmann.project(start, matrix @ start))
    angles = torch.linspace(0, grassmann.MAX_ANGLE, 100, dtype=torch.float64)[:, None]
    along = excess_leakage(matrix, path.follow(angles))
    found = excess_leakage(matrix, minor_subspace(matrix, start, 1, exact_search=True))
    assert (found - along.amin(0) < 0.005 * (along[0] - along.amin(0))).all()


@pytest.mark.parametrize("scale", [1e-28, 1e-12, 1e12, 1e28])
def test_the_subspace_and_its_gradient_survive_any_scale(scale):
    matrix, start = wishart(size=6, rank=12), random_basis(6, 2)
    scaled = (scale * matrix).cfloat().requires_grad_()
    basis = minor_subspace(scaled, start, 40)
    assert excess_leakage(matrix, basis.cdouble()) < 1e-4
    assert torch.autograd.grad(basis.real.sum(), scaled)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_it_leaves_a_start_that_lies_in_an_invariant_subspace(dtype, tolerance):
    block, falling = wishart(size=3, rank=6).real, torch.diag(torch.arange(6.0, 0, -1))
    saddle = torch.diag(torch.tensor([1.0, 6, 5, 4, 3, 2]))
    matrix = torch.stack([falling, saddle, torch.block_diag(9 * block, block / 9)]).to(dtype)
    basis = minor_subspace(matrix, torch.eye(6, 2), 80, tolerance=tolerance)
    least = torch.linalg.eigvalsh(matrix)[:, :2].sum(-1)
    found = (basis.conj() * (matrix @ basis)).real.sum((1, 2))
    assert ((found - least) / torch.linalg.matrix_norm(matrix)).abs().max() < 0.01
    best = torch.eye(6, dtype=dtype)[:, 4:]
    torch.testing.assert_close(minor_subspace(falling.to(dtype), best, 1), best)


def test_any_start_will_do():
    matrix, start = wishart(size=8, rank=16), gaussian(8, 3)
    starts = torch.stack([start, 1e-20 * start, 1e9 * start, 1 + 0 * start, 0 * start])
    basis = minor_subspace(matrix, starts, 60)
    assert excess_leakage(matrix, basis).abs().max() < 1e-6 and orthonormality_error(basis) < 1e-12
    assert orthonormality_error(minor_subspace(matrix, gaussian(8, 8), 3)) < 1e-12


def test_a_tolerance_stops_early():
    matrix, start = wishart(size=8, rank=16), random_basis(8, 4)
    assert 1e-9 < excess_leakage(matrix, minor_subspace(matrix, start, 500, tolerance=1e-2)) < 2e-2


def test_the_paper_preset_leaks_within_a_fifth_of_a_percent_of_the_optimum():
    csi = Rayleigh().draw(32, seed=0).csi
    gram = (csi.h.mH @ csi.h).sum(2) + 4 * 2 * 0.05 * torch.eye(8)
    phi = gram.sum(1) - gram.diagonal(dim1=1, dim2=2).movedim(-1, 1)
    assert excess_leakage(phi, Pipeline.paper()(csi).outer).abs().max() < 2e-3


def test_a_lone_cell_takes_its_users_dominant_subspace():
    h = gaussian(1, 3, 1, 2, 8)
    exact = torch.linalg.svd(h.reshape(6, 8)).Vh[:3].mH
    assert metrics.chordal_distance(exact, Pipeline.paper()(CSI(h)).outer[0]) < 1e-4


def test_the_gate_compares_with_the_last_update_so_slow_drift_opens_it():
    h, pipeline = gaussian(2, 2, 2, 2, 4), Pipeline(GrassmannTracker(gate=0.08), rounds=1)
    design, updates = pipeline(CSI(h)), []
    for slot in range(1, 5):  # Φ grows by a tenth of its first size in each slot.
        previous, design = design, pipeline(CSI(h * (1 + slot / 10) ** 0.5), design)
        updates.append(bool(design.state.updated.any()))
        assert updates[-1] or torch.equal(design.outer, previous.outer)
    assert updates == [False, False, True, False]


def test_the_adaptive_gate_ignores_estimation_noise():
    def updates(**gate):
        pipeline = Pipeline(GrassmannTracker(steps=1, gate=0.08, **gate), rounds=1)
        first, second = Rayleigh(error=0.2, speed_kmh=0).trajectory(32, 2, seed=0)
        return pipeline(second.csi, pipeline(first.csi)).state.updated.double().mean()

    assert updates() > 0.9
    assert updates(adaptive_gate=True) < 0.1
