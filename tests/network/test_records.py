import dataclasses

import pytest
from helpers import gaussian

from torchia import CSI, Pipeline


def test_records_are_immutable():
    csi = CSI(gaussian(2, 1, 1, 1, 1, 2))
    design = Pipeline.priced(rounds=1)(csi)
    for record, name, value in [
        (csi, "noise_power", 2 * csi.noise_power),
        (csi, "band", True),
        (csi, "colour", None),
        (design, "state", design.state.replace(budget=2 * design.state.budget)),
    ]:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, name, value)


def test_indexing_a_band_keeps_its_subbands():
    csi = CSI(gaussian(2, 3, 1, 1, 1, 1, 2), band=True, antennas=[[1], [2]])
    assert (csi[1].subbands, csi[1].batch_shape, csi[1].antennas.tolist()) == (3, (), [2])
    with pytest.raises(IndexError, match="no batch axis"):
        csi[1][0]


def test_check_warns_of_an_implausible_snr():
    with pytest.warns(UserWarning, match="noise power is probably wrong"):
        CSI(1e-6 * gaussian(1, 2, 1, 1, 2)).check()
