"""CUDA-readiness without a GPU, and the real thing where there is one."""

import pytest
import torch
from helpers import efficiency, every_method
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

import torchia
from torchia import CSI, Pipeline, metrics
from torchia.channels import Draw, Rayleigh
from torchia.experiments.devices import choose_device

METHODS = every_method(streams=2) | {
    "paper": lambda: Pipeline.paper(
        rounds=1, learn=True, adaptive_gate=True, receiver=torchia.FDPMReceiver(4, learn=True)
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


class OnlyOn(TorchDispatchMode):
    """Fails at an operation that takes a tensor from another device. Scalars travel freely."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        kinds = {x.device.type for x in tensors if x.ndim}
        assert kinds <= {self.kind} or func.overloadpacket.__name__ in ("lift_fresh", "_to_copy"), (
            func
        )
        return func(*args, **(kwargs or {}))


def cold_warm_and_backward(method, h):
    csi = CSI(h.requires_grad_(), 0.05, 1e-3)
    design = method(csi, method(csi), channel=h)
    metrics.energy_efficiency(h, design.precoder, combiner=design.combiner).sum().backward()
    return [h.grad, *pytree.tree_leaves(design)]


@pytest.mark.parametrize("name", METHODS)
def test_on_the_meta_device_nothing_strays_or_is_read(name):
    method = METHODS[name]().to("meta")
    method.rounds = 1
    h = torch.empty(2, 2, 2, 2, 3, 4, dtype=torch.complex64, device="meta")
    with OnlyOn("meta"):
        assert all(tensor.is_meta for tensor in cold_warm_and_backward(method, h))


@pytest.mark.parametrize("name", ["paper", "priced_outer", "householder"])
def test_under_fake_tensors(name):
    with FakeTensorMode() as mode:
        method = METHODS[name]()
        method.rounds = 1
        tensors = cold_warm_and_backward(
            method, torch.empty(2, 2, 2, 2, 3, 4, dtype=torch.complex64)
        )
    assert all(tensor.fake_mode is mode for tensor in tensors)


def test_auto_picks_cuda_and_never_mps(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device("auto").type == "cpu"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert choose_device("auto").type == "cuda"


@for_cuda
@pytest.mark.parametrize("name", every_method())
def test_cuda_agrees_with_the_cpu(name):
    draw, method = Rayleigh().draw(16, seed=0, dtype=torch.complex128), every_method()[name]()
    expected = efficiency(draw, method(draw.csi))
    moved = Draw(draw.channel.cuda(), draw.csi.to("cuda"))
    design = torchia.fuse(method.cuda())(moved.csi)
    torch.testing.assert_close(efficiency(moved, design).cpu(), expected, rtol=1e-5, atol=0)
    assert cold_warm_and_backward(method, moved.channel)[0].isfinite().all()
