"""The LightningModule: design on the estimate, and maximise the objective on the truth."""

import copy
import dataclasses
import functools
import math
import warnings
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchia import checks, metrics
from torchia.baselines import WMMSE
from torchia.channels import Draw
from torchia.files import pipelines
from torchia.fusion.vectorize import Vectorizer
from torchia.methods.method import Method, Objective
from torchia.metrics import PowerModel
from torchia.network.records import CSI, Design
from torchia.pipeline import STAGE_NAMES, Pipeline
from torchia.stages.receiver import FDPMReceiver
from torchia.training import curves
from torchia.training.data import Batch


class PipelineModule(lightning.LightningModule):
    """Trains a preset's learned steps to minimise −Σ_tasks weight · ln(mean objective).

    The logarithm lets tasks of very different rates count alike. With an FDPM receiver, half of the
    objective is taken after the combiner, since the log-det rate does not depend on it.

    Args:
        preset: ``"priced"`` or ``"paper"``.
        rounds: The count of unrolled rounds.
        objective: ``"ee"`` or ``"rate"``.
        outer_dim: m, as in the preset.
        tied: Share the learned values among the rounds.
        hidden: The width of the priced preset's per-stream networks; 0 for none.
        freeze: Stages that keep their analytic steps.
        power_model: What a station consumes.
        learning_rate: Adam's first step size.
        decay_steps: Over this many steps, a cosine takes the step size to a hundredth.
        truncation: Gradients flow through this many slots of a trajectory.
        fuse: Train on the fused path.
        reference_rounds: Iterations of the WMMSE that validation compares with.
        max_skipped: Stop after this many non-finite steps in a row.

    Attributes:
        pipeline: The `Pipeline` that is trained.

    Example:
        >>> module = PipelineModule(rounds=3, freeze=["power"])
        >>> any(p.requires_grad for p in module.pipeline.power.parameters())
        False
    """

    def __init__(
        self,
        preset: Literal["priced", "paper"] = "priced",
        rounds: int = 7,
        objective: Objective = "ee",
        outer_dim: int | None = None,
        tied: bool = False,
        hidden: int = 0,
        freeze: list[Literal["outer", "inner", "power", "receiver"]] | None = None,
        power_model: PowerModel | None = None,
        learning_rate: float = 0.02,
        decay_steps: int = 1000,
        truncation: int = 4,
        fuse: bool = False,
        reference_rounds: int = 500,
        max_skipped: int = 10,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="power_model")
        checks.require_choice(preset, ("priced", "paper"), "preset")
        checks.require_positive(learning_rate, "learning_rate")
        for name in ("decay_steps", "truncation", "reference_rounds", "max_skipped"):
            checks.require_count(self.hparams[name], name)
        if hidden and preset == "paper":
            raise ValueError("hidden belongs to the priced preset")
        # A checkpoint holds the power model as plain numbers, so that it needs no unpickling.
        if isinstance(power_model, dict):
            power_model = PowerModel(**power_model)
        self.power_model = power_model or PowerModel()
        self.hparams["power_model"] = dataclasses.asdict(self.power_model)
        shared: dict[str, Any] = {"objective": objective, "power_model": self.power_model}
        build = functools.partial(
            getattr(Pipeline, preset), rounds=rounds, outer_dim=outer_dim, **shared
        )
        self.pipeline = build(learn=True, tied=tied, **({"hidden": hidden} if hidden else {}))
        self._rivals: dict[str, Method] = {
            "analytic": build(),
            "wmmse": WMMSE(rounds=reference_rounds, **shared),
        }
        for name in freeze or ():
            checks.require_choice(name, STAGE_NAMES, "stage to freeze")
            (getattr(self.pipeline, name) or nn.Module()).requires_grad_(False)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError("every stage is frozen, so there is nothing to train")
        self._vectorize = Vectorizer()
        self._references: dict[str, list[Tensor]] = {}
        self._skipped_in_a_row = 0

    def forward(self, csi: CSI, design: Design | None = None, **options: Any) -> Design:
        """The pipeline's own call."""
        return self.pipeline(csi, design, **options)

    def setup(self, stage: str) -> None:
        require_full_precision(self.trainer.precision)
        self._references = {}

    def training_step(self, batches: list[Batch], index: int) -> Tensor:
        scores = [self._run(self.pipeline, batch, self.hparams["fuse"]).mean() for batch in batches]
        total = sum(batch.weight for batch in batches)
        terms = [b.weight / total * s.log() for b, s in zip(batches, scores, strict=True)]
        loss = -torch.stack(terms).sum()
        self.log("train/loss", loss, batch_size=1)
        self.log("train/objective", scores[0], prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a non-finite step. Gradients are averaged by now, so all processes agree."""
        norm = nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        skipped = not math.isfinite(norm)
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if skipped else 0
        self.log("train/skipped", float(skipped), batch_size=1)
        if not skipped:
            self.log("train/gradient_norm", norm, batch_size=1)
            return
        self.zero_grad(set_to_none=True)
        warnings.warn(
            f"step {self.global_step} is skipped: its gradient is not finite", stacklevel=1
        )
        if self._skipped_in_a_row >= self.hparams["max_skipped"]:
            raise FloatingPointError(
                f"{self._skipped_in_a_row} training steps in a row had a non-finite gradient: "
                "check the data and its noise power, or lower the learning rate"
            )

    def validation_step(self, batches: list[Batch], index: int) -> None:
        if not self._references:
            for name, rival in self._rivals.items():
                self._references[name] = [self._run(rival, batch).mean() for batch in batches]
        scores = {"learned": [self._run(self.pipeline, b).mean() for b in batches]}
        scores |= self._references
        logged = {f"val/{name}": values[0] for name, values in scores.items()}
        for task, (learned, analytic, wmmse) in enumerate(zip(*scores.values(), strict=True)):
            logged[f"val_task{task}/over_analytic"] = learned / analytic
            logged[f"val_task{task}/over_wmmse"] = learned / wmmse

        first, by_round = batches[0], {}
        draw = self._in_precision(first.slots[0])
        for name, method in (("analytic", self._rivals["analytic"]), ("learned", self.pipeline)):
            slot = self._slot(method, first.streams)
            history = slot.method.history(draw.csi, max_power=first.max_power)
            by_round[name] = [float(slot.score(draw, design).mean()) for design in history]
        logged["val/orthonormality_error"] = curves.orthonormality_error(history[-1])
        self.log_dict(logged, batch_size=1, sync_dist=True)
        if not self.trainer.sanity_checking:
            curves.write(self, self.pipeline, by_round, float(scores["wmmse"][0]))

    def on_train_start(self) -> None:
        curves.introduce(self)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(trained, self.hparams["learning_rate"], betas=(0.9, 0.99))
        length = self.hparams["decay_steps"]
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: 0.01 + 0.495 * (1 + math.cos(math.pi * min(step / length, 1)))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[pipelines.KEY] = pipelines.header(self.pipeline)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        pipelines.from_checkpoint(checkpoint, "the checkpoint")
        stored = {name: value.shape for name, value in checkpoint["state_dict"].items()}
        if stored != {name: value.shape for name, value in self.state_dict().items()}:
            raise ValueError("the checkpoint is of another pipeline: resume with its own config")
        # Lightning would restore the stored step size over one that was set anew.
        for optimizer, schedule in zip(
            checkpoint.get("optimizer_states", ()),
            checkpoint.get("lr_schedulers", ()),
            strict=False,
        ):
            (group,), first = optimizer["param_groups"], self.hparams["learning_rate"]
            group["lr"] *= first / group["initial_lr"]
            group["initial_lr"], schedule["base_lrs"] = first, [first]

    def _run(self, method: Method, batch: Batch, fuse: bool = False) -> Tensor:
        """The objective of each network, averaged over the slots of its trajectory."""
        slot, design, scores = self._slot(method, batch.streams), None, []
        for index, draw in enumerate(batch.slots):
            if design is not None and index % self.hparams["truncation"] == 0:
                design = design.detach()
            draw = self._in_precision(draw)
            max_power = batch.max_power.to(draw.csi.noise_power)
            arguments = (draw, design, max_power, index < len(batch.slots) - 1)
            networks = draw.csi.batch_shape
            score, *rest = self._vectorize(slot, networks, *arguments) if fuse else slot(*arguments)
            design = rest[0] if rest else None
            scores.append(score)
        return torch.stack(scores).mean(0)

    def _slot(self, method: Method, streams: int) -> "_Slot":
        method = copy.copy(method)  # It shares the parameters.
        method.streams = streams
        after_combiner = isinstance(self.pipeline.receiver, FDPMReceiver)
        return _Slot(method, self.hparams["objective"], self.power_model, after_combiner)

    def _in_precision(self, draw: Draw) -> Draw:
        csi = draw.csi.to(self.device, self.dtype)
        return Draw(draw.channel.to(csi.h), csi)


def require_full_precision(precision: str | int) -> None:
    if str(precision).removesuffix("-true") not in ("32", "64"):
        raise ValueError(
            f"precision {precision} is not supported: half precision cannot hold channel gains or "
            "complex matrices. Use 32-true or 64-true"
        )


class _Slot(nn.Module):
    """Designs and scores one slot, so that both fuse into one program."""

    def __init__(
        self, method: Method, objective: Objective, power_model: PowerModel, after_combiner: bool
    ) -> None:
        super().__init__()
        self.method, self.objective = method, objective
        self.power_model, self.after_combiner = power_model, after_combiner

    def forward(
        self, draw: Draw, design: Design | None, max_power: Tensor, keep_design: bool
    ) -> tuple[Any, ...]:
        design = self.method(draw.csi, design, channel=draw.channel, max_power=max_power)
        score = self.score(draw, design)
        if self.after_combiner:
            score = (score + self.score(draw, design, design.combiner)) / 2
        return (score, design) if keep_design else (score,)

    def score(self, draw: Draw, design: Design, combiner: Tensor | None = None) -> Tensor:
        link = (draw.channel, design.precoder, draw.csi.noise_power)
        if self.objective == "rate":
            return metrics.rate(*link, combiner=combiner).sum(-1).mean(-1)
        return metrics.energy_efficiency(*link, combiner=combiner, power_model=self.power_model)
