import itertools
import os
import pickle

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
from helpers import gaussian

from torchia import Pipeline, arrange, read_channels

H = gaussian(7, 2, 3, 2, 4, 5, dtype=torch.complex64).numpy()
AXES = "batch cell user bs rx tx"


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file[name] = array


def save_mat73(path, arrays):
    """As MATLAB writes it: axes reversed, trailing ones dropped, and fields real and imag."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array)
            while array.ndim > 2 and array.shape[-1] == 1:
                array = array[..., 0]
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def opened(save):
    def write(path, arrays):
        with open(path, "wb") as file:
            save(file, arrays)

    return write


def tensors(arrays):
    return {
        name: torch.tensor(np.ascontiguousarray(x, x.dtype.newbyteorder("=")))
        for name, x in arrays.items()
    }


WRITERS = {
    "a.npy": opened(lambda file, arrays: np.save(file, *arrays.values())),
    "a.NPZ": opened(lambda file, arrays: np.savez_compressed(file, **arrays)),
    "a.pt": lambda path, arrays: torch.save(tensors(arrays), path),
    "a.safetensors": lambda path, arrays: safetensors.torch.save_file(tensors(arrays), path),
    "a.h5": save_hdf5,
    "a.Hdf5": lambda path, arrays: save_hdf5(path, {f"run/{k}": x for k, x in arrays.items()}),
    "v5.MAT": opened(scipy.io.savemat),
    "struct.mat": opened(lambda file, arrays: scipy.io.savemat(file, {"result": arrays})),
    "v73.mat": save_mat73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_of_one_channel_gives_one_result(name, tmp_path):
    dtypes = ["<c8", ">c8"] + ["<c16", ">c16"] * (name != "a.safetensors")
    for dtype, order in itertools.product(dtypes, "CF"):
        stored = H.transpose(5, 2, 0, 3, 1, 4).astype(dtype, order=order)
        WRITERS[name](tmp_path / name, {"coeff": stored})
        found = read_channels(tmp_path / name, axes="tx user batch bs cell rx").csi.h
        np.testing.assert_array_equal(found, H)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.npy"])
def test_variance_and_noise_are_read_beside_the_channel_and_can_be_replaced(name, tmp_path):
    variance = np.abs(H[..., 0, 0])
    WRITERS[name](
        tmp_path / name, {"G": H, "error_variance": variance, "noise_power": np.array(0.5)}
    )
    csi = read_channels(tmp_path / name).csi
    np.testing.assert_array_equal(csi.error_variance, variance)
    assert (csi.noise_power == 0.5).all()
    assert (read_channels(tmp_path / name, noise_power=2.0).csi.noise_power == 2).all()


def test_matlabs_dropped_trailing_axes_come_back(tmp_path):
    h = H[0, 0, :, 0, :, :, None]
    save_mat73(tmp_path / "new.mat", {"h": h})
    scipy.io.savemat(tmp_path / "old.mat", {"h": h[..., 0]})
    for name in ("new.mat", "old.mat"):
        found = read_channels(tmp_path / name, axes="user rx tx batch").csi.h
        np.testing.assert_array_equal(found[0, 0, :, 0], h[..., 0])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_named(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, {"h": H})
    for keep in (path.stat().st_size // 2, 10, 0):
        os.truncate(path, keep)
        with pytest.raises(ValueError, match=f"{name} is (cut off|damaged)"):
            read_channels(path)


def test_two_candidates_are_listed_and_never_guessed(tmp_path):
    np.savez(tmp_path / "a.npz", up=H, down=H[:3], positions=np.ones((6, 3)))
    with pytest.raises(ValueError, match=r"up \[7, 2, 3, 2, 4, 5\], down \[3, 2, 3, 2, 4, 5\]"):
        read_channels(tmp_path / "a.npz")
    assert len(read_channels(tmp_path / "a.npz", key="down").csi.h) == 3


def test_pickled_code_never_runs(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]), allow_pickle=True)
    np.savez(tmp_path / "a.npz", h=np.array([Trap()]))
    torch.save({"h": Trap()}, tmp_path / "a.pt")
    (tmp_path / "b.pt").write_bytes(pickle.dumps(Trap(), protocol=2))
    for name in ("a.npy", "a.npz", "a.pt", "b.pt"):
        with pytest.raises(ValueError, match="pickled"):
            read_channels(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_declared_size_beyond_memory_is_refused_with_the_limit(tmp_path):
    shape = (10**12, 1, 4, 1, 2, 8)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", shape, "c8", chunks=True)
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("a.h5", "a.npy"):
        with pytest.raises(ValueError, match=r"would take 512,000\.0 GB; the limit is"):
            read_channels(tmp_path / name)


def test_users_split_evenly_in_order():
    flat = H.reshape(7, 6, 2, 4, 5)
    csi, index, _ = arrange(flat, "batch user bs rx tx")
    np.testing.assert_array_equal(csi.h, H)
    assert index[0].tolist() == [[0, 1, 2], [3, 4, 5]]


def test_users_go_to_their_strongest_station_and_empty_seats_get_nothing():
    gain = torch.tensor([[1, 9], [9, 1], [0, 0], [1, 9], [2, 9]])
    h = gaussian(5, 2, 1, 4) * gain[..., None, None]
    noise = torch.arange(1.0, 6.0)
    csi, index, _ = arrange(h, "user bs rx tx", noise_power=noise, association="strongest")
    assert index.tolist() == [[1, -1, -1], [0, 3, 4]]
    assert torch.equal(csi.h[1], h[[0, 3, 4]]) and csi.noise_power[1].tolist() == [1, 4, 5]
    power = Pipeline.priced()(csi).power[..., 0]
    assert (power[index < 0] == 0).all() and power[0, 0] > 0


@pytest.mark.parametrize(
    ("shape", "axes", "message"),
    [
        ((4, 2, 8), None, "name its axes"),
        ((4, 2, 8), "user tx", "2 axes are named"),
        ((4, 2, 8), "time tx time", "time is named twice"),
        ((4, 2, 8), "user rx antenna", "unknown axis 'antenna'"),
        ((5, 2, 8), "user bs tx", "5 users do not split evenly among 2"),
        ((3, 2, 8), "cell user tx", "3 cells but 1 base stations"),
    ],
)
def test_a_doubtful_layout_is_refused(shape, axes, message):
    with pytest.raises(ValueError, match=message):
        arrange(np.ones(shape), axes)


def test_an_absurd_snr_is_pointed_out(recwarn):
    arrange(H * 1e-7, noise_power=4e-15)
    assert not recwarn
    with pytest.warns(UserWarning, match="noise_power_dbm"):
        arrange(H * 1e-7)
