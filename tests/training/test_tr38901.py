"""3GPP's channels as a scenario, against the standard's formulas and their own statistics."""

import dataclasses
import math
import sys

import pytest
import torch
from helpers import SLOW, python

import torchia
from torchia.channels import TR38901, drops, tr38901
from torchia.estimation import port_order
from torchia.experiments import read_results
from torchia.training import ChannelData, PipelineModule, Task

with torch.random.fork_rng():
    phy = pytest.importorskip("sionna.phy")

SMALL = {"cells": 2, "users": 2, "receive_antennas": 1, "transmit_antennas": 4}


def network_of(scenario):
    return drops.Network(*(getattr(scenario, name) for name in drops.Network._fields))


@pytest.fixture
def drawn(monkeypatch):
    """The seeds of the drops that Sionna was asked for."""
    seeds = []

    def counting(network, seed, *rest):
        seeds.append(seed)
        return drops.draw_drop(network, seed, *rest)

    monkeypatch.setattr(tr38901, "draw_drop", counting)
    return seeds


def test_a_seed_fixes_the_draw_and_no_global_state_moves(monkeypatch):
    monkeypatch.setattr(phy.config, "precision", "double")
    states = [torch.get_rng_state(), phy.config.torch_rng("cpu").get_state()]
    seed, first = phy.config.seed, TR38901(**SMALL).draw(2, seed=0)
    assert torch.equal(states[0], torch.get_rng_state())
    assert torch.equal(states[1], phy.config.torch_rng("cpu").get_state())
    assert (phy.config.seed, phy.config.precision) == (seed, "double")
    phy.config.torch_rng("cpu").manual_seed(1)
    longer = next(TR38901(**SMALL, error_covariance=True).trajectory(2, 3, seed=0))
    for ours, theirs in ((first.channel, longer.channel), (first.csi.h, longer.csi.h)):
        assert (ours - theirs).norm() < 1e-5 * ours.norm()
    assert not torch.equal(TR38901(**SMALL).draw(1, seed=1).channel[0], first.channel[0])
    assert TR38901(**SMALL).draw(0, seed=0).channel.shape == (0, 2, 2, 2, 1, 4)


@pytest.mark.skipif(not SLOW, reason="it imports Sionna anew")
def test_the_first_import_of_sionna_leaves_pytorchs_seed():
    python(
        "-c",
        "import torch, torchia; state = torch.get_rng_state();"
        "torchia.channels.TR38901(cells=1, users=1).draw(1, 0);"
        "assert torch.equal(state, torch.get_rng_state())",
    )


@pytest.mark.parametrize("model", drops.MODELS)
def test_users_join_their_strongest_station_and_empty_seats_have_no_channel(model):
    scenario = TR38901(model=model, users=3, min_users=1, transmit_antennas=4, subbands=32)
    channel, csi = scenario.draw(2, seed=0)
    gain = csi.error_variance[:, 0] / scenario.error
    present, power = gain.amax(-1) > 0, channel.abs().square().mean((1, -2, -1))
    assert present[..., 0].all() and not present.all() and not power[~present].any()
    assert (gain.argmax(-1) == torch.arange(3)[:, None])[present].all()
    assert float((power / gain)[present].median()) == pytest.approx(1, abs=0.2)
    assert csi.noise_power.max() == pytest.approx(10**-19.7 * 20e6 / 32, rel=1e-4)
    assert torchia.Pipeline.priced(objective="pf", rounds=1)(csi).precoder.isfinite().all()


def test_gains_follow_the_path_loss_of_the_standard():
    """Far users have no line of sight: 13.54 + 39.08·log₁₀(d) + 20·log₁₀(f), from table 7.4.1-1."""
    scenario = TR38901(cells=1, users=200, receive_antennas=1, transmit_antennas=1)
    gain, direction = dataclasses.replace(scenario, site_distance=4000.0).geometry(
        1, torch.Generator().manual_seed(0)
    )
    left, right = torch.rand(2, 10_000, generator=torch.Generator().manual_seed(0))
    places = 4000 / 3**0.5 * (left * complex(0.5, 0.866) + right * complex(0.5, -0.866))
    loss = 13.54 + 39.08 * places.abs().log10() + 20 * math.log10(3.5)
    element = 8 - 12 * (places.angle().rad2deg() / 65) ** 2
    assert float(10 * gain.log10().median()) == pytest.approx((element - loss).median(), abs=3)
    assert 1 < direction.abs().max() <= math.pi / 3


def test_the_sectors_tile_the_plane_and_the_first_three_face_each_other():
    sites, ways = drops.sectors(network_of(TR38901(cells=21)))
    assert (sites + ways)[:3].abs().max() < 1e-3
    apart = (sites[:, None] - sites).abs()
    assert float(apart[apart > 1].min()) == pytest.approx(500)
    centres = sites + ways / 2
    assert float(((centres[:, None] - centres).abs() + 1e3 * torch.eye(21)).min()) > 249


