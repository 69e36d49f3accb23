import copy
from pathlib import Path

import pytest
import torch
from helpers import efficiency

import torchia
from torchia import FDPMReceiver, Pipeline, baselines, fuse, problem
from torchia.channels import Rayleigh
from torchia.fusion import compiler, executable, fused

SMALL = Rayleigh(cells=2, users=2, transmit_antennas=4)


def assert_same(a, b, tolerance=1e-7):
    for name in ("precoder", "combiner", "feasible"):
        torch.testing.assert_close(getattr(a, name), getattr(b, name), atol=tolerance, rtol=0)


def short_paper():
    pipeline = Pipeline.paper(rounds=1, receiver=FDPMReceiver(4))
    pipeline.outer = torchia.GrassmannTracker(steps=2, gate=0.08)
    return pipeline


METHODS = {
    "priced_outer": lambda: Pipeline.priced(rounds=1, outer_dim=3, streams=[[2, 0], [1, 2]]),
    "paper": lambda: short_paper(),
    "learned": lambda: Pipeline.pretrained(rounds=3, objective="rate"),
    "wmmse_in_stretches": lambda: baselines.WMMSE(rounds=3),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", METHODS)
@torch.no_grad()
def test_fused_equals_eager(name, compiled, monkeypatch, quick_builds):
    monkeypatch.setattr(fused, "STRETCH", 2)
    csi, method = SMALL.draw(11, seed=0, dtype=torch.cdouble).csi, METHODS[name]()
    csi.h[3], csi.h[4, 0, 0] = 0, 0
    assert_same(fuse(method)(csi), method(csi), 1e-6)
    assert compiled["run"]


@torchia.pure
class RootRate(problem.Objective):
    def value(self, performance):
        return (performance.weights * performance.rates.sqrt()).sum((-2, -1))


@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_a_band_has_its_subbands_in_the_lanes_and_takes_weights_in_the_call(compiled, quick_builds):
    limits = [problem.AntennaLimit(2.0)]
    method = Pipeline.priced(rounds=1, objective=RootRate(), limits=limits, starts=2)
    h = SMALL.draw(30, seed=0, dtype=torch.cdouble).csi.h.unflatten(0, (3, 10))
    fast, csi = fuse(method), torchia.CSI(h, 0.05, 0.1, band=True)
    for part, weights in ((csi, [[1, 2], [3, 0]]), (csi[1], torch.tensor([5.0, 1.0]))):
        assert_same(fast(part, weights=weights), method(part, weights=weights))
    (plan,) = fast._vectorize._plans.values()
    forms = plan.forward._executables  # What a band shares runs in each lane, or once.
    assert [form.code.subbands for form in forms] in ([10], [10, 10])
    assert compiled == {"built": len(forms), "run": 2}


def test_one_program_serves_every_batch_and_keeps_bad_samples_apart(compiled):
    csi, pipeline = Rayleigh().draw(70, seed=0).csi, Pipeline.priced()
    fast, expected = fuse(pipeline), pipeline(csi)
    for index in (slice(None), slice(5), 7, torch.arange(6).view(2, 3), slice(0)):
        assert_same(fast(csi[index]), expected[index], 2e-3)
    spoilt = csi.h.clone()
    spoilt[1] = torch.nan
    assert_same(fast(csi.replace(h=spoilt))[2:], fast(csi)[2:], 0)
    assert_same(fast(csi.replace(h=csi.h.conj().resolve_conj().conj())), fast(csi), 0)
    assert_same(fast(csi, max_power=0.5), pipeline(csi, max_power=0.5), 2e-3)
    weights = 1 + torch.arange(70 * 12.0).view(70, 3, 4) % 5
    assert_same(fast(csi, weights=weights), pipeline(csi, weights=weights), 2e-3)
    assert compiled["built"] == 1


def test_a_warm_start_and_a_changed_setting_reach_the_fused_path(compiled, quick_builds):
    first, second = (draw.csi for draw in SMALL.trajectory(4, 2, seed=0, dtype=torch.cdouble))
    pipeline = Pipeline.priced(rounds=1)
    fast = fuse(pipeline)
    assert_same(fast(second, pipeline(first)), pipeline(second, pipeline(first)))
    pipeline.power.damping = 0.6
    assert_same(fast(second, pipeline(first)), pipeline(second, pipeline(first)))
    assert compiled["built"] == 2
    assert_same(copy.deepcopy(fast)(first[:0]), pipeline(first[:0]))


def test_fused_gradients_equal_eager_ones_as_the_parameters_move(compiled, quick_builds):
    draw = SMALL.draw(5, seed=0, dtype=torch.cdouble)
    pipeline = Pipeline.priced(rounds=2, learn=True).double()
    fast, inputs = fuse(pipeline), [draw.csi.h.requires_grad_(), *pipeline.parameters()]
    for _ in range(2):
        ours, theirs = (
            torch.autograd.grad(efficiency(draw, method(draw.csi)), inputs)
            for method in (fast, pipeline)
        )
        torch.testing.assert_close(ours, theirs, atol=1e-9, rtol=1e-6)
        for parameter in pipeline.parameters():
            parameter.data += 0.1
    assert compiled == {"built": 2, "run": 4}


def test_a_compiled_program_is_cached_on_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHIA_CACHE", str(tmp_path))
    source = 'extern "C" int answer() { return 7; }'
    assert compiler.build(source).answer() == 7
    monkeypatch.setattr(compiler, "_call", lambda *_: pytest.fail("compiled again"))
    assert compiler.build(source).answer() == 7


@pytest.mark.parametrize("suffix", [".so", ".digest"])
@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 3], lambda x: x[:-9] + bytes(8) + b"x"])
def test_a_damaged_library_is_built_again_and_never_loaded(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHIA_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler.ctypes, "CDLL", lambda path: Path(path).read_bytes())
    source = 'extern "C" int answer() { return 7; }'
    whole = compiler.build(source)
    (path,) = tmp_path.glob(f"*{suffix}")
    path.write_bytes(broken := damage(path.read_bytes()))
    assert len(compiler.build(source)) == len(whole) and path.read_bytes() != broken


