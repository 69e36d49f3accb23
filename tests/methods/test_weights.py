"""Users' weights, given in the call."""

import pytest
import torch
from helpers import every_method, gaussian

from torchia import CSI, Pipeline, metrics
from torchia.baselines import WMMSE

METHODS = every_method()
NETWORK = CSI(gaussian(8, 2, 3, 2, 2, 4), 0.05)
WEIGHTS = gaussian(8, 2, 3, seed=1, dtype=torch.double).exp()


@pytest.mark.parametrize("name", METHODS)
def test_they_count_in_every_method_and_their_scale_does_not(name):
    method, weights = METHODS[name](), WEIGHTS.clone().requires_grad_()
    design = method(NETWORK, weights=weights)
    for scale in (1e-9, 10.0):
        scaled = method(NETWORK, weights=scale * WEIGHTS)
        torch.testing.assert_close(scaled.precoder, design.precoder, atol=1e-5, rtol=0)
    rates = metrics.rate(NETWORK.h, design.precoder)
    (gradient,) = torch.autograd.grad(rates[:, 0, 0].sum(), weights)
    assert gradient[:, 0, 0].sum() > 0


@pytest.mark.parametrize("build", [Pipeline.priced, Pipeline.pretrained, WMMSE])
def test_the_call_and_the_constructor_agree(build):
    given = build(rounds=3, weights=WEIGHTS[0])(NETWORK)
    torch.testing.assert_close(build(rounds=3)(NETWORK, weights=WEIGHTS[0]).power, given.power)


@pytest.mark.parametrize("build", [Pipeline.priced, WMMSE])
def test_orthogonal_users_get_weighted_water_filling(build):
    csi = CSI(torch.eye(2).reshape(1, 2, 1, 1, 2))
    design = build(6.0, 40, objective="rate")(csi, weights=[[3, 1]])
    assert design.power.flatten().tolist() == pytest.approx([5, 1], rel=1e-3)


@pytest.mark.parametrize("name", METHODS)
def test_a_negative_weight_in_a_tensor_spoils_its_own_network(name):
    weights = WEIGHTS.clone()
    weights[1, 0, 0] = -1
    sound = METHODS[name]()(NETWORK, weights=weights).precoder.isfinite().flatten(1).all(1)
    assert sound.tolist() == [index != 1 for index in range(8)]


def test_bad_weights_are_named():
    with pytest.raises(ValueError, match="weights must be finite and not negative"):
        Pipeline.priced()(NETWORK, weights=[1, -1, 1])
    with pytest.raises(ValueError, match=r"weights of shape \[4\] must broadcast to \[8, 2, 3\]"):
        Pipeline.priced()(NETWORK, weights=torch.ones(4))
