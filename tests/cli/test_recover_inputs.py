"""The files of `--groups`, `--bands` and `--weights`, and the order of their entries."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from dtam_torch.cli.recover_inputs import open_inputs
from dtam_torch.formats import FileError

M, N = 6, 8
RANDOM = np.random.default_rng(0)
A, Y = RANDOM.normal(size=(M, N)), RANDOM.normal(size=M)
NAMES = ["north east", "süd", "b, c", "Na", "süd", "north east", "2", "b, c"]
MARKED = ["#1", "#1", "b", "b", "// c", "b", "% fat", "% fat"]
NUMBERS = [3, 1, 2, 0, 1, 3, 0, 2]
WEIGHTS = pd.Series([3.0, 1.5, 0, 2, 7, 0.5])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y)


def read(name, path, matrix="A.npy", y="y.npy"):
    with open_inputs(Path(matrix), Path(y), None, {name: Path(path)}) as inputs:
        found = inputs.block(range(inputs.y.count))[1] if name == "weights" else inputs.labels[name]
    return found.squeeze().tolist()


def write_hdf5(path, labels):
    with h5py.File(path, "w") as file:
        file["A"], file["groups"] = A, labels


SAVERS = {
    "plain.csv": lambda path, labels: pd.Series(labels).to_csv(path, index=False, header=False),
    "headed.csv": lambda path, labels: pd.Series(labels, name="group").to_csv(path, index=False),
    "indexed.csv": lambda path, labels: pd.Series(labels).to_csv(path),
    "indexed.tsv.gz": lambda path, labels: pd.Series(labels, name="g").to_csv(path, sep="\t"),
    "bare_index.csv": lambda path, labels: pd.Series(labels).to_csv(path, header=False, sep=";"),
    "row.csv": lambda path, labels: pd.DataFrame([labels]).to_csv(path, index=False, header=False),
    "headed_row.csv": lambda path, labels: pd.DataFrame([labels]).to_csv(path),
    "lines.txt": lambda path, labels: Path(path).write_text("\n".join(map(str, labels)), "utf-16"),
    "sheet.xlsx": lambda path, labels: pd.Series(labels).to_excel(path),
    "array.npy": np.save,
    "arrays.npz": lambda path, labels: np.savez(path, A=A, groups=labels),
    "cells.mat": lambda path, labels: scipy.io.savemat(path, {"g": np.array(labels, object)}),
    "chars.mat": lambda path, labels: scipy.io.savemat(path, {"A": A, "groups": labels}),
    "strings.h5": write_hdf5,
}


@pytest.mark.parametrize(
    "labels",
    [NAMES, NUMBERS, MARKED, ["#1", "#2"] * 4],
    ids=["names", "numbers", "marked", "all marked"],
)
@pytest.mark.parametrize("path", SAVERS)
def test_labels_as_programs_save_them(path, labels):
    SAVERS[path](path, labels)
    assert read("groups", path) in (labels, list(map(str, labels)))


@pytest.mark.parametrize("labels", [list("aaaabbbb"), MARKED], ids=["plain", "marked"])
@pytest.mark.parametrize("between", ["\n", ","])
def test_comments_above_the_labels(labels, between):
    Path("groups.csv").write_text("# Groups\n% of A\n" + between.join(labels))
    assert read("groups", "groups.csv") == labels


@pytest.mark.parametrize(
    ("text", "message", "labels"),
    [
        ("group,a,a,b,b,c,d,d,% fat", "'% fat' is read as a label", [*"aabbcdd", "% fat"]),
        ("e,a,a,b,b,c,d,d,# end", "'# end' is skipped as a comment", [*"eaabbcdd"]),
    ],
)
def test_a_last_line_that_may_be_a_label_or_a_comment(text, message, labels):
    Path("groups.csv").write_text(text.replace(",", "\n"))
    with pytest.warns(UserWarning) as caught:
        assert read("groups", "groups.csv") == labels
    assert message in str(caught[0].message)


def test_names_that_start_like_comments_are_matched_to_the_header_of_a():
    table = pd.DataFrame(A, columns=["% fat", *"gfedcb", "#1"])
    table.to_csv("A.csv", index=False)
    pd.Series(NUMBERS, table.columns, name="group").sort_index().to_csv("groups.csv")
    assert read("groups", "groups.csv", "A.csv") == NUMBERS


@pytest.mark.parametrize("path", ["sorted.csv", "sorted.xlsx"])
@pytest.mark.parametrize(
    ("name", "values"),
    [("groups", NAMES), ("bands", NUMBERS), ("weights", WEIGHTS.tolist())],
    ids=["names", "numbers", "weights"],
)
def test_a_sorted_file_is_put_back_by_its_index(name, values, path):
    series = pd.Series(values, name="value").sort_values()
    (series.to_csv if path.endswith("csv") else series.to_excel)(path)
    with pytest.warns(UserWarning, match="index is out of order, and is assumed to number the"):
        assert read(name, path) == values


@pytest.mark.parametrize("labels", [NAMES, NUMBERS], ids=["names", "numbers"])
def test_an_index_of_names_is_matched_to_the_header_of_a(labels):
    table = pd.DataFrame(A, columns=list("hgfedcba"))
    table.to_csv("A.csv")
    series = pd.Series(labels, table.columns, name="group").sort_index()
    series.rename_axis("feature").to_csv("groups.csv")
    assert read("groups", "groups.csv", "A.csv") == labels
    with pytest.warns(UserWarning, match="its index, like 'a', is ignored"):
        assert read("groups", "groups.csv") == labels[::-1]


def test_files_that_were_shuffled_together_stay_together():
    order = [4, 0, 5, 2, 1, 3]
    for name, table in {"A": pd.DataFrame(A), "y": pd.Series(Y), "w": WEIGHTS}.items():
        table.to_csv(f"{name}.csv")
        table.loc[order].to_csv(f"shuffled_{name}.csv")
    for path in ("w.csv", "shuffled_w.csv"):
        assert read("weights", path, "shuffled_A.csv", "shuffled_y.csv") == WEIGHTS[order].tolist()
    for matrix, y in [("A.csv", "shuffled_y.csv"), ("shuffled_A.csv", "y.csv")]:
        with pytest.warns(UserWarning, match="y.csv: its index is in another order than A's"):
            read("weights", "w.csv", matrix, y)
    with pytest.warns(UserWarning, match="y.csv: its index is out of order, and is ignored"):
        read("weights", "w.csv", y="shuffled_y.csv")


@pytest.mark.parametrize("gap", [np.nan, "", "NA"])
@pytest.mark.parametrize(
    "path", ["headed.csv", "indexed.csv", "lines.txt", "sheet.xlsx", "array.npy"]
)
def test_a_missing_name_is_an_error(path, gap):
    SAVERS[path](path, [*NAMES[:3], gap, *NAMES[4:]])
    with pytest.raises(FileError, match=r"(line [45]|label 4): the label is missing"):
        read("groups", path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\na\na\na\nb\nb\nb\nb\nb", "it has 9 labels, but A has 8 columns"),
        ("a\na\nb\nb", "a label for each of the 8 columns"),
        ("group\na\na\n\na\nb\nb\nb", "line 4: the label is missing"),
        (",group\n" + "".join(f"{i},\n" for i in range(8)), "line 2: the label is missing"),
        ("".join(f"{i},a\n" for i in [*range(7), "total"]), "'total' in its index is none of"),
        ("1\n1\n1\n1\n2\nnan\n2\n2", "label 6: the label is missing"),
        ("1\n1\n1\n1\n2\n2.5\n2\n2", "label 6: 2.5 is neither"),
        ('g\n#1\n#1\nb\n"c\nd"\n#2\n#2\nb\nb', "it has 10 labels"),
        ("a,b,c\n" * 8, "one label in a line"),
    ],
)
def test_bad_labels(text, message):
    Path("groups.csv").write_text(text)
    with pytest.raises(FileError, match=message):
        read("groups", "groups.csv")


def test_names_that_look_the_same_are_one_label():
    Path("groups.csv").write_text("süd ost\nsu\u0308d ost\nsüd\xa0ost\nb\n" * 2, "utf-8")
    assert read("groups", "groups.csv") == (["süd ost"] * 3 + ["b"]) * 2


def test_a_header_that_makes_up_for_a_missing_name_is_pointed_out():
    SAVERS["headed.csv"]("groups.csv", list("aaabbbb"))
    with pytest.warns(UserWarning, match="'group' is read as a label"):
        read("groups", "groups.csv")


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("shape", [(1, M), (3, 1), (3, M)])
def test_weights_are_oriented_like_y(shape, turn):
    weights = RANDOM.uniform(size=shape)
    np.save("y.npy", turn(np.ones((3, M))))
    np.savetxt("w.csv", turn(weights))
    assert read("weights", "w.csv") == weights.squeeze().tolist()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (WEIGHTS - 1, "w.npy: the number in row 3 is negative, NaN or infinite"),
        (WEIGHTS.replace(7, np.nan), "w.npy: the number in row 5 is negative, NaN or infinite"),
        (WEIGHTS * 0, "every weight is 0"),
        (WEIGHTS * 1j, "must be real"),
        (WEIGHTS[1:], r"shape \(5,\), but need one for each of the 6 measurements"),
    ],
)
def test_bad_weights(weights, message):
    np.save("w.npy", weights)
    with pytest.raises(FileError, match=message):
        read("weights", "w.npy")


def test_an_index_without_values_is_not_taken_for_the_weights():
    (WEIGHTS * np.nan).rename("weight").to_csv("w.csv")
    with pytest.raises(FileError, match="line 2, column 2: the column 'weight' has a name but no"):
        read("weights", "w.csv")


def test_y_is_not_taken_for_its_own_weights():
    np.save("y.npy", abs(Y))
    with pytest.raises(FileError, match="both y and its weights"):
        read("weights", "y.npy")
