"""One 5G slot: a band of 3 cells with 8 users and 64 antennas each, designed for the sum rate."""

import functools
import statistics
from collections import deque
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

import torch

from benchmarks.rivals import Race, against_rivals
from benchmarks.timing import Bench, Row, sum_rate
from torchia import CSI, Design, Pipeline, Scheduler, estimation, fuse
from torchia.baselines import WMMSE
from torchia.channels import Draw, Rayleigh
from torchia.problem import RateModel

SUBBANDS, BLOCKS = 68, 273
"""A 100 MHz carrier at a spacing of 30 kHz has 273 resource blocks, or 68 subbands of four."""
MOST_ITERATIONS = 40
CORRELATED: dict[str, Any] = {"angular_spread_deg": 10}
UNCERTAIN = CORRELATED | {"error_covariance": True, "delay": 1, "speed_kmh": 30}


def band(subbands: int = SUBBANDS, **settings: Any) -> Rayleigh:
    return Rayleigh(
        users=8, transmit_antennas=64, subbands=subbands, bandwidth_hz=100e6, **settings
    )


def priced(**settings: Any) -> Pipeline:
    return Pipeline.priced(objective="rate", **settings)


def _row(bench: Bench, work: str, draw: Draw, last: Design | None = None, **settings: Any) -> Race:
    """WMMSE gets the same options, the same warm start and the same outer stage."""
    build = functools.partial(priced, **settings)
    shared = {name: settings[name] for name in settings.keys() - {"rounds", "outer_dim"}}
    rival = functools.partial(WMMSE, objective="rate", outer=build().outer, **shared)
    score = functools.partial(sum_rate, draw, rate_model=build().rate_model)
    return against_rivals(bench, work, build, rival, (draw.csi, last), score, MOST_ITERATIONS)


def plain(bench: Bench) -> Iterator[Race]:
    yield _row(bench, f"{SUBBANDS} subbands", bench.draw(1, band()))


def groups(bench: Bench) -> Iterator[Race]:
    draw = bench.draw(1, band(BLOCKS))
    yield _row(bench, f"{BLOCKS} resource blocks", draw)
    yield _row(bench, f"{BLOCKS} blocks, `group_size=4`", draw, group_size=4)
    draw = bench.draw(1, band(BLOCKS - 1))
    yield _row(bench, f"{BLOCKS - 1} blocks, `group_size=4`", draw, group_size=4)


def outer(bench: Bench) -> Iterator[Race]:
    draw = bench.draw(1, band(**CORRELATED))
    yield _row(bench, f"{SUBBANDS} subbands, `outer_dim=16`", draw, outer_dim=16)


def warm(bench: Bench) -> Iterator[Race]:
    first, second = (bench.placed(draw) for draw in band().trajectory(1, 2, seed=2026))
    yield _row(
        bench, f"{SUBBANDS} subbands, warm, 2 rounds", second, fuse(priced())(first.csi), rounds=2
    )


def rate_model(bench: Bench) -> Iterator[Race]:
    model = RateModel(gap_db=3.7, max_stream_rate=6.44)
    yield _row(bench, f"{SUBBANDS} subbands, rate model", bench.draw(1, band()), rate_model=model)


def covariance(bench: Bench) -> Iterator[Race]:
    yield _row(bench, f"{SUBBANDS} subbands, error covariance", bench.draw(1, band(**UNCERTAIN)))


def whole_slot(bench: Bench) -> Iterator[Row]:
    """From new pilots to the precoder, over the eight slots of a tracker's cycle."""
    slots = [bench.placed(x) for x in band(speed_kmh=30, paths=12).trajectory(1, 49, seed=2026)]
    past = torch.stack([draw.channel for draw in slots], 1)
    noise = torch.randn(past.shape, dtype=past.dtype, generator=torch.Generator().manual_seed(0))
    past += 0.1 * noise.to(bench.device)
    tracker, predictor = fuse(estimation.ChannelTracker()), fuse(estimation.LinearPredictor())
    method, cycle = fuse(priced()), range(40, 48)
    first = tracker.observe(past[:, 0], 0.01, time=0)
    for slot in range(1, cycle.start):
        first = tracker.observe(past[:, slot], 0.01, first, time=slot)
    csi = tracker.predict(first, cycle.start)

    def tracked() -> Iterator[CSI]:
        state = first
        for slot in cycle:
            state = tracker.observe(past[:, slot], 0.01, state, time=slot)
            yield tracker.predict(state, slot + 1)

    def refitted() -> Iterator[CSI]:
        return (predictor(past[:, slot - 15 : slot + 1], 0.01, band=True) for slot in cycle)

    def served(known: Callable[[], Iterator[CSI]], rounds: int) -> Callable[[], list[Design]]:
        scheduler = Scheduler(fuse(priced(rounds=rounds)))
        last = Scheduler(method)(csi)
        return lambda: [*accumulate(known(), lambda x, new: scheduler(new, x), initial=last)][1:]

    works = served(tracked, rounds=3), served(refitted, rounds=7)
    rates = [statistics.mean(map(sum_rate, slots[cycle.start + 1 :], work())) for work in works]
    ours, theirs, tracking, design = bench.race(
        *works, lambda: deque(tracked(), 0), lambda: method(csi), per=len(cycle)
    )
    quality = "rate {:#.4g}, {:#.4g}".format(*rates)
    yield Row(
        "a whole slot: tracker, 3 rounds", "`LinearPredictor`, 7 rounds", ours, theirs, quality
    )
    yield Row("of that, `ChannelTracker`", "a cold design", tracking, design * len(cycle), "")
