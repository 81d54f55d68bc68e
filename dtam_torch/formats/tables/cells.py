"""What a cell of a text table holds: a number, a label or neither."""

import re

INDEX_HEADINGS = ("", "index", "unnamed: 0")
_REAL = r"(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(
    rf"(?P<only>[+-]?{_REAL})(?P<unit>[ij])?"
    rf"|(?P<real>[+-]?{_REAL}) *(?P<sign>\+-|[+-]) *(?P<imag>{_REAL})[ij]"
)
_INTEGER = re.compile(r"[0-9]{1,18}")
_STARTS_AS_NUMBER = re.compile(r"[(\[\"'=$€£ +-]*[.,]?\d")
_MISSING = re.compile(r"n/?a|<na>|null|none|missing|true|false|err:\d+|#[a-z/0]+[!?]|#n/a|\W*")
_NAME = re.compile(r"[^\W\d_]|^[#%] ?\d+$")
_WORDS = re.compile(r"[^\W\d_]{3}")


def parse_number(cell: str) -> float | complex | None:
    """A real or complex number as Python, MATLAB or Fortran writes it; None for anything else."""
    cell = cell.lower()
    if cell.startswith("(") and cell.endswith(("j)", "i)")):
        cell = cell[1:-1]
    match = _NUMBER.fullmatch(cell.replace("d", "e"))
    if match is None:
        return None
    if match["only"]:
        value = float(match["only"])
        return complex(0, value) if match["unit"] else value
    imaginary = float(match["imag"])
    return complex(float(match["real"]), imaginary if match["sign"] == "+" else -imaginary)


def format_number(value: float | complex) -> str:
    """Text with every digit. An integer keeps its ".0", so that it never reads as a label."""
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)


def is_number(cell: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return parse_number(cell.replace(",", ".")) is not None


def is_label(cell: str) -> bool:
    """Whether this is a name, as opposed to a number, a mistyped one or a missing value."""
    if is_number(cell) or _MISSING.fullmatch(cell.lower()):
        return False
    if _STARTS_AS_NUMBER.match(cell):
        return " " in cell and _WORDS.search(cell) is not None  # "2024 measurements"
    return _NAME.search(cell) is not None


def is_integer(cell: str) -> bool:
    return _INTEGER.fullmatch(cell.lstrip("+-")) is not None


def counts_from(start: int, cells: list[str]) -> bool:
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, start))
