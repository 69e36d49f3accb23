"""Train a method. Curves, a checkpoint and the weights go to a new version_N folder."""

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
from jsonargparse import Namespace
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from torchia import settings as table
from torchia.cli import parsing
from torchia.files import atomic, configs, descriptions, pipelines
from torchia.files.formats.pickles import read_tensors
from torchia.pipeline import Pipeline
from torchia.training import ChannelData, PipelineModule, cluster
from torchia.training.arguments import FINE_TUNING_RATE, has_trained_graphs, require_full_precision
from torchia.training.gradients import seeded

WEIGHTS = "weights.safetensors"
SHIPPED = "shipped"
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
    resolved: str
    checkpoint: str | None

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        parser.add_argument(
            "--weights",
            type=str | None,
            help=f"Fine-tune these: {SHIPPED}, an exported file or a checkpoint.",
        )
        parser.set_defaults({"model.learning_rate": None})  # Its default depends on --weights.

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parsing.parse(parser, args)

    def before_instantiate_classes(self) -> None:
        config = self.config
        require_full_precision(config.trainer.precision or "32-true")
        if (path := config.ckpt_path) is not None:
            pipelines.read(path)
            if not zipfile.is_zipfile(path):
                raise ValueError(
                    f"{path} holds only weights: give it as --weights, or resume from a .ckpt"
                )
        _promote_shared_keys(config)
        self.resolved = self.parser.dump(config, skip_none=False)

    def instantiate_classes(self) -> None:
        seed = _seed(self.config)
        with seeded(seed, torch.device("cpu")):  # A user's layers start alike.
            self.config_init = _instantiated(self.parser, self.config)
        self.config_init.data.seed = seed
        self.datamodule = ChannelData(**self.config_init.data)
        settings = dict(self.config_init.model.items(nested=False))
        for name in ("method", "front_end"):
            _keep_arguments(settings[name], self.config.model.as_dict()[name])
        if self.config.weights is not None:
            settings = _with_stored(settings, self.config.ckpt_path or self.config.weights)
            if settings["learning_rate"] is None and has_trained_graphs(settings["method"]):
                settings["learning_rate"] = FINE_TUNING_RATE
        self.model = PipelineModule(**{k: v for k, v in settings.items() if v is not None})
        self.trainer = self.instantiate_trainer()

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
            callbacks.append(_Last(self.folder, "last", enable_version_counter=False))
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(root, "", version, default_hp_metric=False)
        self.checkpoint = self.config.ckpt_path
        if (requeue := cluster.requeue_folder(root, self.resolved)) is not None:
            kwargs["default_root_dir"] = requeue
            if any(requeue.glob("hpc_ckpt_*.ckpt")):
                self.checkpoint = "hpc"
        kwargs |= cluster.placement(settings.accelerator, settings.devices, settings.strategy)
        return super().instantiate_trainer(callbacks=callbacks, **kwargs)


class _Last(ModelCheckpoint):
    """Lightning saves at the end of an epoch or validation, which a run may stop short of."""

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self.format_checkpoint_name({}), weights_only=False)

    @property
    def state_key(self) -> str:
        """The one that checkpoints already hold."""
        return super().state_key.replace(type(self).__name__, ModelCheckpoint.__name__)


def run(arguments: Sequence[str]) -> None:
    folder = train(arguments, advise=True)
    if folder is not None:
        print(f"Weights: {folder / WEIGHTS}\nCurves:  {tensorboard_command(folder)}")


def tensorboard_command(folder: Path) -> str:
    """It names the copy beside this Python, whose environment may not be active."""
    beside = Path(sys.executable).with_name("tensorboard")
    program = str(beside) if beside.exists() and not shutil.which("tensorboard") else "tensorboard"
    return shlex.join([program, "--logdir", str(folder)])


