"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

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


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Stored]]:
    """List the variables in a .mat file, with the shapes that MATLAB shows."""
    with path.open("rb") as file:
        start = file.read(128)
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
        yield {
            name: Stored(shape, partial(_load_classic, path, name, shape, kind))
            if kind in _NUMERIC_CLASSES or kind == "sparse"
            else _not_numeric(kind)
            for name, shape, kind in io.whosmat(str(path), appendmat=False)
            if not name.startswith("__")
        }


def _not_numeric(kind: str) -> Stored:
    return Stored(kind="struct, whose fields need save -struct" if kind == "struct" else kind)


def _load_classic(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    if kind == "sparse":
        check_array_size(path, [shape[1] + path.stat().st_size // 8], 8)
    else:
        check_array_size(path, shape, np.dtype(_NUMERIC_CLASSES[kind]).itemsize)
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
