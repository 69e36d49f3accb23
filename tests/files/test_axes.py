"""Axes that split, repeat or vanish, bands, and the arrays beside a channel."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import gaussian

from torchia import Pipeline, arrange, metrics, read_channels
from torchia.files.reader import FileOptions, read_with_account

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

H = gaussian(3, 2, 6)
"""[user, rx, tx]"""


@pytest.mark.parametrize(
    ("stored", "axes", "sizes"),
    [
        (torch.stack([H.real, H.imag], 1), "user part rx tx", None),
        (torch.cat([H.real, H.imag], -1), "user rx (part tx)", None),
        (torch.cat([*H]), "(user rx) tx", {"rx": 2}),
        (torch.cat([*H.unbind(1)]).T, "tx, (RX user)", {"user": 3}),
        (torch.stack([H[..., :3], H[..., 3:]]), "tx user rx tx", None),
        (torch.stack([H / 4, 3 * H / 4], 2), "user rx path tx", None),
    ],
)
def test_every_layout_of_one_channel_gives_one_result(stored, axes, sizes):
    torch.testing.assert_close(arrange(stored, axes, sizes=sizes).csi.h[0, :, 0], H)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ("user rx (bs tx)", {}, "--sizes tx=2"),
        ("user rx (bs tx)", {"sizes": {"tx": 4}}, "length 6, which does not split by tx=4"),
        ("user rx tx", {"sizes": {"rx": 3}}, "rx axis .* must have size 3, but has 2"),
        ("user rx tx", {"sizes": {"bs": 3}}, "unknown axis in sizes 'bs'"),
        ("user (rx tx", {}, "brackets"),
        ("part rx tx", {}, "part axis .* must have size 2"),
        ("user part tx", {}, "complex already"),
        ("user rx tx", {"subbands": 4}, "name a path axis"),
        ("user path tx", {"subbands": 4}, "give subbands, bandwidth_hz and delays"),
        ("user path tx", {"subbands": 4, "bandwidth_hz": 1e6, "delays": [0, 30]}, "in seconds"),
    ],
)
def test_a_layout_that_cannot_be_meant_is_refused(axes, options, message):
    with pytest.raises(ValueError, match=message):
        arrange(H, axes, **options)


def test_the_owner_of_conjugated_columns_gets_the_rate_that_was_designed():
    columns = gaussian(4, 3)
    csi = arrange(columns, "tx user", conjugate=True).csi
    precoder = Pipeline.priced(objective="rate")(csi).precoder
    gains = (columns.mH @ precoder[0, :, :, 0].T).abs().square()
    theirs = torch.log2(1 + gains.diag() / (1 + gains.sum(1) - gains.diag()))
    torch.testing.assert_close(metrics.rate(csi.h, precoder)[0], theirs)


def test_a_band_keeps_each_user_in_one_seat():
    gain = torch.tensor([[[1, 9], [9, 1], [2, 1]], [[2, 1], [9, 1], [9, 1]]])
    h = gaussian(5, 1, 1, 1, 4) * gain[..., None]
    noise = torch.arange(1.0, 7.0).view(2, 3)
    csi, index, _ = arrange(h, "batch freq user bs tx", noise_power=noise, association="strongest")
    assert csi.band and csi.batch_shape == (5,) and index.tolist() == [[[1, 2], [0, -1]]] * 5
    assert torch.equal(csi.h[:, :, 1, 0, :, 0], h[:, :, 0])
    assert csi.noise_power[0, :, 0].tolist() == [[2, 3], [5, 6]]


@pytest.mark.parametrize("save", [lambda path, x: np.savez(path, **x), scipy.io.savemat])
@pytest.mark.parametrize("delays_of", ["path", "user path", "user tx path"])
def test_paths_on_the_sampling_grid_give_the_band_of_the_fft(save, delays_of, tmp_path):
    taps, bandwidth = gaussian(3, 2, 4).numpy(), 20e6
    shape = {"path": (4,), "user path": (3, 4), "user tx path": (3, 2, 4)}[delays_of]
    with open(tmp_path / "a", "wb") as file:
        save(file, {"a": taps, "tau": np.broadcast_to(np.arange(4) / bandwidth, shape)})
    csi = read_channels(tmp_path / "a", axes="user tx path", subbands=8, bandwidth_hz=bandwidth).csi
    expected = np.fft.fftshift(np.fft.fft(taps, 8), -1)
    assert csi.band
    np.testing.assert_allclose(csi.h[:, 0, :, 0, 0].permute(1, 2, 0), expected, atol=1e-12)


def test_the_arrays_beside_a_band_follow_their_users_and_are_accounted_for(tmp_path):
    h = gaussian(5, 7, 3, 2, 4) * torch.tensor([[1, 99], [99, 1], [1, 99]])[..., None]
    covariance = torch.einsum("dfubm,dfubn->dubmn", h.conj(), h)
    variance = gaussian(5, 3, 2).abs()
    np.savez(
        tmp_path / "a.npz", h=h, covariance=covariance, antennas=[4, 3], error_variance=variance
    )
    options = FileOptions(axes="batch freq user bs tx", association="strongest")
    (csi, index, _), account = read_with_account(tmp_path / "a.npz", options)
    assert index[0].tolist() == [[1, -1], [0, 2]] and csi.antennas.tolist() == [[4, 3]] * 5
    assert torch.equal(csi.covariance[:, 1], covariance[:, [0, 2]])
    assert torch.equal(csi.error_variance[:, 6, 1], variance[:, [0, 2]])
    assert account.replace(str(tmp_path / "a.npz"), "FILE") == (
        'h [5, 7, 3, 2, 4] of FILE as "batch freq user bs tx", y = Hx; '
        "with its error_variance, covariance, antennas; noise 1 W by default"
    )


@pytest.mark.parametrize("name", ["covariance", "antennas"])
def test_an_unrelated_array_of_the_same_name_is_passed_over(name, tmp_path):
    np.savez(tmp_path / "a.npz", h=H, **{name: np.eye(2)})
    with pytest.warns(UserWarning, match=f"{name} in .* is not used"):
        assert getattr(read_channels(tmp_path / "a.npz", axes="user rx tx").csi, name) is None
