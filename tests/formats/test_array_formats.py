"""Structs, HDF5, Matrix Market, workbooks and compressed text."""

import gzip
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal
from scipy import sparse

from dtam_torch.formats import (
    FileError,
    limits,
    read_array,
    read_audio,
    read_image,
    read_matrix,
    write_array,
    write_image,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A = np.array([[0.1 + 0.2, 0, -2.5], [0, 1e-300, 4.0]])
Y = np.array([[1.5], [-2]])
FROM_MATLAB = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


def save_struct_v73(path, variables):
    def save(group, values):
        for name, value in values.items():
            is_struct = isinstance(value, dict)
            node = (
                group.create_group(name) if is_struct else group.create_dataset(name, data=value.T)
            )
            node.attrs["MATLAB_class"] = np.bytes_("struct" if is_struct else "double")
            if is_struct:
                save(node, value)

    with h5py.File(path, "w", userblock_size=512) as root:
        save(root, variables)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_struct_v73])
def test_the_fields_of_a_struct(tmp_path, save):
    save(path := tmp_path / "s.mat", {"Problem": {"A": A, "aux": {"b": Y}}})
    assert_array_equal(read_array(f"{path}:Problem.A"), A, strict=True)
    assert_array_equal(read_array(f"{path}:Problem.aux.b"), Y, strict=True)
    assert_array_equal(read_matrix(path, prefer="A"), A)
    with pytest.raises(FileError, match=r"Problem.A \(2 x 3\), Problem.aux.b \(2 x 1\)"):
        read_array(path, prefer="y")
    save(path, {"Phi": A, "options": {"start": Y}})
    with pytest.warns(UserWarning, match="Phi is read as A"):
        assert_array_equal(read_matrix(path, prefer="A"), A)


def test_a_sparse_field_stays_sparse(tmp_path):
    problem = {"title": "text", "A": sparse.csc_matrix(A), "id": 7}
    scipy.io.savemat(path := tmp_path / "s.mat", {"Problem": problem}, do_compression=True)
    assert_array_equal(read_matrix(path).toarray(), A)


@pytest.mark.skipif(not FROM_MATLAB.is_dir(), reason="this SciPy has no test data")
@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_structs_that_matlab_wrote(version):
    path = FROM_MATLAB / f"teststruct_{version}.mat"
    values = np.array([[2**0.5, np.e, np.pi]])
    np.testing.assert_allclose(read_array(path, "teststruct.complexfield"), values * (1 + 1j))
    nested = FROM_MATLAB / f"teststructnest_{version}.mat"
    assert_array_equal(read_array(nested, "teststructnest.one"), [[1.0]], strict=True)


def test_a_damaged_field_does_not_crash(tmp_path):
    scipy.io.savemat(path := tmp_path / "s.mat", {"s": {"A": A}})
    data = bytearray(path.read_bytes())
    data[-A.nbytes - 8] = 200
    path.write_bytes(data)
    with pytest.raises(FileError, match="damaged near byte"):
        read_array(path)


def test_an_array_named_for_another_role_is_not_taken_in_silence(tmp_path):
    np.savez(path := tmp_path / "p.npz", A=A)
    with pytest.warns(UserWarning, match="A is read as y"):
        read_array(path, prefer="y")
    scipy.io.savemat(path := tmp_path / "p.mat", {"all": np.array([A, "text"], object), "b": Y})
    with pytest.warns(UserWarning, match=r"b is read as A; it holds all \(cell\)"):
        read_array(path, prefer="A")


def test_arrays_appended_to_a_npy_file(tmp_path):
    with (path := tmp_path / "a.npy").open("wb") as file:
        np.save(file, A)
        np.save(file, Y)
    with pytest.warns(UserWarning, match="only the first array"):
        assert_array_equal(read_array(path), A)


