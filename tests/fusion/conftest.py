import pytest

from torchia.fusion import executable, kernel


@pytest.fixture
def compiled(monkeypatch):
    """Counts the programs built and run. A test that fell back to the eager path proves nothing."""
    counts = {"built": 0, "run": 0}

    class Counted(executable.Executable):
        def __init__(self, *args):
            counts["built"] += 1
            super().__init__(*args)

        def __call__(self, *args):
            counts["run"] += 1
            super().__call__(*args)

    monkeypatch.setattr(kernel, "Executable", Counted)
    return counts
