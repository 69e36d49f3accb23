"""Cells, structs, lists and objects, and which array in them is taken for the channel."""

import argparse
import collections
import io
import pickle
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import gaussian

from torchia import read_channels
from torchia.channels import Rayleigh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

H = gaussian(4, 2, 3, 5).numpy()
"""[user, bs, rx, tx]"""
ROWS = H[:, 0, 0]
"""[user, tx]"""


def cell(items, shape):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def structs(field, items):
    array = np.empty((1, len(items)), [(field, object), ("name", object)])
    array[field], array["name"] = cell(items, (1, -1)), "a user"
    return array


def save_v73(path, variables):
    """As MATLAB does: axes reversed, and the items of cells and struct arrays by reference."""

    def references(items):
        found = [put(hidden, str(next(numbers)), item).ref for item in items.T.flat]
        return np.array(found, h5py.ref_dtype).reshape(items.T.shape)

    def numbers_of(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, member in value.items():
                put(item, field, member)
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.uint16([*map(ord, value)])), "char"
        elif scipy.sparse.issparse(value):
            item, kind = group.create_group(name), "double"
            item.update(data=numbers_of(value.data), ir=value.indices, jc=value.indptr)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif value.dtype.names:
            item, kind = group.create_group(name), "struct"
            item.update({field: references(value[field]) for field in value.dtype.names})
        elif value.dtype == object:
            item, kind = group.create_dataset(name, data=references(value)), "cell"
        else:
            values = numbers_of(value) if np.iscomplexobj(value) else value
            item, kind = group.create_dataset(name, data=values.T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        hidden, numbers = file.create_group("#refs#"), iter(range(10**6))
        for name, value in variables.items():
            put(file, name, value)


@pytest.fixture(params=[scipy.io.savemat, save_v73], ids=["v5", "v7.3"])
def mat(request, tmp_path):
    def write(**variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return write


def links(path, axes, **options):
    """As [user, bs, rx, tx]."""
    return read_channels(path, axes=axes, **options).csi.h.flatten(0, 1).numpy()


def rows(path, **options):
    return links(path, "user tx", **options)[:, 0, 0]


def test_a_matrix_of_cells_is_two_leading_axes_and_a_key_picks_from_it(mat):
    path = mat(H=cell([*H.reshape(8, 3, 5)], (4, 2)))
    np.testing.assert_array_equal(links(path, "user bs rx tx"), H)
    np.testing.assert_array_equal(links(path, "user rx tx", key="H/3")[:, 0], H[3])
    np.testing.assert_array_equal(rows(path, key="H/3/1"), H[3, 1])
    with pytest.raises(ValueError, match=r"no array 'H/4'. It holds H \[4, 2, 3, 5\]"):
        rows(path, key="H/4")


@pytest.mark.parametrize("shape", [(1, 4), (4, 1)])
@pytest.mark.parametrize("vector", [(1, 5), (5, 1)])
def test_a_row_or_column_of_vectors_is_a_matrix(mat, shape, vector):
    path = mat(H=cell([row.reshape(vector) for row in ROWS], shape), W=ROWS[::-1].copy())
    np.testing.assert_array_equal(rows(path), ROWS)


def test_struct_arrays_and_nested_cells_stack(mat):
    path = mat(ue=structs("G", [*H[:, 0]]))
    np.testing.assert_array_equal(links(path, "user rx tx"), H[:, :1])
    np.testing.assert_array_equal(rows(path, key="ue/2/G"), H[2, 0])

    def station(channels):
        return {"user": cell([{"channel": h, "loc": np.ones((1, 3))} for h in channels], (1, -1))}

    path = mat(dataset=cell([station(H[:, 0]), station(H[:, 1])], (1, 2)))
    np.testing.assert_array_equal(links(path, "bs user rx tx"), H)
    np.testing.assert_array_equal(links(path, "user rx tx", key="dataset/1"), H[:, 1:])


def test_each_struct_brings_its_own_noise(mat):
    users = [{"H": h, "noise_power": np.full((1, 1), k + 1.0)} for k, h in enumerate(H[:, 0])]
    csi = read_channels(mat(ue=cell(users, (4, 1))), axes="user rx tx").csi
    assert csi.noise_power.tolist() == [[1, 2, 3, 4]]


def test_a_sparse_matrix_is_read(mat, tmp_path):
    beamspace = ROWS * (abs(ROWS) > 1)
    np.testing.assert_array_equal(rows(mat(H=scipy.sparse.csc_array(beamspace))), beamspace)
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(beamspace))
    np.testing.assert_array_equal(rows(tmp_path / "a.npz"), beamspace)


@pytest.mark.parametrize("name", ["H", "links"])
def test_nothing_is_picked_beside_a_cell_that_does_not_stack(mat, name):
    path = mat(**{name: cell([ROWS, ROWS[:2]], (1, 2))}, W=ROWS)
    with pytest.raises(ValueError, match=r"differ in shape, as \[4, 5\] and \[2, 5\]"):
        rows(path)
    np.testing.assert_array_equal(rows(path, key=f"{name}/1"), ROWS[:2])


def matlab_object(name, kind):
    """A variable of version 5 that only refers to an object in MATLAB's own store."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    reference = io.BytesIO()
    scipy.io.savemat(reference, {"x": np.uint32([[0xDD000000], [2], [1], [1], [1], [1]])})
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + reference.getvalue()[128:])


def test_objects_beside_the_channel_do_no_harm_and_may_be_the_channel(tmp_path):
    def save(name, *objects):
        scipy.io.savemat(tmp_path / "a.mat", {name: ROWS})
        with open(tmp_path / "a.mat", "ab") as file:
            file.write(b"".join(matlab_object(*each) for each in objects))
        return tmp_path / "a.mat"

    np.testing.assert_array_equal(rows(save("H", ("note", "string"), ("log", "table"))), ROWS)
    np.testing.assert_array_equal(rows(save("G", ("note", "string"))), ROWS)
    with pytest.raises(ValueError, match=r"cannot read H .* a gpuArray object"):
        rows(save("W", ("H", "gpuArray"), ("note", "string")))


def dump(protocol):
    return lambda content, path: path.write_bytes(pickle.dumps(content, protocol))


def save_objects(content, path):
    with path.open("wb") as file:
        np.save(file, cell([content], ()))


@pytest.mark.parametrize("save", [torch.save, dump(2), dump(4), dump(5), save_objects])
def test_pickled_arrays_are_read_with_no_extension_to_tell_the_format(save, tmp_path):
    path = tmp_path / "channels"
    for stored in (H, np.asfortranarray(H), H.astype(">c16"), [*H], [[*user] for user in H]):
        save({"H": stored, "noise_power": np.float32(0.5), "flags": argparse.Namespace(a=1)}, path)
        np.testing.assert_array_equal(links(path, "user bs rx tx"), H)
    assert (read_channels(path, axes="user bs rx tx").csi.noise_power == 0.5).all()


def test_a_list_of_tensors_stacks(tmp_path):
    torch.save([*torch.tensor(H)], tmp_path / "a.pt")
    np.testing.assert_array_equal(links(tmp_path / "a.pt", "user bs rx tx"), H)
    np.testing.assert_array_equal(links(tmp_path / "a.pt", "user rx tx", key="1")[:, 0], H[1])
    torch.save(ROWS, tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    np.testing.assert_array_equal(rows(tmp_path / "old.pt"), ROWS)


@pytest.fixture
def npz(tmp_path):
    def write(**arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        return tmp_path / "a.npz"

    return write


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("H", {"W": 2 * ROWS, "h": 1.5}),
        ("H", {"h": np.ones((1, 4))}),
        ("coeff", {"precoder": 2 * ROWS}),
        ("H_dl", {"gain": abs(ROWS)}),
        ("G", {"positions": np.ones((4, 3)), "channel_taps": np.ones((1, 3))}),
    ],
)
def test_the_channel_is_found_by_its_name_or_as_the_only_complex_array(npz, name, others):
    np.testing.assert_array_equal(rows(npz(**{name: ROWS}, **others)), ROWS)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"H": ROWS, "h": ROWS[:1]}, "cannot tell which"),
        ({"channel": H, "W": ROWS}, r"2 axes are named, but channel in .* \[4, 2, 3, 5\]"),
        ({"channel": np.ones((4, 5, 2)), "W": ROWS}, "cannot tell which"),
    ],
)
def test_no_array_wins_by_elimination_over_a_better_named_one(npz, arrays, message):
    with pytest.raises(ValueError, match=message):
        rows(npz(**arrays))


@pytest.mark.parametrize(
    ("name", "others", "doubt"),
    [
        ("W", {"G": H}, r"G \[4, 2, 3, 5\] lost only by its axes"),
        ("h", {"H": 2 * ROWS}, "H .* could be it too"),
        ("Hr", {"G": 2 * ROWS}, "G .* could be it too"),
        ("Hr", {"links": cell([ROWS, H], 2)}, "links could not be read"),
    ],
)
def test_a_narrow_win_is_pointed_out(npz, name, others, doubt):
    with pytest.warns(UserWarning, match=f"{name} is taken for the channel, but {doubt}"):
        np.testing.assert_array_equal(rows(npz(**{name: ROWS}, **others)), ROWS)


@pytest.mark.parametrize(
    ("real", "imaginary", "key"),
    [
        ("H_real", "H_imag", None),
        ("H_real", "H_imag", "H"),
        ("Hr", "Hi", None),
        ("re_channel", "im_channel", None),
        ("csi/Real", "csi/Imag", None),
        ("real", "imag", None),
        ("A", "B", "A+B"),
    ],
)
def test_a_pair_of_parts_is_one_array(npz, real, imaginary, key):
    path = npz(**{real: ROWS.real, imaginary: ROWS.imag}, positions=np.ones((4, 3)))
    np.testing.assert_array_equal(rows(path, key=key), ROWS)


def test_two_complex_arrays_are_no_pair(npz):
    with pytest.raises(ValueError, match="cannot tell which"):
        rows(npz(Hr=ROWS, Hi=ROWS))


def test_a_real_or_zero_channel_and_an_unused_noise_are_pointed_out(npz):
    for values in (ROWS.real, ROWS.real + 0j):
        with pytest.warns(UserWarning, match="is real.* name it part"):
            rows(npz(H=values))
    with pytest.warns(UserWarning, match="all zero"):
        rows(npz(H=0 * ROWS))
    with pytest.warns(UserWarning, match="taken as 1 W, and sigma2 .* is not used"):
        rows(npz(H=ROWS, sigma2=0.1))


@pytest.mark.parametrize("owner", ["/", "run", "run/H"])
def test_hdf5_attributes_give_the_noise(owner, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/H"] = ROWS
        file[owner].attrs.update(
            noise_power_dbm=20, error_variance=[0, 1, 2, 3], noise_model="white"
        )
    csi = read_channels(tmp_path / "a.h5", axes="user tx").csi
    assert csi.noise_power[0].tolist() == pytest.approx([0.1] * 4)
    assert csi.error_variance.flatten().tolist() == [0, 1, 2, 3]


def test_an_unused_error_variance_is_pointed_out(npz):
    with pytest.warns(UserWarning, match="taken as exact, and err_var .* is not used"):
        rows(npz(H=ROWS, err_var=0.1))
    rows(npz(H=ROWS, err_var=0.0))


@pytest.mark.parametrize("subbands", [1, 3])
def test_a_saved_csi_or_draw_is_read_whole(subbands, tmp_path):
    draw = Rayleigh(error=0.1, subbands=subbands).draw(2, seed=0)
    saved = draw.csi.replace(noise_power=0.5, antennas=[8, 4, 6])
    for content in (saved, draw._replace(csi=saved), [saved[0], saved[1]]):
        torch.save(content, tmp_path / "a.pt")
        csi = read_channels(tmp_path / "a.pt").csi
        assert csi.band == saved.band
        for name in ("h", "error_variance", "noise_power", "antennas"):
            assert torch.equal(getattr(csi, name), getattr(saved, name))


@pytest.mark.parametrize(
    "content",
    [
        {"H": torch.from_numpy(H)[:, 0, 0]},
        torch.from_numpy(ROWS.conj()).conj(),
        collections.defaultdict(list, H=list(ROWS)),
        dict(enumerate(ROWS)),
        {"H": dict(enumerate(ROWS, 1))},
    ],
)
def test_pickled_tensors_and_other_dictionaries(content, tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(content))
    np.testing.assert_array_equal(rows(tmp_path / "a.pkl"), ROWS)


def test_numbered_members_of_a_group_stack_in_the_order_of_their_numbers(tmp_path):
    users = gaussian(12, 5).numpy()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"H/{index}": row for index, row in enumerate(users)})
    np.testing.assert_array_equal(rows(tmp_path / "a.h5"), users)
    one = read_channels(tmp_path / "a.h5", key="H/10", axes="tx").csi.h
    np.testing.assert_array_equal(one.flatten(), users[10])


def test_a_matlab_vector_beside_the_channel_may_be_a_row_or_a_column(tmp_path):
    noise = np.array([[1.0], [2.0], [3.0]])
    scipy.io.savemat(tmp_path / "a.mat", {"H": H[:, 0], "noise_power": noise})
    csi = read_channels(tmp_path / "a.mat", axes="batch user tx").csi
    assert csi.noise_power[:, 0].tolist() == [[1, 2, 3]] * 4
