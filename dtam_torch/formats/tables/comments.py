"""Tell comments from rows whose label starts with a comment mark, such as `#1` or `% fat`."""

import re
from functools import partial
from itertools import takewhile
from pathlib import Path

from ..files import warn
from .cells import INDEX_HEADINGS, is_label, is_number
from .text import WHITESPACE, Line, quote, split_cells

# A spreadsheet's #N/A, #DIV/0! and ### are cells, and so is a mark after a blank cell in a row.
_MARK = re.compile(r"(?!\t+\S.*\t\S)\s*(?:%|//|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t]\s*[-+#.0-9]))")
_PROSE = re.compile(r"\s*(?:#+|//) |.*: ")
_SAMPLED_ROWS = 100


def split_marked(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The lines that start with no comment mark, and the others."""
    marked = [line for line in lines if _MARK.match(line.text)]
    numbers = {line.number for line in marked}
    return [line for line in lines if line.number not in numbers], marked


def drop_comments(path: Path, lines: list[Line], delimiter: str) -> list[Line]:
    """The lines of a table of numbers. A marked line stays if it is a row of a labelled table."""
    plain, marked = split_marked(lines)
    split = partial(split_cells, delimiter=delimiter)
    headings = list(takewhile(lambda line: not _has_values(split(line.text)), plain))
    (top, header), rows = (headings or [Line(0, "-")])[-1], plain[len(headings) :]
    first_cells = ("".join(split(text)[:1]) for _, text in rows[:_SAMPLED_ROWS])
    has_names = not rows or any(map(is_label, first_cells))
    has_index = "".join(split(header)[:1]).lower() in INDEX_HEADINGS
    width, kept = len(split(rows[-1].text)) if rows else 0, []
    for line in marked:
        name, *values = split(line.text)
        fits = not rows or len(values) < width <= line.text.count(delimiter) + 1
        is_mark_alone = not name.strip("#%/") and (name != "%" or delimiter == WHITESPACE)
        if line.number < top or is_mark_alone or not fits or not (has_index or has_names):
            continue
        where, is_prose = f"{path}, line {line.number}: {quote(name)}", _PROSE.match(name)
        is_row = sum(map(is_number, values)) >= max(sum(map(is_label, values)), 1)
        # Among row numbers or dates, `#3` is a row that was commented out.
        if is_row and (has_names or (is_label(name.lstrip("#%/")) and not is_prose)):
            kept.append(line)
            if is_prose:
                warn(f"{where} is read as a row label; if the line is a comment, delete it")
        elif rows and not is_prose and (top or line > rows[0]):
            warn(f"{where} is skipped as a comment; if it is a row label, put it in quotes")
    return sorted(plain + kept) if kept else plain


def _has_values(cells: list[str]) -> bool:
    """False for a title or header, including pandas' `,0,1,2`."""
    return any(map(is_number, cells)) and cells[:2] != ["", "0"]


def drop_label_comments(path: Path, lines: list[Line], count: int) -> list[Line]:
    """The lines of a file of `count` labels. Marked lines stay if labels are otherwise missing."""
    plain, marked = split_marked(lines)
    marks = {line: len(re.findall(r"[,;|\t]", line.text)) for line in lines}
    if len(plain) > count or not marked:
        return plain
    if len(plain) < count:
        rows = [line for line in lines if marks[line] >= max(count - 1, 2)]
        if rows or len(lines) < count:  # The labels are in one row.
            return sorted({*plain, *rows}) or lines[-1:]
        return lines[lines.index(min([*plain, lines[-count]])) :]
    # The first line may be a header, and then one marked line is a label.
    top, *rest = plain
    marked = [line for line in marked if line > top and marks[line] == marks[top]]
    if len(marked) != 1 or is_number(top.text) or any(line.text == top.text for line in rest):
        return plain
    line, is_header = marked[0], top.text[0] in ",;|\t"  # Only a header starts with a blank cell.
    is_kept = is_header or not _PROSE.match(line.text)
    if not is_header:
        outcome = "read as a label" if is_kept else "skipped as a comment"
        remedy = "delete a comment, or put a label in quotes"
        warn(f"{path}, line {line.number}: {quote(line.text)} is {outcome}; to be sure, {remedy}")
    return sorted([*plain, line]) if is_kept else plain
