"""From the bytes of a text table to its lines and cells."""

import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..files import FileError, open_compressed
from ..limits import check_text_size
from .cells import is_number

WHITESPACE = " "
_DELIMITERS = (";", "|", ",", "\t", WHITESPACE)  # In order of preference.
# A single "" is not blank: it is how pandas writes a missing number in a single column.
_BLANK = re.compile(r'[\s,;|]*(?:""(?:[\s,;|]+"")+[\s,;|]*)?')
_QUOTED = re.compile(r'"[^"]*"')
_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 400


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
    """The lines that are not blank, with their numbers. Comments are still among them."""
    return [
        Line(number, text) for number, text in enumerate(texts, 1) if not _BLANK.fullmatch(text)
    ]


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


def quote(text: str) -> str:
    """The start of a line or cell, for a message."""
    return repr(text.strip(" \t,;|")[:40])
