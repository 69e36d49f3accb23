"""Running means and variances, stored after every piece of work so that a sweep can resume."""

import warnings
from pathlib import Path

import numpy as np
import scipy.stats

from torchia import checks
from torchia.checks import TensorLike
from torchia.experiments.figures_of_merit import OF_USERS
from torchia.files.arrays import Arrays
from torchia.files.atomic import replacing

FORMAT_VERSION = 3
PAIRED = ("products", "groups", "draws_bytes")
"""What version 1 lacks."""
DISTRIBUTION = "distribution"
LEVELS = np.geomspace(1e-3, 1e3, 1400)
"""The rates at which the users' distribution is kept, 1% apart."""
GROUPS = 32
"""Draws are dealt into this many groups, which show how two methods' percentiles move together."""

Estimate = tuple[float, float, float, int]
"""A figure, the ends of its 95% interval, and the count of independent samples."""


class Tally:
    """Count, mean and sum of squared deviations, each ``[point, method, column]``.

    Each metric has a column. The share of users below each of `LEVELS` may follow. For paired
    intervals, ``products`` sums the products of any two methods' deviations in each metric, and
    ``groups`` sums the users' distribution over each group of draws. ``inputs`` is a checksum of
    the channels and weights that the sweep has read.
    """

    def __init__(self, points: int, methods: int, metrics: list[str], inputs: int = 0) -> None:
        self.pieces = self.draws_bytes = 0
        self.inputs = inputs
        self.columns = {name: slice(index, index + 1) for index, name in enumerate(metrics)}
        if any(name in OF_USERS for name in metrics):
            self.columns[DISTRIBUTION] = slice(len(metrics), len(metrics) + len(LEVELS))
        self.moments = np.zeros((3, points, methods, max(x.stop for x in self.columns.values())))
        self.paired = True
        self.products = np.zeros((points, len(metrics), methods, methods))
        groups = GROUPS if "percentile_5" in metrics else 0
        self.groups = np.zeros((points, methods, groups, len(LEVELS)), np.float32)

    def count(self, point: int, name: str) -> int:
        """How many samples of a figure a point has so far."""
        return int(self.moments[0, point, 0, self.columns[name].start])

    def add(self, point: int, piece: dict[str, np.ndarray]) -> None:
        """Merge samples ``[method, column, sample]``, by the update of Chan, Golub and LeVeque."""
        for name, figures in piece.items():
            count, mean, squares = self.moments[:, point, :, self.columns[name]]
            before, added = self.count(point, name), figures.shape[-1]
            shift, share = figures.mean(-1) - mean, before / (before + added)
            if name != DISTRIBUTION:
                deviations = figures[:, 0] - figures.mean(-1)
                products = deviations @ deviations.T + added * share * shift * shift.T
                self.products[point, self.columns[name].start] += products
            elif self.groups.size:
                dealt = np.eye(GROUPS)[np.arange(before, before + added) % GROUPS]
                self.groups[point] += (figures @ dealt).swapaxes(-1, -2)
            squares += added * (figures.var(-1) + shift**2 * count / (count + added))
            mean += shift * added / (count + added)
            count += added
        self.pieces += 1

    def estimate(self, point: int, method: int, metric: str) -> Estimate:
        if metric == "percentile_5":
            # Woodruff's interval: where the ends of the share's own interval reach 5%.
            share, half, count = self.means(point, method, DISTRIBUTION)
            reached = (_rate_at(curve, 0.05) for curve in (share, share + half, share - half))
            return (*reached, count)  # type: ignore[return-value]
        mean, half, count = self.means(point, method, metric)
        return mean.item(), (mean - half).item(), (mean + half).item(), count

    def ratio(self, point: int, method: int, metric: str, reference: int) -> Estimate:
        """One method's figure over another's. The interval is paired, by the delta method."""
        own, low, high, count = self.estimate(point, method, metric)
        base, base_low, base_high, _ = self.estimate(point, reference, metric)
        if base == 0:
            return np.nan, np.nan, np.nan, count
        if method == reference:
            return own / base, own / base, own / base, count
        pair = [method, reference]
        if metric == "percentile_5":
            products = self._products_of_shares(point, pair, [own, base], count)
        else:
            products = self.products[point, self.columns[metric].start][np.ix_(pair, pair)]
        spread = np.sqrt(products.diagonal().prod())
        correlation = min(float(products[0, 1] / spread), 1.0) if spread > 0 else 0.0
        ratio = own / base
        first, second = (high - low) / 2, ratio * (base_high - base_low) / 2
        square = first**2 - 2 * correlation * first * second + second**2
        half = max(square, 0.0) ** 0.5 / abs(base)
        return ratio, ratio - half, ratio + half, count

    def _products_of_shares(
        self, point: int, pair: list[int], rates: list[float], count: int
    ) -> np.ndarray:
        """A percentile errs as the share of users below it does, so that share stands for it."""
        levels = np.searchsorted(LEVELS, rates).clip(max=len(LEVELS) - 1)
        sums = self.groups[point, pair, :, levels].astype(float)
        sizes = count // GROUPS + (np.arange(GROUPS) < count % GROUPS)
        deviations = sums - sums.sum(-1, keepdims=True) * sizes / count
        return deviations @ deviations.T

    def means(self, point: int, method: int, name: str) -> tuple[np.ndarray, np.ndarray, int]:
        """The means of some columns, half of Student's 95% interval for each, and their count."""
        counts, mean, squares = self.moments[:, point, method, self.columns[name]]
        count = int(counts[0])
        half = scipy.stats.t.ppf(0.975, count - 1) * np.sqrt(squares / (count - 1) / count)
        return mean, half, count

    def save(self, path: Path) -> None:
        progress = {"pieces": self.pieces, "moments": self.moments, "independent": True}
        progress["inputs"] = self.inputs
        if self.paired:
            progress |= {name: getattr(self, name) for name in PAIRED}
        with replacing(path) as scratch:
            np.savez(scratch, format_version=FORMAT_VERSION, **progress)  # type: ignore[arg-type]

    def restore(self, path: Path, each_network_counts: bool, needs_pairs: bool) -> None:
        """A file without ``independent`` took every network in order as a sample, of time too."""
        arrays = Arrays(path)
        if "format_version" in arrays.entries:
            checks.require_version(arrays.load("format_version").item(), FORMAT_VERSION, path)
        moments = arrays.entries.get("moments")
        if moments is None or moments.shape != self.moments.shape or "pieces" not in arrays.entries:
            raise ValueError(f"{path} is not the progress of this sweep")
        if "inputs" in arrays.entries and arrays.load("inputs") != self.inputs:
            raise ValueError(
                f"cannot resume {path.parent}: its file of channels or of weights has changed "
                "since it ran. Put the old one back, or start a new sweep"
            )
        shapes = {name: tuple(entry.shape) for name, entry in arrays.entries.items()}
        paired = all(shapes.get(name) == np.shape(getattr(self, name)) for name in PAIRED)
        independent = "independent" in arrays.entries or each_network_counts
        if not independent or (needs_pairs and not paired):
            lack = "paired" if independent else "independent"
            message = f"{path} does not hold {lack} samples, so the sweep starts again"
            warnings.warn(message, stacklevel=1)
            return
        self.pieces, self.moments = int(arrays.load("pieces")), arrays.load("moments").numpy()
        self.paired = paired
        if paired:
            self.products, self.groups, length = (arrays.load(name).numpy() for name in PAIRED)
            self.draws_bytes = int(length)


