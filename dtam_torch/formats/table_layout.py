"""Tell a table's numbers from the titles, headers and row labels around them."""

import warnings
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from .errors import FileError
from .table_cells import counts_from, is_integer, is_label, is_number
from .table_text import Line, split_cells

_INDEX_HEADINGS = ("", "index", "unnamed: 0")
_SHORTEST_COUNTER = 3


class Layout(NamedTuple):
    """The numbers are the cells of `rows` from `first_column`, counted from 0, onwards."""

    rows: list[Line]
    first_column: int
    header: list[str]


def find_layout(path: Path, lines: list[Line], delimiter: str) -> Layout:
    last = split_cells(lines[-1].text, delimiter) if lines else []
    header: list[str] = []
    for start, line in enumerate(lines):  # noqa: B007
        cells = split_cells(line.text, delimiter)
        if not _is_heading(cells, last):
            break
        header = cells
    else:
        example = f"; line {lines[-1].number} is {lines[-1].text[:40]!r}" if lines else ""
        raise FileError(f"{path}: no rows of numbers{example}")
    rows = lines[start:]
    margin = _blank_margin(rows, delimiter)
    header, top = header[margin:], cells[margin:]
    if len(last) - margin < 2:
        return Layout(rows, margin, header)
    first_cells = [
        "".join(split_cells(row.text, delimiter)[margin : margin + 1]) for row in rows
    ]  # fmt: skip
    # pandas writes every float with a decimal mark, and its row and column numbers without one.
    has_floats = not all(map(is_integer, last[margin + 1 :]))
    if (
        not header
        and len(rows) > 1
        and _is_numbered_header(path, rows, top, first_cells, has_floats)
    ):
        header, rows, first_cells = top, rows[1:], first_cells[1:]
    has_index = _is_index(path, first_cells, header, len(last) - margin, has_floats)
    return Layout(rows, margin + has_index, header)


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """A title or header. A row of numbers with a faulty cell is neither: it must be reported."""
    filled = [cell for cell in cells if cell]
    if not any(map(is_label, filled)):
        return False
    numbers = sum(map(is_number, filled))
    if not numbers:
        return True
    # A title that has a number in it, such as "Run 3", is not shaped like a row of the table.
    return is_label(filled[0]) and len(cells) != len(last) and numbers <= len(filled) / 2


def _blank_margin(rows: list[Line], delimiter: str) -> int:
    """The number of empty columns to the left of the table."""
    margin = len(rows[0].text)
    for row in rows:
        cells = split_cells(row.text, delimiter)
        margin = min(margin, len(list(takewhile(lambda cell: not cell, cells))))
        if not margin:
            break
    # In a lone row, a leading blank is as likely to be a missing number.
    return margin if len(rows) > 1 else 0


def _is_numbered_header(
    path: Path, rows: list[Line], top: list[str], first_cells: list[str], has_floats: bool
) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas gives unnamed columns."""
    if top and top[0].lower() in _INDEX_HEADINGS and counts_from(0, top[1:]):
        below = first_cells[1:]
        if top[0] or counts_from(0, below):
            return True
        return has_floats and all(is_integer(cell) or not is_number(cell) for cell in below)
    if len(top) < (2 if has_floats else _SHORTEST_COUNTER):
        return False
    return _is_counter(f"{path}, line {rows[0].number}: the first row", top, has_floats)


def _is_index(
    path: Path, cells: list[str], header: list[str], width: int, has_floats: bool
) -> bool:
    """Whether the first column, `cells`, labels the rows."""
    if len(header) == width and header[0].lower() in _INDEX_HEADINGS:
        return True
    if (header or len(cells) > 1) and all(map(is_label, cells)):
        return True
    if len(header) == width - 1 > 1 and counts_from(1, cells):  # R gives row names no heading.
        return True
    if len(cells) < _SHORTEST_COUNTER:
        return False
    return _is_counter(f"{path}: the first column", cells, has_floats and len(header) != width)


def _is_counter(where: str, cells: list[str], likely_labels: bool) -> bool:
    """Cells that count up may be labels or data, so either reading comes with a warning."""
    if likely_labels and counts_from(0, cells):
        message = "counts up from 0, as pandas labels do, and is left out; if it is data, write 0.0"
        warnings.warn(f"{where} {message}", stacklevel=2)
        return True
    if len(cells) >= _SHORTEST_COUNTER and (counts_from(0, cells) or counts_from(1, cells)):
        message = f"counts up from {cells[0]} and is read as data; if it holds labels, delete it"
        warnings.warn(f"{where} {message}", stacklevel=2)
    return False
