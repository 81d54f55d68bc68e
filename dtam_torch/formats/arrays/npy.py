"""NumPy's .npy and .npz files, and the .npz files of `scipy.sparse.save_npz`."""

import math
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..files import FileError, warn
from ..limits import check_array_size
from .stored import Stored

_PICKLED = "pickled Python objects, which are never loaded"


def list_arrays(path: Path, stack: ExitStack, **_: Any) -> dict[str, Stored]:
    """List the arrays in a .npy or .npz file, which is detected from its content."""
    file = stack.enter_context(path.open("rb"))
    magic = file.peek(2)
    if magic.startswith(b"\x80"):
        raise FileError(f"{path}: it holds {_PICKLED}")
    if not magic.startswith(b"PK"):
        array = _describe(path, file, path.stat().st_size)
        if array.load is None and array.text is None:
            raise FileError(f"{path}: it holds {array.kind}; save an array of numbers")
        return {"": array}
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
    contents = {
        item.filename.removesuffix(".npy"): _describe(path, archive.open(item), item.file_size)
        for item in members
    }
    if {"format", "shape", "data"} <= contents.keys() and not contents["format"].load:
        from scipy import sparse

        check_array_size(path, [sum(item.file_size for item in members)], 1)
        matrix = sparse.load_npz(path)
        return {"": Stored(matrix.shape, lambda: matrix)}
    return contents


def write(path: Path, file: IO[bytes], array: np.ndarray, name: str) -> None:
    if path.suffix.lower() == ".npz":
        np.savez(file, **{name: array})  # type: ignore[arg-type, unused-ignore]
    else:
        np.save(file, array, allow_pickle=False)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. The data come next in `file`."""
    old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def check_length(path: Path, shape: tuple[int, ...], dtype: np.dtype, available: int) -> None:
    """Compare the bytes that follow a header with those that it announces."""
    needed = math.prod(shape) * dtype.itemsize
    if available < needed:
        raise FileError(f"{path}: truncated, with {available:,} of {needed:,} bytes of data")
    if available > needed:  # Calling `np.save` again on an open file appends another array.
        message = f"only the first array is read, and {available - needed:,} bytes follow it"
        warn(f"{path}: {message}")


def _describe(path: Path, file: IO[bytes], file_size: int) -> Stored:
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Stored(kind=_PICKLED)
    load = partial(_load, path, file, shape, dtype, file_size - file.tell())
    if dtype.kind in "SU":
        return Stored(shape, kind="text", text=load)
    return Stored(shape, load) if dtype.kind in "biufc" else Stored(kind=f"values of type {dtype}")


def _load(
    path: Path, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, available: int
) -> np.ndarray:
    check_array_size(path, shape, dtype.itemsize)
    check_length(path, shape, dtype, available)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