def test_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "p.h5", "w") as root:
        root["A"], root["run/y"], root["note"] = A, Y * 1j, "text"
        root["run/loop"], root["far"] = root["run"], h5py.ExternalLink("other.h5", "/A")
        root["counts"] = np.arange(3, dtype="i2")
        root["counts"].attrs["scale_factor"] = 0.1
    assert_array_equal(read_array(f"{path}:A"), A, strict=True)
    for found in (read_array(f"{path}:/run/y"), read_array(path, "run/y")):
        assert_array_equal(found, Y * 1j)
    with pytest.warns(UserWarning, match="without applying its scale_factor"):
        assert_array_equal(read_array(path, "counts"), [0, 1, 2])
    with pytest.raises(FileError, match=r"far \(a link to other.h5\), note \(not numeric\)"):
        read_array(path, "far")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate real symmetric\n% note\n\n2 2 2\n1 1 +1.5D+1\n2 1 -2", [[15, -2], [-2, 0]]),
        ("coordinate complex hermitian\r\n2 2 1\r\n2 1 1 2\r\n", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("coordinate pattern general\n1 2 1\n1 2\n\n", [[0, 1]]),
        ("array integer general\n2 2\n1\n2\n3\n4\n", [[1, 3], [2, 4]]),
    ],
)
def test_matrix_market(tmp_path, text, expected):
    (path := tmp_path / "a.mtx.gz").write_bytes(
        gzip.compress(f"%%MatrixMarket matrix {text}".encode())
    )
    assert_array_equal(read_array(path), expected)
    assert sparse.issparse(read_matrix(path)) == text.startswith("coordinate")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real general\n2 2 1\n1 1 1,5", "line 3: '1 1 1,5' is not an entry"),
        ("real general\n2 2 1\n1 1 1 2", "line 3"),
        ("integer general\n2 2 1\n1 1 1.5", "line 3"),
        ("real general\n2 2 2\n1 1 1", "truncated"),
        ("real general\n2 2 1\n3 1 1", "damaged"),
        ("real general\n2 2 99999999999\n", "over the limit"),
    ],
)
def test_a_faulty_matrix_market_file(tmp_path, text, message):
    (path := tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate {text}")
    with pytest.raises(FileError, match=message):
        read_array(path)


def test_both_halves_of_a_symmetric_matrix(tmp_path):
    text = "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 3\n1 2 3\n"
    (path := tmp_path / "a.mtx").write_text(text)
    with pytest.warns(UserWarning, match="more than once"):
        read_array(path)


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zip"])
def test_compressed_tables(tmp_path, suffix, monkeypatch):
    path, table = tmp_path / f"a.csv{suffix}", np.tile(A, (200, 1))
    pd.DataFrame(table).to_csv(path)
    assert_array_equal(read_array(path), table)
    write_array(path, -table)
    assert_array_equal(pd.read_csv(path, header=None, float_precision="round_trip"), -table)
    with monkeypatch.context() as patch, pytest.raises(FileError, match="over the limit"):
        patch.setattr(limits, "MAX_TEXT_BYTES", 1000)
        read_array(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(FileError, match="truncated"):
        read_array(path)


def test_archives_that_are_not_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.csv.zip", "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "2")
    with pytest.raises(FileError, match="holds 2 files"):
        read_array(tmp_path / "a.csv.zip")
    with pytest.raises(FileError, match="only text may be compressed"):
        write_array(tmp_path / "a.npy.gz", A)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook(tmp_path):
    rows = [[], [None, "a", 'b "c"\nd'], [None, 1.5, True], [None, "\u22122", 1e-9]]
    path = workbook(tmp_path / "p.xlsx", A=rows, y=[["y"], [1], [2.5]], notes=[["text"]])
    assert_array_equal(read_matrix(path, prefer="A"), [[1.5, 1], [-2, 1e-9]])
    assert_array_equal(read_array(f"{path}:y"), [[1], [2.5]])
    write_array(path, A)
    assert list(openpyxl.load_workbook(path)["x"].values) == list(map(tuple, A))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1.5, 2], [None, 3]], "p.xlsx:A, line 2, column 1: the cell is blank"),
        ([[1.5, "#DIV/0!"]], "line 1, column 2: '#DIV/0!' is not a number"),
        ([[1.5, "=A1*2"], [2, "=A2*2"]], "line 1, column 2: the formula has no saved result"),
    ],
)
def test_a_faulty_sheet(tmp_path, rows, message):
    with pytest.raises(FileError, match=message):
        read_array(workbook(tmp_path / "p.xlsx", A=rows))


def test_a_sampling_rate_in_a_struct_that_is_not_whole(tmp_path):
    scipy.io.savemat(path := tmp_path / "s.mat", {"take": {"y": Y, "Fs": 24414.0625}})
    with pytest.warns(UserWarning, match="24414.0625 Hz is rounded to 24414"):
        assert read_audio(f"{path}:take.y").rate == 24414


def test_what_an_image_loses_is_named(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 2 1 100 \x00\x64")
    with pytest.warns(UserWarning, match="0 to 100, are stretched to 0 to 255"):
        assert_array_equal(read_image(tmp_path / "a.pgm").pixels, [[[0, 1]]])
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(np.zeros((8, 8), "u1"))
        writer.write(np.zeros((4, 4), "u1"), subfiletype=1)
    with pytest.warns(UserWarning, match="smaller copies"):
        write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
