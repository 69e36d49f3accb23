"""Larger batches and larger networks."""

from collections.abc import Iterator

from benchmarks.pipelines import against_eager
from benchmarks.timing import Bench, Row
from torchia import Pipeline, fuse
from torchia.channels import Hexagonal, Rayleigh


def growing_batch(bench: Bench) -> Iterator[Row]:
    fast, small = fuse(Pipeline.priced()), bench.draw(bench.networks).csi
    large = bench.draw(16 * bench.networks).csi
    ours, theirs = bench.race(lambda: fast(large), lambda: fast(small))
    work, peer = (f"{len(csi.h):,} networks" for csi in (large, small))
    yield Row(f"fused priced, {work}", peer, ours / len(large.h), theirs / len(small.h), "the same")


def large_networks(bench: Bench) -> Iterator[Row]:
    scenarios = {
        "7 cells of 4 users, M = 16": Hexagonal(cells=7, transmit_antennas=16),
        "19 cells of 10 users, M = 64": Hexagonal(cells=19, users=10, transmit_antennas=64),
        "one cell of 16 users, M = 256": Rayleigh(cells=1, users=16, transmit_antennas=256),
    }
    for name, scenario in scenarios.items():
        yield against_eager(
            bench, f"fused priced, {name}", Pipeline.priced(), bench.draw(1, scenario)
        )
