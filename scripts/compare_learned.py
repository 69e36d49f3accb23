#!/usr/bin/env python3
"""Prints the manual's tables of learned against analytic steps, on draws that no training saw."""

import itertools
from typing import Any

import lightning
import torch
from benchmarks.timing import Bench
from torch import Tensor

from torchia import Pipeline, fuse, metrics
from torchia.baselines import WMMSE
from torchia.channels import Draw, Hexagonal, Rayleigh, Scenario
from torchia.methods.method import Method
from torchia.pipeline import STAGE_NAMES
from torchia.training import ChannelData, PipelineModule

BENCH = Bench(torch.device("cpu"), networks=2048, repeats=5, channels=None)
TRAINING_STEPS = 600
OTHER_NETWORKS: dict[str, tuple[Scenario, dict[str, Any]]] = {
    "hexagonal, ε = 0.01": (Hexagonal(error=0.01), {}),
    "7 cells": (Rayleigh(cells=7), {}),
    "16 antennas": (Rayleigh(transmit_antennas=16), {}),
    "2 streams": (Rayleigh(), {"streams": 2}),
    "26 dBm": (Rayleigh(), {"max_power": metrics.dbm_to_watts(26.0)}),
    "46 dBm": (Rayleigh(), {"max_power": metrics.dbm_to_watts(46.0)}),
    "56 dBm": (Rayleigh(), {"max_power": metrics.dbm_to_watts(56.0)}),
    "exact CSI, noise of 1e-5": (Rayleigh(error=0, noise_power=1e-5), {}),
}


@torch.no_grad()
def score(method: Method, draw: Draw, objective: str = "ee") -> Tensor:
    link = (draw.channel, fuse(method)(draw.csi).precoder, draw.csi.noise_power)
    if objective == "rate":
        return metrics.rate(*link).sum((-2, -1))
    return metrics.energy_efficiency(*link)


def ratio(ours: Tensor, theirs: Tensor) -> str:
    """The ratio of two means on the same draws, with its 95% interval by the delta method."""
    mean = ours.mean() / theirs.mean()
    half_width = 1.96 * (ours - mean * theirs).std() / theirs.mean() / len(ours) ** 0.5
    return f"{mean:.3f} ± {half_width:.3f}"


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def equal_rounds(draw: Draw, converged: dict[str, Tensor]) -> None:
    header("preset", "objective", "outer_dim", "rounds", "analytic", "learned", "WMMSE")
    priced = itertools.product(["priced"], converged, (None, 4), (3, 7))
    cases: list[Any] = [*priced, ("paper", "ee", 4, 7)]
    for preset, objective, outer_dim, rounds in cases:
        options: dict[str, Any] = {"rounds": rounds, "objective": objective}
        methods = (
            getattr(Pipeline, preset)(outer_dim=outer_dim, **options),
            Pipeline.pretrained(outer_dim=outer_dim, preset=preset, **options),
            WMMSE(**options),
        )
        shares = (ratio(score(m, draw, objective), converged[objective]) for m in methods)
        row(preset, objective, str(outer_dim or "none"), str(rounds), *shares)


def equal_time(draw: Draw, converged: Tensor) -> None:
    header("learned", "analytic in that time", "WMMSE in that time")
    for rounds in (3, 7):
        learned = Pipeline.pretrained(rounds=rounds)
        methods = [learned, *(_as_slow_as(learned, x, draw) for x in (Pipeline.priced, WMMSE))]
        row(*(f"{ratio(score(m, draw), converged)}, {m.rounds} rounds" for m in methods))


@torch.no_grad()
def _as_slow_as(learned: Pipeline, build: Any, draw: Draw) -> Method:
    """The rival with the fewest rounds that take at least as long, both fused."""
    ours = fuse(learned)

    def is_as_slow(rival: Method) -> bool:
        theirs = fuse(rival)
        times = BENCH.race(lambda: ours(draw.csi), lambda: theirs(draw.csi))
        return times[1] >= times[0]

    return next(filter(is_as_slow, (build(rounds=rounds) for rounds in itertools.count(1))))


def other_networks() -> None:
    header("network", "3 rounds", "7 rounds")
    for name, (scenario, options) in OTHER_NETWORKS.items():
        draw = BENCH.draw(512, scenario)
        pairs = (
            [
                score(x(rounds=rounds, **options), draw)
                for x in (Pipeline.pretrained, Pipeline.priced)
            ]
            for rounds in (3, 7)
        )
        row(name, *itertools.starmap(ratio, pairs))


def stage_by_stage(draw: Draw) -> None:
    header("what is learned", "over analytic")
    analytic = score(Pipeline.priced(rounds=3, outer_dim=4), draw)
    choices: dict[str, Any] = {x: [y for y in STAGE_NAMES if y != x] for x in STAGE_NAMES}
    choices["all four"] = []
    for name, frozen in choices.items():
        module = PipelineModule(
            rounds=3, outer_dim=4, freeze=frozen, decay_steps=TRAINING_STEPS, fuse=True
        )
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=1,
            limit_val_batches=0,
            gradient_clip_val=1,
            barebones=True,
        )
        trainer.fit(module, ChannelData(steps_per_epoch=TRAINING_STEPS))
        row(name, ratio(score(module.pipeline, draw), analytic))


def main() -> None:
    draw = BENCH.draw(BENCH.networks)
    converged = {
        "ee": score(WMMSE(objective="ee"), draw, "ee"),
        "rate": score(WMMSE(objective="rate"), draw, "rate"),
    }
    equal_rounds(draw, converged)
    equal_time(draw, converged["ee"])
    other_networks()
    stage_by_stage(draw)


if __name__ == "__main__":
    main()
