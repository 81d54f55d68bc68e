"""Masks, a matrix per sample, chunks, and supports too large to factorise."""

import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, Status
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Subsample
from tests.problems import gaussian, relative_error


def random_mask(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)) > 0.25


def test_a_mask_equals_dropping_the_rows(backend):
    A, _, y = gaussian(40, 70, 8, batch=5, noise=0.05)
    mask = random_mask(5, 40)
    out = DTAMNet(A, 8, backend=backend).solve(y.masked_fill(~mask, torch.nan), mask=mask)
    for row, kept in enumerate(mask):
        alone = DTAMNet(A[kept], 8, backend="torch").solve(y[row, kept])
        assert_close(out.x[row], alone.x)
        assert_close(out.residual_norm[row], alone.residual_norm)
        assert out.iterations[row] == alone.iterations


def test_a_mask_that_leaves_nothing_or_fewer_rows_than_k(backend):
    A, _, y = gaussian(12, 20, 5, batch=2)
    mask = torch.arange(12) < torch.tensor([[0], [3]])
    out = DTAMNet(A, 5, gamma=1, backend=backend).solve(y, mask=mask)
    assert out.support.sum(-1).tolist() == [0, 3]
    assert_close(out.x @ A.T * mask, y * mask)


def test_a_mask_is_not_a_weight():
    with pytest.raises(ValueError, match=r"only 1 .* and 0"):
        DTAMNet(torch.eye(2), 1)([1, 1], mask=[1, 0.5])


def test_a_matrix_per_sample_broadcasts_with_the_batch(backend):
    problems = [gaussian(20, 40, 4, batch=2, noise=0.05, seed=seed) for seed in range(3)]
    A, y = torch.stack([p[0] for p in problems]), torch.stack([p[2] for p in problems], dim=1)
    expected = torch.stack([DTAMNet(p[0], 4, backend="torch")(p[2]) for p in problems], dim=1)
    assert_close(DTAMNet(A, 4, backend=backend)(y), expected)


def test_chunks_change_nothing_and_bound_what_a_layer_sees(monkeypatch):
    A, _, y = gaussian(20, 40, 4, batch=30, noise=0.05)
    call = {"mask": random_mask(30, 20), "tol": torch.linspace(0, 1, 30), "history": True}
    net = DTAMNet(A, 4, backend="torch")
    whole = net.solve(y, **call)
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 50_000)
    seen = []
    net.layers[0].register_forward_hook(lambda _, __, state: seen.append(len(state.x)))
    chunked = net.solve(y, **call)
    assert len(seen) > 3 and max(seen) < 10
    assert_close(chunked.x, whole.x)
    assert_close(vars(chunked.history), vars(whole.history))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_matrix_free_iterates_equal_the_factorised_ones(monkeypatch, dtype):
    A, _, y = gaussian(60, 120, 12, batch=3, noise=0.1, dtype=dtype)
    net = DTAMNet(A, 12, gamma=0.3, depth=10, early_stop=False, backend="torch")
    factorised = net.solve(y, history=True)
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda _: pytest.fail("it factorised"))
    assert_close(net.solve(y, history=True).history.x, factorised.history.x)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_rough_fits_end_on_exact_least_squares(monkeypatch, noise):
    A, x, y = gaussian(128, 400, 20, batch=4, noise=noise)
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    out = DTAMNet(A, 20, backend="torch").solve(y)
    assert ((y - out.x @ A.T) @ A)[out.support].abs().max() < 1e-13
    assert relative_error(out.x, x).max() < noise + 1e-13


def test_a_large_operator_goes_matrix_free_by_itself(monkeypatch):
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda _: pytest.fail("it factorised"))
    generator, n = torch.Generator().manual_seed(0), 2**14
    A = Subsample(n, torch.randperm(n, generator=generator)[: n // 4]) @ DCT(n)
    x = torch.zeros(n)
    x[torch.randperm(n, generator=generator)[:300]] = torch.randn(300, generator=generator)
    out = DTAMNet(A, 300).solve(A(x))
    assert out.status == Status.CONVERGED and relative_error(out.x, x) < 1e-5


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_an_operator_whose_squares_leave_float32(scale):
    A, x, y = gaussian(20, 40, 3, dtype=torch.float32)
    operator = scipy.sparse.csr_array((A * scale).numpy())
    assert_close(DTAMNet(operator, 3, backend="torch")(y) * scale, x)


def test_rough_fits_end_with_an_exact_one(monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    A, _, y = gaussian(60, 120, 30, batch=4, noise=0.1)
    out = DTAMNet(A, 30, depth=4, backend="torch").solve(y)
    assert (out.support.sum(-1) < 30).all(), "a full support is never fitted roughly"
    residual = y - out.x @ A.T
    assert (residual @ A)[out.support].abs().max() < 1e-12
    assert_close(out.residual_norm, residual.norm(dim=-1))
