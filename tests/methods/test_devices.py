"""CUDA-readiness without a GPU, and the real thing where there is one."""

import threading
import warnings

import pytest
import torch
from device.modes import Launches, OnMeta
from helpers import SLOW, efficiency, every_method, gaussian
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

import torchia
from torchia import CSI, Pipeline, metrics
from torchia.algebra import eigen
from torchia.channels import Draw, Rayleigh
from torchia.experiments.devices import choose_device
from torchia.problem import AntennaLimit
from torchia.runtime.precision import full_precision

METHODS = every_method(streams=2) | {
    "paper": lambda: Pipeline.paper(
        rounds=1, learn=True, adaptive_gate=True, receiver=torchia.FDPMReceiver(2, learn=True)
    ),
    "householder": lambda: Pipeline(
        torchia.GrassmannTracker(steps=2, step_size=1.0),
        torchia.SLNRBeamformer("max"),
        receiver=torchia.FDPMReceiver(4, form="householder", backtracking=True),
        rounds=1,
        streams=[[1, 2], [0, 1]],
    ),
}
for_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
slow = pytest.mark.skipif(not SLOW, reason="minutes: set TORCHIA_SLOW")


def cold_warm_and_backward(method, h):
    csi = CSI(h.requires_grad_(), 0.05, 1e-3)
    if isinstance(getattr(method, "outer", None), torchia.GrassmannTracker):
        method.outer.steps = 2  # Later steps call nothing new.
    design = method(csi, method(csi), channel=h)
    metrics.energy_efficiency(h, design.precoder, combiner=design.combiner).sum().backward()
    return [h.grad, *pytree.tree_leaves(design)]


@pytest.mark.parametrize("name", METHODS)
def test_on_the_meta_device_nothing_strays_or_is_read(name):
    method = METHODS[name]().to("meta")
    method.rounds = 1
    h = torch.empty(2, 2, 2, 2, 3, 4, dtype=torch.complex64, device="meta")
    with OnMeta():
        assert all(tensor.is_meta for tensor in cold_warm_and_backward(method, h))


@pytest.mark.parametrize("name", ["paper", "householder"])
@pytest.mark.long
def test_under_fake_tensors(name):
    with FakeTensorMode() as mode:
        method = METHODS[name]()
        method.rounds = 1
        tensors = cold_warm_and_backward(
            method, torch.empty(2, 2, 2, 2, 3, 4, dtype=torch.complex64)
        )
    assert all(tensor.fake_mode is mode for tensor in tensors)


GRAPHS = {
    "priced": lambda: Pipeline.priced(rounds=2, streams=2),
    "outer": lambda: Pipeline.priced([2.0, 3.0], 1, streams=[[1, 2], [2, 2]], outer_dim=[2, 3]),
    "limits": lambda: Pipeline.priced(
        rounds=1, objective="pf", limits=AntennaLimit([1.0, 2.0], 2), min_rate=0.5, starts=9
    ),
    "band": lambda: Pipeline.priced(rounds=1, objective="maxmin", analog=True, group_size=2),
    "learned": lambda: Pipeline.pretrained(rounds=3, streams=2),
    "learned_outer": lambda: Pipeline.pretrained(rounds=3, streams=2, outer_dim=3),
}


@pytest.mark.parametrize("name", GRAPHS)
@torch.no_grad()
def test_priced_presets_never_wait_for_the_host_or_copy_from_it(name):
    """On the meta device a read would raise, and a tensor of the host shows."""
    method = GRAPHS[name]().to("meta")
    method.rounds = 1
    h = torch.empty(2, 2, 2, 2, 3, 4, dtype=torch.complex64, device="meta")
    with OnMeta(), Launches() as seen:
        csi = CSI(h, 0.05, band=name == "band")
        method(csi, method(csi) if name == "learned_outer" else None)
    assert seen.names and not seen.host


@pytest.mark.parametrize(("preset", "most"), [(Pipeline.priced, 2371), (Pipeline.paper, 16415)])
@torch.no_grad()
def test_the_presets_keep_to_their_count_of_launches(preset, most):
    csi = Rayleigh().draw(2, seed=0).csi
    with Launches() as seen:
        preset()(csi)
    assert len(seen.names) <= most


def short_paper():
    method = Pipeline.paper(rounds=1, learn=True, receiver=torchia.FDPMReceiver(2, learn=True))
    method.outer.steps = method.power.steps = 1
    return method


