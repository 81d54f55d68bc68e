import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dtam_torch import recover
from dtam_torch.cli import main
from dtam_torch.cli.options import Method
from dtam_torch.formats import read_array
from tests.devices import LikeMPS

# Far inside the range in which every method recovers every signal.
M, N, K = 64, 80, 3
A = np.random.default_rng(0).normal(size=(M, N)) / M**0.5


def sparse_signals(count):
    rng = np.random.default_rng(count)
    x = np.zeros((count, N))
    x[:, :K] = rng.uniform(1, 2, (count, K))
    return rng.permuted(x, axis=1)


X = sparse_signals(1)[0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("y.csv", A @ X)

    def run(arguments, k=f"-k {K}"):
        code = main(["recover", *k.split(), "-o", "x.npy", *arguments.split()])
        return code, *capsys.readouterr()

    return run


def test_the_report_and_the_result(run):
    code, out, err = run("A.csv y.csv")
    assert (code, err) == (0, "")
    np.testing.assert_allclose(np.load("x.npy"), X, atol=1e-12)
    row = dict(zip(*map(str.split, out.splitlines()[:2]), strict=True))
    assert float(row["residual"]) < 1e-12 and int(row["iterations"]) > 0
    assert (row["nonzeros"], row["status"]) == (str(K), "converged")


def test_a_device_without_float64_is_named(run):
    with LikeMPS():
        code, _, err = run("A.csv y.csv")
    assert code == 1 and "no float64" in err and "--device cpu" in err


@pytest.mark.parametrize("method", Method)
def test_every_method(run, method):
    tol = "" if method is Method.AUTO else "--tol 1e-9"
    assert run(f"A.csv y.csv --method {method.value.upper()} {tol}")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), X, atol=1e-8)


@pytest.mark.parametrize("shape", [(M,), (1, M), (M, 1)])
def test_a_vector_may_be_a_row_or_a_column(run, shape):
    np.save("y.npy", (A @ X).reshape(shape))
    run("A.csv y.npy")
    assert np.load("x.npy").shape == (N,)
    np.testing.assert_allclose(np.load("x.npy"), X, atol=1e-12)


def test_small_whole_numbers(run):
    Path("A.csv").write_text("2,0\n0,3\n")
    Path("y.csv").write_text("2\n0\n")
    assert run("A.csv y.csv -k 1 -o x.csv")[::2] == (0, "")
    assert np.loadtxt("x.csv").tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_matrix])
def test_a_matlab_workspace_with_complex_columns(run, kind):
    matrix, x = A + 1j * A[::-1], sparse_signals(4).T * (1 - 2j)
    scipy.io.savemat("p.mat", {"A": kind(matrix), "b": matrix @ x, "truth": x})
    assert "name one, as in p.mat:" in run("p.mat p.mat")[2]
    assert run("p.mat p.mat:b -o x.mat")[::2] == (0, "")
    np.testing.assert_allclose(scipy.io.loadmat("x.mat")["x"], x, atol=1e-9)


def test_many_signals_keep_their_order_and_are_summarised(run):
    x = sparse_signals(300)
    np.save("y.npy", x @ A.T)
    out = run("A.csv y.npy")[1]
    np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-9)
    assert "300 converged" in out and len(out.splitlines()) == 4


def test_a_square_table_of_signals_is_never_guessed(run):
    x = sparse_signals(M)
    for layout, turn in (("rows", np.asarray), ("columns", np.transpose)):
        np.save("y.npy", turn(x @ A.T))
        code, _, err = run("A.csv y.npy")
        assert code == 1 and "--signals rows or --signals columns" in err
        run(f"A.csv y.npy --signals {layout} -o x.tsv")
        np.testing.assert_allclose(read_array("x.tsv"), turn(x), atol=1e-9)


