"""`robust=True`: outliers are left out, and `error` reports where that choice is ambiguous."""

import pytest
import scipy.sparse
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from dtam_torch import recover
from dtam_torch.engine import plan
from tests.problems import gaussian, relative_error
from tests.search.test_weights import normal


@pytest.mark.parametrize(
    "options",
    [{}, {"k": 5}, {"noise": 0.005}, {"nonneg": True}, {"joint": True}, {"compressible": True}],
    ids=str,
)
def test_outliers_are_left_out(options):
    A, x, _ = gaussian(80, 200, 5)
    x = (x != 0) * (1 + normal(4, 200).abs())
    outliers = torch.zeros(4, 80, dtype=A.dtype).scatter(1, normal(4, 80).argsort()[:, :4], 5)
    y = x @ A.T + 0.005 * normal(80, 4).T + outliers
    out = recover(A, y, robust=True, **options)
    assert relative_error(out.x, x).max() < 0.03
    left = (y - out.x @ A.T).norm(dim=-1)
    assert_close(out.residual_norm, left.norm() if "joint" in options else left)
    assert out.error.max() < 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("noise", [0, 0.05])
def test_robust_loses_nothing_on_white_noise(noise, dtype):
    A, x, y = gaussian(80, 200, 5, batch=20, noise=noise, dtype=dtype)
    robust, plain = (relative_error(recover(A, y, 5, robust=on).x, x) for on in (True, False))
    assert robust.mean() < 1.1 * plain.mean() + 1e-6


def test_an_outlier_gets_no_gradient():
    A, _, y = gaussian(40, 60, 2, noise=0.01)
    y[0, 7] += 10
    y.requires_grad_()
    (slope,) = torch.autograd.grad(recover(A, y, 2, robust=True).x.sum(), y)
    assert slope[0, 7] == 0 and slope.count_nonzero() > 30
    assert gradcheck(lambda y: recover(A, y, 2, robust=True).x, y, fast_mode=True)


def sparse(count, n, k):
    return torch.randn(count, n) * (torch.rand(count, n).argsort() < k)


@pytest.mark.parametrize(
    ("ones", "signed", "options"),
    [(3, False, {}), (2, False, {"k": 8}), (3, True, {"mask": torch.arange(160) > 3})],
)
def test_outliers_that_a_sparse_column_could_explain_are_not_trusted(ones, signed, options):
    torch.manual_seed(ones)
    A = torch.zeros(160, 300).scatter(0, torch.rand(160, 300).topk(ones, 0).indices, 1.0)
    A = A * (torch.randn(160, 300).sign() if signed else 1) * torch.logspace(-0.1, 0.1, 300)
    x = sparse(60, 300, 8)
    # Two equal outliers are the same as a column of two ones, and no method could tell.
    sizes = 20 + (ones == 2) * torch.arange(160)
    y = x @ A.T + 0.01 * torch.randn(60, 160) + sizes * (sparse(60, 160, 4) != 0)
    out = recover(A, y, robust=True, **options)
    true, trusted = relative_error(out.x, x), out.error < 0.1
    assert (trusted & (true > 0.3)).sum() <= 5
    assert trusted[true < 0.1].double().mean() > 0.4


@pytest.mark.parametrize("form", ["matrix", "complex", "operator", "joint"])
def test_two_outliers_on_a_column_of_three_ones_are_a_tie(form, monkeypatch):
    A = gaussian(60, 80, 1, dtype=torch.complex128 if form == "complex" else torch.float64)[0]
    A[:, 0] = torch.arange(60) < 3
    A[A.abs() < 0.1] = 0
    y = A[:, 5:7].sum(1) + 1e-3 * normal(2, 2, 60)
    y[0, :, :2] += 9
    y[1, :, 0] += 9
    if form == "operator":
        monkeypatch.setattr(plan, "SMALL_MATRIX_ENTRIES", 0)
        A = scipy.sparse.csr_array(A.numpy())
    error = recover(A, y, robust=True, joint=form == "joint").error
    assert error[0].min() > 0.5 and error[1].max() < 0.05


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result):
            stored = result.untyped_storage().nbytes() // result.itemsize
            self.entries = max(self.entries, stored)
        return result


@pytest.mark.parametrize("stack", [(), (2,)])
def test_a_tall_matrix_takes_memory_in_proportion_to_its_size(stack):
    torch.manual_seed(0)
    A = torch.randn(*stack, 3000, 10)
    y = A[..., 3].clone()
    y[..., ::50] += 30
    with LargestTensor() as largest:
        x = recover(A, y, robust=True).x
    assert_close(x, torch.eye(10)[3].expand_as(x))
    assert largest.entries <= 4 * A.numel()


@pytest.mark.parametrize("kind", ["gaussian", "complex", "powers", "one-hot", "dependent"])
@pytest.mark.parametrize("size", [2, 1e6])
def test_a_quarter_of_a_tall_regression_may_be_outliers(kind, size):
    A = normal(400, 8, dtype=torch.complex128 if kind == "complex" else torch.float64)
    if kind == "powers":
        A = (2 * torch.rand(400, 1, dtype=A.dtype)) ** torch.arange(8)
    elif kind == "one-hot":
        A = torch.eye(8, dtype=A.dtype).repeat_interleave(50, 0)
    elif kind == "dependent":
        A[:, 6], A[:, 7] = A[:, 5], 0
    clean, mask = A[:, 1] - A[:, 3], torch.arange(400) % 7 > 0
    y = clean + 0.01 * normal(3, 400) + size * (torch.arange(400) % 4 == 0)
    x = recover(A, y.masked_fill(~mask, torch.nan), mask=mask, robust=True).x
    assert (x @ A.T - clean).abs().max() < 0.03
