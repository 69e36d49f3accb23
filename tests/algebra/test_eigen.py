import pytest
import torch
from helpers import gaussian, orthonormality_error, random_basis, wishart

from torchia.algebra import eigen, linalg


@pytest.mark.parametrize(("size", "count"), [(3, 1), (4, 4), (16, 5)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.cdouble, 1e-10), (torch.cfloat, 1e-3)])
def test_squaring_gives_the_vectors_and_phases_of_eigh(size, count, dtype, tolerance):
    gram = 1e-15 * wishart(200, size=size, rank=2 * size)
    found = eigen.principal(gram.to(dtype), count)
    assert (found - eigen.dominant(gram, count)).abs().max() < tolerance


@pytest.mark.parametrize(
    "values", [[0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 0, 0], [2, 2, 1, 1], [1, 1 - 1e-5, 1e-4, 1e-8]]
)
@pytest.mark.parametrize("turned", [False, True])
def test_squaring_copes_with_ties_and_low_rank(values, turned):
    values, basis = torch.tensor(values).float(), random_basis(4, 4) if turned else torch.eye(4)
    gram = ((basis * values) @ basis.mH).cfloat().requires_grad_()
    found = eigen.principal(gram, 3)
    assert orthonormality_error(found) < 1e-5
    torch.testing.assert_close(linalg.quadratic_form(gram, found), values[:3], atol=2e-5, rtol=0)
    assert torch.autograd.grad(found.real.sum(), gram)[0].isfinite().all()


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e20])
def test_directions_are_those_of_a_plain_solve(size, scale):
    matrix, vectors = wishart(50, size=size, rank=2 * size), gaussian(50, size, 3, seed=1)
    expected = torch.nn.functional.normalize(torch.linalg.solve(matrix, vectors), dim=-2)
    found = linalg.solve_directions((scale * matrix).cfloat(), vectors.cfloat())
    assert (found - expected).abs().max() < 1e-4
