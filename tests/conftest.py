import gc
import os

import pytest
from helpers import SLOW
from hypothesis import HealthCheck, settings

from torchia.cli import main
from torchia.fusion import compiler

gc.set_threshold(50_000)  # Imports and tracers make many objects, and few cycles.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("TORCHIA_EXAMPLES", 8)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHIA_DEBUG", raising=False)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture
def no_plots(monkeypatch):
    """Spares a sweep its plots, which take longer than a small sweep does."""
    for name in ("write_plots", "write_curves", "write_distribution"):
        monkeypatch.setattr(f"torchia.experiments.plots.{name}", lambda *_, **__: None)


@pytest.fixture
def quick_builds(monkeypatch):
    """Compiles three times as fast, for tests of what is traced and not of how it is compiled."""
    if not SLOW:
        monkeypatch.setattr(compiler, "FLAGS", (*compiler.FLAGS, "-O0"))
    compiler._target.cache_clear()
    yield
    compiler._target.cache_clear()
