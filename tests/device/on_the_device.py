"""What users do on a GPU, on the simulated one, against the same on the CPU.

``test_device.py`` runs this file. To run it alone, name it to pytest.
"""

import re
from types import SimpleNamespace as Stub

import lightning
import numpy as np
import pytest
import torch
from device.simulated_gpu import TRANSFERS, assert_agree
from helpers import ROOT, SLOW, every_method, gaussian
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchia
from torchia import CSI, Pipeline, adapters, channels, metrics
from torchia.algebra import eigen
from torchia.experiments import read_results
from torchia.problem import AntennaLimit
from torchia.training import ChannelData, PipelineModule, Task


def test_the_device_has_the_rules_of_a_gpu(gpu):
    host = gaussian(3)
    x = host.to(gpu)
    assert (x.conj() * x + torch.tensor(1.0)).real.tolist() == (
        host.conj() * host + 1
    ).real.tolist()
    assert x[torch.tensor([2])].item() == host[2] and TRANSFERS == {"up": 2, "down": 2}
    for mistake, message in [
        (lambda: x + host, "two devices"),
        (lambda: host[torch.tensor([2], device=gpu)], "two devices"),
        (lambda: torch.randn(3, device=gpu, generator=torch.Generator()), "generator of the CPU"),
        (lambda: x.real.nanmedian(0), "no deterministic"),
        (x.numpy, "numpy"),
    ]:
        with pytest.raises((RuntimeError, TypeError), match=message):
            mistake()


def shortened(method):
    """Later rounds and steps call nothing new, and each operation here costs a Python call."""
    if not SLOW:
        method.rounds = 1
        if isinstance(getattr(method, "outer", None), torchia.GrassmannTracker):
            method.outer.steps = 2
        if isinstance(getattr(method, "receiver", None), torchia.FDPMReceiver):
            method.receiver.snapshots = 2
    return method


METHODS = every_method(streams=2) | {
    "limits": lambda: Pipeline.priced(
        objective="pf", limits=AntennaLimit([1.0, 2.0], 2), min_rate=0.5, starts=9
    ),
    "band": lambda: Pipeline.priced(objective="maxmin", analog=True, group_size=2),
}
H = gaussian(2, 2, 2, 2, 2, 3, 4)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_cold_warm_and_backward(name, gpu):
    def work(device):
        method, h = shortened(METHODS[name]()).to(device), H.to(device, copy=True).requires_grad_()
        csi = CSI(h, 0.05, band=name == "band")
        with torch.no_grad():
            cold = method(csi)
        design = method(csi, cold, channel=h)
        rates = metrics.rate(h, design.precoder, combiner=design.combiner)
        return cold.precoder, rates, torch.autograd.grad(rates.sum(), h)

    assert_agree(work, gpu)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Pipeline.pretrained(rounds=1),
        lambda: Pipeline.priced(rounds=1, learn=True, hidden=8),
        lambda: torchia.baselines.WMMSE(rounds=2, learn=True),
    ],
)
def test_learned_methods_start_alike_on_the_default_device(build, gpu):
    assert_agree(lambda _: list(build().parameters()), gpu, by_default=True)


def test_the_readme_under_a_default_device(gpu):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]

    def work(_):
        names = {}
        exec(code.replace("256", "2").replace("rounds=7", "rounds=1"), names)
        return names["design"].precoder, [x.grad for x in names["pipeline"].parameters()]

    assert_agree(work, gpu, by_default=True)


SCENARIOS = {
    "rayleigh": lambda: channels.Rayleigh(speed_kmh=30, delay=1),
    "one_ring": lambda: channels.Hexagonal(angular_spread_deg=10, subbands=2, covariance=True),
    "cell_free": lambda: channels.CellFree(),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seed_gives_the_same_channels_under_a_default_device(name, gpu):
    assert_agree(lambda _: list(SCENARIOS[name]().trajectory(2, 2, 0)), gpu, by_default=True)


def test_bounded_errors_are_drawn_and_searched(gpu):
    def work(device):
        h = H.to(device)
        worst = channels.search_worst_case(lambda x: x.abs().flatten(1).sum(1), h, 0.1, steps=1)
        return channels.bounded_error(h, 0.1, seed=0), worst

    assert_agree(work, gpu)


@pytest.mark.parametrize("bits", [3, 4])
def test_a_mixture_estimates_samples_and_has_gradients(bits, gpu):
    def work(device):
        path = ROOT / f"tests/stored/v4/mixture/{bits}_bits.safetensors"
        front = torchia.load(path).front_end.to(device, torch.float64)
        past = gaussian(1, 2, 1, 2, 2, 12).to(device)
        csi, y = front(past, 0.1), past @ front.pilots
        (gradient,) = torch.autograd.grad(csi.h.abs().sum(), front.words)
        return csi, gradient, front.sample(front.report(y, 0.1), 0.1, 2)

    assert_agree(work, gpu)


def test_the_gradient_limit_is_deterministic(gpu):
    weights = torch.arange(16.0) ** 4  # The last networks are outliers, and the first is silent.

    def work(device):
        h, method = gaussian(16, 1, 1, 1, 1, 2).to(device).requires_grad_(), torchia.baselines.MRT()
        method.gradient_limit = 2.0
        loss = method(CSI(h)).precoder.real.flatten(1).sum(1) * weights.to(device)
        return torch.autograd.grad(loss.sum(), h)

    assert_agree(work, gpu)


def test_the_shipped_method_and_the_metrics_move_nothing_to_or_from_the_host(gpu):
    method, h = Pipeline.pretrained(rounds=1).to(gpu), (1e-6 * H).to(gpu)
    TRANSFERS.clear()
    metrics.energy_efficiency(h, method(CSI(h, 1e-14, 1e-12)).precoder).sum().backward()
    assert not TRANSFERS


@pytest.mark.parametrize("drawn", [False, True])
def test_fixed_draws_stay_on_the_device(drawn, gpu):
    method = Pipeline.pretrained(rounds=1).to(gpu)
    if drawn:
        least = Pipeline.priced(rounds=1, objective="power", min_rate=1.0)
        method = torchia.SampleAverage(least, 4, 0.25)
    csi = CSI(H, error_covariance=0.1 * torch.eye(H.shape[-1])).to(gpu)
    with torch.no_grad():
        method(csi)
    TRANSFERS.clear()
    method(csi)
    assert not TRANSFERS


def test_a_large_batch_of_eigenproblems_goes_in_chunks_that_fit_in_memory(gpu, monkeypatch):
    root, solver, batches = gaussian(2, 600, 3, 3), torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: batches.append(x[..., 0, 0]) or solver(x))
    assert_agree(lambda device: eigen.eigh((root @ root.mH).to(device)), gpu)
    assert [x.numel() for x in batches] == [1200, 511, 511, 178]


