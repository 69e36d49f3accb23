"""Stored designs of a band, and with an analog beamformer."""

import functools

import numpy as np
import pytest
import torch
from helpers import ROOT, gaussian, orthonormality_error, random_basis

from torchia import CSI, Design, Pipeline, metrics, read_design, write_design
from torchia.algebra.linalg import normalize


def design_of_a_band(analog):
    """Three subbands of two cells. One stream is silent."""
    shifters = gaussian(2, 6, 3).sgn()
    return Design(
        outer=torch.linalg.qr(shifters).Q if analog else random_basis(2, 6, 3),
        inner=normalize(gaussian(3, 2, 2, 3, 1)),
        power=torch.arange(12.0, dtype=torch.float64).view(3, 2, 2, 1),
        combiner=normalize(gaussian(3, 2, 2, 2, 1)),
        feasible=torch.eye(2, dtype=torch.bool),
        analog=shifters if analog else None,
    )


@pytest.mark.parametrize("analog", [False, True])
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_design_comes_back_as_it_was(analog, name, tmp_path):
    design = design_of_a_band(analog)
    write_design(design, tmp_path / name)
    found = read_design(tmp_path / name)
    for field in ("directions", "power", "combiner", "feasible", "analog"):
        torch.testing.assert_close(getattr(found, field), getattr(design, field))
    assert orthonormality_error(found.outer) < 1e-12


def test_the_file_holds_the_phase_shifters_and_what_feeds_them(tmp_path):
    write_design(design_of_a_band(analog=True), tmp_path / "a.npz")
    file = np.load(tmp_path / "a.npz")
    np.testing.assert_allclose(abs(file["outer"]), 1)
    product = np.einsum("bma,fbkas,fbks->fbkms", file["outer"], file["inner"], file["power"] ** 0.5)
    np.testing.assert_allclose(product, file["precoder"], atol=1e-12)


def test_only_what_an_old_reader_would_misread_has_the_new_version(tmp_path):
    band = design_of_a_band(analog=False)
    narrow = Design(band.outer, band.inner[0], band.power[0], band.combiner[0], band.feasible)
    for design, version in ((narrow, 1), (band, 2), (band.with_outer(None), 2)):
        write_design(design, tmp_path / "a.npz")
        assert np.load(tmp_path / "a.npz")["format_version"] == version


def test_a_stored_file_of_version_2_opens():
    path = ROOT / "tests/stored/v2/analog_band.npz"
    np.testing.assert_allclose(read_design(path).precoder, np.load(path)["precoder"], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"outer_dim": 3}, {"outer_dim": [2, 3], "analog": True}])
def test_a_stored_design_of_a_band_is_a_warm_start(options, tmp_path):
    csi = CSI(gaussian(4, 3, 2, 2, 2, 2, 6), band=True)
    build = functools.partial(Pipeline.priced, objective="rate", **options)
    design = build(rounds=15)(csi)
    write_design(design, tmp_path / "a.npz")
    stored = read_design(tmp_path / "a.npz")
    torch.testing.assert_close(stored.precoder, design.precoder)

    def rate(design):
        return metrics.rate(csi.h, design.precoder, band=True).mean()

    one_round = build(rounds=1)
    assert rate(one_round(csi, stored)) > max(0.99 * rate(design), rate(one_round(csi)))