def short_learned():
    method = Pipeline.pretrained(rounds=3)
    method.rounds = 1
    return method


@pytest.mark.parametrize(
    ("build", "backend"),
    [
        pytest.param(short_paper, "eager", marks=slow),
        (short_learned, "eager"),
        (lambda: Pipeline(inner=torchia.SLNRBeamformer("priced"), rounds=1), "aot_eager"),
    ],
)
@pytest.mark.long
def test_a_call_compiles_as_one_graph_with_gradients_on(build, backend):
    method, h = build(), gaussian(16, 2, 2, 2, 1, 3).requires_grad_()
    results = []
    for call in (method, torch.compile(method, fullgraph=True, backend=backend)):
        precoder = call(CSI(h, 0.05), channel=h).precoder
        results.append((precoder, torch.autograd.grad(precoder.real.sum(), h)))
    torch.testing.assert_close(*results)


def products_are_exact():
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    return all(backend.fp32_precision in ("ieee", "none") for backend in backends)


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.exact = {"bmm": set(), "mm": set()}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.exact.get(func.overloadpacket.__name__, set()).add(products_are_exact())
        return func(*args, **(kwargs or {}))


@pytest.fixture(params=["overall", "cuda", "inherited"])
def tf32(request):
    """TF32, switched on in each way that PyTorch has. Gives a reader of all the switches."""
    switches = (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    if request.param == "overall":
        torch.set_float32_matmul_precision("medium")
    else:
        switches[request.param == "cuda"].fp32_precision = "tf32"
    yield lambda: [switch.fp32_precision for switch in switches]
    torch.set_float32_matmul_precision("highest")
    for switch in switches:
        switch.fp32_precision = "none"


def test_tf32_is_off_inside_a_method_in_both_passes_and_on_around_it(tf32):
    before, encoder = tf32(), gaussian(4, 4, dtype=torch.complex64).requires_grad_()
    with Products() as seen:
        h = gaussian(32, 4, dtype=torch.complex64) @ encoder
        Pipeline.priced(rounds=2)(CSI(h.view(2, 2, 2, 2, 2, 4))).inner.real.sum().backward()
    assert seen.exact == {"bmm": {True}, "mm": {False}}
    assert tf32() == before


def test_compiling_warns_that_tf32_stays_on(tf32):
    @torch.compile(fullgraph=True, backend="eager")
    def square(x):
        with full_precision(x.device):
            return x @ x

    torch.compiler.reset()
    with pytest.warns(UserWarning, match="cannot switch TF32 off"):
        square(torch.eye(2))


def test_only_inductor_is_warned_of_when_gradients_are_on():
    def square(x):
        with full_precision(x.device):
            return x @ x

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Inductor can give")  # So that nothing is compiled.
        torch.compile(square, fullgraph=True, backend="eager")(torch.eye(2))
        with pytest.raises(Exception, match="wrong gradients of complex tensors"):
            torch.compile(square, fullgraph=True)(torch.eye(2))


def test_tf32_returns_after_an_error_and_waits_for_the_last_thread(tf32):
    before, csi = tf32(), CSI(torch.ones(1, 1, 1, 1, 2))
    entered, other_left, found = threading.Event(), threading.Event(), []

    class Slow(torchia.Method):
        def step(self, csi, design):
            entered.set()
            other_left.wait(60)
            found.append(not torch.backends.cuda.matmul.allow_tf32)
            return design

    class Broken(torchia.Method):
        def step(self, csi, design):
            thread.start()
            entered.wait(60)
            raise KeyError

    thread = threading.Thread(target=Slow(), args=(csi,))
    with pytest.raises(KeyError):
        Broken()(csi)
    other_left.set()
    thread.join()
    assert found == [True] and tf32() == before


@pytest.mark.parametrize("seeded", [True, False])
def test_snapshots_are_drawn_on_the_host_whatever_the_device(seeded):
    class Draws(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            drawn.extend([result] if func.overloadpacket.__name__ == "randn" else [])
            return result

    drawn, method = [], Pipeline(receiver=torchia.FDPMReceiver(2), rounds=1)
    for device in ("cpu", "meta"):
        generator = None if seeded else torch.Generator().manual_seed(3)
        with torch.device(device), Draws():
            method(CSI(torch.ones(1, 2, 1, 2, 2)), generator=generator)
    assert len(drawn) == 2 and torch.equal(*drawn)


def test_more_processes_than_gpus_share_them(monkeypatch):
    monkeypatch.setattr("torchia.experiments.devices.fault_of", lambda _: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    chosen = []
    for rank in range(5):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        chosen.append(choose_device("cuda").index)
    assert chosen == [0, 1, 0, 1, 0]
    with pytest.raises(ValueError, match="sees 2 CUDA devices"):
        choose_device("cuda:2")


def test_auto_picks_cuda_and_never_mps(monkeypatch):
    monkeypatch.setattr("torchia.experiments.devices.fault_of", lambda _: None)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device("auto").type == "cpu"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert choose_device("auto").type == "cuda"


def test_a_gpu_that_pytorch_cannot_run_on_is_passed_over_with_the_cause(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nCompile with DSA")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", fail)
    with pytest.warns(UserWarning, match="the CPU is used.*no kernel image"):
        assert choose_device("auto").type == "cpu"
    with pytest.raises(ValueError, match=r"cannot be used.*no kernel image"):
        choose_device("cuda")


@for_cuda
@pytest.mark.parametrize("name", every_method())
def test_cuda_agrees_with_the_cpu(name):
    draw, method = Rayleigh().draw(16, seed=0, dtype=torch.complex128), every_method()[name]()
    expected = efficiency(draw, method(draw.csi))
    moved = Draw(draw.channel.cuda(), draw.csi.to("cuda"))
    design = torchia.fuse(method.cuda())(moved.csi)
    torch.testing.assert_close(efficiency(moved, design).cpu(), expected, rtol=1e-5, atol=0)
    assert cold_warm_and_backward(method, moved.channel)[0].isfinite().all()


@for_cuda
@pytest.mark.parametrize("name", GRAPHS)
@torch.no_grad()
def test_a_cuda_graph_replays_on_new_channels(name):
    method = GRAPHS[name]().cuda()
    h, later = gaussian(2, 2, 2, 2, 2, 3, 4, dtype=torch.complex64).cuda()
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()

    def call():
        return method(CSI(h, 0.05, band=name == "band")).precoder

    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # The libraries set themselves up in the first call.
        call()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        replayed = call()
    h.copy_(later)
    graph.replay()
    torch.testing.assert_close(replayed, call())


@pytest.mark.parametrize(
    "device", [pytest.param("cuda", marks=for_cuda), pytest.param("cpu", marks=slow)]
)
@pytest.mark.parametrize("build", [GRAPHS["priced"], short_learned, short_paper])
def test_inductor_agrees_with_eager(build, device):
    method, h = build().to(device), gaussian(4, 2, 2, 2, 3, 4).to(device).requires_grad_()
    results = []
    for call in (method, torch.compile(method, fullgraph=True)):
        precoder = call(CSI(h, 0.05)).precoder
        results.append((precoder, torch.autograd.grad(precoder.real.sum(), h)))
    torch.testing.assert_close(*results)


@for_cuda
def test_tf32_changes_nothing_on_cuda(tf32):
    csi, method = Rayleigh(error=0.0).draw(16, seed=0).csi, Pipeline.priced(1e5, objective="rate")
    on_cuda, on_cpu = (method(each).precoder.cpu().cdouble() for each in (csi.to("cuda"), csi))
    rates = (metrics.rate(csi.h.cdouble(), w).sum() for w in (on_cuda, on_cpu))
    torch.testing.assert_close(*rates, rtol=0.01, atol=0)


@for_cuda
@pytest.mark.parametrize("seeded", [True, False])
def test_cuda_hears_the_snapshots_of_the_cpu(seeded):
    csi, method = CSI(gaussian(3, 2, 2, 2, 3, 4)), Pipeline(receiver=torchia.FDPMReceiver(16))
    combiners = []
    for device in ("cpu", "cuda"):
        generator = None if seeded else torch.Generator().manual_seed(3)
        combiners.append(method(csi.to(device), generator=generator).combiner.cpu())
    torch.testing.assert_close(*combiners)


@for_cuda
def test_cuda_solves_a_batch_beyond_its_solvers_limit():
    root = gaussian(70_000, 3, 3).cuda()
    values, _ = eigen.eigh(root @ root.mH)
    torch.testing.assert_close(values.sum(-1), root.abs().square().sum((-2, -1)))
