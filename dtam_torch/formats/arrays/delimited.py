"""Text tables: .csv, .tsv, .txt and .dat."""

from pathlib import Path
from typing import IO, Any

import numpy as np

from ..files import format_suffix
from ..tables import parse_table, read_table_lines
from ..tables.cells import format_number
from .stored import Stored

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}


def list_arrays(path: Path, is_matrix: bool, **_: Any) -> dict[str, Stored]:
    table = parse_table(path, *read_table_lines(path, is_matrix))
    return {"": Stored(table.shape, lambda: table)}


def write(path: Path, file: IO[bytes], table: np.ndarray, name: str) -> None:
    """Write every digit, in a form that NumPy and MATLAB both read."""
    delimiter = DELIMITERS[format_suffix(path)]
    for row in table.tolist():
        file.write(f"{delimiter.join(map(format_number, row))}\n".encode())
