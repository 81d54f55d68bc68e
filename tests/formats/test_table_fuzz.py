"""Seeded fuzzing of the text reader. DTAM_FUZZ_CASES raises the number of cases of each kind."""

import os
import random
import re
import warnings

import numpy as np
import pytest

from dtam_torch.formats import FileError, read_array

CASES = int(os.environ.get("DTAM_FUZZ_CASES", "400"))
DIALECTS = [(",", "."), (", ", "."), (";", "."), ("|", ".")] + [
    (delimiter, mark) for delimiter in (";", "\t", " ", "   ") for mark in ".,"
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
TITLES = ["Results", "Größe in µm", "Run 7, final; see notes", "# 1 2 3", "% exported"]
NOT_NUMBERS = ["n/a", "#N/A", "#VALUE!", "1.2x3", "--1", "1e", "12abc", "?", "1_0", "0x1F", "5%"]
NOISE = [
    *"0123456789,;.\t \n\r\"'-+eEij()#%|\0\xa0\u2028é",
    "nan",
    "sep=",
    '""',
    "index",
    "9" * 400,
]


def random_cells(rng):
    """The numbers of a table, spelt with decimal points, in one style as a program would."""
    style = rng.choice(["{!r}", "{:.6g}", "{:.3f}", "{:.18e}", "{:+.2E}", "{:.0f}"])
    scale = 10.0 ** rng.choice([0, 0, 0, 1, 3, -5, 20])
    rows, columns = rng.choice([1, 2, 3, 7, 60]), rng.choice([1, 1, 2, 3, 9])
    return [
        [style.format(rng.gauss(0, scale) * (rng.random() > 0.2) + 0.0) for _ in range(columns)]
        for _ in range(rows)
    ]


def spell(rng, cells):
    """The table as text in a random dialect, and the line on which each of its rows stands."""
    delimiter, mark = rng.choice(DIALECTS)
    quote = '"' * (rng.random() < 0.15)
    rows = [[cell.replace(".", mark) for cell in row] for row in cells]
    lines = [rng.choice(TITLES)] * (rng.random() < 0.3)
    if rng.random() < 0.4:
        header = [f"col{column}" for column in range(len(cells[0]))]
        if rng.random() < 0.5:
            header = ['""' if delimiter.startswith(" ") else "", *header]
            rows = [[str(index), *row] for index, row in enumerate(rows)]
        lines.append(delimiter.join(header))
    numbers, trailing = [], delimiter * (rng.random() < 0.2)
    for row in rows:
        lines += [rng.choice(["", " ", delimiter * 2])] * (rng.random() < 0.05)
        lines.append(delimiter.join(quote + cell + quote for cell in row) + trailing)
        numbers.append(len(lines))
    end = rng.choice(["\n", "\r\n", "\r"])
    return end.join(lines) + end * rng.randrange(3), numbers


def attempt(path, data):
    """The table or the error's text, and whether it was a guess. Other errors escape."""
    path.write_bytes(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read_array(path)
            # Saying what was skipped does not excuse a wrong table.
            return table, any(not re.search("(is|are) skipped", str(w.message)) for w in caught)
        except FileError as error:
            # The reader passes on any decoder's exception as a FileError; here that is a bug.
            if not isinstance(error.__cause__, UnicodeDecodeError | None):
                raise
            assert str(error).startswith(str(path)) and str(error).isprintable(), data
            return str(error), bool(caught)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fuzz.txt"


def test_a_valid_table_gives_its_numbers_unless_it_is_ambiguous(path):
    ambiguous = 0
    for seed in range(CASES):
        rng = random.Random(seed)
        cells = random_cells(rng)
        text, _ = spell(rng, cells)
        result, warned = attempt(path, text.encode(rng.choice(ENCODINGS)))
        if isinstance(result, str):
            assert " may " in result, (seed, text)
        elif not warned:
            assert result.tolist() == [list(map(float, row)) for row in cells], (seed, text)
        ambiguous += warned or isinstance(result, str)
    assert ambiguous < 0.05 * CASES


def test_a_faulty_cell_is_never_skipped(path):
    for seed in range(CASES):
        rng = random.Random(seed)
        cells = random_cells(rng)
        row = rng.randrange(len(cells))
        cells[row][rng.randrange(len(cells[0]))] = rng.choice(NOT_NUMBERS)
        text, numbers = spell(rng, cells)
        result, _ = attempt(path, text.encode())
        assert isinstance(result, str), (seed, text)
        assert f"line {numbers[row]}, column" in result or " may " in result, (seed, text, result)


def test_damage_gives_a_table_or_our_error(path):
    for seed in range(CASES):
        rng = random.Random(seed)
        text = list(spell(rng, random_cells(rng)[:4])[0])
        for _ in range(rng.choice([1, 2, 5, 40])):
            start = rng.randrange(len(text) + 1)
            text[start : start + rng.choice([0, 1, 9])] = rng.choices(NOISE, k=rng.randrange(3))
        data = "".join(text).encode(rng.choice(ENCODINGS), errors="replace")
        result, _ = attempt(path, data[: rng.choice([None, None, rng.randrange(len(data) + 1)])])
        assert isinstance(result, str) or (result.ndim == 2 and result.size), (seed, data)


@pytest.mark.parametrize("unit", ["1", " ", '"', ",", "1e", "1 ", "#", "+", "(", "1.", "1,"])
def test_a_very_long_cell_ends_in_an_answer(path, unit):
    result, _ = attempt(path, f"1.5\n{unit * 30_000}x\n2.5\n".encode())
    assert isinstance(result, str) or np.array_equal(result, [[1.5], [2.5]])
