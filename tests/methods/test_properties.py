"""What every method keeps to, at random sizes and on channels made to break it."""

import pytest
import torch
from helpers import efficiency, every_method, gaussian, orthonormality_error, random_basis
from hypothesis import example, given, settings
from hypothesis import strategies as st

from torchia import CSI, Pipeline, baselines, metrics
from torchia.channels import Draw, Hexagonal, Rayleigh
from torchia.problem import AntennaLimit


def hostile_batch(shape, dtype, seed):
    """One network of each kind that makes some matrix singular."""
    plain = gaussian(*shape, seed=seed, dtype=dtype)
    silent_user, silent_cell = plain.clone(), plain.clone()
    silent_user[0, 0], silent_cell[:, :, 0] = 0, 0
    rank_one = plain[..., :1] * plain[..., :1, :]
    identical = plain[:1, :1].expand(shape)
    isolated = plain * torch.eye(shape[0])[:, None, :, None, None]
    uneven = (
        plain
        * 10
        ** (-6 * torch.rand(shape[:3], generator=torch.Generator().manual_seed(seed)))[
            ..., None, None
        ]
    )
    kinds = [plain, silent_user, silent_cell, rank_one, identical, isolated, uneven]
    return torch.stack([*kinds, torch.zeros_like(plain), torch.ones_like(plain)])


@pytest.mark.parametrize("name", every_method())
@given(
    sizes=st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(1, 3), st.integers(1, 6)),
    streams=st.integers(1, 3),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
    seed=st.integers(0, 1000),
)
def test_designs_and_gradients_are_sound(name, sizes, streams, dtype, seed):
    cells, users, receive, transmit = sizes
    method = every_method(2.0, min(streams, receive, transmit))[name]()
    snr = 10 ** (torch.tensor([-60.0, -20, 0, 40, 70]) / 10)[:, None, None, None, None]
    error = torch.tensor([0.0, 0.05])[:, None, None, None, None, None]
    h = hostile_batch((cells, users, cells, receive, transmit), dtype, seed)
    h = (
        (h * snr.sqrt()[..., None, None])
        .expand(2, -1, -1, -1, -1, -1, -1, -1)
        .clone()
        .requires_grad_()
    )
    csi = CSI(h, error * snr)

    design = method(csi, method(csi) if seed % 2 else None)
    score = metrics.energy_efficiency(h, design.precoder, combiner=design.combiner)
    (1e6 * (score + metrics.rate(h, design.precoder).sum((-2, -1))).sum()).backward()
    for tensor in (
        design.precoder,
        design.combiner,
        score,
        h.grad,
        *(p.grad for p in method.parameters()),
    ):
        assert tensor.isfinite().all()
    assert design.inner.dtype == dtype and (design.power >= 0).all()
    assert (metrics.radiated_power(design.precoder) <= 2.0 * (1 + 1e-5)).all()
    for unit in (design.inner, design.combiner):
        assert (unit.norm(dim=-2) - 1).abs().max() < 1e-5
    if design.outer is not None:
        assert orthonormality_error(design.outer) < 1e-5
    if name == "paper":
        assert orthonormality_error(design.combiner) < 1e-5


OPTIONS = {
    "pf": {"objective": "pf"},
    "maxmin": {"objective": "maxmin"},
    "min_rate": {"min_rate": 0.3},
    "limits": {"limits": AntennaLimit(0.4), "objective": "rate"},
    "groups": {"group_size": 2},
    "starts": {"starts": 3, "objective": "rate"},
    "all": {"objective": "maxmin", "min_rate": 0.1, "limits": AntennaLimit(0.4), "group_size": 2},
    "analog": {"analog": True, "limits": AntennaLimit(0.4)},
    "statistical": {"statistical": True},
    "by_cell": {"outer_dim": [2, 3]},
}
BUILDERS = {"priced": Pipeline.priced, "paper": Pipeline.paper, "wmmse": baselines.WMMSE}
OUTER_ONLY = ("analog", "statistical", "by_cell")


