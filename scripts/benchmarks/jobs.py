"""What surrounds a fused design: its gradient, its loss, a sweep, and the way to a GPU and back."""

import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks import counts
from benchmarks.timing import Bench, Row, seconds
from torchia import CSI, Pipeline, fuse, metrics, pure
from torchia.channels import Draw, Hexagonal, Rayleigh
from torchia.estimation import MixtureEstimator
from torchia.experiments import Sweep
from torchia.experiments.trials import Trials

BATCH = 256
PRESETS: dict[str, Callable[[], Pipeline]] = {
    "priced": partial(Pipeline.priced, learn=True),
    "pretrained": Pipeline.pretrained,
}
ROUTE_HEADING = (
    "| training step | entries of h | operations | eager | CUDA graph | host route |\n"
    + "| --- " * 6
    + "|"
)


class Routes(NamedTuple):
    """The seconds of one step by each route. Without CUDA, there is no graph."""

    work: str
    entries: int
    calls: int
    times: list[float]

    def __str__(self) -> str:
        eager, host, *graph = map(seconds, self.times)
        cells = [self.work, f"{self.entries:,}", f"{self.calls:,}", eager, *(graph or [""]), host]
        return f"| {' | '.join(cells)} |"


@pure
class _Scored(torch.nn.Module):
    def __init__(self, method: Pipeline) -> None:
        super().__init__()
        self.method = method

    def forward(self, channel: Tensor, csi: CSI) -> Tensor:
        return metrics.rate(channel, self.method(csi).precoder, csi.noise_power)


@torch.enable_grad()
def _step(draw: Draw, method: Any, rate: Callable[..., Tensor]) -> object:
    loss = -rate(draw.channel, method(draw.csi).precoder, draw.csi.noise_power).mean()
    return torch.autograd.grad(loss, [*method.parameters()], allow_unused=True)


@torch.enable_grad()
def _with_backward(function: Callable[[Tensor], Tensor], x: Tensor) -> object:
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x).real.sum(), x)


def backward_passes(bench: Bench) -> Iterator[Row]:
    draw = bench.draw(BATCH)
    for name, build in PRESETS.items():
        fast = fuse(build().to(bench.device))
        # A loss that costs nothing, so that only the method is timed.
        step = partial(_step, draw, fast, lambda _, precoder, __: precoder.real)
        ours, theirs = bench.race(step, partial(fast, draw.csi))
        work = f"`{name}`, forward and backward, a batch of {BATCH}"
        yield Row(work, "forward", ours, theirs, f"{ours / theirs:.1f} times as long")


def losses(bench: Bench) -> Iterator[Row]:
    draw, pipeline = bench.draw(BATCH), PRESETS["priced"]().to(bench.device)
    rates, precoder = (fuse(metrics.rate), metrics.rate), pipeline(draw.csi).precoder
    of_precoder = [partial(x, draw.channel, noise_power=draw.csi.noise_power) for x in rates]
    ours, theirs = bench.race(*(partial(_with_backward, x, precoder) for x in of_precoder))
    yield Row(f"`metrics.rate` and backward, a batch of {BATCH}", "not fused", ours, theirs, "")
    whole, inputs = fuse(_Scored(pipeline)), [*pipeline.parameters()]
    ours, theirs = bench.race(
        torch.enable_grad()(lambda: torch.autograd.grad(whole(*draw).mean(), inputs)),
        partial(_step, draw, fuse(pipeline), metrics.rate),
    )
    work = f"design, rate and backward, a batch of {BATCH}"
    yield Row(work, "only the design fused", ours, theirs, "")


def sweep_chunk(bench: Bench) -> Iterator[Row]:
    scenario = Hexagonal(transmit_antennas=16, angular_spread_deg=10)
    with tempfile.TemporaryDirectory() as output:
        sweep = Sweep(
            methods=["priced"],
            scenario=scenario,
            draws=BATCH,
            fuse=True,
            device=str(bench.device),
            output=output,
        )
        trials = Trials(sweep, sweep.points[-1], {}, {})
    design = partial(fuse(Pipeline.priced().to(bench.device)), bench.draw(BATCH, scenario).csi)
    whole, drawing, alone = bench.race(
        lambda: trials.run([0]), lambda: scenario.draw(BATCH, seed=0), design
    )
    work = f"a sweep's chunk of {BATCH}, 16 correlated antennas"
    yield Row(work, "the design alone", whole, alone, f"drawing takes {seconds(drawing)}")


def routes(bench: Bench) -> Iterator[Routes]:
    """The ``host_limit`` to choose is the count of entries from which the host route loses."""
    on_cuda = bench.device.type == "cuda"
    for name, build in PRESETS.items():
        pipeline = build().to(bench.device)
        on_host = [fuse(x, host_limit=math.inf) for x in (pipeline, metrics.rate)]
        for count in (2, 256, 1024, 4096, 16384) if on_cuda else (2, 256):
            draw = bench.draw(count)
            eager = partial(_step, draw, pipeline, metrics.rate)
            try:
                graph = [_captured(eager)] if on_cuda else []
                times = bench.race(eager, partial(_step, draw, *on_host), *graph)
            except torch.OutOfMemoryError:
                break
            yield Routes(f"`{name}` × {count:,}", draw.csi.h.numel(), counts.calls(eager), times)


def _captured(work: Callable[[], object]) -> Callable[[], None]:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            work()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        work()
    return graph.replay


def mixture_estimate(bench: Bench) -> Iterator[Row]:
    """Both sides of a report, with 1,024 components. A short fit takes as long to run as any."""
    for users, antennas, pilots, bits in ((2, 64, 8, 30), (3, 16, 4, 10)):
        cell = Rayleigh(
            cells=1, users=users, receive_antennas=1, transmit_antennas=antennas, paths=2
        )
        front = MixtureEstimator(pilots, feedback_bits=bits, pilot_steps=1)
        front.fit(cell.draw(4096, seed=0).channel.flatten(0, -2), 0.1).to(bench.device)
        y = bench.draw(bench.networks, cell).channel @ front.pilots
        estimate = partial(front.estimate, y, 0.1, 0.1)
        design = partial(Pipeline.priced(1.0, objective="rate"), estimate())
        work = f"`MixtureEstimator`, M = {antennas}, {bits} bits"
        ours, theirs = bench.race(estimate, design, per=len(y))
        yield Row(work, "the eager design", ours, theirs, "")
