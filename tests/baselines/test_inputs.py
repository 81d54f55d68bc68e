"""Every baseline takes what DTAMNet takes."""

import copy
import pickle

import pytest
import torch

from dtam_torch import Status
from dtam_torch.baselines import NTP, OMP, PGROTP, ROTP, SP, StOMP
from dtam_torch.operators import DCT, Subsample
from tests.problems import gaussian, relative_error


@pytest.fixture(params=[NTP, OMP, PGROTP, ROTP, SP, StOMP])
def Solver(request):
    return request.param


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_recovers_in_the_users_scale_with_k_above_the_sparsity(Solver, dtype):
    A, x, y = gaussian(64, 96, 3, batch=4, dtype=dtype)
    scale = torch.logspace(-6, 6, 96)
    found = Solver(A * scale, 5).solve(y.view(2, 2, -1))
    assert relative_error(found.x.view(4, -1) * scale, x).max() < 1e-5
    assert (found.status == Status.CONVERGED).all()


def test_a_sample_ignores_its_batch(Solver):
    A, _, y = gaussian(40, 60, 5, batch=6, noise=0.2)
    y[1], y[2, 0], y[3] = 0, torch.nan, 3 * A[:, 7]
    solver = Solver(A, 6)
    with pytest.warns(RuntimeWarning, match="NaN"):
        together = solver.solve(y)
    assert together.status[2] == Status.INVALID_INPUT
    assert not together.x[1].any()
    for row in (0, 3, 4, 5):
        alone = solver.solve(y[row])
        torch.testing.assert_close(together.x[row], alone.x)
        assert together.iterations[row] == alone.iterations


def test_a_mask_is_the_same_as_dropping_rows(Solver):
    A, _, y = gaussian(60, 70, 4, batch=2, noise=0.1)
    mask = torch.arange(60) % torch.tensor([[3], [5]]) > 0
    found = Solver(A, 4)(y.masked_fill(~mask, torch.nan), mask=mask)
    for row, kept in enumerate(mask):
        torch.testing.assert_close(found[row], Solver(A[kept], 4)(y[row, kept]))


def test_one_matrix_per_sample(Solver):
    problems = [gaussian(40, 60, 4, noise=0.1, seed=seed) for seed in range(3)]
    A, _, y = (torch.stack(parts) for parts in zip(*problems, strict=True))
    expected = [Solver(own, 4)(row[0]) for own, row in zip(A, y, strict=True)]
    torch.testing.assert_close(Solver(A, 4)(y[:, 0]), torch.stack(expected))


@pytest.mark.parametrize("column_block", [2**21, 0], ids=["factorised", "matrix-free"])
def test_an_operator_gives_what_its_matrix_gives(Solver, column_block, monkeypatch):
    monkeypatch.setattr("dtam_torch.engine.plan.SMALL_MATRIX_ENTRIES", 0)
    monkeypatch.setattr("dtam_torch.engine.plan.LARGEST_COLUMN_BLOCK", column_block)
    A = Subsample(64, torch.randperm(64, generator=torch.Generator().manual_seed(0))[:48]) @ DCT(64)
    y = A(gaussian(1, 64, 4, batch=2)[1]) + 0.01 * gaussian(48, 1, 1, batch=2, noise=1)[2]
    torch.testing.assert_close(Solver(A, 4)(y), Solver(A.to_dense(torch.float64), 4)(y))


def test_gradients_in_y_and_A(Solver):
    A, _, y = gaussian(30, 36, 2, noise=0.05)
    assert Solver(A, 2)(y).any()
    inputs = (A.requires_grad_(), y.requires_grad_())
    assert torch.autograd.gradcheck(lambda A, y: Solver(A, 2)(y), inputs, fast_mode=True)


def test_a_warm_start_is_completed(Solver):
    A, x, y = gaussian(60, 90, 6, batch=2)
    start = x.scatter(-1, x.abs().argmax(-1, keepdim=True), 0)
    found = Solver(A, 6).solve(y, x0=start)
    torch.testing.assert_close(found.x, x)
    assert Solver is not OMP or (found.iterations == 1).all()
    assert not Solver(A, 6).solve(y, x0=2 * x).iterations.any()


@pytest.mark.parametrize(("m", "n", "k"), [(12, 30, 12), (12, 30, 8), (30, 8, 8), (1, 1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dependent_and_zero_columns_give_a_least_squares_fit(Solver, m, n, k, dtype):
    A, _, y = gaussian(m, n, k, batch=3, noise=0.1, dtype=dtype)
    A[:, 1:2], A[:, 2:3] = 0, A[:, :1]
    found = Solver(A, k).solve(y)
    residual = y - found.x @ A.T
    torch.testing.assert_close(found.residual_norm, residual.norm(dim=-1), atol=1e-4, rtol=0)
    assert ((residual @ A).abs() * found.support).max() < 1e-4
    assert found.support.sum(-1).max() <= (m if Solver is StOMP else k)


def test_tensors_are_made_on_the_device_of_the_input(Solver):
    A, x, y = gaussian(40, 60, 3, batch=2)
    with torch.device("meta"):
        found = Solver(A, 3)(y)
    torch.testing.assert_close(found, x)


def test_copies_give_the_same_result(Solver):
    A, _, y = gaussian(40, 60, 3, noise=0.1)
    solver = Solver(A, 3)
    for other in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(other(y), solver(y))


@pytest.mark.parametrize(
    ("Method", "option", "value"),
    [
        (OMP, "k", 11),
        (SP, "depth", 0),
        (StOMP, "tol", -1),
        (NTP, "alpha", 0),
        (NTP, "step", -1),
        (PGROTP, "q", 2),
        (PGROTP, "q", 21),
        (ROTP, "omega", 1.5),
    ],
)
def test_a_bad_option_is_named(Method, option, value):
    with pytest.raises(ValueError, match=f"^{option} must be .*{value}"):
        Method(torch.ones(10, 20), **{"k": 3, option: value})
