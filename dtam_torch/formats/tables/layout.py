"""Separate a table's numbers from the titles, headers, row labels and notes around them.

Anything that is skipped gets a warning, unless it is clearly not data.
"""

import re
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files import FileError, warn
from .cells import INDEX_HEADINGS, counts_from, is_integer, is_label, is_number
from .comments import drop_comments
from .text import WHITESPACE, Line, quote, split_cells

_SHORTEST_COUNTER = 3
# An axis has at least this many values, which stay within this share of its range from a line.
_SHORTEST_AXIS, _AXIS_TOLERANCE = 5, 0.05
# A number that is not the end of a name, as it is in "x1".
_NUMBER_WITHIN = re.compile(r"(?<!\w)[0-9]")
_DECIMAL_WITHIN = re.compile(r"[0-9][.,][0-9]")


class TableLayout(NamedTuple):
    """The numbers are in `rows`, from `first_column` (counted from 0) up to any column of notes.

    `header` holds all the cells of the header, which may be a comment as in `numpy.savetxt`.
    """

    rows: list[Line]
    first_column: int
    header: list[str]
    has_notes: bool = False


def find_layout(path: Path, all_lines: list[Line], delimiter: str) -> TableLayout:
    lines = drop_comments(path, all_lines, delimiter)
    upwards = (split_cells(line.text, delimiter) for line in reversed(lines))
    last = next((cells for cells in upwards if cells[1:] or not all(map(is_label, cells))), [])
    if len(last) > 1:  # Only in a single column can a row of "" be one missing number.
        lines = [line for line in lines if line.text.strip(' \t,;|"')]
    header, rows = _split_off_headings(path, lines, delimiter, last)
    margin = _blank_margin(rows, delimiter)
    header, last = header[margin:], last[margin:]
    first_cells, has_notes = [], 1 < len(header) == len(last) and delimiter != WHITESPACE
    for row in rows if len(last) > 1 else []:
        cells = split_cells(row.text, delimiter)[margin:] or [""]
        first_cells.append(cells[0])
        has_notes = has_notes and is_label(cells[-1])
    # pandas writes every float with a decimal mark, and its row and column numbers without one.
    has_floats = any(is_number(cell) and not is_integer(cell) for cell in last[1:])
    if not header and len(first_cells) > 1:
        top = split_cells(rows[0].text, delimiter)[margin:]
        if _is_numbered_header(f"{path}, line {rows[0].number}", top, first_cells[1:], has_floats):
            header, rows, first_cells = top, rows[1:], first_cells[1:]
    sources = all_lines if len(header) < len(last) else lines
    earlier = takewhile(lambda line: line < rows[0], sources)
    above = max(earlier, default=Line(0, "")).text.removeprefix("# ")
    names = split_cells(above, delimiter)
    is_data = len(header) < len(last) and any(map(is_number, names))  # A row in a comment.
    layout = TableLayout(rows, margin, [] if is_data else names, has_notes)
    _check_edges(path, layout, delimiter, margin + len(last), above)
    if len(last) < 2:
        return layout
    is_aligned = delimiter == WHITESPACE and above.count(" ") != rows[0].text.count(" ")
    if len(header) > len(last) and not is_aligned:
        warn(f"{path}: the header has {len(header)} cells, but the rows have {len(last)}")
    has_index = _is_index(path, first_cells, header, len(last), has_floats)
    names = header if len(header) == len(last) else [""] * len(last)
    if has_index and _may_be_data(first_cells, header, len(last)):
        _report_column(path, margin + 1, names[0], first_cells[0], "row labels")
    if has_notes:
        note = split_cells(rows[0].text, delimiter)[-1]
        _report_column(path, margin + len(last), names[-1], note, "notes")
    return layout._replace(first_column=margin + has_index)


