"""Read and write an array in the format that its file's extension names.

A format is a module that lists a file's arrays as `Stored`, and writes one. It is imported on first
use, as its library is slow to load.
"""

import io
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..files import FileError, atomic_write, check_suffix, format_suffix, reading
from ..limits import check_array_size
from ..tables import as_table, read_table, write_table
from ..tables.compression import packing
from .npy import open_numpy
from .stored import Stored, choose

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
HDF5_SUFFIXES = (".h5", ".hdf5")
_TABLE_SUFFIXES = (*DELIMITERS, ".mtx", ".xlsx")
ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".mat", *HDF5_SUFFIXES, *_TABLE_SUFFIXES)


def split_name(path: str | Path) -> tuple[Path, str | None]:
    """Split `data.mat:A` into the file and the name of an array in it."""
    file, _, name = str(path).rpartition(":")
    if name and format_suffix(Path(file)) in ARRAY_SUFFIXES and not Path(path).exists():
        return Path(file), name
    return Path(path), None


def read_array(
    path: str | Path, name: str | None = None, *, prefer: str | None = None
) -> np.ndarray:
    """Read a dense, writable array. One from a text table always has two axes.

    Of several arrays in a file, this reads the one that `name` or a path such as `data.mat:A`
    names, or else the one called `prefer`.
    """
    array = _read(path, name, prefer, is_matrix=False)
    if isinstance(array, np.ndarray):
        return array
    check_array_size(Path(path), array.shape, array.dtype.itemsize)
    return array.toarray()


def read_matrix(path: str | Path, *, prefer: str | None = None) -> Any:
    """`read_array` for an `(m, n)` matrix. A sparse one stays sparse, in SciPy's CSC format."""
    matrix = _read(path, None, prefer, is_matrix=True)
    if matrix.ndim != 2:
        raise FileError(f"{path}: expected a matrix, but found shape {matrix.shape}")
    return matrix


def read_scalar(path: Path, names: tuple[str, ...]) -> float | None:
    """The scalar in a binary file whose name, in lower case, is one of `names`, if there is one."""
    if format_suffix(path) in _TABLE_SUFFIXES:
        return None
    with reading(path, f"a {path.suffix} file"), open_arrays(path, is_matrix=False) as contents:
        for name, item in contents.items():
            if name.lower() in names and item.load is not None and item.is_scalar:
                return float(np.asarray(item.load()).item())
    return None


def write_array(path: str | Path, array: Any, name: str = "x") -> None:
    """Write `array` atomically. It is called `name` where the format has names."""
    path = Path(path)
    suffix = check_suffix(path, ARRAY_SUFFIXES)
    array = np.asarray(array)
    if suffix in _TABLE_SUFFIXES and array.ndim > 2:
        raise FileError(f"{path}: a table cannot hold shape {array.shape}; use .npy or .mat")
    with atomic_write(path) as draft, draft.open("wb") as plain, packing(path, plain) as file:
        if suffix in DELIMITERS:
            write_table(file, array, DELIMITERS[suffix])
        elif suffix == ".npy":
            np.save(file, array, allow_pickle=False)
        elif suffix == ".npz":
            archive = io.BytesIO()  # On a full disk, NumPy 1 leaves its zip file half closed.
            np.savez(archive, **{name: array})
            file.write(archive.getbuffer())
        elif suffix == ".mat":
            from .matlab import write_matlab

            write_matlab(path, file, array, name)
        elif suffix in HDF5_SUFFIXES:
            from .hdf5 import write_hdf5

            write_hdf5(file, array, name)
        elif suffix == ".mtx":
            from .matrix_market import write_matrix_market

            write_matrix_market(file, as_table(array))
        elif suffix == ".xlsx":
            from .excel import write_workbook

            write_workbook(path, file, as_table(array), name)
        else:
            from .pytorch import write_torch

            write_torch(file, array)


def _read(path: str | Path, name: str | None, prefer: str | None, is_matrix: bool) -> Any:
    path, name = split_name(path) if name is None else (Path(path), name)
    kind = f"a {format_suffix(path)} file"
    with reading(path, kind), open_arrays(path, is_matrix, name or prefer) as contents:
        value = choose(path, contents, name, prefer)()
        if hasattr(value, "tocsc"):
            if hasattr(value, "check_format"):  # Damaged indices would crash SciPy's routines.
                value.check_format(full_check=True)
            check_array_size(path, [value.shape[1] + value.nnz], value.dtype.itemsize)
            value = value.tocsc()
        else:
            value = np.asarray(value)
            value = np.require(value, value.dtype.newbyteorder("="), "W")
    if 0 in value.shape:
        raise FileError(f"{path}: the array is empty, with shape {value.shape}")
    return value


def open_arrays(
    path: Path, is_matrix: bool, wanted: str | None = None
) -> AbstractContextManager[dict[str, Stored]]:
    suffix = check_suffix(path, ARRAY_SUFFIXES)
    if suffix in DELIMITERS:
        table = read_table(path, is_matrix)
        return nullcontext({"": Stored(table.shape, lambda: table)})
    if suffix == ".mat":
        from .matlab import open_matlab

        return open_matlab(path, wanted)
    if suffix in HDF5_SUFFIXES:
        from .hdf5 import open_hdf5

        return open_hdf5(path)
    if suffix == ".mtx":
        from .matrix_market import read_matrix_market

        matrix = read_matrix_market(path)
        return nullcontext({"": Stored(matrix.shape, lambda: matrix)})
    if suffix == ".xlsx":
        from .excel import open_workbook

        return open_workbook(path)
    if suffix in (".pt", ".pth"):
        from .pytorch import open_torch

        return open_torch(path)
    return open_numpy(path)
