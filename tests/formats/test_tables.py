import io
import warnings

import numpy as np
import pandas as pd
import pytest

from dtam_torch.formats import FileError, read_array, read_matrix
from dtam_torch.formats.arrays.labels import read_axes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = np.array([[1.5, -2.25, 3.0], [0.004, 5.0, -60.5], [7.0, 8.125, 9.0]])
CSV = "1.5,-2.25,3\n0.004,5,-60.5\n7,8.125,9\n"
FRAME = pd.DataFrame(TABLE, columns=["a", "b c", "d"])


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


SPELLINGS = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Größe,µ,é\n" + CSV).encode("cp1252"),
    "UTF-16 without a mark": ("Größe,µ,é\n" + CSV).encode("utf-16-le"),
    "Japanese code page": ("時間、秒,電圧,電流\n" + CSV).encode("cp932"),
    "CR": CSV.replace("\n", "\r"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "trailing tabs": CSV.replace(",", "\t").replace("\n", "\t\r"),
    "trailing commas": CSV.replace("\n", ",,\n"),
    "padding": CSV.replace(",", " ,\t"),
    "aligned": "  1.5   -2.25  3\n 0.004\t5 -60.5\n  7  8.125 9",
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CSV.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": CSV.replace(",", " ").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(decimal=",", index=False),
    "declared delimiter": "sep=|\n" + CSV.replace(",", "|"),
    "blank rows around": "\n \n" + CSV + ',,\n\n"","",""\n""\n',
    "double spacing": CSV.replace("\n", "\r\r\n"),
    "empty quotes under a title": 'Results\n"","",""\n""\n' + CSV,
    "numbered names": "run 1,run 2,run 3\n" + CSV,
    "comments": "# made by savetxt\n% 1,2,3\n" + CSV,
    "comments around a labelled table": "# run 7, 2, 3, 4\n"
    + FRAME.set_axis(list("xyz")).to_csv()
    + "% the end\n# rows, 3\n",
    "rows that are commented out": "#1,2,3\n" + CSV + "# 4,5,6\n// mean,5,6\n",
    "a footer with other delimiters": FRAME.to_csv(sep="\t")
    + "#1.5 2.5 3\n####\n# mean\t1\t2\t3\n",
    "a title with a comma": "Run A, final\n" + CSV.replace("\n", ",\n"),
    "a title beside the corner": "Results\n" + "".join(f",{row}\n" for row in CSV.split()),
    "table away from the corner": ",,,\n,a,b,c\n" + "".join(f",{row}\n" for row in CSV.split()),
    "typographic minus": CSV.replace("-", "\u2212"),
    "Fortran": CSV.replace("0.004", "4.0D-03"),
    "pandas": FRAME.to_csv(),
    "pandas, unnamed": pd.DataFrame(TABLE).to_csv(),
    "pandas, filtered": pd.DataFrame(TABLE, index=[4, 2, 9]).to_csv(sep="\t"),
    "pandas, reset index": pd.DataFrame(TABLE).reset_index().to_csv(index=False),
    "pandas, dates": FRAME.set_axis(pd.date_range("2024-01-01 08:00", periods=3)).to_csv(),
    "R": '"a" "b" "c"\n"1" 1.5 -2.25 3\n"2" 0.004 5 -60.5\n"3" 7 8.125 9\n',
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_table(file, name):
    np.testing.assert_array_equal(read_array(file(SPELLINGS[name])), TABLE, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\t\r-2\t\r", [[1.5], [-2]]),
        ("y (mV)\n1.5\n-2", [[1.5], [-2]]),
        (pd.Series([1.5, -2]).to_csv(), [[1.5], [-2]]),
        ("0\n1.5\n", [[0], [1.5]]),
        ("1,5\n-0,125\n3\n", [[1.5], [-0.125], [3]]),
        ("Voltage, mV\n1,5\n2,05\n", [[1.5], [2.05]]),
        ("sep=;\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("sep=,\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("a,b\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,234;2,345\n", [[1.234, 2.345]]),
        ("1,2\n3 - 4i,(1e-3+2j)\n-2.5i,NaN\n", [[1, 2], [3 - 4j, 1e-3 + 2j], [-2.5j, np.nan]]),
        ("-Inf,1\n", [[-np.inf, 1]]),
    ],
)
def test_vectors_and_special_numbers(file, text, expected):
    np.testing.assert_array_equal(read_array(file(text)), expected)


def test_a_matrix_has_more_than_one_column(file):
    np.testing.assert_array_equal(read_matrix(file("2,0\n0,3\n")), [[2, 0], [0, 3]])


def test_complex_numbers_from_numpy(file):
    table, text = TABLE - 1j * TABLE.T, io.StringIO()
    np.savetxt(text, table)
    np.testing.assert_array_equal(read_array(file(text.getvalue())), table)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (pd.DataFrame(TABLE).to_csv(index=False), "line 1: the first row .* left out", TABLE),
        (FRAME.to_csv(header=False), "first column .* left out", TABLE),
        ("0,1,2\n5,3,4\n", "first row .* read as data", [[0, 1, 2], [5, 3, 4]]),
        ("1,.5\n2,.5\n3,.5\n", "first column .* read as data", [[1, 0.5], [2, 0.5], [3, 0.5]]),
        ("2,0\n", "is read as two", [[2, 0]]),
        ("about 1.5\n2.5\n", "line 1: 'about 1.5' is skipped", [[2.5]]),
        ("about 813\n2.5\n", "line 1: 'about 813' is skipped", [[2.5]]),
        ("O.5\n2.5\n", "line 1: 'O.5' is skipped", [[2.5]]),
        ("ca 1.5,ca 2.5\n1.5,2\n", "line 1: 'ca 1.5,ca 2.5' is skipped", [[1.5, 2]]),
        ("Run 3\n" + CSV.replace(",", " "), "line 1: 'Run 3' is skipped", TABLE),
        ('2024 run; final\n""\nRate,48000\na,b,c\n(V),(V),-\n' + CSV, "lines 1 to 5: ", TABLE),
        ("site,a\nnorth,1.5\nsouth,2\n", "column 1: the column 'site' .* 'north'", [[1.5], [2]]),
        (FRAME.set_axis(["x", "y", "z"]).to_csv(header=False), "skipped as row labels", TABLE),
        ("index,a\n1.33,1.5\n1.52,2\n", "the column 'index' is skipped", [[1.5], [2]]),
        (",a\n1.33,1.5\n1.52,2\n", "column 1: .* like '1.33'", [[1.5], [2]]),
        (FRAME.assign(remark="fine, really").to_csv(index=False), "column 4: .*'remark'", TABLE),
        (CSV.replace("\n", "\n,,\n\n"), "line 2: an empty row .* as are 3 more", TABLE),
        ("1.5\n\n2\n3\n", "line 2: an empty row", [[1.5], [2], [3]]),
        ('y\n""\n1.5\n', 'line 2: "" is skipped', [[1.5]]),
        ("a,b,c\n1.5,2\n3,4\n", "header has 3 cells", [[1.5, 2], [3, 4]]),
        ("a b c\n 1.5 2\n 3 4\n", "header has 3 cells", [[1.5, 2], [3, 4]]),
        (",a\nx,1.5\n# y,2\n", "line 3: '# y' is read as a row label", [[1.5], [2]]),
        (",a\n0,1.5\n1,2\n#2,3\n", "line 4: '#2' is skipped as a comment", [[1.5], [2]]),
        (",a\nx,1.5\ny,2\n#3,\n", "line 4: '#3' is skipped as a comment", [[1.5], [2]]),
        ("id,a\n#1,1.5\n#2,2\n", "the column 'id' is skipped as row labels", [[1.5], [2]]),
    ],
)
def test_a_guess_comes_with_a_warning(file, text, message, expected):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read_array(file(text)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace(",5,", ",,"), "table.csv, line 2, column 2: the cell is blank"),
        ("title\n\n" + CSV.replace("8.125", "8.l25"), "line 5, column 2: '8.l25' is not a number"),
        (CSV.replace("1.5", "oops"), "line 1, column 1: 'oops' is not"),
        (CSV.replace("1.5", ""), "line 1, column 1: the cell is blank"),
        (CSV.replace("0.004", "#N/A"), "line 2, column 1: '#N/A' is not"),
        ("1.5\n#DIV/0!\n2\n", "line 2, column 1"),
        ("#####\n1.5,2\n#####,2\n", "line 3, column 1"),
        ('y\n1.5\n""\n', "line 3, column 1: the cell is blank"),
        ("0\n0,05\n1,2x3\n", "line 3, column 1: '1,2x3' is not a number"),
        ("a,b,c\n1.5,2,\n3,4,\n", "line 2, column 3: the column 'c' has a name but no values"),
        ("a,b\n1.5,\n3.5,\n", "line 2, column 2: the column 'b' has a name"),
        ("a;b;c\n;1,5;2\n;3;4\n", "line 2, column 1: the column 'a' has a name"),
        ("% fat,b,c\n,1.5,2\n,3,4\n", "the column '% fat' has a name"),
        ("# a,b,c\n1.5,2,\n3,4,\n", "the column 'c' has a name"),
        (",0,1,2\n0,1.5,2.5,\n1,3.5,4.5,\n", "the column '2' has a name"),
        (",a,b\nx,,\ny,1.5,2\nz,3,4\n", "line 2, column 2: the cell is blank"),
        (",a,b\nx,1.5,2\ny,3,4\nz,,\n", "line 4, column 2: the cell is blank"),
        (",a,b\n#1,1.5,\ny,3,4\nz,5,6\n", "line 2, column 3"),
        (",a,b\n#1,ca. 1.5,2\ny,3,4\n", "line 2, column 2: 'ca. 1.5' is not a number"),
        ("NA\n1.5\n", "line 1, column 1"),
        (pd.Series([1.5, None, 2]).to_csv(index=False), "line 3, column 1: the cell is blank"),
        (CSV.replace(",-60.5", ""), "line 2, column 3: the row has 2 cells, but line 1 has 3"),
        (CSV.replace(",3", ","), "line 1, column 3: the row has 2 cells, but line 2 has 3"),
        (CSV + "1,2,3,4\n", "line 4, column 4: the row has 4 cells"),
        (CSV + "end of data\n", "line 4, column 1"),
        ("1_000,2.5\n", "'1_000' is not a number"),
        ('"1"2,2.5\n', "line 1, column 1"),
        ("1,5\n2,5\n", "line 1: '1,5' may be two numbers or one with a decimal comma"),
        ("1,234\t5\n", "'1,234' may mark decimals or thousands"),
        ("1,5;1.234\n", "column 2: '1.234' has a point, but other cells have decimal commas"),
        ('"1,234.5",2\n', "without digit grouping"),
        ("a,b\n", "no rows of numbers"),
        ("\n\n", "no rows of numbers"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x01\x01\x01\x21\x00", "binary data"),
        (CSV.encode("utf-16")[:-1], "damaged text"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* is skipped")
def test_an_error_is_named(file, text, message):
    with pytest.raises(FileError, match=message):
        read_array(file(text))


def save(frame, path, **options):
    (frame.to_excel if path.suffix == ".xlsx" else frame.to_csv)(path, **options)
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("columns", [["a", "b", "c"], ["#1", "#2", "% c"], [0, 1, 2]])
@pytest.mark.parametrize(
    "index",
    [
        ["#1", "b", "% fat"],
        ["a", "//b", "c"],
        ["#1", "#2", "#3"],
        ["%a", "%b", "c"],
        [1, 2, "% fat"],
    ],
)
def test_a_row_label_may_start_like_a_comment(tmp_path, name, columns, index):
    path = save(pd.DataFrame(TABLE, index, columns), tmp_path / name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*skipped as row labels, like '1'")
        np.testing.assert_array_equal(read_array(path), TABLE)
    assert read_axes(path, "y") == (list(map(str, index)), list(map(str, columns)))


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("column", range(3))
def test_a_named_column_without_values_is_refused_anywhere(tmp_path, name, index, column):
    frame = FRAME.assign(**{FRAME.columns[column]: np.nan})
    with pytest.raises(FileError, match=f"line 2, column {column + index + 1}: "):
        read_array(save(frame, tmp_path / name, index=index))


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize(
    "axis",
    [
        np.arange(400, 520, 10),
        np.linspace(4000, 400, 12),
        np.round(np.arange(12) / 3, 1),
        400 + 2.1 * np.arange(12) - 0.02 * np.arange(12) ** 2,
    ],
    ids=["rising", "falling", "rounded", "calibrated"],
)
def test_an_axis_among_the_data_gets_a_warning(tmp_path, name, axis):
    table = np.c_[axis, np.random.default_rng(0).random((12, 3))]
    named = pd.DataFrame(table, columns=["nm", "a", "b", "c"])
    for frame, index, side in [
        (named, False, "column"),
        (named, True, "column"),
        (named.T, False, "row"),
    ]:
        path = save(frame, tmp_path / name, index=index, header=side == "column")
        with pytest.warns(UserWarning, match=f"first {side} runs evenly from {axis[0]:g} to"):
            np.testing.assert_allclose(read_array(path), frame)


def test_smooth_matrices_have_no_axis(tmp_path):
    t = np.linspace(0, 1, 12)
    for A in (
        np.exp(-np.outer(t + 0.1, t)),
        np.cos(np.pi * np.outer(t, range(1, 7))),
        np.vander(t, 6, True),
        np.tri(12),
        np.eye(12),
    ):
        np.savetxt(tmp_path / "A.txt", A)
        np.testing.assert_array_equal(read_array(tmp_path / "A.txt"), A)
