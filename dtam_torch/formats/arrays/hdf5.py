"""HDF5 files, and MATLAB's version 7.3, which is HDF5 with conventions of its own."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import sparse

from ..files import FileError, warn
from ..limits import check_array_size
from .stored import Stored

MATLAB_NUMBERS = {
    "double": "float64",
    "single": "float32",
    "logical": "bool",
    **{name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}
# With these, netCDF and instruments say that the stored numbers are not the measured ones.
_ENCODINGS = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def list_arrays(path: Path, stack: ExitStack, **_: Any) -> dict[str, Stored]:
    """List the datasets in a file, as `group/A`, and the fields of a struct, as `Problem.A`."""
    root = stack.enter_context(h5py.File(path, "r"))
    return dict(_walk(path, root, "", {root}))


def write(path: Path, file: IO[bytes], array: np.ndarray, name: str) -> None:
    with h5py.File(file, "w") as root:
        root[name] = array


def _walk(path: Path, group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Stored]]:
    for key in group:
        name = prefix + key
        if key in ("#refs#", "#subsystem#"):
            continue
        link = group.get(key, getlink=True)
        if not isinstance(link, h5py.HardLink):
            yield name, Stored(kind=f"a link to {getattr(link, 'filename', link.path)}")
            continue
        node = group[key]
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group) and kind in ("", "struct"):
            if node not in seen:  # A group may hold itself.
                seen.add(node)
                for inner, item in _walk(path, node, name + ("." if kind else "/"), seen):
                    yield inner, replace(item, is_field=True) if kind else item
        else:
            yield name, _describe_matlab(path, node, kind) if kind else _describe(path, node)


def _describe(path: Path, node: Any) -> Stored:
    if getattr(node, "shape", None) is None:
        return Stored(kind="empty")
    if h5py.check_string_dtype(node.dtype):
        return Stored(node.shape, text=partial(_load, path, node))
    if node.dtype.kind not in "biufc" and node.dtype.names != ("real", "imag"):
        return Stored()
    is_plain = not (node.external or node.is_virtual or set(_ENCODINGS) & set(node.attrs))
    return Stored(node.shape, partial(_load, path, node), dataset=node if is_plain else None)


def _describe_matlab(path: Path, node: Any, kind: str) -> Stored:
    if kind not in MATLAB_NUMBERS:
        return Stored(kind=kind)
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        return Stored(shape, partial(_load_sparse, path, node, shape))
    if node.attrs.get("MATLAB_empty", 0):
        return Stored(kind="empty")
    # MATLAB's order is column-major, so HDF5 sees every array with its axes reversed.
    return Stored(node.shape[::-1], lambda: _load(path, node).T)


def _load(path: Path, dataset: Any) -> np.ndarray:
    check_array_size(path, dataset.shape, dataset.dtype.itemsize)
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{path}: {dataset.name} points to data in other files, which is not read")
    if ignored := [name for name in _ENCODINGS if name in dataset.attrs]:
        message = f"{dataset.name} is read as stored, without applying its {' or '.join(ignored)}"
        warn(f"{path}: {message}")
    values = np.asarray(dataset[()])
    if not values.dtype.names:
        return values
    result = values["real"].astype(np.result_type(values["real"].dtype, np.complex64))
    result.imag = values["imag"]
    return result


def _load_sparse(path: Path, group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:  # A matrix of zeros has no entries to store.
        return sparse.csc_matrix(shape)
    values, rows, starts = (_load(path, group[key]).ravel() for key in ("data", "ir", "jc"))
    return sparse.csc_matrix((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
