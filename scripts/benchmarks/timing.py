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

LEAST_SECONDS = 0.2


class Row(NamedTuple):
    """Times are in seconds for one network, or for what ``work`` names."""

    work: str
    peer: str
    ours: float
    theirs: float
    quality: str

    def __str__(self) -> str:
        times = (f"{float(f'{1e6 * seconds:.3g}'):,.10g}" for seconds in (self.ours, self.theirs))
        ratio = f"{float(f'{self.theirs / self.ours:.3g}'):,g}×"
        return f"| {' | '.join([self.work, self.peer, *times, ratio, self.quality])} |"


class Bench(NamedTuple):
    device: torch.device
    networks: int
    repeats: int
    channels: str | None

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

    def _seconds(self, work: Callable[[], object]) -> float:
        synchronize(self.device)
        start, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < LEAST_SECONDS or not calls:
            work()
            synchronize(self.device)
            calls += 1
        return elapsed / calls


def efficiency(draw: Draw, design: Design) -> float:
    return float(
        metrics.energy_efficiency(draw.channel, design.precoder, draw.csi.noise_power).mean()
    )


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For peers that cannot use more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
