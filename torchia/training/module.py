"""The LightningModule: design on the estimate, and maximise the objective on the truth."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchia import checks, settings
from torchia.estimation import EndToEnd, FrontEnd
from torchia.estimation.front_ends import for_evaluation
from torchia.files import configs, descriptions, pipelines
from torchia.files.formats.pickles import read_tensors
from torchia.fusion.vectorize import Vectorizer
from torchia.methods.method import Method
from torchia.metrics import PowerModel
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.problem import Objective
from torchia.problem.objectives import ObjectiveName
from torchia.sample_average import SampleAverage, on_draws
from torchia.scheduler import Scheduler
from torchia.training import curves, resuming, scoring
from torchia.training.arguments import (
    as_module,
    check_round_weights,
    freeze_parts,
    refuse_mps,
    require_full_precision,
    warn_of_long_steps,
)
from torchia.training.fitting import fit_mixtures
from torchia.training.gradients import CosineDecay, clipped, seeded, touching
from torchia.training.references import References, build_preset, without_draws
from torchia.training.rivals import rate_per_cell, with_rival
from torchia.training.tasks import Batch
from torchia.training.variants import with_settings

DEFAULTS: dict[str, Any] = {"rounds": 7, "objective": "ee"}
"""Those of a preset. A method that is given has its own."""
OBJECTS = ("method", "objective", "options", "front_end", "rival")
"""Arguments that a checkpoint holds as descriptions, so that it needs no unpickling."""


class PipelineModule(lightning.LightningModule):
    """The Lightning module that trains a preset, a front end, or a method of your own.

    The method designs on the estimate, and is scored on the true channel. The loss is −Σ weight ·
    ln(mean objective), summed over the tasks. The logarithm lets tasks of very different rates
    count alike. With an FDPM receiver, half of the objective is taken after the combiner, since the
    log-det rate does not depend on it.

    Args:
        preset: priced, paper, or wmmse for an unfolded WMMSE.
        rounds: The count of unrolled rounds, by default 7.
        objective: ee, rate, pf, maxmin, power, or an `Objective`. By default it is a given method's
            own, and otherwise ee. With a `scheduler_window` the default is rate.
        outer_dim: m, as in the preset.
        tied: Share the learned values among the rounds.
        hidden: The width of the priced preset's neural network for each stream; 0 for none.
        freeze: Stages, or any other submodules, that stay as they are. pipeline names them all,
            so that only the front end learns. front_end names that.
        power_model: What a station consumes.
        learning_rate: Adam's first step size. To fine-tune the shipped weights, use 0.002.
        decay_steps: Over this many steps, a cosine takes the step size to a hundredth.
        truncation: Gradients flow through this many slots of a trajectory.
        fuse: Train on the fused path.
        reference_rounds: Iterations of the WMMSE that validation compares with.
        max_skipped: Stop after this many non-finite steps in a row.
        method: Train this in place of a preset: any module that maps a `CSI` to a `Design`.
        min_rate: The bit/s/Hz that each user must get. A shortfall adds to the loss.
        max_antenna_power_dbm: A limit on each antenna.
        antenna_group_size: How many adjacent antennas share that limit.
        analog: Give the outer beamformer entries of one modulus.
        starts: Design from this many starts, and keep the best.
        group_size: How many subbands share a precoder.
        options: Further arguments of the preset, such as neighbours and beam_steps.
        round_weights: Each round's share of the loss; by default the last round has it all.
        task_clip: Cut each task's gradient to this norm before they are summed.
        front_end: Train this too, through the method: a module that makes a `CSI` from pilots.
        rival: The front end that validation compares it with. By default it is `LinearPredictor`
            for a front end that predicts, one component for a `MixtureEstimator`, and otherwise
            `PilotEstimator`.

    Attributes:
        pipeline: The method that is trained.
        front_end: The front end before it, if there is one.

    Example:
        >>> module = PipelineModule(rounds=3, freeze=["power"])
        >>> any(p.requires_grad for p in module.pipeline.power.parameters())
        False
    """

    def __init__(
        self,
        preset: Literal["priced", "paper", "wmmse"] = "priced",
        rounds: int | None = None,
        objective: ObjectiveName | Objective | None = None,
        outer_dim: int | None = None,
        tied: bool = False,
        hidden: int = 0,
        freeze: list[str] | None = None,
        power_model: PowerModel | None = None,
        learning_rate: float = 0.02,
        decay_steps: int = 1000,
        truncation: int = 4,
        fuse: bool = False,
        reference_rounds: int = 500,
        max_skipped: int = 10,
        *,
        method: nn.Module | None = None,
        min_rate: float | None = None,
        max_antenna_power_dbm: float | None = None,
        antenna_group_size: int = 1,
        analog: bool | None = None,
        starts: int | None = None,
        group_size: int | None = None,
        options: dict[str, Any] | None = None,
        round_weights: list[float] | None = None,
        task_clip: float | None = None,
        front_end: FrontEnd | None = None,
        rival: FrontEnd | None = None,
        **flags: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=[*OBJECTS, "power_model"])
        checks.require_positive(learning_rate, "learning_rate")
        checks.require_positive(1.0 if task_clip is None else task_clip, "task_clip")
        for name in ("decay_steps", "truncation", "reference_rounds", "max_skipped"):
            checks.require_count(self.hparams[name], name)
        if isinstance(power_model, dict):
            power_model = PowerModel(**power_model)
        self.power_model = power_model or PowerModel()

        self.front_end: nn.Module | None = front_end
        if isinstance(method, EndToEnd):
            self.front_end = method.front_end if front_end is None else front_end
            method = method.pipeline
        # A plain dict, so that the rival stays out of checkpoints and of the optimiser.
        self.front_ends = with_rival(self.front_end, rival)
        named = {name: self.hparams[name] for name in settings.flags() if name in self.hparams}
        problem = settings.from_flags(dataclasses.replace(settings.Flags(**flags), **named))
        problem |= {} if power_model is None else {"power_model": power_model}
        learning = {name: self.hparams[name] for name in ("tied", "hidden") if self.hparams[name]}
        problem |= {} if objective is None else {"objective": objective}
        if isinstance(method, Scheduler):
            problem.setdefault(settings.WINDOW, method.window)
            self.save_hyperparameters({settings.WINDOW: problem[settings.WINDOW]})
            method = as_module(method.method)
            if isinstance(method, Method):
                objective = problem.setdefault("objective", method.objective)
        if isinstance(method, SampleAverage):
            problem = {name: getattr(method, name) for name in settings.DRAWS} | problem
            self.save_hyperparameters({name: problem[name] for name in settings.DRAWS})
            method = as_module(method.method)
        problem = settings.with_implied(problem)
        window = problem.pop(settings.WINDOW, None)
        self.pipeline: Any
        if method is None:
            problem |= options or {}
            self.pipeline, analytic = build_preset(
                preset, DEFAULTS | without_draws(problem), learning
            )
            self.save_hyperparameters({"rounds": rounds or DEFAULTS["rounds"]})
        else:
            own_rounds = getattr(as_module(method), "rounds", None)
            if preset != "priced" or rounds not in (None, own_rounds) or learning or options:
                raise ValueError(
                    "preset, rounds, tied, hidden and options build a preset: "
                    "a given method, or stored weights, bring their own"
                )
            problem.pop("rounds", None)
            self.pipeline, analytic = with_settings(method, without_draws(problem)), None
        self._references = References(self.pipeline, analytic, problem, reference_rounds, window)
        described = {
            "method": None if method is None else descriptions.describe(self.pipeline),
            "objective": descriptions.encode(objective),
            "options": descriptions.encode(options),
            "front_end": descriptions.encode(self.front_end),
            "rival": descriptions.encode(rival),
            "power_model": power_model and dataclasses.asdict(power_model),
        }
        self.save_hyperparameters(described)
        freeze_parts(self.pipeline, self.front_end, freeze or ())
        warn_of_long_steps(self.pipeline, learning_rate)
        check_round_weights(self.pipeline, round_weights)
        self._vectorize = Vectorizer() if fuse else None
        self._reference_scores: dict[str, list[Tensor]] = {}
        self._skipped_in_a_row = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := state.pop("_lineup", None)) is not None:  # An earlier release pickled it.
            old.given, old.rounds = state.pop("_problem"), state["_hparams"]["reference_rounds"]
            state |= {"_references": old, "_reference_scores": {}}
        super().__setstate__(state)

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, classes: Sequence[type] = (), **kwargs: Any
    ) -> Self:
        """Lightning's own. Your classes come from ``classes``, since no name is imported."""
        if isinstance(checkpoint_path, str | Path) and Path(checkpoint_path).is_file():
            stored = resuming.stored_arguments(read_tensors(Path(checkpoint_path)))
            for name in (stored.keys() & {*OBJECTS, "rounds"}) - kwargs.keys():
                kwargs[name] = descriptions.decode(stored[name], classes)
        kwargs = {"weights_only": True} | kwargs | {"_instantiator": None}
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    @property
    def trained(self) -> nn.Module:
        """What to store with `torchia.save`: the method, with its front end if it has one."""
        return self.pipeline if self.front_end is None else EndToEnd(self.front_end, self.pipeline)

    def forward(self, csi: CSI, design: Design | None = None, **options: Any) -> Design:
        """The method's own call."""
        method = on_draws(self.pipeline, self._references.given)
        return method(*((csi,) if design is None else (csi, design)), **options)

    def setup(self, stage: str) -> None:
        require_full_precision(self.trainer.precision)
        refuse_mps(self.trainer.strategy.root_device.type)
        self._reference_scores = {}
        if self.pipeline is not self._references.methods["learned"]:
            self._references = self._references.around(self.pipeline)
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            self.trainer.limit_val_batches = 1  # A share of its one batch would be none.
        # Processes share parameters of a fixed size. One alone waits for what a checkpoint holds.
        if self.trainer.world_size > 1 or stage != "fit":
            self.on_fit_start()

    def on_fit_start(self) -> None:
        fit_mixtures(self.front_ends, self.trainer)

    def training_step(self, batches: list[Batch], index: int) -> Tensor:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        total = sum(batch.task.weight for batch in batches)
        loss = touching(trained)
        for batch in batches:
            with seeded(batch.seed, self.device):
                term, objective = self._loss(batch.through(self.front_end, self._like()))
            if self.hparams["task_clip"] is not None:
                term = clipped(term, trained, self.hparams["task_clip"])
            loss = loss + batch.task.weight / total * term
            if batch.index == 0:
                self.log("train/objective", objective, prog_bar=True, batch_size=1)
        self.log("train/loss", loss, batch_size=1)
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
        like, rival = self._like(), self.front_ends.get("rival")
        rival = None if rival is None else for_evaluation(rival, like.device, like.dtype)
        classical = [batch.through(rival, like) for batch in batches]
        batches = [batch.through(self.front_end, like) for batch in batches]
        for name in {"analytic", "wmmse"} - self._reference_scores.keys():
            self._reference_scores[name] = [self._run(name, x).objective.mean() for x in classical]
        outcomes = [self._run("learned", batch) for batch in batches]
        scores = {"learned": [x.objective.mean() for x in outcomes]} | self._reference_scores
        logged = {f"val/{name}": scores[name][0] for name in sorted(scores)}
        for task, outcome in enumerate(outcomes):
            for name in sorted(self._reference_scores):
                logged[f"val_task{task}/over_{name}"] = scores["learned"][task] / scores[name][task]
            logged[f"val_task{task}/shortfall"] = outcome.shortfall.mean()

        if rival is not None:
            for tag, batch in zip(curves.RATES, (batches[0], classical[0]), strict=True):
                logged[tag] = rate_per_cell(
                    self._references.slot("learned", batch.task), batch, like
                )

        by_round = {}
        for name, first in (("analytic", classical[0]), ("learned", batches[0])):
            slot = self._references.slot(name, first.task)
            arguments = scoring.first_slot(first, like)
            objective, _, design = slot(*arguments, every_round=hasattr(slot.method, "history"))
            by_round[name] = objective.mean(0).tolist()
        scoring.warn_of_excess(self.pipeline, design, *arguments[::2])
        logged["val/orthonormality_error"] = curves.orthonormality_error(design)
        self.log_dict(logged, batch_size=1, sync_dist=True)
        if not self.trainer.sanity_checking:
            # The curves are those of a first slot, which a long-term throughput does not bound.
            wmmse = float(scores["wmmse"][0]) if slot.window is None else None
            curves.write(self, self.pipeline, by_round, wmmse)

    def on_train_start(self) -> None:
        curves.introduce(self)
        self._skipped_in_a_row = 0
        # A checkpoint restores its own step size, and a LearningRateFinder sets a new one.
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, CosineDecay):
                config.scheduler.rescale(self.hparams["learning_rate"])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(trained, self.hparams["learning_rate"], betas=(0.9, 0.99))
        schedule = CosineDecay(optimizer, self.hparams["decay_steps"])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[pipelines.KEY] = pipelines.header(self.trained)
        checkpoint[resuming.ARGUMENTS_VERSION] = configs.FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        problem = DEFAULTS | self._references.given
        if resuming.adopt_stored_preset(checkpoint, self.hparams, self.pipeline, problem):
            freeze_parts(self.pipeline, self.front_end, self.hparams["freeze"] or ())
            self._references = self._references.around(self.pipeline)
        resuming.require_same_method(checkpoint, self.pipeline, self.front_end)
        resuming.reopen_epoch(checkpoint)

    def _loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """A task's loss, and its mean objective after the last round."""
        shares = self.hparams["round_weights"]
        outcome = self._run("learned", batch, shares is not None, self._vectorize)
        losses = outcome.loss()
        if not losses.requires_grad:
            raise ValueError("no gradient leads from the method's precoder to its parameters")
        shares = losses.new_tensor(shares or [1.0])[: len(losses)]
        if len(shares) < len(losses) or not shares.any():
            raise ValueError(f"round_weights has no weights for a task's {len(losses)} rounds")
        return losses @ shares / shares.sum(), outcome.objective[:, -1].mean()

    def _run(
        self, name: str, batch: Batch, every_round: bool = False, fused: Vectorizer | None = None
    ) -> scoring.Scores:
        slot, truncation = self._references.slot(name, batch.task), self.hparams["truncation"]
        return scoring.run(slot, batch, self._like(), truncation, every_round, fused)

    def _like(self) -> Tensor:
        return torch.empty(0, dtype=self.dtype, device=self.device)  # type: ignore[arg-type]
