"""The codebooks against the formulas of 3GPP TS 38.214, written out again in loops."""

import itertools
import math
import types

import numpy as np
import pytest
import torch
from helpers import gaussian
from torch._subclasses import FakeTensorMode

from torchia.channels import CellFree
from torchia.estimation import ETypeII, TypeI, WithinBits, codebooks, port_order, sgcs

OFFSETS = {
    (1, 1): [(0, 0)],
    (2, 1): [(0, 0), (4, 0)],
    (4, 1): [(0, 0), (4, 0), (8, 0), (12, 0)],
    (2, 2): [(0, 0), (4, 0), (0, 4), (4, 4)],
    (3, 2): [(0, 0), (4, 0), (0, 4), (8, 0)],
}
BEAMS = dict(enumerate([2, 2, 4, 4, 4, 4, 6, 6], 1))
BETA = dict(enumerate([0.25, 0.5, 0.25, 0.5, 0.75, 0.5, 0.5, 0.75], 1))


def bits_for(count):
    return math.ceil(math.log2(count))


def beam(ports, first, second):
    along = np.exp(2j * np.pi * first * np.arange(ports[0]) / (4 * ports[0]))
    return np.kron(along, np.exp(2j * np.pi * second * np.arange(ports[1]) / (4 * ports[1])))


def type_1(ports, layers, i11, i12, i13, n):
    k1, k2 = OFFSETS[ports][i13]
    v, other = beam(ports, i11, i12), beam(ports, i11 + k1, i12 + k2)
    return np.block([[v, 1j**n * v], [other, -(1j**n) * other]])[:layers].T / np.sqrt(2 * len(v))


def type_2(ports, subbands, q, n, n3, k1, k2, c, k3, strongest, k_nz):
    v = [beam(ports, *(4 * place + q)) for place in n]
    w = np.zeros((subbands, 2, len(v[0]), len(n3)), complex)
    for layer, row, f in np.argwhere(k3):
        side, place = row // len(v), (layer, row, f)
        size = 2 ** (-(15 - k1[layer, side]) / 4) * 2 ** (-(7 - k2[place]) / 2)
        y = np.exp(2j * np.pi * (np.arange(subbands) * n3[layer, f] / subbands + c[place] / 16))
        w[:, side, :, layer] += size * np.outer(y, v[row % len(v)])
    w = w.reshape(subbands, -1, len(n3))
    return w / np.linalg.norm(w, axis=1, keepdims=True)


