"""Labels in files: a name or number for each column of a matrix, and a table's index and header."""

import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files import FileError, format_suffix, reading, warn
from ..tables import read_lines, read_table_lines
from ..tables.cells import INDEX_HEADINGS, is_integer, is_number, parse_number
from ..tables.comments import drop_label_comments
from ..tables.layout import find_layout, report_gaps, report_headings
from ..tables.text import WHITESPACE, Line, content_lines, split_cells
from . import open_arrays, read_array, split_name
from .delimited import DELIMITERS
from .stored import choose

# Missing values of pandas, R, SQL and spreadsheets. "None" and "Na" may be real names.
_MISSING = re.compile(r"|nan|NaN|NAN|NA|n/a|#?N/A|<NA>|null|NULL|#[A-Z/0]+[!?]")
_MARKS = "\t;|,"

Index = list[str]


class Axes(NamedTuple):
    """The labels of a table's rows and of its columns, where it has them."""

    rows: Index | None = None
    columns: Index | None = None


def read_axes(path: Path, prefer: str, is_matrix: bool = False) -> Axes:
    """The index and header that were left out when this table of numbers was read."""
    file, name = split_name(path)
    suffix = format_suffix(file)
    if suffix not in (*DELIMITERS, ".xlsx") or not file.is_file():  # A pipe is read only once.
        return Axes()
    with reading(file, f"a {suffix} file"), warnings.catch_warnings(action="ignore"):
        if suffix == ".xlsx":
            lines, delimiter = _sheet_lines(_stored_text(file, name, prefer)), "\t"
        else:
            lines, delimiter = read_table_lines(file, is_matrix)
        rows, first, header, has_notes = find_layout(file, lines, delimiter)
    index = [(split_cells(row.text, delimiter) or [""] * first)[first - 1] for row in rows if first]
    width = len(split_cells(rows[0].text, delimiter)) - first
    columns = header[-width:][: width - has_notes] if len(header) >= width else []
    return Axes(_as_index(index), _as_index(columns))


def read_labels(path: Path, prefer: str, count: int) -> tuple[np.ndarray, Index | None]:
    """`count` whole numbers or names, and the index that they were saved with, if any."""
    file, name = split_name(path)
    suffix, found = format_suffix(file), None
    with reading(file, f"a {suffix} file"):
        if suffix in DELIMITERS:
            lines, declared = read_lines(file)
            lines = drop_label_comments(path, lines, count)
            found = _from_table(path, lines, declared or _delimiter(lines, suffix), count)
        elif (text := _stored_text(file, name, prefer)) is not None and suffix == ".xlsx":
            lines = drop_label_comments(path, _sheet_lines(text), count)
            found = _from_table(path, lines, "\t", count)
        elif text is not None:
            names = [each.decode() if isinstance(each, bytes) else each for each in text.flat]
            found = np.char.strip(np.reshape(names, text.shape)), None
    labels, index = found or (read_array(path, prefer=prefer), read_axes(path, prefer).rows)
    if labels.size != count or max(labels.shape, default=1) != count:
        raise FileError(
            f"{path}: {prefer} needs a label for each of the {count} columns of A, "
            f"but has shape {labels.squeeze().shape}"
        )
    for place, label in enumerate(labels.ravel().tolist(), 1):
        _check_label(f"{path}, label {place}", label)
    if labels.dtype.kind == "U":
        labels = np.array(list(map(_normalise, labels.flat)))
    return labels.ravel(), index if index and len(index) == count else None


def _check_label(where: str, label: str | complex) -> None:
    if _MISSING.fullmatch(str(label)):
        raise FileError(f"{where}: the label is missing ({label!r}); every column of A needs one")
    if not isinstance(label, str) and (isinstance(label, complex) or label % 1 != 0):
        raise FileError(f"{where}: {label} is neither a whole number nor a name")


def _stored_text(file: Path, name: str | None, prefer: str) -> np.ndarray | None:
    """The strings of the selected array, or None if it has only numbers."""
    # Where this finds numbers, reading them gives the same warnings.
    quiet = warnings.catch_warnings(action="ignore")
    with open_arrays(file, wanted=name or prefer) as contents, quiet:
        is_named = (name or prefer).removeprefix("/") in contents
        if is_named or not any(item.load for item in contents.values()):
            contents = {key: replace(it, load=it.load or it.text) for key, it in contents.items()}
        text = choose(file, contents, name, prefer).text
        return text() if text else None


def _sheet_lines(cells: np.ndarray | None) -> list[Line]:
    return content_lines("\t".join(row) for row in ([] if cells is None else cells))


