"""Pipelines against their eager forms, and against WMMSE at equal quality."""

from collections.abc import Callable, Iterator

import torch

from benchmarks.timing import Bench, Row, efficiency
from torchia import Design, Pipeline, fuse, metrics, read_channels
from torchia.baselines import WMMSE
from torchia.channels import Draw, Hexagonal
from torchia.channels.recorded import as_trajectories, replay

MOST_ITERATIONS = 100


def fused_priced(bench: Bench) -> Iterator[Row]:
    yield against_eager(
        bench, "fused priced, 7 rounds", Pipeline.priced(), bench.draw(bench.networks)
    )


def fused_paper(bench: Bench) -> Iterator[Row]:
    yield against_eager(
        bench, "fused paper, 7 rounds", Pipeline.paper(), bench.draw(bench.networks)
    )


def one_network(bench: Bench) -> Iterator[Row]:
    yield against_eager(bench, "fused priced, one network", Pipeline.priced(), bench.draw(1))


def against_eager(bench: Bench, work: str, pipeline: Pipeline, draw: Draw) -> Row:
    fast, csi = fuse(pipeline), draw.csi
    ours, theirs = bench.race(lambda: fast(csi), lambda: pipeline(csi), per=len(csi.h))
    return Row(work, "its eager form", ours, theirs, _both(draw, fast(csi), pipeline(csi)))


def priced_against_wmmse(bench: Bench) -> Iterator[Row]:
    yield from _against_wmmse(
        bench, "fused priced, 7 rounds", Pipeline.priced(), bench.draw(bench.networks)
    )


def learned_against_wmmse(bench: Bench) -> Iterator[Row]:
    if bench.channels is None:
        source, draw = "hexagonal", bench.draw(bench.networks, Hexagonal(error=0.01))
    else:
        csi, _, time_axis = read_channels(bench.channels)
        csi = as_trajectories(csi, time_axis, 1, bench.channels).to(torch.complex64)
        repeated = csi[:1, torch.arange(bench.networks) % csi.batch_shape[1]]
        channel, csi = next(replay(repeated, None, torch.Generator().manual_seed(0)))
        source, draw = "from the file", Draw(channel.to(bench.device), csi.to(bench.device))
    learned = Pipeline.pretrained().to(bench.device)
    yield from _against_wmmse(bench, f"fused learned, 7 rounds, {source}", learned, draw)


def _against_wmmse(bench: Bench, work: str, pipeline: Pipeline, draw: Draw) -> Iterator[Row]:
    """WMMSE gets the fewest iterations that match the pipeline, and at most MOST_ITERATIONS."""
    fast, csi = fuse(pipeline), draw.csi
    design = fast(csi)
    reached = (efficiency(draw, step) for step in WMMSE(rounds=MOST_ITERATIONS).history(csi))
    target = efficiency(draw, design)
    count = next((n for n, value in enumerate(reached, 1) if value >= target), MOST_ITERATIONS)
    wmmse = WMMSE(rounds=count)
    fast_wmmse = fuse(wmmse)
    ours, *theirs = bench.race(
        lambda: fast(csi), lambda: wmmse(csi), lambda: fast_wmmse(csi), per=len(csi.h)
    )
    for form, rival, seconds in zip(("eager", "fused"), (wmmse, fast_wmmse), theirs, strict=True):
        yield Row(
            work,
            f"{form} WMMSE, {count} iterations",
            ours,
            seconds,
            _both(draw, design, rival(csi)),
        )


def training_step(bench: Bench) -> Iterator[Row]:
    channel, csi = bench.draw(256)
    pipeline = Pipeline.priced(learn=True).to(bench.device)
    fast = fuse(pipeline)

    @torch.enable_grad()
    def gradient(method: Callable[..., Design]) -> torch.Tensor:
        loss = -metrics.energy_efficiency(channel, method(csi).precoder).mean()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*pipeline.parameters()])])

    ours, theirs = bench.race(lambda: gradient(fast), lambda: gradient(pipeline), per=len(channel))
    gap = (gradient(fast) - gradient(pipeline)).norm() / gradient(pipeline).norm()
    work = "fused forward and backward, 256 networks"
    yield Row(work, "its eager form", ours, theirs, f"gradients differ by {gap:.0e}")


def _both(draw: Draw, ours: Design, theirs: Design) -> str:
    return f"EE {efficiency(draw, ours):.4f} and {efficiency(draw, theirs):.4f}"