def test_channels_age_by_the_doppler_shift_and_the_stated_error_is_the_actual_one():
    sizes = {"cells": 1, "users": 120, "transmit_antennas": 4, "subbands": 4}
    scenario = TR38901(**sizes, speed_kmh=60, delay=1, error=0.1, covariance=True)
    (old, _), (now, csi) = scenario.trajectory(1, 2, seed=0)
    gain = (old.abs().square().mean((1, -2, -1), keepdim=True) + 1e-30).sqrt()
    assert float((old.conj() * now / gain**2).mean().real) == pytest.approx(
        scenario.correlation, abs=0.1
    )
    error = (now - csi.h).abs().square().mean((-2, -1))
    assert float((error / csi.error_variance).mean()) == pytest.approx(1, abs=0.25)
    coloured = dataclasses.replace(scenario, error_covariance=True)
    ((_, _), (_, told)) = coloured.trajectory(1, 2, seed=0)
    total = told.error_variance + told.error_covariance.diagonal(0, -2, -1).real.mean(-1)
    assert float((total / csi.error_variance).mean()) == pytest.approx(1, abs=0.15)

    # The covariance is each user's own: its strongest direction holds what it says.
    gain = csi.covariance.diagonal(0, -2, -1).real.sum(-1)[..., None, None].sqrt()
    values, vectors = torch.linalg.eigh(csi.covariance / gain**2)
    along = (now / gain[:, None] @ vectors[:, None, ..., -1:]).abs().square().sum((-2, -1)).mean(1)
    assert float(along.mean() / values[..., -1].mean()) == pytest.approx(1, abs=0.2)
    assert values[..., -1].mean() > 0.5 * values.sum(-1).mean()


def test_the_antennas_are_in_the_codebooks_order():
    scenario = TR38901(transmit_antennas=32, array_rows=2, dual_polarised=True)
    model = drops._model(phy.channel.tr38901, network_of(scenario))
    assert port_order(model._scenario.bs_array).tolist() == [*range(32)]


def test_a_sweep_varies_the_users_and_draws_each_drop_once(cli, drawn, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "{setting: max_power_dbm, values: [20, 40], panel_setting: users, panel_values: [1, 2],"
        " methods: [rzf], draws: 2, metrics: [rate], name: s, output: out,"
        " scenario: {class_path: TR38901, init_args: {model: umi, cells: 1}}}"
    )
    status, said = cli("sweep", "s.yaml")
    assert status == 0 and len(drawn) == 4, said
    (folder,) = {path.parent for path in tmp_path.glob("out/**/results.csv")}
    rates = {(row.value, row.panel_value): row.mean for row in read_results(folder / "results.csv")}
    assert rates[40, 1] > rates[20, 1] > 0 and rates[40, 2] > rates[20, 2]
    assert cli("sweep", "--resume", folder)[0] == 0


def test_training_draws_from_a_pool_that_validation_does_not_share(drawn, fit):
    task = Task(TR38901(**SMALL | {"cells": 1}), batch_size=4, pool=2, vary={"users": [1, 2]})
    data, module = ChannelData([task], 6, 2), PipelineModule(rounds=1, reference_rounds=1)
    fit(module, data, limit_val_batches=1)
    assert all(p.isfinite().all() for p in module.parameters())
    assert sorted(drawn)[:4] == [0, 0, 1, 1] and len(drawn) == 6 and sorted(drawn)[4] > 2
    estimates = [step[0].slots[0].csi.h for step in data.train_dataloader()]
    assert len({complex(h.sum()) for h in estimates}) == 6


@pytest.mark.parametrize(
    "flags",
    [
        ["--data.tasks=[{scenario: TR38901}]"],
        ["--data.tasks=[{scenario: {class_path: TR38901, init_args: {model: umi}}}]"],
        ["--data.tasks=[{batch_size: 2}]", "--data.tasks.scenario.class_path=TR38901"],
    ],
)
def test_a_training_config_keeps_the_scenarios_own_defaults(flags, train, monkeypatch):
    seen = []
    monkeypatch.setattr("lightning.Trainer.fit", lambda _, __, data, **___: seen.append(data))
    train(*flags)
    train(config="runs/version_0/config.yaml")
    for data in seen:
        assert dataclasses.replace(data.tasks[0].scenario, model="uma") == TR38901()


def test_the_oldest_drops_make_room(drawn, monkeypatch):
    scenario = TR38901(cells=1, users=1)
    monkeypatch.setattr(tr38901, "KEPT_BYTES", 200)
    for seed in (0, 1, 1, 0):
        scenario.draw(1, seed)
    assert len(drawn) == 3


def test_without_sionna_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.channel.tr38901", None)
    with pytest.raises(ImportError, match=r"torchia\[sionna\]"):
        TR38901().draw(1, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TR38901(model="inh"), "unknown model 'inh'"),
        (lambda: TR38901(paths=4), "paths"),
        (lambda: TR38901(array_rows=3), "8 transmit_antennas do not fill 3 array_rows"),
        (lambda: TR38901(min_users=5), "users is only 4"),
        (lambda: TR38901(carrier_hz=3.5), "carrier_hz must be from"),
        (lambda: TR38901(site_distance=0.5), "site_distance must be from 105"),
        (lambda: TR38901(noise_power=0.0), "noise_power"),
        (lambda: Task(pool=8), "TR38901 alone"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
