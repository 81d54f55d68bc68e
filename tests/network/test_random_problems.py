"""Seeded random problems of every shape, scale and rank. DTAM_RANDOM_PROBLEMS sets how many."""

import os

import numpy as np
import pytest
import torch

from dtam_torch import DTAMNet, means

COUNT = int(os.environ.get("DTAM_RANDOM_PROBLEMS", 200))
GROUP = 50
MEANS = [None, None, means.LogSumExp(0.05), means.Norm(2), means.Delta11(), means.ShiftedPower(4)]


def random_matrix(rng, m, n, draw):
    kind = rng.choice(
        ["plain", "low rank", "repeats", "near repeats", "zeros", "integers", "smooth"]
    )
    A = draw(m, n)
    if kind == "low rank":
        rank = rng.integers(1, min(m, n) + 1)
        A = draw(m, rank) @ draw(rank, n)
    elif "repeats" in kind:
        gap = 10 ** rng.uniform(-12, -2) if kind == "near repeats" else 0
        A = A[:, rng.integers(0, n // 2 + 1, n) % n] + gap * A
    elif kind == "zeros":
        A = A * (rng.random((m, n)) < 0.2)
    elif kind == "integers":
        A = np.round(A)
    elif kind == "smooth":
        A = np.cos(np.outer(np.arange(m), np.arange(n)) * rng.uniform(0, 4) / n) + 0 * A
    return A


def check_random_problem(seed):
    rng = np.random.default_rng(seed)
    backend = rng.choice(["compiled", "torch", "reference"], p=[0.6, 0.33, 0.07])
    is_complex = backend != "compiled" and rng.random() < 0.25
    precision = [[np.float32, np.float64], [np.complex64, np.complex128]][is_complex][seed % 2]
    largest = 130 if backend == "compiled" else 30
    m, n = np.exp(rng.uniform(0, np.log([largest, 2 * largest]))).astype(int)
    k, batch = (
        rng.integers(1, min(m, n) + 1),
        rng.choice([1, 3, 20 if backend == "compiled" else 2]),
    )

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    decades = 100 if seed % 2 else 10
    A = random_matrix(rng, m, n, draw)
    y = (draw(batch, n) * (rng.random((batch, n)) < k / n)) @ A.T
    y = y + rng.choice([0, 1e-6, 0.1]) * draw(batch, m)
    A = (
        A
        * 10 ** rng.uniform(-decades, decades)
        * 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, n))
    )
    A, y = A.astype(precision), (y * 10 ** rng.uniform(-decades, decades)).astype(precision)
    mask = rng.random((batch, m)) < 0.7 if rng.random() < 0.25 else None
    net = DTAMNet(
        A,
        k,
        depth=int(rng.integers(1, 30 if backend == "compiled" else 8)),
        gamma=rng.choice([0.1, 1, rng.uniform(0.01, 1)]),
        beta=rng.choice([0, 0.4, rng.uniform(0, 0.99)]),
        mean=MEANS[rng.integers(len(MEANS))],
        early_stop=rng.random() < 0.7,
        backend=str(backend),
    )
    measured = torch.from_numpy(y).requires_grad_(rng.random() < 0.3)
    out = net.solve(measured, mask=mask, x0=draw(n) if rng.random() < 0.15 else None)

    assert out.x.isfinite().all() and out.residual_norm.isfinite().all()
    assert (out.x != 0).sum(-1).max() <= k
    if measured.requires_grad:
        assert torch.autograd.grad(out.x.real.sum(), measured)[0].isfinite().all()
    # The result is least squares on its support, as well as round-off in A x lets one tell.
    A, y, x = (array.astype(complex) for array in (A, y, out.x.detach().numpy()))
    for row in range(batch):
        rows = slice(None) if mask is None else mask[row]
        columns, target, values = A[rows][:, x[row] != 0], y[row, rows], x[row][x[row] != 0]
        norms = np.linalg.norm(columns, axis=0)
        best = np.linalg.lstsq(columns / norms, target, rcond=None)[0] / norms
        slack = 100 * np.finfo(precision).eps * (np.linalg.norm(target) + norms @ np.abs(values))
        residual = np.linalg.norm(target - columns @ values)
        assert residual <= np.linalg.norm(target - columns @ best) + slack
        assert abs(residual - float(out.residual_norm[row])) <= slack


@pytest.mark.parametrize("seed", [2937, 3461, 5257, 8347, 9079, 9521])
def test_singular_qps_that_break_qpth_or_cannot_resolve_their_point(seed):
    check_random_problem(seed)


@pytest.mark.parametrize("seed", [19883, 20672, 22137, 31597])
def test_gradients_on_a_support_with_a_hidden_dependent_column(seed):
    check_random_problem(seed)


def test_complex_magnitudes_that_tie_to_round_off():
    check_random_problem(13671)


@pytest.mark.parametrize("first", range(0, COUNT, GROUP))
def test_random_problems(first):
    for seed in range(first, first + GROUP):
        try:
            check_random_problem(seed)
        except Exception as error:
            raise AssertionError(f"the problem of seed {seed} failed") from error
