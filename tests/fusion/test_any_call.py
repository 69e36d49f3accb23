"""`fuse` on modules and functions that are no methods."""

import copy
import functools
import math

import pytest
import torch
from helpers import SLOW, gaussian
from torch import nn
from torch.nn import functional

import torchia
from torchia import Pipeline, fuse, metrics, pure
from torchia.channels import Rayleigh
from torchia.problem import RateModel

pytestmark = [pytest.mark.usefixtures("quick_builds"), pytest.mark.filterwarnings("error")]
H, W = gaussian(5, 2, 2, 2, 2, 3), gaussian(5, 2, 2, 3, 1, seed=1)


def results_and_gradients(function, *args, parameters=(), **kwargs):
    args = [x.detach().requires_grad_() if isinstance(x, torch.Tensor) else x for x in args]
    results = function(*args, **kwargs)
    results = results if isinstance(results, tuple | list) else [results]
    loss = sum((x.real.sin() + (x * x.conj()).real / 8).sum() for x in results)
    inputs = [x for x in (*args, *parameters) if isinstance(x, torch.Tensor)]
    return [*results], torch.autograd.grad(loss, inputs)


def assert_agree(fast, function, *args, **kwargs):
    both = (results_and_gradients(f, *args, **kwargs) for f in (fast, function))
    torch.testing.assert_close(*both)


def seeded(build):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return build().double()


def test_a_metric_with_a_shared_tensor_and_settings(compiled):
    fast, noise = fuse(metrics.rate), torch.tensor([[0.1, 0.2], [0.3, 0.4]], dtype=torch.double)
    assert_agree(fast, metrics.rate, H, W, noise)
    for cap in (0.5, 1.0)[: 1 + SLOW]:
        model = RateModel(max_stream_rate=cap)
        found = fuse(functools.partial(metrics.rate, rate_model=model))(H, W, noise.float())
        torch.testing.assert_close(found, metrics.rate(H, W, noise.float(), rate_model=model))
    assert compiled["run"] == 3 + SLOW
    assert fast(H[:0], W[:0], noise).shape == (0, 2, 2)


@pure
def two_axes(x, index):
    return x.flatten(2).cumsum(2).gather(2, index)


def test_the_function_sees_the_batch_axes_that_it_was_given(compiled):
    index = torch.arange(10).view(5, 2, 1)
    found = copy.deepcopy(fuse(two_axes, batch_axes=2))(H, index)
    torch.testing.assert_close(found, two_axes(H, index))
    first_cell = pure(lambda csi: csi.h[0].abs())
    torch.testing.assert_close(fuse(first_cell)(torchia.CSI(H[0])), H[0, 0].abs())
    assert compiled["run"] == 2


@pure
def factorisations(a, b):
    factor, linalg = torch.linalg.cholesky(a @ a.mH), torch.linalg
    solved = linalg.solve(a, b), linalg.solve(a, b[..., 0]), linalg.solve(a, b.mT, left=False)
    inverses = linalg.inv(a), torch.cholesky_solve(b, factor)
    if not (a.is_complex() or SLOW):  # Only these treat real matrices differently.
        return *linalg.slogdet(a), *linalg.qr(a[..., :2] + 0 * b)
    shapes = (*linalg.qr(a), *linalg.qr(b.mT)) if SLOW else ()
    return *solved, *inverses, *linalg.slogdet(a), *linalg.qr(b), *shapes


@pytest.mark.parametrize("real", [False, True])
def test_factorisations_equal_lapack(real, compiled):
    a, b = gaussian(9, 3, 3), gaussian(9, 3, 2, seed=1)
    a[0], a[1, 0, 0], a[2] = torch.eye(3)[[1, 2, 0]], 0, a[2].triu() + 2 * torch.eye(3)
    a, b = (a.real, b.real) if real else (a, b)
    assert_agree(fuse(factorisations), factorisations, a, b)
    assert compiled["run"] == 2


@pure
class Attends(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, batch_first=True)
        self.heads = nn.MultiheadAttention(4, 1, batch_first=True)

    def forward(self, x):
        hidden = x.detach()[..., 0] > x.detach()[..., 0].mean(1, keepdim=True)
        x = self.block(x, src_key_padding_mask=hidden)
        causal = functional.scaled_dot_product_attention(x, x, x, is_causal=True, scale=0.3)
        deaf = functional.scaled_dot_product_attention(x, x, x, hidden[..., None])
        return *self.heads(x, causal, deaf), deaf


