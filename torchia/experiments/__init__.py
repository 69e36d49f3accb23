"""Monte Carlo comparisons: over one setting, and over time."""

from torchia.experiments.pictures import plot_beam_pattern, plot_layout
from torchia.experiments.plan import Contender, Sweep
from torchia.experiments.runner import run_sweep
from torchia.experiments.tables import read_results
from torchia.experiments.tally import paired_ratio
from torchia.experiments.tracking import Track, track

__all__ = [
    "Contender",
    "Sweep",
    "Track",
    "paired_ratio",
    "plot_beam_pattern",
    "plot_layout",
    "read_results",
    "run_sweep",
    "track",
]
