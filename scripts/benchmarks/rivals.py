"""A pipeline against the cheapest rival that comes near its quality. All are fused."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from benchmarks import counts
from benchmarks.timing import Bench, ratio, seconds
from torchia import CSI, Design, Method, Pipeline, fuse
from torchia.baselines import RZF, WMMSE, MultiCellMMSE

TOLERANCES = (0.01, 0.001)
POWER_SHARES = [2 ** (-step / 3) for step in range(22)]
"""The shares of the budget among which a one-shot scheme gets its best, at no cost in time."""
HEADING = (
    "| work | time | over flop limit | within 1% | speed-up | within 0.1% | speed-up |\n"
    + "| --- " * 7
    + "|"
)
Score = Callable[[Design], float]
Call = tuple[CSI, Design | None]


class Race(NamedTuple):
    """A row of the table of rivals."""

    cells: list[str]

    def __str__(self) -> str:
        return f"| {' | '.join(self.cells)} |"


def against_rivals(
    bench: Bench,
    work: str,
    build: Callable[..., Pipeline],
    wmmse: Callable[..., WMMSE],
    call: Call,
    score: Score,
    most: int,
) -> Race:
    """Each speed-up is for our whole call, and in brackets for our fewest rounds that suffice."""
    pipeline, (csi, last) = build(), call
    quality, fast = score(pipeline(*call)), partial(fuse(pipeline), *call)
    one_shots, highest = [*_one_shots(pipeline, csi, score)], (1 - min(TOLERANCES)) * quality
    starts = ("mmse", "singular") if last is None else ("singular",)
    curves = {x: _curve(wmmse(rounds=most, start=x), call, score, highest) for x in starts}
    ours, cells = _curve(pipeline, call, score, highest), []
    for level in ((1 - tolerance) * quality for tolerance in TOLERANCES):
        start = max(curves, key=lambda x: (-_rounds_to(level, curves[x]), max(curves[x])))
        count = _rounds_to(level, curves[start])
        short = "" if max(curves[start]) >= level else "over "
        rivals = {name: method for name, method, reached in one_shots if reached >= level}
        rivals = rivals or {f"WMMSE, {short}{count}": wmmse(rounds=count, start=start)}
        methods = [build(rounds=_rounds_to(level, ours)), *rivals.values()]
        whole, fewest, *theirs = bench.race(fast, *(partial(fuse(x), *call) for x in methods))
        best, name = min(zip(theirs, rivals, strict=True))
        cells += [name, f"{ratio(best / whole)} ({ratio(best / fewest)})"]
    flops = counts.flops(lambda: pipeline(csi[:1], None if last is None else last[:1]))
    each = whole / len(csi.h)
    return Race([work, seconds(each), ratio(each * bench.matmul_rate() / flops), *cells])


def _one_shots(pipeline: Pipeline, csi: CSI, score: Score) -> Iterator[tuple[str, Any, float]]:
    """Each at its best power. They can serve neither a group of subbands nor a hybrid array."""
    if pipeline.group_size > 1 or pipeline.outer is not None:
        return
    schemes: dict[str, Callable[..., Method]] = {"MMSE": MultiCellMMSE}
    if csi.error_covariance is None:
        schemes["RZF"] = partial(RZF, equal_power=True)
    for name, scheme in schemes.items():
        methods = [scheme(x * pipeline.max_power, streams=pipeline.streams) for x in POWER_SHARES]
        scores = [score(method(csi)) for method in methods]
        yield name, methods[scores.index(max(scores))], max(scores)


def _curve(method: Method, call: Call, score: Score, enough: float) -> list[float]:
    """The score after each round. Unlike `history`, this stops once it is ``enough``."""
    scores = []
    for run in method._rounds(method._open(*call)):
        scores.append(score(method._close(run)))
        if scores[-1] >= enough:
            break
    return scores


def _rounds_to(level: float, curve: list[float]) -> int:
    return next((count for count, value in enumerate(curve, 1) if value >= level), len(curve))
