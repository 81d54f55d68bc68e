"""Excel's .xlsx files. A sheet goes through the same rules as a text table."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import openpyxl
from openpyxl.cell import WriteOnlyCell

from ..files import FileError, warn
from ..limits import check_text_size
from ..tables import parse_table
from ..tables.cells import format_number, is_number
from ..tables.text import content_lines
from .stored import Stored

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"

Rows = list[tuple[Any, ...]]


def list_arrays(path: Path, **_: Any) -> dict[str, Stored]:
    """List the sheets by their names."""
    with path.open("rb") as file:
        if file.read(4) == _OLE_SIGNATURE:
            raise FileError(f"{path}: it has a password or is an old .xls; save it as plain .xlsx")
    with zipfile.ZipFile(path) as archive:
        check_text_size(path, sum(member.file_size for member in archive.infolist()))
    typed = _sheets(path, results=False)
    has_formulas = any(any(_formulas(rows)) for rows in typed.values())
    shown = _sheets(path, results=True) if has_formulas else typed
    return {name: _describe(Path(f"{path}:{name}"), shown[name], typed[name]) for name in shown}


def write(path: Path, file: IO[bytes], table: np.ndarray, name: str) -> None:
    """Excel has no complex numbers, NaN or infinity, so those are written as text."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(name)

    def cell_of(value: float | complex) -> Any:
        cell = WriteOnlyCell(sheet, format_number(value))  # openpyxl would keep only 16 digits.
        if isinstance(value, float) and math.isfinite(value):
            cell.data_type = "n"
        return cell

    for row in table.tolist():
        sheet.append(list(map(cell_of, row)))
    book.save(file)


def _sheets(path: Path, results: bool) -> dict[str, Rows]:
    """The cells of each sheet, with formulas or with the `results` that were saved for them."""
    # openpyxl's warnings, such as of missing styles, do not concern the numbers.
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=results)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record too small a range.
        return {sheet.title: list(sheet.values) for sheet in book.worksheets}


def _formulas(rows: Rows) -> Iterator[tuple[int, int]]:
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if (isinstance(cell, str) and cell.startswith("=")) or hasattr(cell, "ref"):
                yield i, j


def _describe(where: Path, rows: Rows, typed: Rows) -> Stored:
    shape = len(rows), max(map(len, rows), default=0)
    text = partial(_cells, rows)
    if any(is_number(_text(cell)) for row in rows for cell in row) or any(_formulas(typed)):
        return Stored(shape, partial(_load, where, rows, typed), text=text)
    return Stored(shape, kind="no numbers", text=text if any(map(any, rows)) else None)


def _cells(rows: Rows) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([[*map(_text, row), *[""] * (width - len(row))] for row in rows], object)


def _load(where: Path, rows: Rows, typed: Rows) -> np.ndarray:
    results = {place: rows[place[0]][place[1]] for place in _formulas(typed)}
    # Programs that write formulas do not compute them, and save nothing or 0 as the result.
    if results and not any(results.values()):
        i, j = next(iter(results))
        place = f"{where}, line {i + 1}, column {j + 1}"
        remedy = "open the workbook in a spreadsheet and save it"
        if None in results.values():
            raise FileError(f"{place}: the formula has no saved result; {remedy}")
        message = f"this and every other formula is saved as 0; if that is wrong, {remedy}"
        warn(f"{place}: {message}")
    return parse_table(where, content_lines(map("\t".join, _cells(rows))), "\t")


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return repr(float(cell))
    text = "" if cell is None else str(cell)
    return " ".join(text.replace('"', "'").replace("\u2212", "-").split())
