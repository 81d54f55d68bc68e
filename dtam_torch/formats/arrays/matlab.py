"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import io, sparse

from ..files import FileError
from ..limits import check_array_size
from . import hdf5
from .hdf5 import MATLAB_NUMBERS
from .stored import Stored

# From the specification of MAT-file version 5.
_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX_TAG = 14
_COMPRESSED_TAG = 15
_DATA_TAGS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_CONTAINER_CODES = (1, 2, 3)  # Cell, struct and object.
_SPARSE_CODE = 5
_NUMERIC_CLASS_CODES = range(_SPARSE_CODE, 16)
_COMPLEX_FLAG = 0x800


def list_arrays(path: Path, stack: ExitStack, wanted: str | None, **_: Any) -> dict[str, Stored]:
    """List the variables in a .mat file and their fields, with the shapes that MATLAB shows.

    Before version 7.3 a struct must be loaded to be listed, which is skipped if a numeric variable
    is called `wanted`.
    """
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    if start.startswith((b"# Created by Octave", b"# name:")):
        raise FileError(f"{path}: this is Octave's text format; write it with save -v7")
    if h5py.is_hdf5(path):
        return hdf5.list_arrays(path, stack)
    if start[126:] in _BYTE_ORDERS:
        with path.open("rb") as file:
            _check_tags(path, file, _BYTE_ORDERS[start[126:]], _HEADER_BYTES, path.stat().st_size)
    variables = [item for item in io.whosmat(str(path), appendmat=False) if item[0][:2] != "__"]
    is_found = any(name == wanted and kind != "struct" for name, _, kind in variables)
    contents = {}
    for name, shape, kind in variables:
        if kind in MATLAB_NUMBERS or kind == "sparse":
            contents[name] = Stored(shape, partial(_load_array, path, name, shape, kind))
        elif kind == "struct" and not is_found:
            try:
                contents.update(_fields(name, _load(path, name)))
            except (ValueError, TypeError, OSError, zlib.error):  # The others may still be valid.
                contents[name] = Stored(kind="truncated or damaged struct")
        else:
            text = partial(_load_names, path, name, shape) if kind in ("char", "cell") else None
            contents[name] = Stored(shape, kind=kind, text=text)
    return contents


def write(path: Path, file: IO[bytes], array: np.ndarray, name: str) -> None:
    io.savemat(file, {name: array}, oned_as="column")


def _check_tags(path: Path, file: IO[bytes], order: str, end: int, stop: int) -> None:
    """Check the parts of each uncompressed numeric array: SciPy crashes on a damaged tag."""

    def element(position: int) -> tuple[int, int]:
        """The type of the element at `position`, and where the next one starts."""
        file.seek(position)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # Up to four bytes of data share the tag's eight.
            return kind & 0xFFFF, position + 8
        return kind, position + 8 + size + (0 if kind == _COMPRESSED_TAG else -size % 8)

    while end + 8 <= stop:
        position, (kind, end) = end + 8, element(end)
        if kind != _MATRIX_TAG or position == end:
            continue
        file.seek(position + 8)
        (flags,) = struct.unpack(f"{order}I", file.read(4))
        position += 16
        if (flags & 0xFF) in _CONTAINER_CODES:
            _check_tags(path, file, order, position, end)
        elif (flags & 0xFF) in _NUMERIC_CLASS_CODES:
            # Dimensions, name and values; then sparse indices and imaginary parts, if any.
            for _ in range(3 + 2 * (flags & 0xFF == _SPARSE_CODE) + bool(flags & _COMPLEX_FLAG)):
                kind, following = element(position) if position < end else (0, 0)
                if kind not in _DATA_TAGS:
                    raise FileError(f"{path}: truncated or damaged near byte {position:,}")
                position = following


def _fields(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """The arrays in a loaded struct, under names such as `Problem.A`."""
    if not sparse.issparse(value) and not isinstance(value, np.ndarray):
        yield name, Stored()
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind not in "biufc" or 0 in value.shape:
        kinds = {"V": "struct array", "O": "cell", "U": "char"}
        yield name, Stored(kind=kinds.get(value.dtype.kind, "empty"))
    else:
        # A field's class is not listed, and a narrow integer is most often a whole double.
        is_narrow = value.dtype.kind in "iu" and value.dtype.itemsize < 8
        load = partial(value.astype, np.float64 if is_narrow else value.dtype, copy=False)
        yield name, Stored(value.shape, load, is_field=True)


def _load(path: Path, name: str) -> Any:
    with warnings.catch_warnings():  # Either kind of sparse container will do.
        warnings.filterwarnings("ignore", "The default value for `spmatrix`")
        return io.loadmat(str(path), appendmat=False, variable_names=[name])[name]


def _load_names(path: Path, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The rows of a character array, or the entries of a cell array."""
    check_array_size(path, shape, 8)
    value = _load(path, name)
    names = [str(np.asarray(entry).item()) if np.size(entry) else "" for entry in value.flat]
    return np.reshape(names, value.shape)


def _load_array(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind == "sparse":
        check_array_size(path, [shape[1] + path.stat().st_size // 8], 8)
    else:
        check_array_size(path, shape, np.dtype(MATLAB_NUMBERS[kind]).itemsize)
    value = _load(path, name)
    # MATLAB stores whole-numbered doubles in the narrowest integer type that holds them.
    if kind != "sparse" and value.dtype.kind in "iu":
        return value.astype(MATLAB_NUMBERS[kind], copy=False)
    return value
