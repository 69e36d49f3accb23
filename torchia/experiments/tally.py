"""Running means and variances, stored after every piece of work so that a sweep can resume."""

import warnings
from pathlib import Path

import numpy as np
import scipy.stats

from torchia import checks
from torchia.experiments.figures_of_merit import OF_USERS
from torchia.files.arrays import Arrays
from torchia.files.atomic import replacing

FORMAT_VERSION = 1
DISTRIBUTION = "distribution"
LEVELS = np.geomspace(1e-3, 1e3, 1400)
"""The rates at which the users' distribution is kept, 1% apart."""


class Tally:
    """Count, mean and sum of squared deviations, each ``[point, method, column]``.

    Each metric has a column. The share of users below each of `LEVELS` may follow.
    """

    def __init__(self, points: int, methods: int, metrics: list[str]) -> None:
        self.pieces = 0
        self.columns = {name: slice(index, index + 1) for index, name in enumerate(metrics)}
        if any(name in OF_USERS for name in metrics):
            self.columns[DISTRIBUTION] = slice(len(metrics), len(metrics) + len(LEVELS))
        self.moments = np.zeros((3, points, methods, max(x.stop for x in self.columns.values())))

    def add(self, point: int, piece: dict[str, np.ndarray]) -> None:
        """Merge samples ``[method, column, sample]``, by the update of Chan, Golub and LeVeque."""
        for name, figures in piece.items():
            count, mean, squares = self.moments[:, point, :, self.columns[name]]
            added = figures.shape[-1]
            shift = figures.mean(-1) - mean
            squares += added * (figures.var(-1) + shift**2 * count / (count + added))
            mean += shift * added / (count + added)
            count += added
        self.pieces += 1

    def estimate(self, point: int, method: int, metric: str) -> tuple[float, float, float, int]:
        """The figure, the ends of its 95% interval, and the count of independent samples."""
        if metric == "percentile_5":
            # Woodruff's interval: where the ends of the share's own interval reach 5%.
            share, half, count = self.means(point, method, DISTRIBUTION)
            reached = (_rate_at(curve, 0.05) for curve in (share, share + half, share - half))
            return (*reached, count)  # type: ignore[return-value]
        mean, half, count = self.means(point, method, metric)
        return mean.item(), (mean - half).item(), (mean + half).item(), count

    def means(self, point: int, method: int, name: str) -> tuple[np.ndarray, np.ndarray, int]:
        """The means of some columns, half of Student's 95% interval for each, and their count."""
        counts, mean, squares = self.moments[:, point, method, self.columns[name]]
        count = int(counts[0])
        half = scipy.stats.t.ppf(0.975, count - 1) * np.sqrt(squares / (count - 1) / count)
        return mean, half, count

    def save(self, path: Path) -> None:
        with replacing(path) as scratch:
            progress = {"pieces": self.pieces, "moments": self.moments, "independent": True}
            np.savez(scratch, format_version=FORMAT_VERSION, **progress)  # type: ignore[arg-type]

    def restore(self, path: Path, each_network_counts: bool) -> None:
        """A file without ``independent`` took every network in order as a sample, of time too."""
        arrays = Arrays(path)
        if "format_version" in arrays.entries:
            checks.require_version(arrays.load("format_version").item(), FORMAT_VERSION, path)
        moments = arrays.entries.get("moments")
        if moments is None or moments.shape != self.moments.shape or "pieces" not in arrays.entries:
            raise ValueError(f"{path} is not the progress of this sweep")
        if "independent" in arrays.entries or each_network_counts:
            self.pieces, self.moments = int(arrays.load("pieces")), arrays.load("moments").numpy()
        else:
            message = f"{path} does not hold independent samples, so the sweep starts again"
            warnings.warn(message, stacklevel=1)


def _rate_at(shares: np.ndarray, share: float) -> float:
    """The rate at which a distribution function first reaches ``share``; 0 below `LEVELS`."""
    first = int(np.argmax(np.append(shares >= share, True)))
    if first in (0, len(LEVELS)):
        return 0.0 if first == 0 else np.inf
    return float(np.interp(share, shares[first - 1 : first + 1], LEVELS[first - 1 : first + 1]))
