"""The compiler alone: programs of its operations against PyTorch, forward and backward."""

import math
import os
import random

import pytest
import torch
from helpers import gaussian, wishart
from torch.nn import functional

from torchia.algebra import linalg
from torchia.fusion import compiler, optimizer
from torchia.fusion.kernel import Band, Kernel
from torchia.fusion.loops import Unsupported, hermitian_axes
from torchia.fusion.tracer import trace


def compiled(function, *inputs, band=None):
    kernel = Kernel(function, inputs[0].dtype.to_real(), band=band)
    layout = kernel.prepare(inputs)
    return kernel.pack(kernel(layout, inputs)), kernel._executables[0].code


def assert_compiles(function, *inputs, band=None, tolerance=1e-9):
    ours, code = compiled(function, *inputs, band=band)
    torch.testing.assert_close(ours, function(*inputs), atol=tolerance, rtol=tolerance)
    return code


def with_gradients(function):
    def both(*inputs):
        inputs = [x.detach().requires_grad_() for x in inputs]
        with torch.enable_grad():
            outputs = function(*inputs)
            loss = sum((y.real.sin() + (y * y.conj()).real / 8).sum() for y in outputs)
        grads = torch.autograd.grad(loss, inputs, materialize_grads=True)
        return [x.detach() for x in (*outputs, *grads)]

    return both


def positive(x):
    return (x * x.conj()).real + 0.5


def overwritten(x, y):
    out = x * y
    kept = out[..., 0].clone()
    out[..., 1:, :] = (out[..., :-1, :] * 2).clone()
    out[..., -1] += kept
    return out


def solved(x, y, **how):
    factor = torch.linalg.cholesky_ex(x @ x.mH + torch.eye(x.shape[-1], dtype=x.dtype)).L
    return torch.linalg.solve_triangular(factor.mH if how["upper"] else factor, y.to(x), **how)


def alike(function):
    def step(x, y):
        kind = torch.result_type(x, y)
        return function(x.to(kind), y.to(kind))

    return step


# Each takes two tensors [batch, 2, n, n], real or complex, and gives a third.
STEPS = [
    lambda x, y: torch.add(x, y, alpha=0.5) - 1,
    lambda x, y: 1 - x * y.conj(),
    lambda x, y: x / (y + 3j) + x / positive(y),
    lambda x, y: x.mH - y.flip(-1, 1),
    lambda x, y: torch.complex(x.real, y.abs()) * y.sgn(),
    alike(lambda x, y: torch.where((x.real > 0) & ~(y.real <= 0.3) | (x.real < -1), x, y)),
    lambda x, y: x.masked_fill(y.real >= 0.1, 2.0).tril() + y.triu(1),
    lambda x, y: torch.maximum(x.real, y.real).clamp(-0.4, 0.7) + x.real.minimum(-y.real).relu(),
    lambda x, y: positive(x).log() + positive(y).log1p() - positive(x).log2() * positive(y).log10(),
    lambda x, y: x.real.exp() * y.real.tanh() + x.real.expm1() * y.real.sigmoid(),
    lambda x, y: torch.polar(positive(x), y.real) + (1j * x.real).exp() + x.real.cos().erf(),
    lambda x, y: positive(x).sqrt() * positive(y).rsqrt() + positive(x) ** y.real + y**3,
    lambda x, y: positive(x) ** -2 + positive(y) ** 0.3 + positive(x).reciprocal(),
    lambda x, y: torch.addcmul(x, x, y, value=2) + torch.addcdiv(y, x, positive(y)),
    lambda x, y: x.real.lerp(y.real, 0.7) + x.real.lerp(y.real, x.real),
    lambda x, y: x.sum(-1, keepdim=True) * y.mean((1, 2), keepdim=True) + x,
    lambda x, y: x - y.real.amax(-2, keepdim=True) + x.real.amin((1, 3), keepdim=True),
    lambda x, y: x * (y.real > 1).any(-1, keepdim=True) + y * (x.real < 1).all(1, keepdim=True),
    lambda x, y: x / torch.linalg.vector_norm(y + 1, dim=(-2, -1), keepdim=True),
    lambda x, y: x.mH @ (y.real[..., :1] * x),
    lambda x, y: x @ x.mH + y.diagonal(dim1=-2, dim2=-1).diag_embed(),
    alike(lambda x, y: x @ y.mT),
    alike(lambda x, y: torch.einsum("...aij,...bjk->...bik", x, y)),
    alike(lambda x, y: torch.baddbmm(x[:, 0], x[:, 1], y[:, 0], alpha=2)[:, None] + y),
    alike(lambda x, y: torch.cat([x[..., 1:], y[..., :1]], -1)),
    alike(lambda x, y: torch.stack([x[:, 1], y[:, 0]], 1)),
    lambda x, y: x.movedim(1, -1).flatten(1).view(x.shape) * y.mT.flatten(-2).view(y.shape),
    lambda x, y: functional.pad(x, (1, -1)) + y[:, :1].repeat(1, 2, 1, 1),
    lambda x, y: x.cumsum(-2) + y.gather(-1, x.real.argmax(-1, keepdim=True)),
    lambda x, y: x.real.sort(-1, descending=True)[0] + y.real.min(1, keepdim=True)[0],
    lambda x, y: x.index_select(1, torch.tensor([1, 1])) + y.real.topk(1, -2)[0],
    lambda x, y: functional.gelu(x.real) + functional.gelu(y.real, approximate="tanh"),
    lambda x, y: functional.silu(x.real * 2, inplace=True) + functional.leaky_relu(y.real, 0.2),
    lambda x, y: functional.softplus(30 * x.real, beta=2) / 30 + functional.elu(y.real),
    lambda x, y: functional.layer_norm(x.real, x.shape[-2:]) + y.real.softmax(-2),
    lambda x, y: x.real.logsumexp(-1, keepdim=True) + functional.log_softmax(y.real, 1),
    alike(lambda x, y: solved(x, y, upper=False)),
    alike(lambda x, y: solved(x, y, upper=True, left=False)),
    lambda x, y: functional.softshrink(x.real, 0.3) + functional.hardtanh(y.real),
    lambda x, y: x.var(-1, keepdim=True) + y.std(1, False, True) + x.prod(-2, keepdim=True),
    overwritten,
]
SEEDS = range(int(os.environ.get("TORCHIA_PROGRAMS", 3)))


