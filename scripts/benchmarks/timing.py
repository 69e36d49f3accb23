"""How both sides of a row are timed."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from torchia import Design, metrics
from torchia.channels import Draw, Rayleigh, Scenario
from torchia.experiments.devices import synchronize

LEAST_SECONDS = 0.1


class Row(NamedTuple):
    """Times are in seconds for one network, or for what ``work`` names."""

    work: str
    peer: str
    ours: float
    theirs: float
    quality: str
    flop_limit: float | None = None

    def __str__(self) -> str:
        times = (_rounded(1e6 * seconds) for seconds in (self.ours, self.theirs))
        ratio = f"{_rounded(self.theirs / self.ours, 2)}×"
        limit = f"{_rounded(self.ours / self.flop_limit, 2)}×" if self.flop_limit else ""
        return f"| {' | '.join([self.work, self.peer, *times, ratio, limit, self.quality])} |"


HEADING = (
    "| work | peer | torchia (µs) | peer (µs) | ratio | over flop limit | quality: ours, peer |\n"
    + "| --- " * 7
    + "|"
)


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


class Bench(NamedTuple):
    device: torch.device
    networks: int
    repeats: int
    channels: str | None = None

    def draw(
        self, count: int, scenario: Scenario | None = None, dtype: torch.dtype = torch.complex64
    ) -> Draw:
        channel, csi = (scenario or Rayleigh()).draw(count, seed=2026, dtype=dtype)
        return Draw(channel.to(self.device), csi.to(self.device))

    def race(self, *works: Callable[[], object], per: int = 1) -> list[float]:
        """The median seconds of each, after a warm-up. They take turns, so drift hits all alike."""
        for work in works:
            work()
        laps = [[self._seconds(work) / per for work in works] for _ in range(self.repeats)]
        return [statistics.median(times) for times in zip(*laps, strict=True)]

    def matmul_rate(self) -> float:
        """Flops a second in a large float32 product."""
        square = torch.ones(1024, 1024, device=self.device)
        return 2 * len(square) ** 3 / self.race(lambda: square @ square)[0]

    def _seconds(self, work: Callable[[], object]) -> float:
        synchronize(self.device)
        start, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < LEAST_SECONDS or not calls:
            work()
            synchronize(self.device)
            calls += 1
        return elapsed / calls


def efficiency(draw: Draw, design: Design) -> float:
    link = draw.channel, design.precoder, draw.csi.noise_power
    return float(metrics.energy_efficiency(*link, band=draw.csi.band).mean())


def both_efficiencies(draw: Draw, ours: Design, theirs: Design) -> str:
    return f"EE {efficiency(draw, ours):#.4g}, {efficiency(draw, theirs):#.4g}"


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For peers that cannot use more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
