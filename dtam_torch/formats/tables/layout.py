"""Tell a table's numbers from the titles, headers, row labels and notes around them.

Whatever is left out gets a warning, unless it plainly was no data.
"""

import re
import warnings
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

from ..files import FileError
from .text import WHITESPACE, Line, counts_from, is_integer, is_label, is_number, split_cells

INDEX_HEADINGS = ("", "index", "unnamed: 0")
_SHORTEST_COUNTER = 3
# A number that is not the end of a name, as it is in "x1".
_NUMBER_WITHIN = re.compile(r"(?<!\w)[0-9]")
_DECIMAL_WITHIN = re.compile(r"[0-9][.,][0-9]")


class Layout(NamedTuple):
    """The numbers are in `rows`, from `first_column` (counted from 0) up to any column of notes."""

    rows: list[Line]
    first_column: int
    has_notes: bool = False


def find_layout(path: Path, lines: list[Line], delimiter: str) -> Layout:
    last = next(filter(None, (split_cells(line.text, delimiter) for line in reversed(lines))), [])
    if len(last) > 1:  # Only in a single column can a row of "" be one missing number.
        lines = [line for line in lines if line.text.strip(' \t,;|"')]
    header, rows = _split_off_headings(path, lines, delimiter, last)
    margin = _blank_margin(rows, delimiter)
    header, last = header[margin:], last[margin:]
    if len(last) < 2:
        return Layout(rows, margin)

    first_cells, has_notes = [], len(header) == len(last) and delimiter != WHITESPACE
    for row in rows:
        cells = split_cells(row.text, delimiter)[margin:] or [""]
        first_cells.append(cells[0])
        has_notes = has_notes and is_label(cells[-1])
    # pandas writes every float with a decimal mark, and its row and column numbers without one.
    has_floats = any(is_number(cell) and not is_integer(cell) for cell in last[1:])
    if not header and len(rows) > 1:
        top = split_cells(rows[0].text, delimiter)[margin:]
        where = f"{path}, line {rows[0].number}"
        if _is_numbered_header(where, top, first_cells[1:], has_floats):
            header, rows, first_cells = top, rows[1:], first_cells[1:]
    if len(header) > len(last) and delimiter != WHITESPACE:
        message = f"{path}: the header has {len(header)} cells, but the rows have {len(last)}"
        warnings.warn(message, stacklevel=2)
    has_index = _is_index(path, first_cells, header, len(last), has_floats)
    names = header if len(header) == len(last) else [""] * len(last)
    if has_index and _may_be_data(first_cells, header, len(last)):
        _report_column(path, margin + 1, names[0], first_cells[0], "row labels")
    if has_notes:
        note = split_cells(rows[0].text, delimiter)[-1]
        _report_column(path, margin + len(last), names[-1], note, "notes")
    return Layout(rows, margin + has_index, has_notes)


def _may_be_data(labels: list[str], header: list[str], width: int) -> bool:
    """False for row numbers, and for text under the blank heading that marks an index."""
    if counts_from(0, labels) or counts_from(1, labels):
        return False
    if len(header) != width or header[0]:
        return True
    are_row_numbers = all(map(is_integer, labels)) and len(set(labels)) == len(labels)
    return not are_row_numbers and any(map(is_number, labels))


def _split_off_headings(
    path: Path, lines: list[Line], delimiter: str, last: list[str]
) -> tuple[list[str], list[Line]]:
    """The cells of the last title or header, if there is one, and the lines of numbers below."""
    header: list[str] = []
    headings: list[Line] = []
    for start, line in enumerate(lines):
        cells = split_cells(line.text, delimiter)
        if _is_heading(cells, last):
            header = cells
            headings.append(line)
        elif cells:
            report_headings(path, headings, header, len(last))
            if not headings:
                return header, lines
            if lines[start - 1] != headings[-1]:
                _report_empty_start(path, lines[start - 1])
            return header, lines[start:]
    example = f"; line {lines[-1].number} is {lines[-1].text[:40]!r}" if lines else ""
    raise FileError(f"{path}: no rows of numbers{example}")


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
    if len(rows) == 1:  # Here a leading blank is as likely to be a missing number.
        return 0
    margin = len(rows[0].text)
    for row in rows:
        cells = split_cells(row.text, delimiter)
        margin = min(margin, len(list(takewhile(lambda cell: not cell, cells))))
        if not margin:
            break
    return margin


def _is_numbered_header(where: str, top: list[str], below: list[str], has_floats: bool) -> bool:
    """Whether `top` is pandas' 0, 1, 2, ... for unnamed columns. `below` is the first column."""
    if top and not top[0] and counts_from(0, top[1:]):
        is_index = all(is_integer(cell) or not is_number(cell) for cell in below)
        return counts_from(0, below) or (has_floats and is_index)
    if top and top[0].lower() in INDEX_HEADINGS:
        return counts_from(0, top[1:])
    return len(top) > 1 and _is_counter(f"{where}: the first row", top, has_floats)


def _is_index(
    path: Path, cells: list[str], header: list[str], width: int, has_floats: bool
) -> bool:
    """Whether the first column, `cells`, labels the rows."""
    if len(header) == width and header[0].lower() in INDEX_HEADINGS:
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


def report_headings(path: Path, headings: list[Line], header: list[str], width: int) -> None:
    """One line of names needs no word. More lines, or a number among the names, may be data."""
    if len(headings) > 1:
        first, last = headings[0], headings[-1]
        quoted = f"{_quote(first.text)} to {_quote(last.text)}"
        _say(f"{path}, lines {first.number} to {last.number}: {quoted} are skipped as titles")
    elif headings:
        # Columns are often called "run 1", "run 2", and so on.
        number = _DECIMAL_WITHIN if len(header) == width > 1 else _NUMBER_WITHIN
        if any(map(number.search, header)):
            line = headings[0]
            _say(f"{path}, line {line.number}: {_quote(line.text)} is skipped as a title")


def _report_column(path: Path, column: int, heading: str, cell: str, kind: str) -> None:
    """`column` counts from 1, and `cell` is its first below the `heading`."""
    called = f" {_quote(heading)}" if heading else ""
    _say(f"{path}, column {column}: the column{called} is skipped as {kind}, like {_quote(cell)}")


def report_gaps(path: Path, rows: list[Line]) -> None:
    """A spreadsheet writes a missing row as an empty one, and the rows below then move up."""
    gaps = [range(above.number + 1, below.number) for above, below in pairwise(rows)]
    is_double_spaced = len(gaps) > 1 and all(len(gap) == 1 for gap in gaps)
    if any(gaps) and not is_double_spaced:
        more = sum(map(len, gaps)) - 1
        others = f", as {'is' if more == 1 else 'are'} {more:,} more" if more else ""
        first = next(filter(None, gaps))[0]
        _say(f"{path}, line {first}: an empty row or comment among the numbers is skipped{others}")


def _report_empty_start(path: Path, line: Line) -> None:
    _say(f'{path}, line {line.number}: "" is skipped as a gap, though it may be a missing number')


def _quote(text: str) -> str:
    return repr(text.strip(" \t,;|")[:40])


def _say(message: str) -> None:
    warnings.warn(message, stacklevel=3)