@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs_equal_pytorch(seed):
    """Every three programs together use each step once."""
    steps = random.Random(seed // 3).sample(STEPS, len(STEPS))[seed % 3 :: 3]
    size = (3, 5, 2, 7)[seed % 4]

    def program(*values):
        choose, values = random.Random(seed), list(values)
        for step in steps:
            made = step(values[-1], choose.choice(values[:-1]))
            # The inputs keep entries apart, since a tie has no single gradient.
            values.append(made / positive(made).sqrt() + choose.choice(values[:2]) / 3)
        return [values[-1], choose.choice(values[2:-1])]

    inputs = gaussian(11, 2, size, size, seed=seed), gaussian(11, 2, size, size, seed=99).real
    assert_compiles(with_gradients(program), *inputs, tolerance=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exponentials_and_logarithms_hold_over_the_whole_range(dtype):
    info = torch.finfo(dtype)
    sizes = torch.logspace(math.log10(info.tiny) - 4, math.log10(info.max) - 0.1, 4000, dtype=dtype)
    edges = torch.tensor([0, 1, math.inf, math.nan], dtype=dtype)
    x = torch.cat([sizes, edges, torch.linspace(0, 1.2 * math.log(info.max), 4000, dtype=dtype)])
    x = torch.cat([x, -x])[:, None]

    def functions(x):
        return [x.exp(), x.expm1(), x.log(), x.log1p(), x.tanh(), x.sqrt(), x.nan_to_num()]

    ours, _ = compiled(functions, x)
    torch.testing.assert_close(
        ours, functions(x), rtol=4 * info.eps, atol=4 * info.eps * info.tiny, equal_nan=True
    )


@pytest.mark.parametrize(("size", "dtype"), [(5, torch.float64), (24, torch.complex64)])
def test_eigh_holds_on_hard_matrices_and_keeps_lanes_apart(size, dtype):
    grades = torch.logspace(0, -7, size).to(dtype)
    full, low = (wishart(8, size=size, rank=rank, dtype=dtype) for rank in (size, 2))
    graded = full * grades * grades[:, None]
    blocks = torch.block_diag(full[0, :2, :2], full[1, 2:, 2:])
    special = torch.stack([grades.diag(), torch.eye(size, dtype=dtype), 0 * blocks, blocks])
    matrices = torch.cat([full, low, graded, graded.flip(-2, -1), -1e-30 * full, special])

    def eigh(x):
        return tuple(torch.linalg.eigh(x))

    (values, vectors), _ = compiled(eigh, matrices)
    scale = matrices.abs().amax((-2, -1))[:, None].clamp(min=1e-37)
    bound = 8 * size * torch.finfo(dtype).eps
    assert ((values - torch.linalg.eigvalsh(matrices)) / scale).abs().max() < 4 * bound
    assert ((matrices @ vectors - vectors * values[:, None]) / scale[..., None]).abs().max() < bound
    assert (vectors.mH @ vectors - torch.eye(size)).abs().max() < bound
    (alone, _), _ = compiled(eigh, matrices[[17] * len(matrices)])
    assert torch.equal(alone[0], values[17])


def test_products_and_factors_of_sizes_that_fill_no_tile():
    def function(x, y):
        gram = x.mH @ (positive(y[..., :1]) * x)
        return [gram, solved(gram / 20, x.mH @ y, upper=True), x.real @ x.real.mT]

    assert_compiles(function, gaussian(3, 19, 17), gaussian(3, 19, 7, seed=1))


def test_the_guarded_cholesky_loads_what_the_eager_one_loads():
    full, low = (wishart(3, size=15, rank=rank) for rank in (20, 1))
    matrices = torch.cat([full, low, 0 * full, 1e-160 * full])
    ours, _ = compiled(linalg.cholesky, matrices)
    # A loaded factor's last pivot is the root of the load, give or take the rounding error.
    torch.testing.assert_close(
        ours[:, -1, -1], linalg.cholesky(matrices)[:, -1, -1], rtol=0.1, atol=0
    )
    torch.testing.assert_close(ours @ ours.mH, matrices, rtol=0, atol=1e-11)
    torch.testing.assert_close(ours[:3], torch.linalg.cholesky(full), rtol=0, atol=1e-13)


def banded(h, budget):
    """[batch, F, 3, 2] and [batch, 3]: a budget shared, by sums, maxima and a flattened band."""
    gain = positive(h) * torch.ones_like(h.real)
    total = gain.movedim(1, 2).flatten(-2).sum(-1)
    power = gain * (budget / total)[:, None, :, None] - gain.amax(1, keepdim=True)
    return [power, (h.mH @ h).mean(1), power.amin((1, 3))]


@pytest.mark.parametrize(("threads", "pool"), [(1, True), (3, True), (2, False)])
def test_subbands_fill_the_lanes_for_any_batch_and_threads(threads, pool, monkeypatch):
    if not pool:
        monkeypatch.setattr(compiler, "RUNTIME", compiler.RUNTIME.replace("__linux__", "NO_POOL"))
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr("torchia.fusion.executable.THREAD_WORK", 1)
    for batch in (1, 3, 37):
        inputs = gaussian(batch, 21, 3, 2), positive(gaussian(batch, 3))
        assert assert_compiles(with_gradients(banded), *inputs, band=Band(0, -3)).subbands == 21


@pytest.mark.parametrize(
    ("function", "lanes"),
    [
        (lambda x: [x.unflatten(1, (4, 3)).sum(2) / x.sum(1, keepdim=True)], 4),
        (lambda x: [x - x[:, :1]], 1),
        (lambda x: [x * torch.arange(24.0).view(2, 12).T], 12),
    ],
    ids=["groups", "one_subband", "a_constant_for_each"],
)
def test_only_subbands_that_meet_otherwise_share_a_lane(function, lanes):
    assert assert_compiles(function, gaussian(2, 12, 2), band=Band(0, -2)).subbands == lanes


def loops_of(function, *inputs):
    program = trace(function, inputs, torch.float64)
    optimizer.optimize(program)
    return program.loops


def test_the_optimizer_drops_shares_and_merges_loops():
    def function(x):
        x.exp()
        return [
            (x.mT.contiguous().flatten(-2) * 2 + 1).sin().sum(-1) + x.sum((1, 2)) * x.sum((1, 2))
        ]

    assert len(loops_of(function, gaussian(1, 3, 4).real.clone())) == 3


def test_only_a_hermitian_product_is_taken_for_one():
    def halved(function):
        loops = loops_of(lambda x, w: [function(x, w)], gaussian(1, 6, 5), gaussian(1, 6, 1))
        return any(map(hermitian_axes, loops))

    assert halved(lambda x, w: x.mH @ x) and halved(lambda x, w: x.mH @ (w.real * x))
    assert not halved(lambda x, w: x.mT @ x) and not halved(lambda x, w: x.mH @ (w * x))
    assert not halved(lambda x, w: x.mH @ (x * w.real[:, :5].mT))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.view(torch.int64) * 1.0,
        lambda x: x + torch.rand(3),
        lambda x: x * float(x.sum()),
        lambda x: torch.tensor(x.tolist()),
        lambda x: x.mul_(2),
        lambda x: x.long(),
        lambda x: x.float(),
    ],
)
def test_what_a_trace_would_get_wrong_is_refused(function):
    with pytest.raises(Unsupported):
        trace(lambda x: [function(x)], [torch.ones(1, 3, dtype=torch.float64)], torch.float64)
