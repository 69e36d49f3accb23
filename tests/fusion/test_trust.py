"""`fuse` equals the eager path, or says that it takes it."""

import dataclasses
import os

import numpy as np
import pytest
import torch
from helpers import python
from torch import nn
from torch.autograd import forward_ad

import torchia
from torchia import Pipeline, fuse, pure
from torchia.channels import Rayleigh
from torchia.fusion import kernel

CSI = Rayleigh(cells=1, users=2, receive_antennas=1, transmit_antennas=2).draw(5, seed=0).csi
CSI = CSI.to(torch.float64)
OUTSIDE = {"share": 0.5}


class Scale(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor, self.calls = factor, 0

    def forward(self, csi, design):
        return design.replace(power=design.power * self.factor(self, csi))


def scaled(stage):
    return Pipeline(power=stage, rounds=1)


def count(stage, csi):
    stage.calls += 1
    return 1 / stage.calls


@pure
class Vouched(Scale):
    """Its base class is not vouched for."""


@pure
class PureScale(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor, self.calls = factor, 0

    forward = Scale.forward


IMPURE = {
    "the batch": lambda stage, csi: csi.h.abs().mean().sigmoid(),
    "a closure": lambda stage, csi: OUTSIDE["share"],
    "a counter": count,
    "NumPy's randomness": lambda stage, csi: np.random.rand(),
}
BROKEN_PROMISES = {
    "a counter": pure(lambda stage, csi: count(stage, csi)),
    "a branch": pure(lambda stage, csi: 0.5 if csi.h.real.sum() > 0 else 0.25),
    "a view as integers": pure(lambda stage, csi: csi.error_variance.view(torch.int64) > 9),
}
CASES = {
    **{name: lambda f=f: Scale(f) for name, f in IMPURE.items()},
    **{f"vouched, {name}": lambda f=f: PureScale(f) for name, f in BROKEN_PROMISES.items()},
    "a base class": lambda: Vouched(pure(lambda stage, csi: 0.5)),
    "a function": lambda: PureScale(IMPURE["a closure"]),
}


@pytest.mark.parametrize("name", CASES)
def test_code_not_known_to_be_pure_runs_eagerly_with_one_warning(name, compiled, monkeypatch):
    fast, eager = fuse(scaled(CASES[name]())), scaled(CASES[name]())
    with pytest.warns(UserWarning, match="runs eagerly") as caught:
        for share in (0.5, 0.25):
            monkeypatch.setitem(OUTSIDE, "share", share)
            powers = [(np.random.seed(int(1 / share)), m(CSI).power)[1] for m in (fast, eager)]
            assert torch.equal(*powers)
    assert len(caught) == 1 and not compiled["run"]


def test_hooks_run_in_every_call():
    pipeline, seen = scaled(torchia.EEPowerAllocator()), []
    fast = fuse(pipeline)
    pipeline.power.register_forward_hook(lambda *arguments: seen.append(arguments[-1].power.shape))
    with pytest.warns(UserWarning, match="has a hook"):
        fast(CSI), fast(CSI)
    assert seen == [(5, 1, 2, 1)] * 2


def test_a_subclass_keeps_its_own_forward_over_many_rounds():
    class Quiet(torchia.baselines.WMMSE):
        def forward(self, csi, design=None, **options):
            design = super().forward(csi, design, **options)
            return design.replace(power=0 * design.power)

    with pytest.warns(UserWarning, match="Quiet"):
        assert not fuse(Quiet(rounds=21))(CSI).power.any()


@dataclasses.dataclass
class Settings:
    share: float


@pure
class Learned(nn.Module):
    def __init__(self):
        super().__init__()
        self.settings = Settings(0.5)
        activations = nn.GELU(), nn.SiLU(), nn.LeakyReLU(), nn.Softplus(), nn.LayerNorm(4)
        self.layers = nn.Sequential(nn.Linear(2, 4), *activations, nn.Linear(4, 1), nn.Softmax(-2))

    def forward(self, csi, design):
        shares = self.layers(csi.h.abs().flatten(-3))
        return design.replace(power=self.settings.share * shares)


@pytest.mark.filterwarnings("error")
def test_a_vouched_stage_of_usual_layers_fuses_and_follows_its_attributes(compiled, quick_builds):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        pipeline = scaled(Learned()).double()
    fast, parameters = fuse(pipeline), [*pipeline.parameters()]
    ours, theirs = (
        torch.autograd.grad(m(CSI).power.log().sum(), parameters) for m in (fast, pipeline)
    )
    torch.testing.assert_close(ours, theirs)
    pipeline.power.settings.share = 0.25
    torch.testing.assert_close(fast(CSI).power, pipeline(CSI).power)
    assert compiled["run"] == 3


def test_forward_mode_and_second_order_are_the_eager_ones(quick_builds):
    pipeline = scaled(Learned()).double()
    direction = torch.ones_like(CSI.h)

    def derivatives(method):
        def loss(h):
            return method(CSI.replace(h=h)).power.log().sum()

        with forward_ad.dual_level():
            dual = forward_ad.unpack_dual(loss(forward_ad.make_dual(CSI.h, direction))).tangent
        second = torch.autograd.functional.vhp(loss, CSI.h, direction)[1]
        return dual, torch.func.jvp(loss, (CSI.h,), (direction,))[1], second

    torch.testing.assert_close(derivatives(fuse(pipeline)), derivatives(pipeline))


@pytest.mark.filterwarnings("error")
def test_the_default_device_does_not_matter(compiled, quick_builds):
    expected = Pipeline(rounds=1)(CSI).precoder
    fast = fuse(Pipeline(rounds=1))
    with torch.device("meta"):
        design = fast(CSI)
    torch.testing.assert_close(design.precoder, expected)
    assert compiled["run"]


@pytest.mark.parametrize(
    "name",
    ["torch._C._len_torch_dispatch_stack", "torch.multiprocessing.reductions.StorageWeakRef"],
)
def test_a_pytorch_without_one_of_its_private_parts_runs_eagerly(name, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHIA_CACHE", str(tmp_path))
    pipeline = Pipeline(rounds=1)
    monkeypatch.delattr(name)
    with pytest.warns(UserWarning, match="runs eagerly"):
        assert torch.equal(fuse(pipeline)(CSI).precoder, pipeline(CSI).precoder)


@pytest.mark.long
def test_a_stored_trace_serves_a_new_process_but_never_changed_code(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHIA_CACHE", str(tmp_path))
    expected = fuse(Pipeline(rounds=1))(CSI).inner
    torch.save((CSI.h, CSI.error_variance), tmp_path / "csi.pt")
    script = (
        "import sys, torch, torchia; csi = torchia.CSI(*torch.load(sys.argv[1]));"
        "print(torchia.fuse(torchia.Pipeline(rounds=1))(csi).inner.tolist())"
    )
    (entry,) = tmp_path.glob("*.trace")
    written = entry.stat().st_mtime_ns
    assert python("-c", script, tmp_path / "csi.pt", env=os.environ) == f"{expected.tolist()}\n"
    assert [path.stat().st_mtime_ns for path in tmp_path.glob("*.trace")] == [written]

    entry.write_bytes(entry.read_bytes()[:-9])
    assert torch.equal(fuse(Pipeline(rounds=1))(CSI).inner, expected)

    normalize = torchia.algebra.linalg.normalize
    monkeypatch.setattr(torchia.algebra.linalg, "normalize", lambda x: 1j * normalize(x))
    changed = Pipeline(rounds=1)(CSI).inner
    assert not torch.allclose(changed, expected)
    torch.testing.assert_close(fuse(Pipeline(rounds=1))(CSI).inner, changed)


def test_the_trace_of_vouched_code_is_not_stored(monkeypatch, compiled, quick_builds):
    monkeypatch.setattr(kernel.cache, "store", lambda *_: pytest.fail("stored"))
    fuse(scaled(Learned()).double())(CSI)
    assert compiled["run"]