def test_attention(compiled):
    module = seeded(Attends)
    assert_agree(fuse(module), module, gaussian(5, 3, 4).real, parameters=[*module.parameters()])
    assert compiled["run"] == 2


@pure
class Network(nn.Module):
    def __init__(self, method):
        super().__init__()
        self.gain, self.method = nn.Parameter(torch.ones(3, dtype=torch.double)), method

    def rates(self, h):
        return metrics.rate(h, self.method(torchia.CSI(h * self.gain)).precoder, 1.0)


def test_a_network_keeps_the_gradient_limit_of_the_method_inside_it(compiled):
    method = torchia.baselines.MRT()
    method.gradient_limit = 1.2
    network, h = Network(method), gaussian(20, 1, 2, 1, 1, 3)
    fast = fuse(Network(fuse(method)).rates)
    assert len(fast.state_dict()) == 1
    found = results_and_gradients(fast, h, parameters=[fast.gain])
    assert compiled["run"] >= 3  # The outliers run again.
    limited = results_and_gradients(network.rates, h, parameters=[network.gain])
    torch.testing.assert_close(found, limited)
    method.gradient_limit = None
    assert not torch.allclose(results_and_gradients(network.rates, h)[1][0], limited[1][0])


def test_a_front_end_and_a_module_under_a_scheduler(compiled):
    @pure
    class Plain(nn.Module):
        def forward(self, csi, *, weights):
            return torchia.baselines.MRT()(csi, max_power=weights.sum(-1))

    csi = Rayleigh(cells=2, users=2, transmit_antennas=3).draw(4, seed=0, dtype=torch.cdouble).csi
    slow = torchia.Scheduler(Plain())
    fast = fuse(slow)
    torch.testing.assert_close(fast(csi, fast(csi)).precoder, slow(csi, slow(csi)).precoder)
    assert compiled["run"] == 4


OUTSIDE = nn.Parameter(torch.ones(()))
X = gaussian(2, 3, 4).real


def noisy(x):
    return x + torch.randn(x.shape, generator=torch.Generator().manual_seed(0))


NO_BATCH = {
    "mean": (pure(lambda x: x.mean()), [X], "lacks the batch axes"),
    "maximum": (pure(lambda x: x / x.amax(0)), [torch.ones(2, 3)], "along axis 0"),
    "sequence first": (
        seeded(lambda: nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0)),
        [X],
        "along axis 0",
    ),
    "as many cells as networks": (metrics.rate, [H[:2], W[:2], X[:, 0, :2].abs()], "axis 0"),
    "a band": (
        functools.partial(metrics.rate, band=True),
        [H[:, :1, :, :1], W[:, :1], 1.0],
        "axis 0",
    ),
    "unmarked": (lambda x: 2 * x, [X], "not marked"),
    "outside": (pure(lambda x: x * OUTSIDE), [X], "parameter from outside"),
    "draws": (pure(noisy), [X], "draws random numbers"),
    "array": (metrics.rate, [H, W.numpy(), 1.0], "pass tensors"),
}


@pytest.mark.parametrize("name", NO_BATCH)
def test_what_a_trace_of_one_item_would_get_wrong_runs_eagerly(name, compiled):
    function, args, reason = NO_BATCH[name]
    fast = fuse(function)
    with pytest.warns(UserWarning, match=reason) as caught:
        for _ in range(2):
            assert torch.equal(fast(*args), function(*args))
    assert len(caught) == 1 and not compiled["run"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fuse(Pipeline), "a module or a function"),
        (lambda: fuse(Pipeline(), batch_axes=1), "knows its batch"),
        (lambda: fuse(metrics.rate, batch_axes=-1), "batch_axes"),
        (lambda: fuse(metrics.rate, batch_axes=9)(H, W), "batch_axes is 9"),
        (lambda: fuse(metrics.rate, host_limit=math.nan), "host_limit"),
        (lambda: fuse(metrics.rate)(H, W[..., :2, :]), "precoder must have shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_on_cuda_it_takes_the_host_except_in_a_graph(compiled):
    method, csi = Pipeline.priced(rounds=1), torchia.CSI(H.cuda())
    fast, expected, graph = fuse(method), method(csi).precoder, torch.cuda.CUDAGraph()
    torch.testing.assert_close(fast(csi).precoder, expected)
    with torch.cuda.graph(graph):
        captured = fast(csi).precoder
    graph.replay()
    torch.testing.assert_close(captured, expected)
    assert compiled["run"] == 1
