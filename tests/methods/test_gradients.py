import pytest
import torch
from helpers import efficiency, every_method, gaussian

import torchia
from torchia import CSI, Pipeline, metrics
from torchia.channels import Rayleigh
from torchia.stages.subspaces import leakage_matrix

STAGES = {
    "tracker": {"outer": torchia.GrassmannTracker(2, steps=3)},
    "tracker_fixed": {"outer": torchia.GrassmannTracker(2, steps=3, step_size=1.0)},
    "tracker_priced": {"outer": torchia.GrassmannTracker(2, steps=2, priced=True)},
    **{form: {"inner": torchia.SLNRBeamformer(form)} for form in ("target", "max", "priced")},
    "ee": {"power": torchia.EEPowerAllocator()},
    "game": {"power": torchia.EEPowerAllocator("rate", cooperative=False)},
    "mmse": {"receiver": torchia.MMSEReceiver()},
    **{
        form: {"receiver": torchia.FDPMReceiver(4, form=form)}
        for form in ("stable", "householder", "dpm")
    },
}


def gradcheck(method, antennas=3):
    def outputs(h, variance):
        design = method(CSI(h, variance))
        return design.precoder, design.combiner

    h = gaussian(2, 2, 2, 2, antennas, seed=4).requires_grad_()
    variance = torch.full((2, 2, 2), 0.05, dtype=torch.float64, requires_grad=True)
    return torch.autograd.gradcheck(outputs, (h, variance), fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("name", STAGES)
def test_gradcheck_through_each_stage(name, streams):
    assert gradcheck(
        Pipeline(**STAGES[name], rounds=1, streams=streams, max_power=4.0), 2 + streams
    )


@pytest.mark.parametrize("name", every_method())
def test_gradcheck_through_each_method(name):
    assert gradcheck(every_method()[name]())


LEARNED = [
    (Pipeline.paper, {}),
    (Pipeline.paper, {"tied": True}),
    (Pipeline.priced, {}),
    (Pipeline.priced, {"outer_dim": 4, "objective": "rate", "tied": True}),
    (Pipeline.priced, {"outer_dim": 4, "hidden": 8}),
]


@pytest.mark.parametrize(("preset", "options"), LEARNED)
def test_untrained_equals_analytic_and_every_parameter_learns(preset, options):
    draw, learned = (
        Rayleigh().draw(8, seed=0, dtype=torch.cdouble),
        preset(rounds=3, learn=True, **options),
    )
    analytic, design = preset(rounds=3, **options)(draw.csi), learned(draw.csi)
    torch.testing.assert_close(design.precoder, analytic.precoder)
    torch.testing.assert_close(design.combiner, analytic.combiner)

    metrics.rate(draw.channel, design.precoder, combiner=design.combiner).sum().backward()
    if (
        "hidden" in options
    ):  # The last layer starts at zero, so the first learns from the second step.
        torch.optim.SGD(learned.parameters(), 1e-3).step()
        efficiency(draw, learned(draw.csi)).backward()
    for name, parameter in learned.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any(), name


def test_checkpointing_keeps_the_gradient_and_stores_less():
    draw, pipeline = Rayleigh().draw(4, seed=0), Pipeline.priced(rounds=8, learn=True)

    def gradient_and_stored():
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.nbytes) or x, lambda x: x
        ):
            loss = efficiency(draw, pipeline(draw.csi))
        return torch.autograd.grad(loss, list(pipeline.parameters())), sum(sizes)

    plain, much = gradient_and_stored()
    pipeline.checkpointing = True
    recomputed, little = gradient_and_stored()
    torch.testing.assert_close(recomputed, plain)
    assert little < much / 4


def test_the_implicit_gradient_is_that_of_the_exact_subspace():
    h = gaussian(4, 3, 2, 3, 2, 4).requires_grad_()
    probe = gaussian(4, 4, seed=1)

    def gradient(basis):
        return torch.autograd.grad((probe * (basis @ basis.mH)).real.sum(), h)

    tracker = torchia.GrassmannTracker(2, steps=100, implicit=True)
    exact = torch.linalg.eigh(leakage_matrix(CSI(h))).eigenvectors[..., :2]
    found = Pipeline(tracker, rounds=1)(CSI(h)).outer
    torch.testing.assert_close(gradient(found), gradient(exact), atol=1e-6, rtol=0)
