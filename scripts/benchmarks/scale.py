"""Larger batches, wider bands, and the first call of a process."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.timing import Bench, Row, both_efficiencies
from torchia import CSI, Pipeline, fuse
from torchia.channels import Rayleigh

SLOT = 68
"""The subbands of four resource blocks in 100 MHz, at a subcarrier spacing of 30 kHz."""


def growing_batch(bench: Bench) -> Iterator[Row]:
    fast, small = fuse(Pipeline.priced()), bench.draw(bench.networks).csi
    large = bench.draw(16 * bench.networks).csi
    ours, theirs = bench.race(lambda: fast(large), lambda: fast(small))
    work, peer = (f"{len(csi.h):,} networks" for csi in (large, small))
    yield Row(f"fused `priced`, {work}", peer, ours / len(large.h), theirs / len(small.h), "")


def _slot(subbands: int) -> Rayleigh:
    return Rayleigh(users=8, transmit_antennas=64, subbands=subbands, bandwidth_hz=100e6)


def bands(bench: Bench) -> Iterator[Row]:
    pipeline = Pipeline.priced()
    fast, slot = fuse(pipeline), bench.draw(1, _slot(SLOT))
    band, wide = slot.csi, bench.draw(1, _slot(10 * SLOT)).csi
    apart = CSI(band.h, band.error_variance, band.noise_power)

    def separately() -> Any:
        return fast(apart, max_power=pipeline.max_power / SLOT)

    times = bench.race(lambda: fast(band), separately, lambda: fast(wide))
    work = f"fused `priced`, one 100 MHz slot: {SLOT} subbands of (3, 8, 2, 64, 1)"
    quality = both_efficiencies(slot, fast(band), separately())
    yield Row(work, "its subbands as separate networks", times[0], times[1], quality)

    memory = ""
    if Path("/proc/self/clear_refs").exists():
        peaks = (_in_new_process(_peak_memory, count) / 1e6 for count in (10 * SLOT, SLOT))
        memory = "peak memory {:,.0f} MB, {:,.0f} MB".format(*peaks)
    work = f"the same with {10 * SLOT} subbands"
    yield Row(work, f"{SLOT} subbands, ten times", times[2], 10 * times[0], memory)


def new_process(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict("os.environ", TORCHIA_CACHE=empty):
        cold, cached = (_in_new_process(_first_call) for _ in range(2))
    yield Row("fused `priced`, a new process's first call", "with an empty cache", cached, cold, "")


def _in_new_process(work: Callable[..., float], *arguments: int) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def _first_call() -> float:
    csi, start = Rayleigh().draw(1, seed=0).csi, time.perf_counter()
    fuse(Pipeline.priced())(csi)
    return time.perf_counter() - start


def _peak_memory(subbands: int) -> float:
    """The bytes by which a call raises the resident size, as Linux counts it."""

    def resident(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    csi = _slot(subbands).draw(1, seed=0).csi
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before = resident("VmRSS")
    fuse(Pipeline.priced())(csi)
    return resident("VmHWM") - before
