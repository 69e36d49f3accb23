"""Pipelines of many sizes against their rivals, and against their eager forms."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from benchmarks import counts
from benchmarks.rivals import Race, against_rivals
from benchmarks.timing import Bench, Row, both_efficiencies, efficiency
from torchia import Design, Pipeline, fuse, metrics, read_channels
from torchia.baselines import WMMSE
from torchia.channels import Draw, Hexagonal, Rayleigh
from torchia.channels.recorded import as_trajectories, replay
from torchia.estimation import LinearPredictor

SIZES = {
    (3, 4, 2, 8, 1): 2048,
    (1, 16, 1, 256, 1): 256,
    (3, 4, 2, 128, 1): 64,
    (3, 8, 4, 64, 2): 64,
    (19, 10, 2, 64, 1): 8,
}
"""The batch for each B, K, N, M, d."""
MOST_ITERATIONS = 200


def _sized(
    bench: Bench, sizes: tuple[int, ...], batch: int
) -> tuple[str, Callable[..., Pipeline], Draw]:
    cells, users, receive, transmit, streams = sizes
    scenario = Rayleigh(
        cells=cells, users=users, receive_antennas=receive, transmit_antennas=transmit
    )
    name = f"({', '.join(map(str, sizes))}) × {batch:,}"
    return name, partial(Pipeline.priced, streams=streams), bench.draw(batch, scenario)


def sizes_against_rivals(bench: Bench) -> Iterator[Race]:
    for sizes, batch in SIZES.items():
        yield _for_efficiency(bench, *_sized(bench, sizes, batch))


def one_realisation(bench: Bench) -> Iterator[Race]:
    yield _for_efficiency(bench, *_sized(bench, next(iter(SIZES)), 1))


def learned_against_rivals(bench: Bench) -> Iterator[Race]:
    if bench.channels is None:
        source, draw = "hexagonal layout", bench.draw(bench.networks, Hexagonal(error=0.01))
    else:
        source, draw = "from the file", _from_file(bench, bench.channels)

    def learned(**settings: Any) -> Pipeline:
        return Pipeline.pretrained(**settings).to(bench.device)

    yield _for_efficiency(bench, f"`pretrained`, {source}", learned, draw)


def _from_file(bench: Bench, path: str) -> Draw:
    csi, _, time_axis = read_channels(path)
    csi = as_trajectories(csi, time_axis, 1, path).to(torch.complex64)
    repeated = csi[:1, torch.arange(bench.networks) % csi.batch_shape[1]]
    channel, csi = next(replay(repeated, None, torch.Generator().manual_seed(0)))
    return bench.placed(Draw(channel, csi))


def _for_efficiency(bench: Bench, work: str, build: Callable[..., Pipeline], draw: Draw) -> Race:
    rival, score = partial(WMMSE, streams=build().streams), partial(efficiency, draw)
    return against_rivals(bench, work, build, rival, (draw.csi, None), score, MOST_ITERATIONS)


def against_eager(bench: Bench) -> Iterator[Row]:
    small, *_, large = SIZES
    yield _against_eager(bench, *_sized(bench, small, bench.networks))
    yield _against_eager(bench, *_sized(bench, large, SIZES[large]))
    generator = torch.Generator().manual_seed(0)
    past = torch.randn(128, 16, *Rayleigh().shape, dtype=torch.complex64, generator=generator)
    past, eager = past.to(bench.device), LinearPredictor()
    fast = fuse(eager)
    ours, theirs = bench.race(lambda: fast(past, 0.1), lambda: eager(past, 0.1), per=len(past))
    gap = (fast(past, 0.1).h - eager(past, 0.1).h).norm() / past[:, -1].norm()
    yield Row(
        f"`LinearPredictor`, × {len(past)}", "not fused", ours, theirs, f"differ by {gap:.0e}"
    )


def _against_eager(bench: Bench, work: str, build: Callable[..., Pipeline], draw: Draw) -> Row:
    pipeline = build()
    fast, csi = fuse(pipeline), draw.csi
    ours, theirs = bench.race(lambda: fast(csi), lambda: pipeline(csi), per=len(csi.h))
    peer = f"not fused, {counts.calls(lambda: pipeline(csi[:1])):,} calls"
    return Row(work, peer, ours, theirs, both_efficiencies(draw, fast(csi), pipeline(csi)))


def training_step(bench: Bench) -> Iterator[Row]:
    channel, csi = bench.draw(256)
    pipeline = Pipeline.priced(learn=True).to(bench.device)
    fast = fuse(pipeline)

    @torch.enable_grad()
    def gradient(method: Callable[..., Design]) -> torch.Tensor:
        loss = -metrics.energy_efficiency(channel, method(csi).precoder).mean()
        grads = torch.autograd.grad(loss, [*pipeline.parameters()], materialize_grads=True)
        return torch.cat([grad.flatten() for grad in grads])

    ours, theirs = bench.race(lambda: gradient(fast), lambda: gradient(pipeline), per=len(channel))
    gap = (gradient(fast) - gradient(pipeline)).norm() / gradient(pipeline).norm()
    work = "forward and backward, × 256"
    yield Row(work, "not fused", ours, theirs, f"gradients differ by {gap:.0e}")