def paired_ratio(values: TensorLike, reference: TensorLike) -> tuple[float, float, float]:
    """The ratio of two methods' means, and the ends of its paired 95% interval.

    It is the interval of a sweep's ``relative_to``, by the delta method. A gain is significant if
    the interval excludes 1.

    Args:
        values: One method's results, ``[n, ...]``, on n independent realisations. Any further
            axes, such as cells or slots, are averaged first.
        reference: The other method's results on the same realisations, in the same order.

    Example:
        >>> [round(x, 3) for x in paired_ratio([1.1, 5.4, 9.9, 3.4], [1.0, 5.0, 9.0, 3.0])]
        [1.1, 1.071, 1.129]
    """
    both = [checks.as_tensor(x).detach().cpu() for x in (values, reference)]
    shapes = [list(x.shape) for x in both]
    if shapes[0] != shapes[1] or shapes[0][:1] < [2] or any(x.is_complex() for x in both):
        raise ValueError(
            f"values and reference must be real and of one shape [n, ...] with n > 1, not {shapes}"
        )
    checks.require_finite(both[0], "values")
    checks.require_finite(both[1], "reference")
    samples = np.stack([x.double().reshape(1, len(x), -1).mean(-1).numpy() for x in both])
    tally = Tally(1, 2, ["value"])
    tally.add(0, {"value": samples})
    return tally.ratio(0, 0, "value", 1)[:3]


def _rate_at(shares: np.ndarray, share: float) -> float:
    """The rate at which a distribution function first reaches ``share``; 0 below `LEVELS`."""
    first = int(np.argmax(np.append(shares >= share, True)))
    if first in (0, len(LEVELS)):
        return 0.0 if first == 0 else np.inf
    return float(np.interp(share, shares[first - 1 : first + 1], LEVELS[first - 1 : first + 1]))
