"""Learn a pipeline's steps. Curves, a checkpoint and the weights go to a new version_N folder."""

import contextlib
import itertools
import logging
import shlex
import shutil
import sys
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from torchia import weights
from torchia.cli.parsing import inline_configs
from torchia.files import atomic, configs
from torchia.files.pipelines import read, save
from torchia.training import ChannelData, PipelineModule
from torchia.training.module import require_full_precision

WEIGHTS = "weights.safetensors"
TRAINER_DEFAULTS = {
    "default_root_dir": "runs/train",
    "max_epochs": 10,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "gradient_clip_val": 1.0,
    "enable_model_summary": False,
}
HARMLESS_WARNINGS = (
    "LightningCLI's args parameter",
    "Checkpoint directory .* exists",
    "The dirpath has changed",
    "You're resuming from a checkpoint that ended before",  # Batches depend on the step alone.
    ".*LeafSpec",
)


class _Command(LightningCLI):
    folder: Path

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")

    def before_instantiate_classes(self) -> None:
        require_full_precision(self.config.trainer.precision or "32-true")
        if (path := self.config.ckpt_path) is not None:
            read(path)
            if not zipfile.is_zipfile(path):
                raise ValueError(f"{path} holds only weights: resume from a .ckpt file")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Put everything that the run writes into one folder of its own."""
        settings = self.config_init.trainer
        root = Path(settings.default_root_dir or ".")
        version = _claim(root) if getattr(rank_zero_only, "rank", 0) == 0 else 0
        self.folder = root / f"version_{version}"  # Only the first process writes to it.
        callbacks = settings.callbacks or []
        callbacks = list(callbacks) if isinstance(callbacks, list) else [callbacks]
        has_own = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        if settings.enable_checkpointing is not False and not has_own:
            callbacks.append(ModelCheckpoint(self.folder, "last", enable_version_counter=False))
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(root, "", version, default_hp_metric=False)
        if settings.accelerator == "auto" and not torch.cuda.is_available():
            kwargs["accelerator"] = "cpu"  # MPS lacks complex linear algebra.
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)


def run(arguments: Sequence[str]) -> None:
    folder = train(arguments)
    if folder is not None:
        print(f"Weights: {folder / WEIGHTS}\nCurves:  {tensorboard_command(folder)}")


def tensorboard_command(folder: Path) -> str:
    """It names the copy beside this Python, whose environment may not be active."""
    beside = Path(sys.executable).with_name("tensorboard")
    program = str(beside) if beside.exists() and not shutil.which("tensorboard") else "tensorboard"
    return shlex.join([program, "--logdir", str(folder)])


def train(arguments: Sequence[str]) -> Path | None:
    """Train, and return the run's folder in the process that wrote it."""
    for message in HARMLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    command = _Command(
        PipelineModule,
        ChannelData,
        save_config_callback=None,
        trainer_defaults=TRAINER_DEFAULTS,
        seed_everything_default=False,
        parser_kwargs={"prog": "torchia train", "description": __doc__, "exit_on_error": False},
        args=inline_configs(arguments),
        run=False,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
    trainer, folder = command.trainer, command.folder
    if trainer.is_global_zero:
        resolved = command.parser.dump(command.config, skip_none=False)
        atomic.write_text(folder / "config.yaml", configs.versioned(resolved))
    checkpoint = command.config.ckpt_path
    trainer.fit(command.model, command.datamodule, ckpt_path=checkpoint, weights_only=True)
    if not trainer.is_global_zero:
        return None
    if checkpoint and trainer.global_step == weights.read_tensors(Path(checkpoint))["global_step"]:
        warnings.warn("that run had finished: raise --trainer.max_epochs to go on", stacklevel=1)
    save(command.model.pipeline, folder / WEIGHTS)
    return folder


def _claim(root: Path) -> int:
    """The next version. Making its folder is what keeps two runs from choosing the same one."""
    root.mkdir(parents=True, exist_ok=True)
    for version in itertools.count():
        with contextlib.suppress(FileExistsError):
            (root / f"version_{version}").mkdir()
            break
    return version
