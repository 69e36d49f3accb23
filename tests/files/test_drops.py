"""Telling a file's independent drops from the subcarriers of one."""

import pytest
import torch
from helpers import gaussian

from torchia import arrange
from torchia.channels import Hexagonal, Rayleigh
from torchia.channels.recorded import find_drops, sample_drops, split_drops
from torchia.seeding import generator_for

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DROPS, SUBCARRIERS = 20, 32
TAPS = gaussian(DROPS, 3, 4, 4)
SHADOWING = 10 ** gaussian(DROPS, 1, 4, 1, seed=1).real
GRIDS = {
    "flat": TAPS[:, :1].expand(-1, SUBCARRIERS, -1, -1),
    "selective": torch.fft.fft(TAPS, SUBCARRIERS, 1),
    "only shadowing shared": gaussian(DROPS, SUBCARRIERS, 4, 4) * SHADOWING,
}


def drops_of(h, axes):
    csi, _, time_axis = arrange(h, axes)
    return find_drops(csi, time_axis)


@pytest.mark.parametrize("name", GRIDS)
def test_subcarriers_are_one_drop_whichever_axis_holds_them(name):
    h, drop = GRIDS[name], torch.arange(DROPS)
    assert torch.equal(drops_of(h, "batch batch user tx"), drop.repeat_interleave(SUBCARRIERS))
    assert torch.equal(drops_of(h.transpose(0, 1), "batch batch user tx"), drop.repeat(SUBCARRIERS))
    assert torch.equal(drops_of(h, "batch freq user tx"), drop)
    assert torch.equal(drops_of(h.transpose(0, 1), "time batch user tx"), drop)


@pytest.mark.parametrize("name", ["flat", "selective"])
def test_drops_that_follow_each_other_on_one_axis_are_parted(name):
    drops = drops_of(GRIDS[name].flatten(0, 1), "batch user tx")
    assert 0.8 * DROPS <= len(drops.unique()) <= 1.2 * DROPS
    assert (drops.view(DROPS, -1).diff() == 0).double().mean() > 0.99


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("layout", ["whole", "cut off", "two files", "repeated"])
def test_a_drop_that_recurs_along_one_axis_stays_on_one_side(name, layout):
    index = torch.arange(DROPS * SUBCARRIERS).view(DROPS, SUBCARRIERS)
    index = {
        "whole": index.T.flatten(),
        "cut off": index.T.flatten()[:-13],
        "two files": index.view(2, -1, SUBCARRIERS).mT.flatten(),
        "repeated": index.view(DROPS, -1, 4).transpose(0, 1).flatten(),
    }[layout]
    split = split_drops(drops_of(GRIDS[name].flatten(0, 1)[index], "batch user tx"), 0.2)
    training, validation = ({*(index[part] // SUBCARRIERS).tolist()} for part in split)
    assert not training & validation and 2 <= len(validation) <= 6


@pytest.mark.parametrize("scenario", [Rayleigh(cells=1, users=2), Hexagonal()])
@pytest.mark.parametrize("batch", [(2,), (5,), (60,), (6, 10)])
def test_independent_networks_stay_apart_and_in_order(scenario, batch):
    count = torch.Size(batch).numel()
    drops = drops_of(scenario.draw(count, seed=0).csi.h.unflatten(0, batch), None)
    assert torch.equal(sample_drops(drops, 100, generator_for(0)), torch.arange(count)[:, None])


def test_a_sample_spreads_over_the_file_with_one_drop_in_each_row():
    drops = torch.arange(DROPS).repeat(SUBCARRIERS)
    for draws, shape in ((8, (8, 1)), (110, (DROPS, 5)), (10**6, (DROPS, SUBCARRIERS))):
        index = sample_drops(drops, draws, generator_for(0))
        assert index.shape == shape and len(index.unique()) == index.numel()
        assert (drops[index].diff(dim=1) == 0).all() and (drops[index].diff(dim=0) > 0).all()
        assert drops[index].max() >= DROPS // 2 and index.max() > len(drops) // 2


def test_every_network_counts_alike_where_drops_differ_in_size():
    drops = torch.tensor([0] * 30 + [*range(1, 71)])
    index = torch.stack([sample_drops(drops, 30, generator_for(seed)) for seed in range(20)])
    assert (drops[index] == 0).double().mean() == pytest.approx(0.3, abs=0.02)


def test_training_and_validation_share_no_drop():
    drops = torch.arange(DROPS).repeat_interleave(SUBCARRIERS)
    training, validation = split_drops(drops, 0.2)
    assert sorted([*training.tolist(), *validation.tolist()]) == [*range(len(drops))]
    assert drops[training].max() == 15 and drops[validation[:5]].tolist() == [16, 17, 18, 19, 16]


def test_a_file_of_one_drop_is_pointed_out():
    with pytest.warns(UserWarning, match="32 realisations are so alike that they are one drop"):
        split_drops(drops_of(GRIDS["flat"][0], "batch user tx"), 0.2)
