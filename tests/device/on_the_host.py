"""`fuse` with tensors on the simulated GPU. ``test_device.py`` runs this file."""

import math

import pytest
import torch
from device import simulated_gpu
from device.simulated_gpu import TRANSFERS, assert_agree
from helpers import SLOW, gaussian

from torchia import CSI, Pipeline, Scheduler, baselines, fuse, metrics, pure
from torchia.fusion import fused

pytestmark = [pytest.mark.usefixtures("quick_builds"), pytest.mark.filterwarnings("error")]
H = gaussian(3, 1, 2, 1, 1, 2)


@pytest.fixture
def launches(monkeypatch):
    """The operations on the device, other than views."""
    seen, check = [], simulated_gpu._check

    def count(operation, *rest):
        seen.extend([operation] * (not operation.is_view))
        check(operation, *rest)

    monkeypatch.setattr(simulated_gpu, "_check", count)
    return seen


@pure
class Scaled(baselines.MRT):
    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(0.5))

    def finish(self, csi, design, **observed):
        return design.replace(power=self.share * design.power)


def test_a_call_and_its_backward_pass_take_one_copy_each_way(gpu, launches):
    def work(device):
        method = (Pipeline.priced(rounds=1, learn=True) if SLOW else Scaled()).double().to(device)
        h = H.conj().resolve_conj().to(device).requires_grad_()
        csi, inputs = CSI(h.conj(), 0.05), [h, *method.parameters()]
        TRANSFERS.clear(), launches.clear()
        design = (method if device.type == "cpu" else fuse(method))(csi)
        forward = dict(TRANSFERS), len(launches)
        grads = torch.autograd.grad(design.inner.real.sum() + design.power.sum(), inputs)
        if device == gpu:
            assert forward[0] == {"down": 1, "up": 1} and TRANSFERS == {"down": 2, "up": 2}
            assert forward[1] <= 12 and len(launches) <= 36
        return design, grads

    assert_agree(work, gpu)


def test_a_long_iteration_is_copied_once(gpu, monkeypatch):
    monkeypatch.setattr(fused, "STRETCH", 2)
    method, csi = baselines.WMMSE(rounds=3), CSI(H).to(gpu)
    TRANSFERS.clear()
    design = fuse(method)(csi)
    assert TRANSFERS == {"down": 1, "up": 1} and design.power.device == gpu
    torch.testing.assert_close(design.precoder.cpu(), method(CSI(H)).precoder)


@pytest.mark.parametrize(
    ("limit", "capturing", "copies"),
    [(None, False, 2), (H.numel(), False, 2), (H.numel() - 1, False, 0), (math.inf, True, 0)],
)
def test_a_large_batch_or_a_graph_stays_on_the_device(limit, capturing, copies, gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: capturing)
    h, fast = H.to(gpu), fuse(metrics.radiated_power, host_limit=limit)
    TRANSFERS.clear()
    power = fast(h)
    assert TRANSFERS.total() == copies and power.device == gpu
    torch.testing.assert_close(power.cpu(), metrics.radiated_power(H))


def test_a_scheduler_keeps_the_limit(gpu):
    scheduler = fuse(Scheduler(Pipeline.priced(rounds=1, objective="rate")), host_limit=0)
    csi = CSI(H).to(gpu)
    TRANSFERS.clear()
    scheduler(csi, scheduler(csi))
    assert not TRANSFERS


def test_what_does_not_compile_is_not_copied_again(gpu):
    fast, x = fuse(torch.special.i0), H.real.to(gpu)
    with pytest.warns(UserWarning, match="no fused form"):
        fast(x)
    TRANSFERS.clear()
    assert fast(x).device == gpu and not TRANSFERS


@pytest.mark.parametrize(("limit", "route"), [("", "runs on the host"), ("10", "over 10 entries")])
def test_a_command_says_once_where_it_runs(limit, route, gpu, cli, monkeypatch, no_plots):
    monkeypatch.setenv("TORCHIA_HOST_LIMIT", limit)
    monkeypatch.setattr("torchia.experiments.trials.choose_device", lambda _: gpu)
    flags = ["--draws=2", "--methods=[mrt]", "--values=[30,40]", "--fuse=true", "--metrics=[ee]"]
    status, printed = cli("sweep", *flags)
    assert status == 0 and printed.count(route) == printed.count("fuse ") == 1, printed
    monkeypatch.setenv("TORCHIA_HOST_LIMIT", "many")
    assert "TORCHIA_HOST_LIMIT must be" in cli("sweep", *flags)[1]
