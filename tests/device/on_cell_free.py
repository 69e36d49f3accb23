"""Clusters and blocks on the simulated GPU. ``test_device.py`` runs this file."""

import pytest
import torch
from device.simulated_gpu import TRANSFERS, assert_agree

from torchia import Pipeline, channels


@pytest.mark.parametrize("hardening", [False, True])
def test_clusters_and_blocks_stay_on_the_device(hardening, gpu):
    scenario = channels.CellFree(users=2, cluster_size=2, error_blocks=True, subbands=2)
    csi = scenario.draw(2, 0, dtype=torch.complex128).csi
    method = Pipeline.priced(rounds=1, hardening=hardening)
    assert_agree(lambda device: method(csi.to(device)).precoder, gpu)
    csi = csi.to(gpu, torch.complex64)
    TRANSFERS.clear()
    method(csi)
    assert not TRANSFERS