def train(arguments: Sequence[str], *, advise: bool = False) -> Path | None:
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
        args=list(arguments),
        run=False,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
    trainer, folder = command.trainer, command.folder
    if trainer.is_global_zero:
        text = configs.versioned(command.resolved, configs.FORMAT_VERSION)
        atomic.write_text(folder / "config.yaml", text)
    trainer.fit(command.model, command.datamodule, ckpt_path=command.checkpoint, weights_only=True)
    if not trainer.is_global_zero:
        return None
    resumed = command.config.ckpt_path
    if resumed and trainer.global_step == read_tensors(Path(resumed))["global_step"]:
        limit = "max_steps" if 0 <= trainer.max_steps <= trainer.global_step else "max_epochs"
        warnings.warn(f"that run had finished: raise --trainer.{limit} to go on", stacklevel=1)
    pipelines.save(command.model.trained, folder / WEIGHTS)
    if advise and _learns_scalars_alone(command.config):
        count = sum(x.numel() for x in command.model.parameters() if x.requires_grad)
        print(
            f"This run trained only {count} scalars, which gain little. To fine-tune the shipped "
            f"graph networks instead, add --weights {SHIPPED}"
        )
    return folder


def _seed(config: Namespace) -> int:
    own = config.data.seed
    if config.seed_everything is False:
        return own or 0
    if own not in (None, config.seed_everything):
        raise ValueError(
            f"seed_everything is {config.seed_everything}, but data.seed is {own}: give only one"
        )
    return config.seed_everything


def _learns_scalars_alone(config: Namespace) -> bool:
    given = [config.model[name] for name in ("method", "front_end", "hidden", "options")]
    return config.model.preset == "priced" and not (config.weights or any(given))


def _instantiated(parser: LightningArgumentParser, config: Namespace) -> Namespace:
    """The config with its classes built. A constructor's complaint is told without the wrapping."""
    try:
        return parser.instantiate(config, instantiate_groups=False)
    except (ValueError, TypeError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from None


def _promote_shared_keys(config: Namespace) -> None:
    """What every task asks for is the model's own, so that the stored weights say so too."""
    for name in ["objective", *(flag for flag, name in table.flags().items() if name != "limits")]:
        first, *rest = [task.get(name) for task in config.data.tasks or [{}]]
        if config.model[name] is None and first and all(value == first for value in rest):
            config.model[name] = first


def _with_stored(settings: dict[str, Any], source: str) -> dict[str, Any]:
    """The model's settings, with a method that holds the weights to start from."""
    problem = {name: settings[name] for name in ("rounds", "objective", "outer_dim")}
    problem = {name: value for name, value in problem.items() if value is not None}
    if source != SHIPPED:
        settings["front_end"] = pipelines.load_front_end(settings["front_end"], source)
    if settings["method"] is not None:
        if source == SHIPPED:
            raise ValueError("the shipped weights are a preset's: leave out model.method")
        pipelines.load(source, into=settings["method"])
        return settings
    if source == SHIPPED:
        method: nn.Module = Pipeline.pretrained(preset=settings.pop("preset"), **problem)
    else:
        stored, classes = pipelines.read(source), [type(settings["objective"])]
        method = pipelines.rebuild(stored, problem, classes, source)
    return settings | {"rounds": None, "outer_dim": None, "method": method}


def _keep_arguments(part: Any, config: Any) -> None:
    """Let a user's class be stored with the config's arguments, whatever attributes it keeps."""
    if not isinstance(part, nn.Module) or not isinstance(config, dict):
        return
    plain = {}
    for name, value in config.get("init_args", {}).items():
        if isinstance(value, dict) and "class_path" in value:
            _keep_arguments(getattr(part, name, None), value)
        elif isinstance(value, bool | int | float | str | None):
            plain[name] = value
    cls = type(part)
    if not descriptions.is_built_in(cls) and config["class_path"].endswith(f".{cls.__name__}"):
        setattr(part, descriptions.GIVEN, plain)


def _claim(root: Path) -> int:
    """The next version. Making its folder is what keeps two runs from choosing the same one."""
    root.mkdir(parents=True, exist_ok=True)
    for version in itertools.count():
        with contextlib.suppress(FileExistsError):
            (root / f"version_{version}").mkdir()
            break
    return version
