"""One 5G slot: a band of 3 cells with 8 users and 64 antennas each, designed for the sum rate."""

import functools
from collections.abc import Iterator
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
    """From 16 slots of pilots to the precoder. Each part stands beside the design."""
    slots = band(speed_kmh=30, paths=12).trajectory(1, 16, seed=2026)
    past = torch.stack([draw.channel for draw in slots], 1)
    noise = torch.randn(past.shape, dtype=past.dtype, generator=torch.Generator().manual_seed(0))
    past = (past + 0.1 * noise).to(bench.device)
    predictor, method = fuse(estimation.LinearPredictor()), fuse(priced())
    scheduler, fit = Scheduler(method), predictor.fit(past, 0.01, band=True)

    def predict(**known: Any) -> CSI:
        return predictor(past, 0.01, band=True, **known)

    csi = predict()
    last = scheduler(csi)
    design, fitting, predicting, scheduled, whole = bench.race(
        lambda: method(csi),
        lambda: predictor.fit(past, 0.01, band=True),
        lambda: predict(fit=fit),
        lambda: scheduler(csi, last),
        lambda: scheduler(predict(), last),
    )
    for work, seconds in (
        ("a whole slot, from the pilots", whole),
        ("of that, `LinearPredictor.fit`", fitting),
        ("of that, the prediction", predicting),
        ("of that, `Scheduler` with its design", scheduled),
    ):
        yield Row(work, "the design alone", seconds, design, "")