def _delimiter(lines: list[Line], suffix: str) -> str:
    """The delimiter that most lines have. A space counts only where it cannot be in a name."""
    marks = {mark: sum(len(split_cells(text, mark)) > 1 for _, text in lines) for mark in _MARKS}
    if 2 * marks[best := max(marks, key=marks.__getitem__)] > len(lines):
        return best
    rows = [split_cells(text, WHITESPACE) for _, text in lines]
    is_indexed = len(rows) > 1 and all(len(row) == 2 and is_integer(row[0]) for row in rows[1:])
    return WHITESPACE if is_indexed or len(rows) <= 2 else DELIMITERS[suffix].strip() or "\t"


def _from_table(
    path: Path, lines: list[Line], delimiter: str, count: int
) -> tuple[np.ndarray, Index | None] | None:
    """Labels that are names or have an index. None leaves plain numbers to the table reader."""
    rows = [split_cells(line.text, delimiter) or [""] for line in lines]
    while rows and all(len(row) > 1 and not row[0] for row in rows):
        rows = [row[1:] for row in rows]
    if not rows:
        return None
    is_row = len(rows) < min(3, count, len(rows[-1]))
    found = _along_row(rows, count) if is_row else _down_column(path, lines, rows, count)
    if found is None:
        return None
    labels, index = found
    values = [_label_value(label) for label in labels]
    are_numbers = not any(isinstance(value, str) for value in values[len(labels) < count :])
    if are_numbers and not index:
        return None
    sources = lines[-1:] * len(labels) if is_row else lines[-count:]
    for line, label in zip(sources, labels, strict=True):
        _check_label(f"{path}, line {line.number}", label)
    if not is_row:
        _check_extent(path, lines, [row[-1] for row in rows[:-count]], labels, bool(index))
    return np.array(values if are_numbers else labels), _as_index(index)


def _along_row(rows: list[list[str]], count: int) -> tuple[list[str], Index]:
    """The labels of one row, and the header above them, if any."""
    has_row_label = len(rows[-1]) == count + 1 and not rows[0][0]
    has_header = len(rows) == 2 and len(rows[0]) >= count
    return rows[-1][has_row_label:], rows[0][-count:] if has_header else []


def _down_column(
    path: Path, lines: list[Line], rows: list[list[str]], count: int
) -> tuple[list[str], Index] | None:
    """The labels of one column, and the index beside them, if any. None for any other table."""
    header, rows = rows[-count - 1] if len(rows) > count else None, rows[-count:]
    first, width = [row[0] for row in rows], max(map(len, rows))
    is_marked = header is not None and len(header) > 1 and header[0].lower() in INDEX_HEADINGS
    is_unfilled = len(header or ()) == 2 and lines[-1].text.endswith(tuple(_MARKS))
    if width == 1 and not (is_marked or is_unfilled):
        return first, []
    if width <= 2 and (is_marked or len(set(first)) == len(first)):
        return [(*row, "")[1] for row in rows], first
    widest = max(rows, key=len)
    if not is_number(widest[width > 2]):
        line = lines[-count:][rows.index(widest)].number
        raise FileError(
            f"{path}, line {line}: expected one label in a line, perhaps after an index"
        )
    return None


def _check_extent(
    path: Path, lines: list[Line], above: list[str], labels: list[str], indexed: bool
) -> None:
    """A header looks like any name, so a line too few or too many would shift them all."""
    own, count = lines[len(above) :], len(labels)
    if any(text in labels and not is_number(text) for text in above):
        raise FileError(f"{path}: it has {len(lines)} labels, but A has {count} columns")
    report_headings(path, lines[: len(above)], [], 1)
    if above or indexed:
        report_gaps(path, own)
        return
    steps = np.diff([line.number for line in own])
    if len(set(steps)) > 1:
        _check_label(f"{path}, line {own[np.argmax(steps > 1)].number + 1}", "")
    if [label for label, times in Counter(labels).items() if times == 1] == labels[:1]:
        message = f"{labels[0]!r} is read as a label; if it is a header, one label is missing"
        warn(f"{path}, line {own[0].number}: {message}")


def _as_index(cells: list[str]) -> Index | None:
    return [str(_label_value(cell)) for cell in cells] if any(cells) else None


def _label_value(cell: str) -> str | complex:
    """A number as its value, so that 3 and 3.0 are one label."""
    value = parse_number(unicodedata.normalize("NFKC", cell).replace(",", "."))
    if value is None:
        return _normalise(cell)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _normalise(name: str) -> str:
    """Names that differ only in their kind of space or the encoding of an accent are equal."""
    return " ".join(unicodedata.normalize("NFC", name).split())
