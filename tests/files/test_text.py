"""CSV as programs and spreadsheets write it, and Octave's two formats."""

import h5py
import numpy as np
import pytest

from torchia import read_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

H = np.array([[1.5 + 1j, 2, -0.25j], [1e-3 - 1j, 1 - 2j, 3 + 0.5j]])
PLAIN = "1.5+1i,2,-0.25i\n1e-3-1i,1-2i,3+0.5i\n"


def rows(path, **options):
    return read_channels(path, axes="user tx", **options).csi.h[0, :, 0, 0].numpy()


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("i", "j"),
        PLAIN.replace("\n", ",,\r\n") + ",,,,\r\n",
        PLAIN.replace(",", "\t").replace("\n", "\r"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        "# seed 7\nMessung Köln\n\nant 1,ant 2,ant 3\n" + PLAIN,
        '"1,5+i","2","−0,25i"\n"1E-03-i","1-2i","3+0,5i"',
        "   1.5 + 1.0i   2.0 + 0.0i   0 - 0.25i\n   0.001 - 1i   1 - 2i   3 + 0.5i\n",
        ",0,1,2\n0,(1.5+1j),(2+0j),-0.25j\n1,(0.001-1j),(1+-2j),(3+0.5j)\n",
        "0,1,2\n" + PLAIN,
        "near,1.5+1i,2,-0.25i,checked\nfar,1e-3-1i,1-2i,3+0.5i,\n",
    ],
)
def test_every_spelling_of_a_table_gives_one_channel(text, tmp_path):
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"] + ["cp1252"] * ("−" not in text)
    for name, encoding in zip(("a.csv", "a.CSV", "a.txt", "a", "a.dat"), encodings, strict=False):
        (tmp_path / name).write_bytes(text.encode(encoding))
        np.testing.assert_array_equal(rows(tmp_path / name), H)


def test_numpys_text_and_columns_of_parts_are_read(tmp_path):
    np.savetxt(tmp_path / "a.txt", H)
    np.testing.assert_array_equal(rows(tmp_path / "a.txt"), H)
    for header, parts in (("real,imag", [H.real, H.imag]), ("Im,Re", [H.imag, H.real])):
        table = np.stack(parts, -1).reshape(-1, 2)
        np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=header, comments="")
        csi = read_channels(tmp_path / "a.csv", axes="(user tx) part", sizes={"tx": 3}).csi
        np.testing.assert_array_equal(csi.h[0, :, 0, 0], H)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2", "nothing in line 2, column 3"),
        ("#DIV/0!,1,2", "'#DIV/0!' in line 2, column 1"),
        ("1,(2.5),3", r"'\(2.5\)' in line 2, column 2"),
        ('1,"1,234.5",3', "'1,234.5' in line 2, column 2"),
        ("1,NaN,3", "must be finite"),
    ],
)
def test_a_doubtful_cell_is_named(line, message, tmp_path):
    (tmp_path / "a.csv").write_text(f"1i,2,3\n{line}\n4,5,6\n")
    with pytest.raises(ValueError, match=message):
        rows(tmp_path / "a.csv")


def variable(name, kind, body="", **settings):
    lines = [
        f"# {key}: {value}\n" for key, value in {"name": name, "type": kind, **settings}.items()
    ]
    return "".join(lines) + body + "\n\n"


def matrix(name, values):
    body = "".join("".join(f" ({x.real},{x.imag})" for x in row) + "\n" for row in values)
    return variable(name, "complex matrix", body, rows=len(values), columns=values.shape[1])


def test_octaves_text(tmp_path):
    cube = np.stack([H, 2 * H], -1)
    items = matrix("<cell-element>", H[:1]) + matrix("<cell-element>", H[1:])
    entries = "".join(f" ({x.real},{x.imag})\n" for x in cube.ravel("F"))
    text = [
        "# Created by Octave\n",
        variable("note", "string", "hello\n", elements=1, length=5),
        variable("C", "cell", items, rows=1, columns=2),
        variable("cube", "complex matrix", f" 2 3 2\n{entries}", ndims=3),
        variable("ue", "struct", " 1 2\n# length: 1\n", ndims=2),
        variable("G", "cell", items, rows=1, columns=2),
        variable("run", "scalar struct", f" 1 1\n# length: 1\n{matrix('G', H)}", ndims=2),
        variable("S", "sparse complex matrix", "2 1 (0,3)\n", nnz=1, rows=2, columns=3),
        matrix("H", H),
        variable("noise_power", "scalar", "0.5\n"),
    ]
    path = tmp_path / "a.mat"
    path.write_bytes("".join(text).replace("\n", "\r\n").encode())
    for key in (None, "C", "ue", "run/G"):
        np.testing.assert_array_equal(rows(path, key=key), H)
    assert rows(path, key="S").tolist() == [[0, 0, 0], [3j, 0, 0]]
    csi = read_channels(path, key="cube", axes="user tx batch").csi
    np.testing.assert_array_equal(csi.h[1, 0, :, 0, 0], 2 * H)
    assert (csi.noise_power == 0.5).all()


def test_octaves_hdf5_is_not_transposed(tmp_path):
    def put(parent, name, kind, values=None):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = np.uint8(1), np.bytes_(kind)
        if values is None:
            return group.create_group("value")
        group["value"] = np.rec.fromarrays([values.real, values.imag], names="real,imag").T

    with h5py.File(tmp_path / "a.h5", "w") as file:
        put(file, "H", "complex matrix", H)
        items = put(put(file, "run", "scalar struct"), "C", "cell")
        items["dims"] = [3, 2]
        for index, value in enumerate(H.ravel("F")):
            put(items, f"_{index}", "complex scalar", np.array(value))
    for key in (None, "run/C"):
        np.testing.assert_array_equal(rows(tmp_path / "a.h5", key=key), H)


@pytest.mark.parametrize(
    ("start", "fix"), [(b"Octave-1-L\0", "-v7"), (b"\x1f\x8b\x08", "unpack"), (b"\1\2\3", ".npz")]
)
def test_a_format_that_is_not_read_names_the_way_out(start, fix, tmp_path):
    (tmp_path / "a").write_bytes(start)
    with pytest.raises(ValueError, match=fix):
        rows(tmp_path / "a")