def test_a_poor_fit_warns_unless_it_is_within_tol(run):
    y = A @ X + 0.1 * np.random.default_rng(1).normal(size=M)
    np.save("y.npy", y)
    code, out, err = run("A.csv y.npy --method dtam")
    residual = np.linalg.norm(y - A @ np.load("x.npy"))
    assert code == 0 and f"{residual:.3g}" in out
    assert err.startswith("warning: poor fit") and f"{residual / np.linalg.norm(y):.0%}" in err
    assert run(f"A.csv y.npy --tol {1.1 * residual}")[2] == ""
    assert "above --tol 0.01" in run("A.csv y.npy --tol 0.01")[2]


def test_it_finds_k_and_the_noise_and_draws_the_result(run):
    np.save("y.npy", A @ X + 0.01 * np.random.default_rng(1).normal(size=M))
    code, out, err = run("A.csv y.npy --figure x.png", k="")
    row = dict(zip(*map(str.split, out.splitlines()[:2]), strict=True))
    assert (code, err) == (0, "") and Path("x.png").stat().st_size > 2000
    assert 0.006 < float(row["noise"]) < 0.015 and 0.002 < float(row["error"]) < 0.03
    np.testing.assert_allclose(np.load("x.npy"), X, atol=0.06)
    assert "-k is needed with --method omp" in run("A.csv y.npy --method omp", k="")[2]


def test_a_large_estimated_error_warns(run):
    np.save("y.npy", np.random.default_rng(1).normal(size=M))
    code, _, err = run("A.csv y.npy")
    assert code == 0 and err.startswith("warning: the estimated error of x reaches")