def _check_edges(path: Path, layout: TableLayout, delimiter: str, end: int, above: str) -> None:
    """Refuse a column with a name but no values, to the left of the table or at its `end`."""
    rows, margin, header, _ = layout
    # A title, unlike a header, has a space after its comma where the rows have none.
    is_title = f"{delimiter} " in above and f"{delimiter} " not in rows[0].text
    if is_title or len(header) <= margin or delimiter == WHITESPACE:
        return
    empty = [column for column in range(margin) if header[column].lower() not in INDEX_HEADINGS]
    if any(header[end : end + 1]) and rows[0].text.rstrip(' "').endswith(delimiter):
        empty += [end] * all(len(split_cells(row.text, delimiter)) <= end for row in rows)
    if empty:
        where = f"{path}, line {rows[0].number}, column {empty[0] + 1}"
        cause = "has a name but no values, so the others may be misplaced; fill it in or delete it"
        raise FileError(f"{where}: the column {quote(header[empty[0]])} {cause}")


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
        # Under a header, a row label with too few values is a faulty row, not a second title.
        is_labelled = len(headings) == 1 < len(header) == len(last) and is_label(last[0])
        if _is_heading(cells, last) and (not is_labelled or any(map(is_label, cells[1:]))):
            header = cells
            headings.append(line)
        elif cells:
            report_headings(path, headings, header, len(last))
            if not headings:
                return header, lines
            if lines[start - 1] != headings[-1]:
                cause = '"" is skipped as a gap, though it may be a missing number'
                warn(f"{path}, line {lines[start - 1].number}: {cause}")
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
    return len(top) > 1 and has_floats and _is_counter(f"{where}: the first row", top)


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
    is_likely = has_floats and len(header) != width and len(cells) >= _SHORTEST_COUNTER
    return is_likely and _is_counter(f"{path}: the first column", cells)


def _is_counter(where: str, cells: list[str]) -> bool:
    """Whether `cells` count up from 0. They may still be data, so a warning says so."""
    if is_counter := counts_from(0, cells):
        remedy = "if it is data, write 0.0"
        warn(f"{where} counts up from 0, as pandas labels do, and is left out; {remedy}")
    return is_counter


def report_axes(path: Path, layout: TableLayout, delimiter: str, table: np.ndarray) -> None:
    """Warn if the first column or row of `table` looks like row numbers, times or wavelengths."""
    if min(table.shape) < 2:
        return
    corner = split_cells(layout.rows[0].text, delimiter)[layout.first_column]
    sides = {f"{path}: the first column": table.T}
    if len(layout.header) < table.shape[1]:
        sides[f"{path}, line {layout.rows[0].number}: the first row"] = table
    for where, vectors in sides.items():
        first, second = vectors[:2]
        remedy = "and is read as data; if it holds labels, delete it"
        if corner in ("0", "1") and len(first) >= _SHORTEST_COUNTER and (np.diff(first) == 1).all():
            warn(f"{where} counts up from {corner} {remedy}")
        elif _is_evenly_spaced(first) and not _is_evenly_spaced(second):
            warn(f"{where} runs evenly from {first[0].real:g} to {first[-1].real:g} {remedy}")


def _is_evenly_spaced(values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):  # NaN and infinity fail the comparison.
        deviation = np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
        is_even = deviation < _AXIS_TOLERANCE * abs(values[-1] - values[0])
    return len(values) >= _SHORTEST_AXIS and bool(is_even)


def report_headings(path: Path, headings: list[Line], header: list[str], width: int) -> None:
    """One line of names needs no warning. More lines, or a number among the names, may be data."""
    if len(headings) > 1:
        first, last = headings[0], headings[-1]
        quoted = f"{quote(first.text)} to {quote(last.text)}"
        warn(f"{path}, lines {first.number} to {last.number}: {quoted} are skipped as titles")
    elif headings:
        # Columns are often called "run 1", "run 2", and so on.
        number = _DECIMAL_WITHIN if len(header) == width > 1 else _NUMBER_WITHIN
        if any(map(number.search, header)):
            line = headings[0]
            warn(f"{path}, line {line.number}: {quote(line.text)} is skipped as a title")


def _report_column(path: Path, column: int, heading: str, cell: str, kind: str) -> None:
    """`column` counts from 1, and `cell` is its first below the `heading`."""
    called = f" {quote(heading)}" if heading else ""
    warn(f"{path}, column {column}: the column{called} is skipped as {kind}, like {quote(cell)}")


def report_gaps(path: Path, rows: list[Line]) -> None:
    """A spreadsheet writes a missing row as an empty one, and the rows below then move up."""
    gaps = [range(above.number + 1, below.number) for above, below in pairwise(rows)]
    is_double_spaced = len(gaps) > 1 and all(len(gap) == 1 for gap in gaps)
    if any(gaps) and not is_double_spaced:
        more = sum(map(len, gaps)) - 1
        others = f", as {'is' if more == 1 else 'are'} {more:,} more" if more else ""
        first = next(filter(None, gaps))[0]
        warn(f"{path}, line {first}: an empty row or comment among the numbers is skipped{others}")
