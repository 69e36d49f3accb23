"""Pipelines against WMMSE at equal quality, and against their eager forms."""

from collections.abc import Callable, Iterator

import torch

from benchmarks import counts
from benchmarks.timing import Bench, Row, both_efficiencies, efficiency
from torchia import Design, Pipeline, fuse, metrics, read_channels
from torchia.baselines import WMMSE
from torchia.channels import Draw, Hexagonal, Rayleigh
from torchia.channels.recorded import as_trajectories, replay

SIZES = {
    (3, 4, 2, 8, 1): 2048,
    (1, 16, 1, 256, 1): 256,
    (3, 4, 2, 128, 1): 64,
    (3, 8, 4, 64, 2): 64,
    (7, 6, 4, 64, 2): 32,
    (19, 10, 2, 64, 1): 8,
}
"""The batch for each B, K, N, M, d."""
MOST_ITERATIONS = 200


def _sized(bench: Bench, sizes: tuple[int, ...], batch: int) -> tuple[str, Pipeline, Draw]:
    cells, users, receive, transmit, streams = sizes
    scenario = Rayleigh(
        cells=cells, users=users, receive_antennas=receive, transmit_antennas=transmit
    )
    name = f"`priced`, ({', '.join(map(str, sizes))}) × {batch:,}"
    return name, Pipeline.priced(streams=streams), bench.draw(batch, scenario)


def sizes_against_wmmse(bench: Bench) -> Iterator[Row]:
    for sizes, batch in SIZES.items():
        yield _against_wmmse(bench, *_sized(bench, sizes, batch))


def learned_against_wmmse(bench: Bench) -> Iterator[Row]:
    if bench.channels is None:
        source, draw = "hexagonal layout", bench.draw(bench.networks, Hexagonal(error=0.01))
    else:
        source, draw = "from the file", _from_file(bench, bench.channels)
    learned = Pipeline.pretrained().to(bench.device)
    row = _against_wmmse(bench, f"`learned`, {source}", learned, draw)
    yield row._replace(flop_limit=None)  # The count would take its real products for complex.


def _from_file(bench: Bench, path: str) -> Draw:
    csi, _, time_axis = read_channels(path)
    csi = as_trajectories(csi, time_axis, 1, path).to(torch.complex64)
    repeated = csi[:1, torch.arange(bench.networks) % csi.batch_shape[1]]
    channel, csi = next(replay(repeated, None, torch.Generator().manual_seed(0)))
    return Draw(channel.to(bench.device), csi.to(bench.device))


def _against_wmmse(bench: Bench, work: str, pipeline: Pipeline, draw: Draw) -> Row:
    fast, csi = fuse(pipeline), draw.csi
    design = fast(csi)
    count = _iterations_to_match(draw, efficiency(draw, design), pipeline.streams)
    rival = fuse(WMMSE(rounds=count, streams=pipeline.streams))
    ours, theirs = bench.race(lambda: fast(csi), lambda: rival(csi), per=len(csi.h))
    limit = counts.flops(lambda: pipeline(csi[:1])) / bench.matmul_rate()
    quality = both_efficiencies(draw, design, rival(csi))
    return Row(f"fused {work}", f"fused WMMSE, {count} iterations", ours, theirs, quality, limit)


def _iterations_to_match(draw: Draw, target: float, streams: int) -> int:
    """The fewest with which WMMSE comes within 0.01%, and at most MOST_ITERATIONS."""
    wmmse = WMMSE(rounds=MOST_ITERATIONS, streams=streams)
    # As `history`, but stopping early: it would run and keep every round.
    for count, run in enumerate(wmmse._rounds(wmmse._open(draw.csi)), 1):
        if efficiency(draw, wmmse._close(run)) >= (1 - 1e-4) * target:
            return count
    return MOST_ITERATIONS


def against_eager(bench: Bench) -> Iterator[Row]:
    small, *large = SIZES
    yield _against_eager(bench, *_sized(bench, small, bench.networks))
    yield _against_eager(bench, *_sized(bench, small, 1))
    for sizes in (large[0], large[-1]):
        yield _against_eager(bench, *_sized(bench, sizes, SIZES[sizes]))
    yield _against_eager(bench, "`paper`", Pipeline.paper(), bench.draw(bench.networks))


def _against_eager(bench: Bench, work: str, pipeline: Pipeline, draw: Draw) -> Row:
    fast, csi = fuse(pipeline), draw.csi
    ours, theirs = bench.race(lambda: fast(csi), lambda: pipeline(csi), per=len(csi.h))
    peer = f"its eager form, {counts.calls(lambda: pipeline(csi[:1])):,} calls"
    return Row(
        f"fused {work}", peer, ours, theirs, both_efficiencies(draw, fast(csi), pipeline(csi))
    )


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
    work = "fused `priced`, forward and backward, 256 networks"
    yield Row(work, "its eager form", ours, theirs, f"gradients differ by {gap:.0e}")
