"""How both sides of a row are timed."""

import contextlib
import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from torchia import Design, metrics
from torchia.channels import Draw, Rayleigh, Scenario
from torchia.experiments.devices import synchronize
from torchia.problem import RateModel

LEAST_SECONDS = 0.1


class Row(NamedTuple):
    """Times are in seconds for one channel realisation, or for what ``work`` names."""

    work: str
    peer: str
    ours: float
    theirs: float
    quality: str

    def __str__(self) -> str:
        times = [
            seconds(self.ours),
            self.peer,
            seconds(self.theirs),
            ratio(self.theirs / self.ours),
        ]
        return f"| {' | '.join([self.work, *times, self.quality])} |"


HEADING = (
    "| work | time | peer | its time | speed-up | quality: ours, peer |\n" + "| --- " * 6 + "|"
)


def ratio(value: float) -> str:
    return f"{_rounded(value, 2)}×"


def seconds(value: float) -> str:
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{_rounded(scale * value, 2)}\N{NO-BREAK SPACE}{unit}"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


class Bench(NamedTuple):
    device: torch.device
    networks: int
    repeats: int
    channels: str | None = None

    def draw(
        self, count: int, scenario: Scenario | None = None, dtype: torch.dtype = torch.complex64
    ) -> Draw:
        return self.placed((scenario or Rayleigh()).draw(count, seed=2026, dtype=dtype))

    def placed(self, draw: Draw) -> Draw:
        return Draw(draw.channel.to(self.device), draw.csi.to(self.device))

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


def sum_rate(draw: Draw, design: Design, rate_model: RateModel | None = None) -> float:
    link = draw.channel, design.precoder, draw.csi.noise_power
    rates = metrics.rate(*link, band=draw.csi.band, rate_model=rate_model)
    return float(rates.sum((-2, -1)).mean())


def both(score: "functools.partial[float]", ours: Design, theirs: Design) -> str:
    name = "EE" if score.func is efficiency else "rate"
    return f"{name} {score(ours):#.4g}, {score(theirs):#.4g}"


def both_efficiencies(draw: Draw, ours: Design, theirs: Design) -> str:
    return both(functools.partial(efficiency, draw), ours, theirs)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For peers that cannot use more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
