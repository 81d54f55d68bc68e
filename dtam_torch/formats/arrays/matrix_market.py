"""Matrix Market's .mtx files, dense or sparse, through SciPy."""

import io
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from ..files import FileError, warn
from ..limits import check_array_size
from ..tables.text import read_text
from .stored import Stored

_HEADER = re.compile(r"(?:[ \t]*(?:%.*)?\n)*.*\n")
_INTEGER = r"-?[0-9]++"
_REAL = r"-?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e-?[0-9]++)?|nan|inf(?:inity)?)"
_VALUES = {"pattern": [], "real": [_REAL], "double": [_REAL], "complex": [_REAL, _REAL]}


def list_arrays(path: Path, **_: Any) -> dict[str, Stored]:
    """An array, or a sparse matrix with the half that a symmetric file leaves out filled in."""
    text = read_text(path) + "\n"
    found = _HEADER.match(text)
    assert found is not None
    header = found[0].encode()
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(header))
    is_sparse = layout == "coordinate"
    check_array_size(path, [entries] if is_sparse else [rows, columns], 8)
    if not rows * columns:
        raise FileError(f"{path}: the array is empty, with shape {(rows, columns)}")

    # SciPy reads as much of a line as it understands, so 1,5 and 1D3 would both become 1.
    body = re.sub(r"(?<![^\se])\+", "", text[found.end() :].lower().replace("d", "e"))
    cells = [_INTEGER] * (2 * is_sparse) + _VALUES.get(field, [_INTEGER])
    entry = r"[ \t]+".join(cells)
    if bad := re.search(rf"^(?![ \t]*+(?:{entry}[ \t]*)?$)", body, re.MULTILINE):
        number = found[0].count("\n") + body.count("\n", 0, bad.start())
        line = text.split("\n")[number][:40]
        raise FileError(f"{path}, line {number + 1}: {line!r} is not an entry of a {field} matrix")
    with warnings.catch_warnings():  # Either kind of sparse container will do.
        warnings.filterwarnings("ignore", "The default value for `spmatrix`")
        matrix = scipy.io.mmread(io.BytesIO(header + body.encode()))
    if is_sparse:
        listed = matrix.nnz
        matrix.sum_duplicates()
        if matrix.nnz < listed:
            message = "some positions are listed more than once, and their values are added"
            warn(f"{path}: {message}")
    return {"": Stored(matrix.shape, lambda: matrix)}


def write(path: Path, file: IO[bytes], array: np.ndarray, name: str) -> None:
    scipy.io.mmwrite(file, array, precision=17, symmetry="general")
