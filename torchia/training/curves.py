"""What a validation draws in TensorBoard, beyond its plain scalars."""

from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn
from torch.utils.tensorboard.summary import hparams

from torchia.algebra import linalg
from torchia.experiments.plots import COLOURS
from torchia.network.records import Design
from torchia.steps.offsets import Offset

OBJECTIVES = ["val/learned", "val/analytic", "val/wmmse"]
RATES = ["val/rate", "val/rival_rate"]
"""Through a front end that is trained, and through its classical rival."""


def orthonormality_error(design: Design) -> Tensor:
    """The largest entry of FᴴF − I, and the largest error in a unit column of V or U."""
    errors = [(linalg.abs2(x).sum(-2) - 1).abs().max() for x in (design.inner, design.combiner)]
    if design.outer is not None:
        errors.append(linalg.add_identity(design.outer.mH @ design.outer, -1.0).abs().max())
    return torch.stack(errors).max()


def write(
    module: lightning.LightningModule,
    method: nn.Module,
    by_round: dict[str, list[float]],
    wmmse: float | None,
) -> None:
    """Each learned step, and a figure of the objective against the round."""
    step = module.global_step
    for writer in _writers(module):
        writer.add_figure("quality_against_round", _figure(by_round, wmmse), step, close=False)
        for tag, value in _learned_steps(method).items():
            writer.add_scalar(tag, value, step)


def introduce(module: lightning.LightningModule) -> None:
    """Put the objectives in one chart under Custom Scalars, and beside the hyperparameters."""
    settings = {
        name: value if isinstance(value, int | float) else str(value)
        for name, value in module.hparams.items()
    }
    charts = {"objective of all cells": ["Multiline", OBJECTIVES]}
    if module.hparams["front_end"] is not None:
        charts["rate of a cell"] = ["Multiline", RATES]
    for writer in _writers(module):
        writer.add_custom_scalars({"validation": charts})
        # The writer's own add_hparams would open a second run, and log made-up values.
        for summary in hparams(settings, dict.fromkeys(OBJECTIVES)):
            writer.file_writer.add_summary(summary)


def _writers(module: lightning.LightningModule) -> list[Any]:
    loggers = module.loggers if module.trainer.is_global_zero else []
    return [logger.experiment for logger in loggers if isinstance(logger, TensorBoardLogger)]


def _learned_steps(method: nn.Module) -> dict[str, float]:
    steps = {}
    for name, offset in method.named_modules():
        if isinstance(offset, Offset) and offset.raw is not None:
            for index, values in enumerate(offset.bounded(offset.raw.detach()), start=1):
                for step, value in enumerate(values.flatten().tolist(), start=1):
                    suffix = f"_step{step}" if values.ndim else ""
                    steps[f"steps.{name}/round{index}{suffix}"] = value
    return steps


def _figure(by_round: dict[str, list[float]], wmmse: float | None) -> Figure:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, values in by_round.items():
        colour = COLOURS["learned" if name == "learned" else "priced"]
        axes.plot(range(1, len(values) + 1), values, marker="o", color=colour, label=name)
    if wmmse is not None:
        axes.axhline(wmmse, color=COLOURS["wmmse"], linestyle="--", label="WMMSE")
    axes.set(xlabel="Round", ylabel="Objective of all cells, first task")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure
