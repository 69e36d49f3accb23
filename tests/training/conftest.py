import importlib
from pathlib import Path

import lightning
import pytest

TINY = """
model: {reference_rounds: 2}
data: {steps_per_epoch: 2, validation_size: 2, tasks: [{batch_size: 4}]}
trainer: {max_epochs: 2, default_root_dir: runs, enable_progress_bar: false, accelerator: cpu}
"""


@pytest.fixture
def train(cli, tmp_path):
    """Trains for four steps, by default a preset of two rounds, and returns what was printed."""
    (tmp_path / "bare.yaml").write_text(TINY)
    (tmp_path / "tiny.yaml").write_text("extends: bare.yaml\nmodel: {rounds: 2}")

    def run(*flags, config="tiny.yaml"):
        status, printed = cli("train", f"--config={config}", *flags)
        assert status == 0, printed
        return printed

    return run


@pytest.fixture(scope="module")
def own():
    """The module of a user's own classes, which commands then find by its name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("own_parts")


@pytest.fixture
def fit():
    """One epoch with a trainer of one's own."""

    def run(module, data, **options):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        options = {"limit_val_batches": 0, "enable_model_summary": False, **quiet, **options}
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, **options)
        trainer.fit(module, data)
        return trainer

    return run
