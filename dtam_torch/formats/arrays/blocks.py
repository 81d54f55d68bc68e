"""Tables that need not fit in memory, read and written a few rows or columns at a time."""

import itertools
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from ..files import FileError, atomic_write, reading
from . import format_of, read_array, split_name, write_array
from .npy import check_length, read_header
from .stored import choose

LARGEST_READ_WHOLE = 2**26


class Table(NamedTuple):
    """`read(axis, start, stop)` gives those rows (axis 0) or columns (axis 1), each as a row."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int, int], np.ndarray]


@contextmanager
def open_table(path: Path, prefer: str) -> Iterator[Table]:
    """`read_array`, but a large table in a .npy or HDF5 file stays on disk until it is needed."""
    file, name = split_name(path)
    suffix, table = file.suffix.lower(), None
    with ExitStack() as stack:
        with reading(file, f"a {file.suffix} file"):
            if file.stat().st_size > LARGEST_READ_WHOLE:
                if suffix == ".npy" and name is None:
                    table = _npy_table(file, stack.enter_context(file.open("rb")))
                elif format_of(file).module == "hdf5":
                    table = _hdf5_table(file, name, prefer, stack)
        if table is None:
            array = read_array(path, prefer=prefer)
            table = Table(array.shape, array.dtype, partial(_slice, array))

        def read(axis: int, start: int, stop: int) -> np.ndarray:
            with reading(file, f"a {file.suffix} file"):
                return np.asarray(table.read(axis, start, stop), table.dtype, order="C")

        yield table._replace(read=read)


def _slice(array: np.ndarray, axis: int, start: int, stop: int) -> np.ndarray:
    if len(array.shape) < 2:
        return array.reshape(1, -1)
    return array[:, start:stop].T if axis else array[start:stop]


def _is_table(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return len(shape) == 2 and min(shape) > 0 and dtype.kind in "biufc"


def _npy_table(path: Path, file: IO[bytes]) -> Table | None:
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        return None
    file.seek(0)
    shape, fortran, dtype = read_header(file)
    if not _is_table(shape, dtype):
        return None
    offset = file.tell()
    check_length(path, shape, dtype, path.stat().st_size - offset)
    lines, length = shape[::-1] if fortran else shape

    # A memory map would count towards resident memory, and crash the process if the file shrank.
    def fill(target: np.ndarray, entry: int) -> None:
        file.seek(offset + entry * dtype.itemsize)
        if file.readinto(target.view(np.uint8)) < target.nbytes:  # type: ignore[attr-defined]
            raise FileError(f"{path}: it was truncated while it was being read")

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        if axis == fortran:
            block = np.empty((stop - start, length), dtype)
            fill(block, start * length)
            return block
        block = np.empty((lines, stop - start), dtype)
        for line, piece in enumerate(block):
            fill(piece, line * length + start)
        return block.T

    return Table(shape, dtype.newbyteorder("="), read)


def _hdf5_table(path: Path, name: str | None, prefer: str, stack: ExitStack) -> Table | None:
    from .hdf5 import list_arrays

    dataset = choose(path, list_arrays(path, stack), name, prefer).dataset
    if dataset is None or not _is_table(dataset.shape, dataset.dtype):
        return None
    return Table(dataset.shape, dataset.dtype.newbyteorder("="), partial(_slice, dataset))


def write_blocks(
    path: Path, blocks: Iterator[Any], shape: tuple[int, ...], as_columns: bool, sparse: bool
) -> None:
    """Write `x` of `shape`, whose rows, or else columns, are the rows of SciPy CSR `blocks`.

    If `sparse`, `path` is what `scipy.sparse.save_npz` would write, and `shape` has two axes.
    """
    first = next(blocks)
    dtype, blocks = first.dtype, itertools.chain([first], blocks)
    dense, suffix = (block.toarray() for block in blocks), path.suffix.lower()
    if not format_of(path).is_streamed or (len(shape) == 1 and not sparse):
        x = np.empty(shape, dtype, order="F" if as_columns else "C")
        _fill(x if len(shape) == 2 else x[None], dense, as_columns and len(shape) == 2)
        write_array(path, x)
        return
    with atomic_write(path) as temporary:
        if sparse:
            _write_sparse(temporary, blocks, shape, dtype, as_columns)
        elif format_of(path).module == "hdf5":
            import h5py

            # Through a Python file, a full disk is an OSError like any other.
            with temporary.open("w+b") as file, h5py.File(file, "w") as contents:
                _fill(contents.create_dataset("x", shape, dtype), dense, as_columns)
        else:
            with ExitStack() as stack:
                target: IO[bytes] = stack.enter_context(temporary.open("wb"))
                if suffix == ".npz":
                    archive = stack.enter_context(zipfile.ZipFile(target, "w"))
                    target = stack.enter_context(archive.open("x.npy", "w", force_zip64=True))
                # In Fortran order the columns lie one after another, as the rows of the blocks do.
                _write_header(target, shape, dtype, fortran=as_columns)
                for rows in dense:
                    target.write(rows.view(np.uint8).ravel())


def _fill(x: Any, blocks: Iterable[np.ndarray], as_columns: bool) -> None:
    start = 0
    for rows in blocks:
        place = slice(start, start := start + len(rows))
        if as_columns:
            x[:, place] = rows.T
        else:
            x[place] = rows


def _write_header(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False
) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": fortran, "shape": shape}
    npy.write_array_header_1_0(file, header)


def _write_sparse(
    path: Path, blocks: Iterable[Any], shape: tuple[int, ...], dtype: np.dtype, as_columns: bool
) -> None:
    """A zip file is written member by member, so the arrays are kept in temporary files."""
    index = np.int32 if shape[not as_columns] < 2**31 else np.int64
    types = {"data": dtype, "indices": np.dtype(index), "indptr": np.dtype(np.int64)}
    with ExitStack() as stack:
        parts = {name: stack.enter_context(TemporaryFile(dir=path.parent)) for name in types}
        stored = 0
        parts["indptr"].write(np.int64(0).tobytes())
        for block in blocks:
            arrays = block.data, block.indices, block.indptr[1:].astype(np.int64) + stored
            for name, array in zip(types, arrays, strict=True):
                parts[name].write(array.astype(types[name], copy=False).tobytes())
            stored += block.nnz
        archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(path.open("wb")), "w"))
        for name, value in (("format", b"csc" if as_columns else b"csr"), ("shape", shape)):
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.array(value))
        for name, part in parts.items():
            with part, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_header(member, (part.tell() // types[name].itemsize,), types[name])
                part.seek(0)
                shutil.copyfileobj(part, member)
