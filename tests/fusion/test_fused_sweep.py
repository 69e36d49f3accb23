import numpy as np
import pytest

from torchia.baselines import MRT
from torchia.channels import Rayleigh
from torchia.experiments import Sweep, read_results, run_sweep


class Spoiler(MRT):
    def forward(self, csi, design=None, **options):
        csi.h.zero_()
        return super().forward(csi, design, **options)


def means(output, **settings):
    scenario = Rayleigh(cells=1, users=2, transmit_antennas=3, angular_spread_deg=10)
    sweep = Sweep(scenario=scenario, draws=3, values=[30], output=str(output), **settings)
    return [row.mean for row in read_results(run_sweep(sweep) / "results.csv")]


@pytest.mark.filterwarnings("error")
def test_a_sweep_draws_designs_and_scores_compiled(compiled, quick_builds, no_plots, tmp_path):
    settings = {"methods": ["mrt"], "metrics": ["rate", "ee"], "max_stream_rate": 2.0}
    expected = means(tmp_path, **settings)
    np.testing.assert_allclose(means(tmp_path, fuse=True, **settings), expected, rtol=1e-5)
    assert compiled["run"] == 4


def test_a_method_cannot_spoil_the_draws_of_the_next(no_plots, tmp_path):
    both = means(tmp_path, methods=[f"{__name__}.Spoiler", "mrt"], metrics=["rate"])
    assert both[1:] == means(tmp_path, methods=["mrt"], metrics=["rate"]) != both[:1]
