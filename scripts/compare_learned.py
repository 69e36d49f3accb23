#!/usr/bin/env python3
"""Prints the manual's tables of learned against analytic steps, on draws that no training saw."""

import argparse
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import lightning
import torch
from benchmarks.timing import Bench
from torch import Tensor

from torchia import CSI, Pipeline, fuse, metrics
from torchia.baselines import WMMSE
from torchia.channels import Draw, Hexagonal, Rayleigh, Scenario
from torchia.methods.method import Method
from torchia.pipeline import STAGE_NAMES
from torchia.problem.objectives import as_objective
from torchia.training import ChannelData, PipelineModule

BENCH = Bench(torch.device("cpu"), networks=1024, repeats=5)
TRAINING_STEPS = 600
Build = Callable[..., Method]
unfolded = WMMSE.pretrained


class Regime(NamedTuple):
    """A kind of network. The noise is 1 W, so 70 dBm is an SNR of 40 dB."""

    draws: int
    sizes: tuple[int, int, int, int, int]
    max_power_dbm: float
    objective: str = "rate"
    error: float = 0.0
    spread_db: float = 0.0
    layout: type[Scenario] = Rayleigh

    def draw(self) -> Draw:
        names = ("cells", "users", "receive_antennas", "transmit_antennas")
        sizes: dict[str, Any] = dict(zip(names, self.sizes, strict=False))
        channel, csi = BENCH.draw(self.draws, self.layout(**sizes, error=self.error))
        normal = torch.randn(channel.shape[:-2], generator=torch.Generator().manual_seed(2026))
        gain = 10 ** (self.spread_db * normal / 10)
        scale = gain.sqrt()[..., None, None]
        return Draw(channel * scale, CSI(csi.h * scale, csi.error_variance * gain, csi.noise_power))

    @torch.no_grad()
    def score(self, build: Build, draw: Draw) -> Tensor:
        """Each network's objective on the true channel. Plain WMMSE gets its better start."""
        budget = metrics.dbm_to_watts(self.max_power_dbm)
        settings = {"max_power": budget, "streams": self.sizes[4], "objective": self.objective}
        method = build(**settings)
        truth = CSI(draw.channel, noise_power=draw.csi.noise_power)
        measure = partial(as_objective(self.objective).measure, truth)
        scores = [measure(method(draw.csi).precoder)]
        if isinstance(method, WMMSE) and not method.learn:
            other = build(**settings, start="mmse")
            scores.append(measure(other(draw.csi).precoder))
        return max(scores, key=lambda x: float(x.mean()))


PAPER = Regime(512, (3, 4, 2, 8, 1), 42, "ee", error=0.05)
REGIMES = {
    "the paper's": PAPER,
    "high SNR": Regime(96, (3, 4, 2, 8, 1), 70),
    "alignment": Regime(256, (3, 1, 2, 2, 1), 70),
    "four streams": Regime(48, (3, 2, 4, 8, 4), 50),
    "overloaded": Regime(64, (1, 12, 4, 8, 2), 60),
    "one small cell": Regime(256, (1, 4, 1, 4, 1), 60),
    "full array": Regime(8, (1, 30, 2, 64, 2), 50),
    "near and far": Regime(48, (3, 4, 2, 12, 2), 50, spread_db=12),
    "twenty links": Regime(192, (20, 1, 1, 1, 1), 40),
    "ten efficient links": Regime(192, (10, 1, 1, 1, 1), 40, "ee"),
    "hexagonal, fair": Regime(96, (3, 4, 2, 8, 1), 42, "pf", error=0.01, layout=Hexagonal),
}


def ratio(ours: Tensor, theirs: Tensor) -> tuple[float, float]:
    """The ratio of two means on the same draws, and its 95% interval by the delta method."""
    mean = ours.mean() / theirs.mean()
    half_width = 1.96 * (ours - mean * theirs).std() / theirs.mean() / len(ours) ** 0.5
    return float(mean), float(half_width)


@cache
def reference(regime: Regime) -> tuple[Draw, Tensor]:
    draw = regime.draw()
    return draw, regime.score(WMMSE, draw)


def shares(regime: Regime, *builds: Build) -> list[str]:
    """Each method's share of converged WMMSE, and then the widest of their intervals."""
    draw, converged = reference(regime)
    means, widths = zip(*(ratio(regime.score(b, draw), converged) for b in builds), strict=True)
    return [*(f"{mean:.3f}" for mean in means), f"{max(widths):.3f}"]


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def regimes() -> None:
    columns: dict[str, Build] = {
        "learned": Pipeline.pretrained,
        "analytic": Pipeline.priced,
        "analytic, two solves": partial(Pipeline.priced, beam_steps=2),
        "unfolded WMMSE": unfolded,
        "WMMSE": partial(WMMSE, rounds=7),
        "8 starts, 30 rounds": partial(Pipeline.priced, rounds=30, starts=8),
    }
    header("regime", "B, K, N, M, d", "dBm", "objective", *columns, "±")
    for name, regime in REGIMES.items():
        setting = ", ".join(map(str, regime.sizes)), str(regime.max_power_dbm), regime.objective
        row(name, *setting, *shares(regime, *columns.values()))


def equal_rounds() -> None:
    header("preset", "outer_dim", "rounds", "learned", "analytic", "unfolded WMMSE", "WMMSE", "±")
    cases: list[Any] = [("priced", None, rounds) for rounds in (1, 3, 15)]
    cases += [("priced", 4, 7), ("paper", 4, 7)]
    for preset, outer_dim, rounds in cases:
        ours = partial(Pipeline.pretrained, preset=preset), getattr(Pipeline, preset)
        builds = *(partial(build, outer_dim=outer_dim) for build in ours), unfolded, WMMSE
        figures = shares(PAPER, *(partial(build, rounds=rounds) for build in builds))
        row(preset, str(outer_dim or "none"), str(rounds), *figures)


@torch.no_grad()
def equal_time() -> None:
    """A method's time is linear in its rounds, so two counts tell how many fit in a given time."""
    csi = BENCH.draw(BENCH.networks).csi
    builds: list[Build] = [Pipeline.pretrained, Pipeline.priced, unfolded, WMMSE]
    works = [partial(fuse(build(rounds=rounds)), csi) for build in builds for rounds in (3, 7)]
    times = torch.tensor(BENCH.race(*works)).view(len(builds), 2).tolist()
    header("regime", "learned", "analytic", "unfolded WMMSE", "WMMSE", "±")
    for name in ("the paper's", "high SNR"):
        for allowed in times[0]:
            counts = [
                max(1, math.ceil(3 + 4 * (allowed - short) / (long - short) - 1e-9))
                for short, long in times
            ]
            rivals = (partial(b, rounds=n) for b, n in zip(builds, counts, strict=True))
            *figures, width = shares(REGIMES[name], *rivals)
            row(name, *(f"{x} ({n})" for x, n in zip(figures, counts, strict=True)), width)


def stage_by_stage() -> None:
    header("what is learned", "over analytic", "±")
    draw = PAPER.draw()
    analytic = PAPER.score(partial(Pipeline.priced, rounds=3, outer_dim=4), draw)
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
        learned = PAPER.score(lambda module=module, **_: module.pipeline, draw)
        row(name, *(f"{x:.3f}" for x in ratio(learned, analytic)))


TABLES = {table.__name__: table for table in (regimes, equal_rounds, equal_time, stage_by_stage)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    for table in parser.parse_args().tables:
        TABLES[table]()
