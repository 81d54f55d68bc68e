"""Our QP solver and the qpth wrapper, against DAQP, a direct KKT check and finite differences."""

import numpy as np
import pytest
import torch

from dtam_torch import DTAMNet
from dtam_torch.numerics import reference
from dtam_torch.numerics.qp import QP, optimality_error, solve_qp, solve_qp_matrix_free
from dtam_torch.numerics.reference import solve_qp_with_qpth
from tests import paper
from tests.problems import gaussian


def random_qp(m, size, total, decades, batch=8):
    """The columns `A diag(u)`, whose norms span `decades`, the target, and their QP."""
    generator = torch.Generator().manual_seed(size)
    columns = torch.randn(batch, m, size, generator=generator, dtype=torch.float64) / m**0.5
    columns *= 10 ** (-decades * torch.rand(batch, 1, size, generator=generator))
    y = columns.sum(-1) / 2 + 0.3 * torch.randn(batch, m, generator=generator) / m**0.5
    return columns, y, as_qp(columns, y, total)


def as_qp(columns, y, total):
    linear = -(y[:, None] @ columns)[:, 0]
    return QP(columns.mT @ columns, linear, torch.ones_like(linear), y.new_full((len(y),), total))


def without_a_matrix(qp):
    lengths = qp.hessian.diagonal(dim1=1, dim2=2).sqrt()
    return solve_qp_matrix_free(qp.multiply, lengths, qp.linear, qp.upper, qp.total)


def duality_gap(qp, s):
    """By convexity, no feasible point has an objective lower by more than this."""
    gradient = qp.multiply(s) + qp.linear
    return (gradient * s).sum(-1) - gradient.sort().values[:, : int(qp.total[0])].sum(-1)


@pytest.mark.parametrize("solve", [solve_qp, solve_qp_with_qpth, without_a_matrix])
@pytest.mark.parametrize(("size", "total", "decades"), [(2, 1, 0), (12, 3, 1), (40, 25, 3)])
def test_agrees_with_daqp(solve, size, total, decades):
    columns, y, qp = random_qp(100, size, total, decades)
    expected = [
        paper.optimal_weights(*pair, total) for pair in zip(columns.numpy(), y.numpy(), strict=True)
    ]
    np.testing.assert_allclose(solve(qp), expected, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["singular", "zero columns", "duplicates", "twelve decades"])
def test_converges_on_degenerate_problems(dtype, kind):
    columns, y, _ = random_qp(
        8 if kind == "singular" else 40, 24, 9, 12 if kind == "twelve decades" else 2, batch=40
    )
    if kind == "zero columns":
        columns[..., ::3] = 0
    if kind == "duplicates":
        columns[..., 12:] = columns[..., :12]
    s = solve_qp(as_qp(columns.to(dtype), y.to(dtype), 9)).double()
    bound = 1e-4 if dtype == torch.float32 else 1e-10
    assert s.min() >= 0 and s.max() <= 1 and (s.sum(-1) - 9).abs().max() < bound
    assert duality_gap(as_qp(columns, y, 9), s).max() < bound


def test_the_optimality_test_rejects_wrong_and_infeasible_points():
    qp = random_qp(30, 12, 4, 1)[2]
    s = solve_qp(qp)
    assert optimality_error(qp, s).max() < 1e-11
    assert optimality_error(qp, 0.999 * s + 0.001 * s.roll(1, -1)).min() > 1e-6
    assert (
        optimality_error(qp, solve_qp(QP(qp.hessian, qp.linear, qp.upper, qp.total + 1))).min()
        > 0.1
    )


@pytest.mark.parametrize("solve", [solve_qp, solve_qp_with_qpth])
def test_gradcheck(solve):
    columns, y, qp = random_qp(8, 6, 2, 1, batch=2)
    s = solve_qp(qp)
    assert ((s > 0) & (s < 1)).sum(-1).min() > 1 and (s == 0).any()
    inputs = columns.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(lambda c, v: solve(as_qp(c, v, 2)), inputs, fast_mode=True)


def test_a_wrong_answer_from_qpth_is_replaced(monkeypatch):
    qp = random_qp(30, 12, 4, 1)[2]
    original = reference._run_qpth
    rows = torch.tensor([1, 5])
    monkeypatch.setattr(
        reference, "_run_qpth", lambda *a, **k: original(*a, **k).index_fill(0, rows, 1 / 3)
    )
    assert duality_gap(qp, solve_qp_with_qpth(qp)).max() < 1e-8


def test_qpth_itself_solves_the_qps_of_a_ragged_batch(monkeypatch):
    monkeypatch.setattr(reference, "solve_qp", lambda qp: pytest.fail("qpth's answer was refused"))
    A, _, y = gaussian(30, 60, 8, batch=6, noise=0.1)
    x = DTAMNet(A, 8, gamma=0.5, depth=6, backend="reference")(y)
    torch.testing.assert_close(x, DTAMNet(A, 8, gamma=0.5, depth=6, backend="torch")(y))


def test_qpth_gets_large_problems_one_at_a_time(monkeypatch):
    sizes, original = [], reference._run_qpth

    def spy(qp, ridge):
        sizes.append(len(qp.linear))
        return original(qp, ridge)

    monkeypatch.setattr(reference, "_run_qpth", spy)
    qp = random_qp(200, 80, 30, 1, batch=2)[2]
    assert duality_gap(qp, solve_qp_with_qpth(qp)).max() < 1e-8 and sizes == [1, 1]