def test_without_a_compiler_it_warns_once_and_runs_eagerly(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    csi, pipeline = SMALL.draw(2, seed=0).csi, Pipeline.priced(rounds=1)
    fast = fuse(pipeline)
    with pytest.warns(UserWarning, match="no C.. compiler") as caught:
        fast(csi)
        assert_same(fast(csi), pipeline(csi), 0)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_large_array_fuses_unless_most_lanes_would_be_empty(compiled, monkeypatch, quick_builds):
    monkeypatch.setattr(executable, "HEAVY", 0)  # So that three networks get narrow registers.
    monkeypatch.setattr(executable, "CALL_WORK", 0)
    csi = Rayleigh(cells=2, users=4, transmit_antennas=40).draw(3, seed=0).csi
    pipeline = Pipeline.priced(rounds=1)
    fast, expected = fuse(pipeline), pipeline(csi)
    assert_same(fast(csi[:1]), pipeline(csi[:1]), 0)
    assert not compiled["run"]
    assert_same(fast(csi), expected, 2e-3)
    assert compiled["run"]


def test_settings_reach_the_method_through_its_fused_form(quick_builds):
    fast = fuse(Pipeline.priced(rounds=1, objective="rate"))
    fast.max_power = 0.5
    assert fast.rounds == 1 and fast(SMALL.draw(2, seed=0).csi).power.sum((-2, -1)).max() < 0.501


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (torchia.baselines.MinLeakage(rounds=1), torch.complex128),
        (torchia.baselines.WMMSE(1e8, 1, objective="rate"), torch.complex64),
    ],
)
def test_a_scheme_that_runs_in_double_precision_fuses(method, dtype, compiled, quick_builds):
    csi = SMALL.draw(8, seed=0, dtype=dtype).csi.exact()
    found = fuse(method)(csi).precoder
    torch.testing.assert_close(found, method(csi).precoder, atol=1e-5, rtol=1e-5)
    assert compiled["run"] == 1 and found.dtype == dtype
