"""Plots that can be read, and intervals for one's own arrays."""

import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib.figure import Figure

from torchia.experiments import Contender, Sweep, paired_ratio, plots
from torchia.experiments.tables import Row


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The lines of a plot, from each curve's figures at the values 1, 2 and 3."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda x, path, **_: figures.append(x) or path.touch())

    def draw(curves, by_time=False, **metrics):
        sweep = Sweep(methods=curves, setting="rounds", values=[1, 2, 3], metrics=[*metrics])
        rows = [
            Row(curve.name, "rounds", value, "", None, metric, mean, mean, mean, 2)
            for metric, table in metrics.items()
            for curve, means in zip(sweep.contenders, table, strict=True)
            for value, mean in zip(sweep.values, means, strict=True)
        ]
        plots.write_plots(sweep, rows, tmp_path / "plot", by_time=by_time)
        return figures[-1].axes[0].lines

    return draw


def test_a_method_keeps_its_colour_and_no_curve_hides(drawn):
    low, high = [1, 2, 3], [4, 6, 8]
    curves = ["priced", "rzf", "wmmse", Contender("wmmse", "again")]
    priced, rzf, wmmse, again = drawn(curves, rate=[high, low, high, high])
    assert priced.get_markersize() > wmmse.get_markersize() > again.get_markersize()
    assert priced.get_linewidth() > wmmse.get_linewidth() > rzf.get_linewidth()
    assert wmmse.get_linestyle() != again.get_linestyle()
    other = drawn(["wmmse", "priced"], rate=[low, high])
    assert [x.get_color() for x in other] == [wmmse.get_color(), priced.get_color()]
    study = drawn([Contender("priced", f"{n}") for n in range(6)], rate=[low] * 6)
    assert study[0].get_color() == priced.get_color() and len({x.get_color() for x in study}) == 6


def test_quality_is_plotted_against_time(drawn):
    [line] = drawn(["priced"], by_time=True, time=[[0.1, 0.3, 2]], rate=[[4, 5, 6]])
    assert line.get_xydata().tolist() == [[0.1, 4], [0.3, 5], [2, 6]]


def test_the_paired_ratio_has_the_interval_of_a_paired_bootstrap():
    random = np.random.default_rng(0)
    reference = random.exponential(size=(400, 1)) + random.random((400, 3))
    values = 1.02 * reference + 0.1 * random.normal(size=(400, 3))
    ratio, low, high = paired_ratio(torch.tensor(values, requires_grad=True), reference)
    assert ratio == pytest.approx(values.mean() / reference.mean())
    again = scipy.stats.bootstrap(
        (values.mean(1), reference.mean(1)),
        lambda a, b, axis: a.mean(axis) / b.mean(axis),
        paired=True,
        method="percentile",
        random_state=random,
    )
    assert (low, high) == pytest.approx(again.confidence_interval, abs=3e-4)


@pytest.mark.parametrize(
    "pair", [([1.0], [1.0]), (1.0, 2.0), ([1, 2], [1, 2, 3]), ([1, np.nan], [1, 2])]
)
def test_arrays_that_are_no_pairs_are_refused(pair):
    with pytest.raises(ValueError, match="values"):
        paired_ratio(*pair)