def test_the_constraints(run):
    np.save("y.npy", -A @ X)
    run("A.csv y.npy --nonneg")
    assert np.load("x.npy").min() == 0

    np.savetxt("labels.csv", np.arange(N) // 4, "sensor %d", header="sensor", comments="")
    x = np.where(np.arange(N) // 4 == 7, np.arange(1.0, 6)[:, None], 0)
    np.save("y.npy", A @ x.T)
    out = run("A.csv y.npy --joint --groups labels.csv --figure x.svg", k="-k 1")[1]
    np.testing.assert_allclose(np.load("x.npy"), x.T, atol=1e-9)
    assert len(out.splitlines()) == 4

    x = np.random.default_rng(0).normal(size=N) * 0.6 ** (np.arange(N) // 4)
    np.save("y.npy", A @ x)
    run("A.csv y.npy --compressible --bands labels.csv", k="")
    assert np.load("x.npy").all() and np.linalg.norm(np.load("x.npy") - x) < 0.02


def test_weights_leave_out_what_is_unmeasured_and_trust_what_is_precise(run):
    sigma = np.where(np.arange(M) % 2, 1e-4, 0.3)
    y = A @ X + sigma * np.random.default_rng(1).normal(size=M)
    weights, y[:4] = np.where(np.arange(M) < 4, 0, sigma**-2), np.nan
    np.savez("data.npz", y=y, weights=weights)
    code, out, err = run("A.csv data.npz --weights data.npz")
    row, x = dict(zip(*map(str.split, out.splitlines()[:2]), strict=True)), np.load("x.npy")
    assert (code, err) == (0, "") and 0.6 < float(row["noise"]) < 1.5
    np.testing.assert_allclose(x, X, atol=1e-3)
    share = np.sqrt(np.nansum(weights * (y - A @ x) ** 2) / np.nansum(weights * y**2))
    assert float(row["relative"]) == pytest.approx(share, rel=0.01)


def test_robust_ignores_outliers(run):
    y = A @ X + 0.001 * np.random.default_rng(1).normal(size=M)
    y[[3, 40]] += 5
    np.save("y.npy", y)
    assert run("A.csv y.npy --robust")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), X, atol=0.01)


def test_quick_is_that_of_recover(run):
    y = np.random.default_rng(1).normal(size=(20, M))
    np.save("y.npy", y)
    run("A.csv y.npy --quick", k="-k 12")
    np.testing.assert_allclose(np.load("x.npy"), recover(A, y, 12, quick=True).x, atol=1e-9)


def test_one_invalid_signal_leaves_the_others(run):
    np.save("y.npy", [A @ X, np.full(M, np.nan), np.zeros(M)])
    code, out, err = run("A.csv y.npy")
    assert code == 0 and "invalid input" in out
    assert err == "warning: NaN or infinity in 1 of 3 signals (the first is 2); their x is NaN\n"
    np.testing.assert_allclose(np.load("x.npy"), [X, X * np.nan, X * 0], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("A.csv y.csv -k 65", "k must be an integer from 1 to 64"),
        ("A.csv y.csv --method omp --nonneg", "--nonneg needs --method auto"),
        ("A.csv y.csv --method sp --weights y.csv", "--weights needs --method auto"),
        ("A.csv y.csv --method dtam --quick", "--quick needs --method auto"),
        ("A.csv y.csv --tol 1 --robust", "with --robust, pass --noise"),
        ("A.csv y.csv --weights bad.npz:pandas -o bad.npz", "would overwrite an input"),
        ("A.csv y.csv --compressible", "cannot be used with k"),
        ("A.csv y.csv --tol 1 --joint", "with --joint, pass --noise"),
        ("A.csv y.csv --groups y.csv", "a label for each of the 80 columns"),
        ("A.csv y.csv --figure x.doc", "extension .doc is not supported"),
        ("missing.csv y.csv", "missing.csv: no such file"),
        ("A.csv A.csv", "cannot be both A and y"),
        ("bad.npz bad.npz:A", "cannot be both A and y"),
        ("A.csv y.csv --tol -1", "tol must be"),
        ("A.csv y.csv --device gpu", "--device gpu is not a device"),
        ("A.csv y.csv --device cuda:99", "not available"),
        ("A.csv y.csv --device meta", "not available"),
        ("A.csv y.csv -o y.csv", "would overwrite an input"),
        ("bad.npz:A y.csv -o ./bad.npz", "would overwrite an input"),
        ("missing.csv y.csv -o gone/x.npy", "the folder gone does not exist"),
        ("missing.csv y.csv -o x.png", "extension .png is not supported"),
        ("bad.npz y.csv", "bad.npz: the number in row 1, column 3 is NaN or infinite"),
        ("sparse.npz y.csv", "sparse.npz: the number in row 1, column 3 is NaN or infinite"),
        ("A.csv bad.npz", "bad.npz: the number in row 3 is NaN or infinite"),
        ("bad.npz:transposed y.csv", "(64, 1) and A has shape (80, 64)"),
        ("A.csv bad.npz:pandas", "header=False"),
        ("A.csv y.csv --signals rows", "does not fit --signals rows"),
        ("bad.npz:y y.csv", "expected a matrix"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, arguments, message):
    holed = np.where(np.arange(N) == 2, np.inf, A)
    np.savez("bad.npz", A=holed, y=holed[0, :M], transposed=A.T, pandas=np.zeros((M + 1, 1)))
    sparse.save_npz("sparse.npz", sparse.csr_matrix(holed))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run(arguments)
    assert (code, out, err.count("\n")) == (1, "", 1) and message in err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("output", "signals", "message"), [("x.xlsx", 1, "16,384 columns"), ("x.mat", 14_000, "2 GiB")]
)
def test_an_output_that_cannot_hold_x_is_refused_before_the_solve(
    run, monkeypatch, output, signals, message
):
    monkeypatch.setattr("dtam_torch.cli.recover_job.solve_block", lambda *_: pytest.fail("solved"))
    np.save("A.npy", np.ones((4, 20_000)))
    np.save("y.npy", np.ones((signals, 4), np.float32))
    code, _, err = run(f"A.npy y.npy --signals rows -o {output}")
    assert code == 1 and message in err and not Path(output).exists()


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such file names")
def test_control_codes_in_names_are_shown_as_text(run):
    np.savez("y.npz", **{"\x1b[31m:smile:": A @ X, "b": A @ X})
    assert r"\x1b[31m:smile: (64)" in run("A.csv y.npz")[2]
    assert r"Wrote \x1b[2J:smile:.npy" in run("A.csv y.csv -o \x1b[2J:smile:.npy")[1]
