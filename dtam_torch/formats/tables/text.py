"""From the bytes of a text table to its lines and cells, and what a cell holds."""

import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..files import FileError, open_compressed
from ..limits import check_text_size

WHITESPACE = " "
_DELIMITERS = (";", "|", ",", "\t", WHITESPACE)  # In order of preference.
# A lone "" is not blank: it is how pandas writes a missing number in a single column.
_BLANK = re.compile(r'[\s,;|]*(?:""(?:[\s,;|]+"")+[\s,;|]*)?')
# A spreadsheet's #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t]\s*[-+#.0-9]))")
_DECLARATION = re.compile(r'"?sep=([,;|\t ])"?[\s,;]*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 400
_REAL = r"(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(
    rf"(?P<only>[+-]?{_REAL})(?P<unit>[ij])?"
    rf"|(?P<real>[+-]?{_REAL}) *(?P<sign>\+-|[+-]) *(?P<imag>{_REAL})[ij]"
)
_INTEGER = re.compile(r"[0-9]{1,18}")
_STARTS_AS_NUMBER = re.compile(r"[(\[\"'=$€£ +-]*[.,]?\d")
_MISSING = re.compile(r"n/?a|<na>|null|none|missing|true|false|err:\d+|#[a-z/0]+[!?]|#n/a|\W*")
_LETTER = re.compile(r"[^\W\d_]")
_WORDS = re.compile(r"[^\W\d_]{3}")


class Line(NamedTuple):
    number: int
    text: str


def read_text(path: Path) -> str:
    """The text of a file in any encoding or compression, with plain line ends and minus signs."""
    from bs4 import UnicodeDammit  # Slow to load, and most commands read no text.

    check_text_size(path, path.stat().st_size)
    buffer = io.BytesIO()
    with path.open("rb") as stored, open_compressed(path, stored, "r") as file:
        while buffer.write(file.read(2**24)):
            check_text_size(path, buffer.tell())
    data = buffer.getvalue()
    encodings = [json.detect_encoding(data), "cp1252", "latin-1"]  # The first is UTF-8, 16 or 32.
    text = (UnicodeDammit(data, user_encodings=encodings).unicode_markup or "").rstrip("\x1a")
    if "\0" in text:
        raise FileError(f"{path}: this is binary data or damaged text; export it as CSV")
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u2212", "-")):
        text = text.replace(old, new)
    return text


def content_lines(texts: Iterable[str]) -> list[Line]:
    """The lines that are neither blank nor comments, with their numbers."""
    return [
        Line(number, text)
        for number, text in enumerate(texts, 1)
        if not _BLANK.fullmatch(text) and not _COMMENT.match(text)
    ]


def read_lines(path: Path) -> tuple[list[Line], str | None]:
    """The `content_lines` of a file, and the delimiter of Excel's `sep=` line."""
    lines = content_lines(read_text(path).split("\n"))
    if lines and (declared := _DECLARATION.fullmatch(lines[0].text)):
        return lines[1:], declared[1]
    return lines, None


def find_delimiter(lines: list[Line]) -> str:
    """The delimiter that leaves the fewest digits of the last lines outside a number."""
    sample = [line.text[:_SAMPLED_CHARACTERS] for line in lines[-_SAMPLED_LINES:]]
    sample = [text for text in sample if _is_mostly_digits(text)] or sample[-1:]

    def stray_digits(delimiter: str) -> int:
        cells = (cell for text in sample for cell in split_cells(text, delimiter))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if not is_number(cell))

    present = [mark for mark in _DELIMITERS if any(mark in text for text in sample)]
    return min(present, key=stray_digits, default="\t")


def split_cells(text: str, delimiter: str) -> list[str]:
    """The cells of a line, without padding, quotes or blank cells at the end."""
    if delimiter == WHITESPACE:
        text = re.sub(r"[ \t]+", " ", text.strip()) if '"' in text else text.replace("\t", " ")
    cells = _split_quoted(text, delimiter) if '"' in text else text.split(delimiter)
    if delimiter == WHITESPACE and '"' not in text:
        cells = list(filter(None, cells))
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_quoted(text: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:  # Padding after a quote, or a stray quote that its cell's error will show.
        cells = map(str.strip, text.split(delimiter))
        return [cell[1:-1] if _QUOTED.fullmatch(cell) else cell for cell in cells]


def _is_mostly_digits(text: str) -> bool:
    return sum(map(str.isdigit, text)) > sum(map(str.isalpha, text))


def parse_number(cell: str) -> float | complex | None:
    """A real or complex number as Python, MATLAB or Fortran writes it; None for anything else."""
    cell = cell.lower()
    if cell.startswith("(") and cell.endswith(("j)", "i)")):
        cell = cell[1:-1]
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return None
    if match["only"]:
        value = _to_float(match["only"])
        return complex(0, value) if match["unit"] else value
    imaginary = _to_float(match["imag"])
    return complex(_to_float(match["real"]), imaginary if match["sign"] == "+" else -imaginary)


def format_number(value: float | complex) -> str:
    """With every digit. A whole number keeps its ".0", so that it never reads as a label."""
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return parse_number(cell.replace(",", ".")) is not None


def is_label(cell: str) -> bool:
    """Whether this is a name, as opposed to a number, a mistyped one or the mark of a gap."""
    if is_number(cell) or _MISSING.fullmatch(cell.lower()):
        return False
    if _STARTS_AS_NUMBER.match(cell):
        return " " in cell and _WORDS.search(cell) is not None  # "2024 measurements"
    return _LETTER.search(cell) is not None


def is_integer(cell: str) -> bool:
    return _INTEGER.fullmatch(cell.lstrip("+-")) is not None


def counts_from(start: int, cells: list[str]) -> bool:
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))


def _to_float(text: str) -> float:
    return float(text.replace("d", "e"))