def test_the_sionna_block_moves_nothing_after_its_first_call(gpu):
    grid = Stub(num_ofdm_symbols=2, fft_size=6, effective_subcarrier_ind=range(1, 6))
    streams = Stub(num_tx=1, num_tx_per_rx=1, rx_stream_ids=[[0], [1]])
    x, h = gaussian(2, 1, 2, 2, 6), gaussian(2, 2, 1, 1, 4, 2, 6)

    def work(device):
        method = Pipeline.priced(rounds=1, objective="pf")
        block = adapters.SionnaPrecoder(grid, streams, True, method=method).to(device)
        inputs = x.to(device), h.to(device)
        block(*inputs, no=0.1)
        TRANSFERS.clear()
        sent = block(*inputs, no=0.1)
        assert not TRANSFERS
        return sent

    assert_agree(work, gpu)


def test_an_impulse_response_is_not_taken_for_a_grid(gpu):
    paths = gaussian(4, 2, 2, 1, 4, 12, 1) * torch.logspace(0, -3, 12)[:, None]
    with pytest.raises(ValueError, match="runs over paths"):
        adapters.from_sionna(paths.to(gpu))
    with pytest.raises(ValueError, match="delays must be in seconds"):
        band = {"delays": torch.arange(12.0).to(gpu), "subbands": 2, "bandwidth_hz": 1e6}
        torchia.arrange(paths.to(gpu), "batch user rx bs tx path time", **band)


@pytest.fixture
def on_both(cli, gpu, monkeypatch):
    """Runs a command on the CPU, and again with the simulated GPU as the machine's choice."""

    def run(*arguments):
        for name, device in [("cpu", torch.device("cpu")), ("gpu", gpu)]:
            for module in ("cli.design", "experiments.trials"):
                monkeypatch.setattr(f"torchia.{module}.choose_device", lambda _, x=device: x)
            status, printed = cli(*(word.format(name) for word in arguments))
            assert status == 0, printed
        assert TRANSFERS["up"] and TRANSFERS["down"]

    return run


def test_design(on_both):
    np.save("h.npy", H[:, 0].numpy())
    on_both("design", "h.npy", "--method=learned", "--rounds=1", "--output={}.npz")
    np.testing.assert_allclose(np.load("gpu.npz")["precoder"], np.load("cpu.npz")["precoder"])


def test_sweep(on_both, tmp_path):
    flags = [
        "--draws=2",
        "--rounds=1",
        "--slots=2",
        "--methods=[priced]",
        "--values=[30]",
        "--output={}",
    ]
    on_both(
        "sweep", *flags, "--metrics=[ee, percentile_5, pf, updates" + SLOW * ", worst_case_ee" + "]"
    )
    cpu, gpu = (read_results(next(tmp_path.glob(f"{x}/**/results.csv"))) for x in ("cpu", "gpu"))
    assert len(cpu) >= 4
    np.testing.assert_allclose([row.mean for row in gpu], [row.mean for row in cpu], rtol=1e-4)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.parametrize("by_default", [False, True])
def test_a_training_step_and_its_validation(by_default, gpu):
    def work(device):
        module = PipelineModule(rounds=1, reference_rounds=1).double()
        scenario = channels.Rayleigh(cells=2, users=2, transmit_antennas=3)
        task = Task(scenario=scenario, batch_size=2, slots=2)
        trainer = lightning.Trainer(
            strategy=SingleDeviceStrategy(device, accelerator=AnyDevice()),
            max_epochs=1,
            limit_val_batches=int(not by_default),
            gradient_clip_val=1.0,
            barebones=True,
        )
        trainer.fit(module, ChannelData(tasks=[task], steps_per_epoch=1, validation_size=2))
        assert any(x.any() for x in module.parameters())  # They start at zero.
        return list(module.parameters())

    assert_agree(work, gpu, by_default=by_default, stays=False)
    assert TRANSFERS["up"]
