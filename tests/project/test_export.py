"""A trained pipeline outside Python, by the two ways that the manual describes."""

import re
import subprocess
from pathlib import Path

import pytest
import torch
from helpers import ROOT, SLOW, gaussian

from torchia import CSI, Pipeline

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning", "error::UserWarning"
)


class RealValued(torch.nn.Module):
    def __init__(self, method):
        super().__init__()
        self.method = method

    def forward(self, h, error_variance, noise_power):
        csi = CSI(torch.view_as_complex(h), error_variance, noise_power)
        return torch.view_as_real(self.method(csi).precoder)


def inputs(batch, noise):
    h = torch.view_as_real(gaussian(batch, 2, 2, 2, 2, 4, seed=batch, dtype=torch.complex64))
    return h, torch.tensor(noise / 10), torch.tensor(noise)


def trained():
    """Exporting takes seconds for each learned round, so the shipped weights are left to SLOW."""
    method = Pipeline.pretrained(rounds=3) if SLOW else Pipeline.priced(rounds=1, learn=True)
    for parameter in method.requires_grad_(False).parameters():
        parameter += 0.01
    return RealValued(method)


def assert_same_on_other_input(exported, model):
    other = inputs(5, noise=0.3)
    torch.testing.assert_close(exported(*other), model(*other), rtol=1e-3, atol=1e-4)


@pytest.mark.long
def test_an_exported_program_takes_any_batch_and_needs_only_pytorch(tmp_path):
    model, free = trained(), ({0: torch.export.Dim.DYNAMIC}, None, None)
    program = torch.export.export(model, inputs(2, noise=1.0), dynamic_shapes=free)
    torch.export.save(program, tmp_path / "precoder.pt2")
    program = torch.export.load(tmp_path / "precoder.pt2")
    assert {getattr(node.target, "namespace", "aten") for node in program.graph.nodes} == {"aten"}
    assert_same_on_other_input(program.module(), model)


def test_a_trace_holds_the_choice_of_single_antenna_links():
    def powers(gain):
        return Pipeline.priced(1.0, 1, objective="rate")(CSI.from_gains(gain, 0.01)).power

    first, second = torch.rand(2, 3, 5, 5, generator=torch.Generator().manual_seed(0))
    traced = torch.jit.trace(powers, first, check_trace=False)
    torch.testing.assert_close(traced(second), powers(second))


@pytest.fixture
def traced(tmp_path):
    model = RealValued(Pipeline.pretrained(rounds=2)).requires_grad_(False)
    torch.jit.trace(model, inputs(2, noise=1.0), check_trace=False).save(tmp_path / "precoder.pt")
    return model


def test_a_traced_module_takes_any_batch(traced, tmp_path):
    assert_same_on_other_input(torch.jit.load(tmp_path / "precoder.pt"), traced)


@pytest.mark.skipif(not SLOW, reason="a minute: set TORCHIA_SLOW")
def test_the_manuals_cpp_program_runs_a_traced_module(traced, tmp_path):
    source = re.search(r"```cpp\n(.*?)```", (ROOT / "docs/gradients.md").read_text(), re.S)[1]
    (tmp_path / "main.cpp").write_text(source)
    home = Path(torch.__file__).parent
    libraries = [f"-L{home}/lib", f"-Wl,-rpath,{home}/lib", "-ltorch_cpu", "-lc10"]
    build = ["c++", "-std=c++20", f"-I{home}/include", f"-I{home}/include/torch/csrc/api/include"]
    subprocess.run([*build, "main.cpp", *libraries], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], cwd=tmp_path, text=True)
    torch.manual_seed(0)
    precoder = traced(torch.randn(1, 2, 2, 2, 2, 4, 2), torch.tensor(0.05), torch.tensor(1.0))
    assert float(printed.split()[0]) == pytest.approx(float(precoder.square().sum()), rel=1e-3)
