"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from .errors import FileError
from .limits import check_array_size
from .stored import Stored

_NUMERIC_CLASSES = {
    "double": "float64",
    "single": "float32",
    "logical": "bool",
    **{name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}
# From the specification of MAT-file version 5.
_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX_TAG = 14
_DATA_TAGS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_SPARSE_CODE = 5
_NUMERIC_CLASS_CODES = range(_SPARSE_CODE, 16)
_COMPLEX_FLAG = 0x800


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Stored]]:
    """List the variables in a .mat file, with the shapes that MATLAB shows."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    if start.startswith((b"# Created by Octave", b"# name:")):
        raise FileError(f"{path}: this is Octave's text format; write it with save -v7")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as root:
            yield {
                name: _describe_hdf5(path, root[name])
                for name in root
                if not name.startswith("#")
                and isinstance(root.get(name, getlink=True), h5py.HardLink)
            }
    else:
        if start[126:] in _BYTE_ORDERS:
            _check_tags(path, _BYTE_ORDERS[start[126:]])
        yield {
            name: Stored(shape, partial(_load_classic, path, name, shape, kind))
            if kind in _NUMERIC_CLASSES or kind == "sparse"
            else _not_numeric(kind)
            for name, shape, kind in io.whosmat(str(path), appendmat=False)
            if not name.startswith("__")
        }


def _check_tags(path: Path, order: str) -> None:
    """Check the parts of each uncompressed numeric variable: SciPy crashes on a damaged tag."""
    with path.open("rb") as file:

        def words(position: int) -> tuple[int, int]:
            file.seek(position)
            return struct.unpack(f"{order}II", file.read(8))

        end = _HEADER_BYTES
        while end + 8 <= path.stat().st_size:
            kind, size = words(end)
            position, end = end + 8, end + 8 + size
            flags = words(position + 8)[0] if kind == _MATRIX_TAG and size else 0
            if (flags & 0xFF) not in _NUMERIC_CLASS_CODES:
                continue
            position += 16
            # Dimensions, name and values; then sparse indices and imaginary parts, if any.
            for _ in range(3 + 2 * (flags & 0xFF == _SPARSE_CODE) + bool(flags & _COMPLEX_FLAG)):
                kind, size = words(position) if position < end else (0, 0)
                if (kind & 0xFFFF) not in _DATA_TAGS:
                    raise FileError(f"{path}: truncated or damaged near byte {position:,}")
                position += 8 if kind >> 16 else 8 + size + -size % 8


def _not_numeric(kind: str) -> Stored:
    return Stored(kind="struct, whose fields need save -struct" if kind == "struct" else kind)


def _load_classic(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind == "sparse":
        check_array_size(path, [shape[1] + path.stat().st_size // 8], 8)
    else:
        check_array_size(path, shape, np.dtype(_NUMERIC_CLASSES[kind]).itemsize)
    with warnings.catch_warnings():  # Either kind of sparse container will do.
        warnings.filterwarnings("ignore", "The default value for `spmatrix`")
        value = io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
    # MATLAB stores whole-numbered doubles in the narrowest integer type that holds them.
    if kind != "sparse" and value.dtype.kind in "iu":
        return value.astype(_NUMERIC_CLASSES[kind], copy=False)
    return value


def _describe_hdf5(path: Path, node: Any) -> Stored:
    kind = node.attrs.get("MATLAB_class", "not saved by MATLAB")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind not in _NUMERIC_CLASSES:
        return _not_numeric(kind)
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Stored(shape, partial(_load_hdf5_sparse, path, node, shape))
    if node.attrs.get("MATLAB_empty", 0):
        return Stored(kind="empty")
    # MATLAB's order is column-major, so HDF5 sees every array with its axes reversed.
    return Stored(node.shape[::-1], lambda: _load_hdf5(path, node).T)


def _load_hdf5(path: Path, dataset: Any) -> np.ndarray:
    check_array_size(path, dataset.shape, dataset.dtype.itemsize)
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{path}: {dataset.name} points to data in other files, which is not read")
    values = dataset[()]
    if not values.dtype.names:
        return values
    result = values["real"].astype(np.result_type(values["real"].dtype, np.complex64))
    result.imag = values["imag"]
    return result


def _load_hdf5_sparse(path: Path, group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:  # A matrix of zeros has no entries to store.
        return sparse.csc_matrix(shape)
    values, rows, starts = (_load_hdf5(path, group[key]).ravel() for key in ("data", "ir", "jc"))
    return sparse.csc_matrix((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
