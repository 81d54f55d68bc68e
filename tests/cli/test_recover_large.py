"""`dtam recover` with limits so low that a small `y` is streamed."""

import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy import sparse

from dtam_torch import baselines, recover
from dtam_torch.cli import main, recover_job, recover_report
from dtam_torch.formats import limits, read_array
from dtam_torch.formats.arrays import blocks as block_files
from tests.cli.test_recover import A, K, M, N, sparse_signals

X = sparse_signals(50)
Y = X @ A.T


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(block_files, "LARGEST_READ_WHOLE", 0)
    monkeypatch.setattr(block_files, "read_array", None)
    monkeypatch.setattr(recover_job, "BLOCK_BYTES", 16 * 8 * (M + N))
    np.save("A.npy", A)
    np.save("y.npy", Y)

    def run(arguments="", y="y.npy"):
        code = main(["recover", "A.npy", y, f"-k{K}", "-ox.npy", *arguments.split()])
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize(("order", "dtype"), [("C", "<f8"), ("F", ">f4"), ("F", "<c16")])
def test_every_layout_of_y(run, turn, order, dtype):
    np.save("y.npy", np.asarray(turn(Y), dtype, order))
    code, out, err = run("--method omp")
    assert (code, err) == (0, "") and out.count("median") == 1
    np.testing.assert_allclose(np.load("x.npy"), turn(X), atol=1e-5)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("output", ["x.npz", "x.mat", "x.csv", "x.h5"])
def test_from_hdf5_to_each_kind_of_output(run, turn, output):
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("scan/y", data=turn(Y), compression="gzip")
    assert run(f"--method omp -o {output}", "y.h5")[::2] == (0, "")
    np.testing.assert_allclose(read_array(output), turn(X), atol=1e-9)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("method", ["auto", "dtam"])
def test_a_sparse_output_holds_the_nonzeros_and_the_invalid_signals(run, turn, method):
    x = X.copy()
    x[3], x[20:40] = 0, np.nan
    np.save("y.npy", turn(x @ A.T))
    figure = "--figure x.svg" * (turn is np.asarray)
    code, out, err = run(f"--method {method} --sparse -o x.npz {figure}")
    assert code == 0 and "30 converged, 20 invalid input" in out
    assert "20 of 50 signals (the first is 21)" in err
    found = sparse.load_npz("x.npz")
    assert found.nnz == np.count_nonzero(x)
    np.testing.assert_allclose(found.toarray(), turn(x), atol=1e-9)


def test_stomp_keeps_more_than_k_nonzeros(run):
    y = Y + np.roll(Y, 1, 0)
    np.save("y.npy", y)
    run("--method stomp --sparse -o x.npz")
    expected = baselines.StOMP(A, K)(torch.from_numpy(y)).numpy()
    assert np.count_nonzero(expected) > K * len(y)
    np.testing.assert_allclose(sparse.load_npz("x.npz").toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_joint_recovery_in_two_passes_equals_that_in_memory(run, unit):
    rng = np.random.default_rng(0)
    draw = rng.normal(size=(2, 200, K + M))
    values, noise = np.split(draw[0] + unit * draw[1], [K], axis=1)
    matrix = (A + unit * A[::-1]) * rng.uniform(1, 3, N)
    y = values @ matrix[:, [5, 30, 71]].T + 0.01 * noise
    np.save("A.npy", matrix)
    np.save("y.npy", y)
    code, out, err = run("--joint --figure x.svg")
    assert (code, err) == (0, "")
    expected = recover(matrix, y, K, joint=True)
    np.testing.assert_allclose(np.load("x.npy"), expected.x, atol=1e-9)
    row = dict(zip(*map(str.split, out.splitlines()[:2]), strict=True))
    assert float(row["residual"]) == pytest.approx(float(expected.residual_norm), rel=0.01)
    assert float(row["noise"]) == pytest.approx(float(expected.noise), rel=0.05)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_table_of_weights_is_streamed_beside_y(run, turn):
    weights = np.random.default_rng(0).choice([0, 1, 2, 3], Y.shape)
    np.save("y.npy", turn(np.where(weights, Y, 99)))
    np.save("w.npy", turn(weights))
    assert run("--weights w.npy")[::2] == (0, "")
    np.testing.assert_allclose(np.load("x.npy"), turn(X), atol=1e-9)
    weights[40, 7] = -1
    np.save("w.npy", turn(weights))
    place = "row {}, column {}".format(*[41, 8][:: 1 if turn is np.asarray else -1])
    assert f"w.npy: the number in {place} is negative" in run("--weights w.npy")[2]


@pytest.mark.parametrize(
    ("signals", "count", "robust"),
    [(100, 1, False), (20, 20, False), pytest.param(100, 1, True, marks=pytest.mark.bulk)],
)
def test_a_weighted_joint_recovery_equals_that_in_memory(run, signals, count, robust):
    rng = np.random.default_rng(0)
    weights = rng.choice([0, 1, 10, 100], (count, M))
    y = rng.normal(size=(signals, K)) @ A[:, [5, 30, 71]].T + 0.01 * rng.normal(size=(signals, M))
    y[:, weights.max(0) == 0] = np.nan
    np.save("y.npy", y)
    np.save("w.npy", weights)
    assert run(f"--joint --weights w.npy {'--robust' * robust}")[::2] == (0, "")
    expected = recover(A, y, K, joint=True, weights=weights, robust=robust)
    np.testing.assert_allclose(np.load("x.npy"), expected.x, atol=1e-8)


def test_the_median_of_many_values_takes_little_memory():
    values, tally = np.random.default_rng(0).lognormal(size=400_000), recover_report._Histogram()
    for part in np.split(values, 8):
        tally.add(part)
    assert tally.median == pytest.approx(np.median(values), rel=2e-4)
    assert tally.largest == values.max() and len(tally._values) < 60_000


@pytest.mark.parametrize("options", ["", "--sparse -o x.npz", "-o x.npz", "-o x.h5"])
def test_an_interrupt_keeps_the_old_output(run, monkeypatch, options):
    for name in ("x.npy", "x.npz", "x.h5"):
        Path(name).write_text("old")
    before, calls = {path: path.read_bytes() for path in Path().iterdir()}, iter([0, 0, 1])

    def solve_block(*arguments, real=recover_job.solve_block):
        if next(calls):
            signal.raise_signal(signal.SIGTERM)
        return real(*arguments)

    monkeypatch.setattr(recover_job, "solve_block", solve_block)
    assert run(f"--method omp {options}") == (130, "", "error: interrupted\n")
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_faults_leave_no_file(run, monkeypatch):
    assert "extension is .npz" in run("--sparse")[2]
    y = np.tile(Y, (2, 1))
    y[70, 4] = np.inf
    np.save("y.npy", y)
    assert "the number in row 71, column 5 is NaN or infinite" in run("--joint")[2]
    np.save("y.npy", y * np.nan)
    assert "the number in row 1, column 1 is NaN or infinite" in run()[2]
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", A.nbytes)
    assert ".h5, which have no limit" in run("-o x.mat")[2]
    os.truncate("y.npy", 1000)
    assert "y.npy: truncated" in run()[2]
    assert sorted(os.listdir()) == ["A.npy", "y.npy"]
