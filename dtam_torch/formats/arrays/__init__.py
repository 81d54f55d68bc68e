"""Read and write an array in the format that its file's extension names.

A format is a module with `list_arrays` and `write`. It is imported on first use, as its library is
slow to load. `list_arrays` returns a `Stored` for each array, and leaves open files on a `stack`.
"""

import io
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..files import FileError, check_suffix, format_suffix, open_compressed, reading, write_bytes
from ..limits import check_array_size
from .delimited import DELIMITERS
from .stored import Stored, choose


class ArrayFormat(NamedTuple):
    """A table has at most two axes, in double precision. Streamed output has no size limit."""

    module: str
    is_table: bool = False
    is_streamed: bool = False
    max_shape: tuple[float, float] = (math.inf, math.inf)
    max_bytes: float = math.inf


FORMATS = {
    **dict.fromkeys((".npy", ".npz"), ArrayFormat("npy", is_streamed=True)),
    **dict.fromkeys((".pt", ".pth"), ArrayFormat("pytorch")),
    ".mat": ArrayFormat("matlab", max_bytes=2**31),
    **dict.fromkeys((".h5", ".hdf5"), ArrayFormat("hdf5", is_streamed=True)),
    **dict.fromkeys(DELIMITERS, ArrayFormat("delimited", is_table=True)),
    ".mtx": ArrayFormat("matrix_market", is_table=True),
    ".xlsx": ArrayFormat("excel", is_table=True, max_shape=(1_048_576, 16_384)),
}
ARRAY_SUFFIXES = tuple(FORMATS)


def format_of(path: Path) -> ArrayFormat:
    return FORMATS[check_suffix(path, ARRAY_SUFFIXES)]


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
    if format_of(path).is_table:
        return None
    with open_arrays(path) as contents:
        for name, item in contents.items():
            if name.lower() in names and item.load is not None and item.is_scalar:
                return float(np.asarray(item.load()).item())
    return None


def check_array_fits(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    """Raise `FileError` if the format of `path` cannot hold such an array."""
    target, remedy = format_of(path), "use .npy, .npz or .h5, which have no limit"
    if target.is_table and len(shape) > 2:
        raise FileError(f"{path}: a table cannot hold shape {shape}; {remedy}")
    if any(length > most for length, most in zip(shape, target.max_shape, strict=False)):
        limit = "{:,} rows and {:,} columns".format(*target.max_shape)
        raise FileError(f"{path}: a sheet holds {limit}, not shape {shape}; {remedy}")
    limit_bytes = min(target.max_bytes, limits.MAX_ARRAY_BYTES)
    if not target.is_streamed and math.prod(shape) * itemsize >= limit_bytes:
        limit = f"the limit of {limit_bytes / 2**30:g} GiB"
        raise FileError(f"{path}: an array of shape {shape} is over {limit}; {remedy}")


def write_array(path: str | Path, array: Any, name: str = "x") -> None:
    """Write `array` atomically. It is called `name` where the format has names."""
    path, array = Path(path), np.asarray(array)
    check_array_fits(path, array.shape, array.itemsize)
    if format_of(path).is_table:
        array = array.reshape(-1, 1) if array.ndim < 2 else array
        array = array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)
    encoded = io.BytesIO()
    with open_compressed(path, encoded, "w") as file:
        import_module(f".{format_of(path).module}", __name__).write(path, file, array, name)
    write_bytes(path, encoded.getbuffer())


def _read(path: str | Path, name: str | None, prefer: str | None, is_matrix: bool) -> Any:
    path, name = split_name(path) if name is None else (Path(path), name)
    with open_arrays(path, is_matrix, name or prefer) as contents:
        value = choose(path, contents, name, prefer).load()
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


@contextmanager
def open_arrays(
    path: Path, is_matrix: bool = False, wanted: str | None = None
) -> Iterator[dict[str, Stored]]:
    """The arrays in a file, by name. Any failure to read them is raised as a `FileError`."""
    with reading(path, f"a {format_suffix(path)} file"), ExitStack() as stack:
        module = import_module(f".{format_of(path).module}", __name__)
        yield module.list_arrays(path, stack=stack, is_matrix=is_matrix, wanted=wanted)