@pytest.mark.parametrize(
    ("name", "option"),
    [(n, o) for n in BUILDERS for o in OPTIONS if n != "wmmse" or o not in OUTER_ONLY],
)
@settings(max_examples=settings().max_examples // 8 or 1)
@example(sizes=(2, 2, 5), streams=2, seed=1)
@given(
    sizes=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(3, 9)),
    streams=st.integers(1, 2),
    seed=st.integers(0, 1000),
)
def test_every_option_is_sound_on_a_band(name, option, sizes, streams, seed):
    users, receive, transmit = sizes
    method = BUILDERS[name](2.0, 2, streams=min(streams, receive), **OPTIONS[option])
    shape = (2, users, 2, receive, transmit)
    h = torch.stack([hostile_batch(shape, torch.complex64, seed + f) for f in range(3)], 1)
    h = (h * torch.tensor([1e-3, 1, 3e3]).reshape(3, *[1] * 7)).requires_grad_()
    weights = (torch.arange(2 * users).reshape(2, users) + seed % 2.0).requires_grad_()
    antennas = [transmit, transmit - seed % 2]
    csi = CSI(h, band=True, antennas=antennas, covariance=(h.mH @ h).mean(2))

    design = method(csi, method(csi) if seed % 3 else None, weights=weights)
    metrics.energy_efficiency(h, design.precoder, band=True).sum().backward()
    for tensor in (design.precoder, design.combiner, h.grad, weights.grad):
        assert tensor.isfinite().all()
    power = metrics.antenna_power(design.precoder, band=True)
    assert power.sum(-1).max() <= 2.0 * (1 + 1e-4) and not power[..., 1, antennas[1] :].any()
    assert not method.limits or power.max() <= 0.4 * (1 + 1e-4)
    if method.group_size == 2:
        torch.testing.assert_close(design.precoder[:, :, 0], design.precoder[:, :, 1])


@pytest.mark.parametrize("name", every_method())
def test_an_empty_batch_gives_an_empty_design(name):
    h = torch.ones(0, 2, 3, 2, 2, 4, dtype=torch.complex64, requires_grad=True)
    design = every_method()[name]()(CSI(h))
    metrics.rate(h, design.precoder, combiner=design.combiner).sum().backward()
    assert design.precoder.shape == (0, 2, 3, 4, 1)


@pytest.mark.parametrize("name", every_method())
@pytest.mark.parametrize(
    ("shape", "side"), [((1, 1, 1, 1, 4), "receive"), ((1, 1, 1, 4, 1), "transmit")]
)
def test_more_streams_than_antennas_are_refused_by_name(name, shape, side):
    with pytest.raises(ValueError, match=f"streams is 2, more than the 1 {side} antennas"):
        every_method(streams=2)[name]()(CSI(torch.ones(shape)))


@pytest.mark.parametrize("name", every_method())
def test_units_do_not_matter(name):
    draw, method = Hexagonal().draw(8, seed=0), every_method()[name]()
    tiny = Draw(draw.channel * 1e-8, CSI(draw.csi.h * 1e-8, draw.csi.error_variance * 1e-16, 1e-16))
    expected = efficiency(draw, method(draw.csi))
    torch.testing.assert_close(efficiency(tiny, method(tiny.csi)), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", every_method())
def test_labels_and_antenna_bases_do_not_matter(name):
    h, method = gaussian(3, 3, 2, 3, 2, 4), every_method()[name]()
    cells, rotation = [2, 0, 1], random_basis(3, 4, 4)

    def figure(channel):
        return metrics.energy_efficiency(channel, method(CSI(channel, 0.05)).precoder)

    for other in (h[:, cells][:, :, :, cells], h.flip(2), h @ rotation):
        torch.testing.assert_close(figure(other), figure(h), rtol=1e-5, atol=0)


@pytest.mark.parametrize("build", [Pipeline.priced, lambda: baselines.WMMSE(rounds=7)])
def test_single_precision_keeps_up_with_double_at_60_db(build):
    draw = Rayleigh(error=0.0, noise_power=1e-5).draw(16, seed=0, dtype=torch.complex128)
    single = build()(draw.csi.to(torch.float32))
    torch.testing.assert_close(
        efficiency(draw, single), efficiency(draw, build()(draw.csi)), rtol=0.01, atol=0
    )
