"""A station without power is the same as a station that is not there."""

import pytest
import torch
from helpers import every_method, gaussian

from torchia import CSI, metrics

JOINT = ("priced_rate", "wmmse_rate", "rzf", "zf", "mrt", "max_sinr")
"""The methods that neither pay for the silent station's circuits nor spare its users."""


@pytest.mark.parametrize("name", every_method())
def test_the_other_cells_are_served_and_gradients_stay_finite(name):
    method, h = every_method()[name](), gaussian(3, 2, 3, 2, 4, dtype=torch.cfloat)
    budget = torch.tensor([4.0, 2.0, 0.0], requires_grad=True)
    csi = CSI(h.requires_grad_(), 0.05)
    design = method(csi, max_power=budget)
    rates = metrics.rate(h, design.precoder, combiner=design.combiner)
    assert not design.precoder[2].any() and (rates[:2].sum(-1) > 0).all()
    assert all(x.isfinite().all() for x in torch.autograd.grad(rates.sum(), (h, budget)))
    if name in JOINT:
        without = method(CSI(h[:2, :, :2], 0.05), max_power=budget[:2])
        torch.testing.assert_close(design.precoder[:2], without.precoder, atol=1e-3, rtol=0)
