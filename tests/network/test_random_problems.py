"""What must hold for any problem. DTAM_RANDOM_PROBLEMS sets how many random ones are tried."""

import os

import numpy as np
import pytest
import torch

from dtam_torch import DTAMNet, means
from tests.network.random_problems import REGRESSIONS, load_problem, random_problem

COUNT = int(os.environ.get("DTAM_RANDOM_PROBLEMS", 200))
GROUP = 50


def solve(A, y, *, mean, gradient, mask=None, x0=None, history=False, **options):
    net = DTAMNet(A, mean=mean and getattr(means, mean[0])(*mean[1:]), **options)
    measured = torch.from_numpy(y).requires_grad_(gradient)
    out = net.solve(measured, mask=mask, x0=x0, history=history)
    if gradient:
        assert torch.autograd.grad(out.x.real.sum(), measured)[0].isfinite().all()
    return out


def check_problem(arrays, options):
    out = solve(**arrays, **options)
    assert out.x.isfinite().all() and out.residual_norm.isfinite().all()
    assert (out.x != 0).sum(-1).max() <= options["k"]
    A, y, mask, precision = arrays["A"], arrays["y"], arrays.get("mask"), arrays["y"].dtype
    # The result is least squares on its support, as well as round-off in A x lets one tell.
    A, y, x = (array.astype(complex) for array in (A, y, out.x.detach().numpy()))
    for row in range(len(y)):
        rows = slice(None) if mask is None else mask[row]
        columns, target, values = A[rows][:, x[row] != 0], y[row, rows], x[row][x[row] != 0]
        norms = np.linalg.norm(columns, axis=0)
        best = np.linalg.lstsq(columns / norms, target, rcond=None)[0] / norms
        slack = 100 * np.finfo(precision).eps * (np.linalg.norm(target) + norms @ np.abs(values))
        residual = np.linalg.norm(target - columns @ values)
        assert residual <= np.linalg.norm(target - columns @ best) + slack
        assert abs(residual - float(out.residual_norm[row])) <= slack


@pytest.mark.parametrize("path", sorted(REGRESSIONS.iterdir()), ids=lambda path: path.stem)
def test_problems_that_once_failed(path):
    check_problem(*load_problem(path))


@pytest.mark.parametrize("first", range(0, COUNT, GROUP))
def test_random_problems(first):
    for seed in range(first, first + GROUP):
        try:
            check_problem(*random_problem(seed))
        except Exception as error:
            raise AssertionError(f"the problem of seed {seed} failed") from error
