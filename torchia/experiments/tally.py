"""Running means and variances, stored after every piece of work so that a sweep can resume."""

from pathlib import Path

import numpy as np
import scipy.stats

from torchia import checks
from torchia.files.arrays import Arrays
from torchia.files.atomic import replacing

FORMAT_VERSION = 1


class Tally:
    """Count, mean and sum of squared deviations, each ``[point, method, metric]``."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.pieces = 0
        self.moments = np.zeros((3, *shape))

    def add(self, point: int, figures: np.ndarray) -> None:
        """Merge a piece ``[method, metric, network]``, by the update of Chan, Golub and LeVeque."""
        count, mean, squares = self.moments[:, point]
        added = figures.shape[-1]
        shift = figures.mean(-1) - mean
        squares += added * (figures.var(-1) + shift**2 * count / (count + added))
        mean += shift * added / (count + added)
        count += added
        self.pieces += 1

    def half_width(self) -> np.ndarray:
        """Half of Student's 95% interval for each mean."""
        count, _, squares = self.moments
        return scipy.stats.t.ppf(0.975, count - 1) * np.sqrt(squares / (count - 1) / count)

    def save(self, path: Path) -> None:
        with replacing(path) as scratch:
            np.savez(
                scratch, format_version=FORMAT_VERSION, pieces=self.pieces, moments=self.moments
            )

    def restore(self, path: Path) -> None:
        arrays = Arrays(path)
        if "format_version" in arrays.entries:
            checks.require_version(arrays.load("format_version").item(), FORMAT_VERSION, path)
        moments = arrays.entries.get("moments")
        if moments is None or moments.shape != self.moments.shape or "pieces" not in arrays.entries:
            raise ValueError(f"{path} is not the progress of this sweep")
        self.pieces, self.moments = int(arrays.load("pieces")), arrays.load("moments").numpy()
