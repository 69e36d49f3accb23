"""Larger batches, wider bands, and the first call of a process."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks import slots
from benchmarks.timing import Bench, Row
from torchia import CSI, Design, Method, Pipeline, SampleAverage, fuse, metrics
from torchia.baselines import WMMSE
from torchia.channels import CellFree, Hexagonal
from torchia.network import blocks
from torchia.problem import AntennaLimit


def growing_batch(bench: Bench) -> Iterator[Row]:
    fast, small = fuse(Pipeline.priced()), bench.draw(bench.networks).csi
    large = bench.draw(16 * bench.networks).csi
    ours, theirs = bench.race(lambda: fast(large), lambda: fast(small))
    work, peer = (f"(3, 4, 2, 8, 1) × {len(csi.h):,}" for csi in (large, small))
    yield Row(work, peer, ours / len(large.h), theirs / len(small.h), "")


def _uncertain_band(copies: int) -> CSI:
    csi = slots.band(**slots.UNCERTAIN).draw(1, seed=0).csi
    h = csi.h.repeat(1, copies, 1, 1, 1, 1, 1)
    return CSI(h, band=True, error_covariance=csi.error_covariance)


def growing_band(bench: Bench) -> Iterator[Row]:
    fast, (wide, band) = (
        fuse(slots.priced()),
        (_uncertain_band(n).to(bench.device) for n in (10, 1)),
    )
    ours, theirs = bench.race(lambda: fast(wide), lambda: fast(band))
    memory = ""
    if Path("/proc/self/clear_refs").exists():
        peaks = (_in_new_process(_peak_memory, copies) / 1e6 for copies in (10, 1))
        memory = "peak memory {:,.0f} MB, {:,.0f} MB".format(*peaks)
    work = f"{wide.subbands} subbands, error covariance"
    yield Row(work, f"{band.subbands} subbands, ten times", ours, 10 * theirs, memory)


def _on_draws(samples: int, method: Method | None = None) -> SampleAverage:
    return fuse(SampleAverage(method or Pipeline.priced(objective="rate"), samples))


def drawn_errors(bench: Bench) -> Iterator[Row]:
    """WMMSE gets the same draws, and the fewest iterations that come within 0.1% on fresh ones."""
    csi, fast = bench.draw(64, Hexagonal(error=0.05)).csi, _on_draws(64)
    truths, noise = csi.sample(100, 0), csi.noise_power[:, None]

    def rate(design: Design) -> float:
        return float(metrics.rate(truths, design.precoder[:, None], noise).sum(-1).mean())

    wmmse, ours = partial(WMMSE, objective="rate", start="mmse"), rate(fast(csi))
    curve = [*map(rate, SampleAverage(wmmse(rounds=40)).history(csi))]
    count = next((n for n, x in enumerate(curve, 1) if x >= 0.999 * ours), len(curve))
    rival, many = _on_draws(64, wmmse(rounds=count)), _on_draws(640)
    times = bench.race(lambda: fast(csi), lambda: rival(csi), lambda: many(csi), per=len(csi.h))
    quality = f"rate {ours:#.4g}, {curve[count - 1]:#.4g}"
    yield Row(
        "`SampleAverage`, 64 draws", f"WMMSE, {count} iterations", times[0], times[1], quality
    )
    yield Row("`SampleAverage`, 640 draws", "64 draws, ten times", times[2], 10 * times[0], "")


def _cell_free(bench: Bench, points: int) -> tuple[Pipeline, CSI]:
    sizes: dict[str, Any] = {
        "access_points": points,
        "transmit_antennas": 4 * points,
        "receive_antennas": 1,
    }
    scenario = CellFree(users=40, cluster_size=25, error_blocks=True, **sizes)
    method = Pipeline.priced(0.2 * points, objective="rate", limits=AntennaLimit(0.2, 4))
    return method, bench.draw(4, scenario).csi


def cell_free(bench: Bench) -> Iterator[Row]:
    """Both sides are eager."""
    (method, csi), (larger, large) = (_cell_free(bench, points) for points in (100, 1000))
    assert csi.error_blocks is not None
    whole = CSI(csi.h, error_covariance=blocks.dense(csi.error_blocks))
    works = (lambda: method(csi), lambda: method(whole), lambda: larger(large))
    ours, dense, grown = bench.race(*works, per=len(csi.h))
    yield Row("100 access points, clusters and blocks", "a whole covariance", ours, dense, "")
    yield Row("1,000 access points", "100, ten times", grown, 10 * ours, "")


def new_process(bench: Bench) -> Iterator[Row]:
    """With an outer stage, which makes the longest of the slots' programs."""
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict("os.environ", TORCHIA_CACHE=empty):
        cold, cached = (_in_new_process(_first_call) for _ in range(2))
    yield Row("a process's first call, `outer_dim=16`", "with an empty cache", cached, cold, "")


def _in_new_process(work: Callable[..., float], *arguments: int) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def _first_call() -> float:
    csi, start = slots.band().draw(1, seed=0).csi, time.perf_counter()
    fuse(slots.priced(outer_dim=16))(csi)
    return time.perf_counter() - start


def _peak_memory(copies: int) -> float:
    """The bytes by which a call raises the resident size, as Linux counts it."""

    def resident(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    csi = _uncertain_band(copies)
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before = resident("VmRSS")
    fuse(slots.priced())(csi)
    return resident("VmHWM") - before