def awkward(subbands, ports, layers):
    """Random vectors, then silence, every other subband silent, a silent polarisation, and ones."""
    vectors = gaussian(8, subbands, 2 * math.prod(ports), layers)
    vectors[0], vectors[3], vectors[4] = 0, 1, 1e-200 * vectors[4]
    vectors[1] = vectors[1, :1] * (torch.arange(subbands) % 2)[:, None, None]
    vectors[2, :, : math.prod(ports)] = 0
    return vectors


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("ports", OFFSETS)
def test_type_1_finds_the_best_codeword_of_the_specification(ports, layers):
    vectors = awkward(3, ports, layers)
    report = TypeI(ports)(vectors)
    sides = [4 * size if size > 1 else 1 for size in ports]
    counts = (*sides, len(OFFSETS[ports]) if layers == 2 else 1, 4 // layers)
    book = np.array([type_1(ports, layers, *x) for x in itertools.product(*map(range, counts))])
    book = book.reshape(*counts, -1, layers)
    i11, i12, i13, i2 = (report.indices[name].numpy() for name in ("i11", "i12", "i13", "i2"))
    swapped = report.indices["swapped"][:, None, None, None] > 0
    sent = torch.where(swapped, report.vectors.flip(-1), report.vectors)
    assert np.allclose(book[i11[:, None], i12[:, None], i13[:, None], i2], sent)
    assert (report.bits == sum(map(bits_for, counts[:3])) + 3 * bits_for(counts[3])).all()

    book = np.concatenate([book, book[..., ::-1]])  # The layers may come in either order.
    scores = sgcs(vectors[:, :, None, None, None, None, None], book[..., None, :, :])
    best = scores.amax(-1).mean(1).flatten(1).amax(1)
    assert torch.allclose(sgcs(vectors, report.vectors), best)


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize(
    ("ports", "subbands", "combination"),
    [((8, 2), 13, x) for x in BEAMS] + [((2, 1), 1, 1), ((4, 1), 19, 6), ((4, 3), 8, 5)],
)
def test_enhanced_type_2_is_rebuilt_from_its_indices(ports, subbands, combination, layers):
    codebook = ETypeII(ports, combination)
    report = codebook(awkward(subbands, ports, layers))
    beams, taps = BEAMS[combination], math.ceil(subbands / (2 if combination == 6 else 4))
    for index, (vectors, bits) in enumerate(zip(report.vectors, report.bits, strict=True)):
        sent = {name: value[index].numpy() for name, value in report.indices.items()}
        assert np.allclose(type_2(ports, subbands, **sent), vectors)

        x = types.SimpleNamespace(**sent)
        assert (x.n < ports).all() and (np.diff(x.n[:, 0] + ports[0] * x.n[:, 1]) > 0).all()
        assert x.q[0] < 4 and x.q[1] < (4 if ports[1] > 1 else 1)
        assert x.k3.shape == (layers, 2 * beams, taps) and x.n3.max() < subbands
        assert (x.n3[:, 0] == 0).all() and (np.diff(x.n3) > 0).all()
        assert {*x.k1.flat} <= {*range(1, 16)} and {*x.k2.flat} <= {*range(8)}
        assert {*x.c.flat} <= {*range(16)}
        for layer, row in enumerate(x.strongest):
            first = (layer, row, 0)
            assert x.k1[layer, row // beams] == 15
            assert (x.k2[first], x.c[first], x.k3[first]) == (7, 0, 1)
            assert x.k3[layer].sum() <= math.ceil(BETA[combination] * 2 * beams * taps)
        wanted = (4 if ports[1] > 1 else 2) + bits_for(math.comb(math.prod(ports), beams))
        wanted += layers * (bits_for(math.comb(subbands - 1, taps - 1)) + 2 * beams * taps + 4)
        wanted += layers * bits_for(x.k3.sum() if layers == 1 else 2 * beams)
        most = math.ceil(BETA[combination] * 2 * beams * taps)
        assert x.k_nz == x.k3.sum()
        assert codebook.count_bits(subbands, layers) == bits_for(most if layers == 1 else 2 * most)
        assert bits == wanted + 7 * (x.k3.sum() - layers) <= codebook.most_bits(subbands, layers)


def test_type_1_searches_a_few_reports_at_a_time(monkeypatch):
    vectors, sizes, search = gaussian(3, 5, 4, 8, 2), [], codebooks._search
    whole = TypeI((4, 1))(vectors)
    monkeypatch.setattr(codebooks, "SEARCHED_AT_ONCE", 4 * (4 * 64 * 4))
    monkeypatch.setattr(codebooks, "_search", lambda *x: sizes.append(len(x[0])) or search(*x))
    torch.testing.assert_close(TypeI((4, 1))(vectors), whole)
    assert sizes == [4, 4, 4, 3]


def test_over_more_than_19_subbands_a_budget_takes_type_1():
    assert WithinBits((4, 1), 500)(gaussian(20, 8, 1)).bits == 4 + 2 * 20
    with pytest.raises(ValueError, match="have 44 bits"):
        WithinBits((4, 1), 43)(gaussian(20, 8, 1))


def test_enhanced_type_2_finds_two_paths_whatever_the_subbands_phases():
    turn = np.exp(2j * np.pi * np.arange(12) / 12)[:, None]
    first = np.kron([1, 0.5j], beam((8, 2), 5, 2)) * turn**2
    second = np.kron([-0.5, 0.25], beam((8, 2), 21, 6)) * turn**7
    vectors = torch.from_numpy(first + second)[..., None] * gaussian(12, 1, 1)
    assert sgcs(vectors, ETypeII((8, 2), 2)(vectors).vectors) > 0.9999


def test_with_as_many_beams_as_antennas_it_still_picks_the_best_set():
    vectors = torch.from_numpy(np.stack([np.kron([1, 1j], beam((4, 1), x, 0)) for x in range(16)]))
    vectors = vectors[:, None, :, None]
    assert sgcs(vectors, ETypeII((4, 1), 3)(vectors).vectors).min() > 0.9999


@pytest.mark.parametrize("codebook", [TypeI((4, 2)), ETypeII((4, 2), 3)], ids=repr)
def test_gradients_pass_straight_through_on_any_device(codebook):
    vectors = gaussian(4, 6, 16, 2, dtype=torch.complex64)
    wanted, leaf = gaussian(4, 6, 16, 2, seed=1, dtype=torch.complex64), vectors.requires_grad_()
    report = codebook(leaf)
    # The score at the codewords, were they moved as the input is.
    (through,) = torch.autograd.grad(sgcs(wanted, report.vectors).sum(), leaf)
    (direct,) = torch.autograd.grad(sgcs(wanted, leaf).sum(), leaf)
    assert (
        torch.cosine_similarity(*(torch.view_as_real(x).flatten() for x in (through, direct)), 0)
        > 0.3
    )
    assert report.vectors.dtype == torch.complex64

    spoilt = vectors.detach().index_fill(0, torch.tensor(0), torch.nan)
    found = codebook(spoilt).vectors
    assert found[0].isnan().all() and torch.allclose(found[1:], report.vectors[1:], atol=1e-6)
    assert codebook(spoilt[:0]).bits.shape == (0,) and codebook(spoilt[1]).bits.shape == ()
    assert codebook(spoilt.to("meta")).vectors.shape == spoilt.shape
    with FakeTensorMode() as mode:
        assert codebook(mode.from_tensor(spoilt)).bits.shape == (4,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TypeI((2, 8)), r"ports must be .* but is \(2, 8\)"),
        (lambda: TypeI(32), "ports must be"),
        (lambda: ETypeII((1, 1), 1), "ports must be"),
        (lambda: ETypeII((8, 2), 9), "combination must be from 1 to 8"),
        (lambda: ETypeII((2, 1), 3), "combination 3 needs at least 8 antennas"),
        (lambda: ETypeII((4, 3), 7), "combination 7 needs at least 32 antennas"),
        (lambda: TypeI((4, 1))(torch.ones(3, 16, 1)), r"ports=\(4, 1\) .* M = 16"),
        (lambda: TypeI((4, 1))(torch.ones(3, 8, 3)), "1 or 2 layers, not 3"),
        (lambda: TypeI((4, 1))(torch.ones(8, 1)), r"\[..., F, M, layers\]"),
        (lambda: ETypeII((4, 1), 1)(torch.ones(20, 8, 1)), "at most 19 subbands, not 20"),
    ],
)
def test_what_the_standard_lacks_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("rows", "columns", "panels"), [(2, 8, 1), (8, 2, 1), (2, 4, 2)])
def test_a_plane_wave_on_sionnas_array_is_one_beam(rows, columns, panels):
    tr38901 = pytest.importorskip("sionna.phy.channel.tr38901")
    layout = {"num_cols": panels, "panel_horizontal_spacing": columns / 2}
    array = tr38901.PanelArray(rows, columns, "dual", "cross", "38.901", 3.5e9, **layout)
    position = array.ant_pos.double() * 3.5e9 / 299_792_458
    wave = torch.exp(2j * torch.pi * (0.25 * position[:, 1] - 0.5 * position[:, 2]))
    wave[array.ant_ind_pol2] *= 1j
    grid = wave[:, None, None].expand(1, 1, 1, 1, -1, 1, 40).index_select(4, port_order(array))
    vectors = grid[0, 0, 0, 0].movedim(-1, 0)
    assert sgcs(vectors, TypeI((8, 2))(vectors).vectors) > 0.9999


@pytest.mark.parametrize("paths", [None, 5])
def test_a_dual_polarised_scenario_has_two_independent_copies_of_one_array(paths):
    settings = {"users": 1, "access_points": 2, "transmit_antennas": 12, "receive_antennas": 2000}
    settings |= {"angular_spread_deg": 10, "paths": paths, "covariance": True}
    channel, csi = CellFree(dual_polarised=True, **settings).draw(1, seed=0)
    covariance, measured = csi.covariance.view(12, 12), (channel.mH @ channel).view(12, 12)
    single = CellFree(**settings | {"transmit_antennas": 6}).draw(1, seed=0).csi.covariance
    first, second = single.view(6, 6)[:3, :3], single.view(6, 6)[3:, 3:]
    assert torch.allclose(covariance, torch.block_diag(first, first, second, second))
    scale = covariance.diagonal().real.rsqrt()
    assert ((measured - covariance) * scale * scale[:, None]).abs().max() < 0.1
    with pytest.raises(ValueError, match="dual_polarised needs an even number"):
        CellFree(dual_polarised=True, transmit_antennas=12)
