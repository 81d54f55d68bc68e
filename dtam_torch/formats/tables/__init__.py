"""Text tables of numbers, as programs and spreadsheets write them."""

import re
from array import array
from pathlib import Path

import numpy as np

from ..files import FileError, warn
from .cells import is_integer, is_label, parse_number
from .comments import split_marked
from .layout import TableLayout, find_layout, report_axes, report_gaps
from .text import Line, content_lines, find_delimiter, read_text, split_cells

_DECLARATION = re.compile(r'"?sep=([,;|\t ])"?[\s,;]*', re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^0-9eE.+-]")
_COMMA_DECIMAL = re.compile(r"\s*[+-]?[0-9]+,[0-9]+(?:[eE][+-]?[0-9]+)?\s*")
# Tables of whole numbers have no 05, and no -0 beside hundreds, so these commas mark decimals.
_CLEARLY_DECIMAL = re.compile(r"^\s*-0,[0-9]{3}|,0[0-9]")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:,[0-9]{3})+")


def read_lines(path: Path) -> tuple[list[Line], str | None]:
    """The `content_lines` of a file, and the delimiter of Excel's `sep=` line."""
    lines = content_lines(read_text(path).split("\n"))
    first = next((line for line in lines if split_marked([line])[0]), Line(0, ""))
    declared = _DECLARATION.fullmatch(first.text)
    return ([line for line in lines if line != first], declared[1]) if declared else (lines, None)


def read_table_lines(path: Path, is_matrix: bool) -> tuple[list[Line], str]:
    """The lines of a table, and its delimiter. With `is_matrix`, `1,5` is two numbers."""
    lines, delimiter = read_lines(path)
    plain, marked = split_marked(lines)
    delimiter = delimiter or _resolve_single_commas(path, plain, is_matrix)
    if len(plain) < 3:  # These may be a title and a header, above rows such as `#1,2.5`.
        plain += [line for line in marked if [line] > plain[-1:] and line.text[-1].isdigit()]
    return lines, delimiter or find_delimiter(plain)


def parse_table(path: Path, lines: list[Line], delimiter: str) -> np.ndarray:
    """The numbers in `lines`, with a warning for skipped text that may have been data."""
    layout = find_layout(path, lines, delimiter)
    table = _parse(path, layout, delimiter, _has_decimal_commas(path, layout, delimiter))
    report_gaps(path, layout.rows)
    report_axes(path, layout, delimiter, table)
    return table


def _resolve_single_commas(path: Path, lines: list[Line], is_matrix: bool) -> str | None:
    """The delimiter for lines such as `1,5`, which are one number or two. None for other lines."""
    ambiguous, above = [], ""
    for line in reversed(lines):
        if _COMMA_DECIMAL.fullmatch(line.text):
            ambiguous.append(line)
        elif "," in line.text and not _is_mistyped_decimal(line.text):
            above = line.text
            break
    heading = split_cells(above, ",")
    if not ambiguous or (above and not any(map(is_label, heading))):
        return None
    if len(heading) > 1 and ", " not in above:  # "a,b" heads two columns; "Voltage, mV" need not.
        return ","
    if any(_CLEARLY_DECIMAL.search(line.text) for line in ambiguous):
        return "\t"
    if is_matrix:
        return ","
    number, text = ambiguous[-1]
    cause = f"{path}, line {number}: {text.strip()[:40]!r} may be two numbers or one with a decimal"
    if len(lines) > 1:
        raise FileError(f"{cause} comma; add the first line 'sep=,' for two, or 'sep=;' for one")
    warn(f"{cause} comma, and is read as two")
    return ","


def _is_mistyped_decimal(text: str) -> bool:
    """Such a line says nothing about the delimiter, and gets its own error later."""
    whole, _, rest = text.strip().partition(",")
    is_one_cell = not re.search(r"[,;|\s]", rest)
    return is_integer(whole) and is_one_cell and parse_number(rest) is None


def _has_decimal_commas(path: Path, layout: TableLayout, delimiter: str) -> bool:
    ambiguous = None
    for number, text in layout.rows:
        if "," not in text or (delimiter == "," and '"' not in text):
            continue
        for cell in split_cells(text, delimiter)[layout.first_column :]:
            if "," not in cell or parse_number(cell.replace(",", ".")) is None:
                continue
            # Spreadsheets use semicolons only where the comma is the decimal mark.
            if delimiter == ";" or not _THOUSANDS.fullmatch(cell):
                return True
            ambiguous = ambiguous or (number, cell)
    if ambiguous:
        raise FileError(
            f"{path}, line {ambiguous[0]}: the comma in {ambiguous[1]!r} may mark decimals or "
            "thousands; save the numbers with decimal points and without digit grouping"
        )
    return False


def _parse(path: Path, layout: TableLayout, delimiter: str, decimal_commas: bool) -> np.ndarray:
    real, imaginary = array("d"), array("d")
    first, width = layout.first_column, 0
    for number, text in layout.rows:
        cells = split_cells(text, delimiter)[first : -1 if layout.has_notes else None] or [""]
        values = _parse_plain(cells, decimal_commas)
        if values is None:
            numbers = [
                _parse_cell(cell, decimal_commas, path, number, column)
                for column, cell in enumerate(cells, first + 1)
            ]
            values = [value.real for value in numbers]
            if any(isinstance(value, complex) for value in numbers):
                imaginary.frombytes(bytes(real.itemsize * (len(real) - len(imaginary))))
                imaginary.extend(value.imag for value in numbers)
        if len(cells) != (width := width or len(cells)):
            raise _ragged(path, layout, delimiter, Line(number, text))
        real.extend(values)
    table = np.frombuffer(real)
    if imaginary:
        table = table.astype(np.complex128)
        table.imag[: len(imaginary)] = imaginary
    return table.reshape(-1, width)


def _parse_plain(cells: list[str], decimal_commas: bool) -> list[float] | None:
    """The fast path for a row of ordinary real numbers; None for any other row."""
    if decimal_commas:
        if "." in "".join(cells):
            return None
        cells = [cell.replace(",", ".") for cell in cells]
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        return list(map(float, cells))
    except ValueError:
        return None


def _parse_cell(cell: str, decimal_commas: bool, path: Path, line: int, column: int) -> complex:
    mixed = decimal_commas and "." in cell
    value = None if mixed else parse_number(cell.replace(",", ".") if decimal_commas else cell)
    if value is not None:
        return value
    if not cell:
        cause = "the cell is blank"
    elif mixed and parse_number(cell) is not None:
        cause = f"{cell[:40]!r} has a point, but other cells have decimal commas"
    elif re.fullmatch(r"[+-]?[0-9]{1,3}(?:[,.'’\s][0-9]{3})+(?:[.,][0-9]*)?", cell):
        cause = f"{cell[:40]!r} is not a plain number; save it without digit grouping"
    else:
        cause = f"{cell[:40]!r} is not a number"
    raise FileError(f"{path}, line {line}, column {column}: {cause}")


def _ragged(path: Path, layout: TableLayout, delimiter: str, row: Line) -> FileError:
    """The error for `row`, or for the first row if that is the one that differs from the last."""
    other = layout.rows[0]
    found, expected, last = (
        len(split_cells(line.text, delimiter)) for line in (row, other, layout.rows[-1])
    )
    if row == layout.rows[1] != layout.rows[-1] and found == last:
        row, other, found, expected = other, row, expected, found
    return FileError(
        f"{path}, line {row.number}, column {min(found, expected) + 1}: the row has "
        f"{found} cell{'s' * (found != 1)}, but line {other.number} has {expected}"
    )
