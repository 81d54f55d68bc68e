"""`error` is large where other columns would fit as well, or some columns are unmeasured."""

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import recover
from dtam_torch.operators import DCT, Convolution, HStack, Subsample
from tests.problems import gaussian, relative_error

DTYPES = [torch.float32, torch.complex128]


def three_nonzeros(A):
    x = A.new_zeros(A.shape[-1])
    x[[200, 10, 30]] = torch.tensor([2.0, 1.0, 2.0]).to(x)
    return x


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("k", [3, 6])
@pytest.mark.parametrize("flaw", ["duplicate", "sum", "sum of three", "low rank"])
def test_an_exact_fit_that_is_not_the_only_one(flaw, k, dtype):
    A = gaussian(150, 256, 3, dtype=dtype)[0]
    if flaw == "duplicate":
        A[:, 255] = -A[:, 200]
    elif flaw == "sum":
        A[:, 255] = A[:, 200] - A[:, 10]
    elif flaw == "sum of three":
        A[:, 255] = A[:, 200] - A[:, 10] + A[:, 30]
    else:
        A = A[:, :3] @ A[:3]
    assert recover(A, A @ three_nonzeros(A), k).error > 0.5


def test_only_the_replaceable_entries_count_and_only_where_they_are_used():
    A = gaussian(64, 256, 3)[0]
    A[:, 255] = A[:, 10]
    x = three_nonzeros(A).repeat(41, 1)
    x[1::2, 10] = 0
    error = recover(A, x @ A.T, 3).error
    assert (error[::2] - 1 / 3).abs().max() < 1e-6 and error[1::2].max() < 1e-6


def test_a_rare_duplicate_in_a_large_batch():
    A = gaussian(64, 256, 3)[0]
    A[:, 255] = A[:, 0]
    y = A.T[:100] + A.T[100:200]
    assert (recover(A, y, 2).error > 0.5).nonzero().tolist() == [[0]]


def test_a_rank_that_is_only_a_little_low():
    A, _, y = gaussian(30, 90, 25)
    rows = torch.linalg.qr(A[:, :25]).Q
    assert recover(rows @ rows.T @ A, y @ rows @ rows.T, 25).error > 0.5


def test_columns_that_differ_only_where_nothing_was_measured():
    A = gaussian(64, 256, 3)[0]
    A[8:, 255] = A[8:, 200]
    y, mask = A @ three_nonzeros(A), torch.arange(64) >= torch.tensor([[0], [8]])
    error = recover(A, y.expand(2, -1), 3, mask=mask).error
    assert error[0] < 1e-6 and error[1] > 0.5


def test_a_matrix_for_each_sample():
    A = gaussian(64, 256, 3)[0].repeat(2, 1, 1)
    A[1, :, 255] = A[1, :, 200]
    error = recover(A, A @ three_nonzeros(A), 3).error
    assert error[0] < 1e-6 and error[1] > 0.5


def test_an_operator_that_is_not_stored():
    part = Subsample(4096, torch.randperm(4096)[:1100]) @ DCT(4096)
    y = part(three_nonzeros(torch.zeros(4096)))
    assert recover(part, y, 3).error < 1e-5 < 0.9 < recover(HStack([part, part]), y, 3).error


@pytest.mark.parametrize("dtype", DTYPES)
def test_columns_of_any_size_that_vanish_on_most_rows_do_not_raise_the_error(dtype):
    A = torch.cat([torch.eye(128), DCT(128).to_dense()], 1).to(dtype)
    x, scale = three_nonzeros(A), torch.logspace(-6, 6, 256)
    assert recover(A * scale, A @ x, 3).error < 1e-5


@pytest.mark.parametrize("options", [{}, {"k": 40}, {"noise": 0.02, "quick": True}], ids=str)
@pytest.mark.parametrize("given", ["mask", "weights"])
def test_a_gap_in_a_trace_counts(given, options):
    torch.manual_seed(0)
    A = Convolution(3000, torch.tensor([0.3, 1, -0.6, 0.2]))
    x = torch.randn(4, 3000) * (torch.rand(4, 3000).argsort() < 40)
    measured = torch.arange(3000) < torch.tensor([[1900], [1900], [1900], [3000]])
    out = recover(A, A(x) + 0.02 * torch.randn(4, 3000), **{given: measured}, **options)
    assert (out.error[:3] - (1100 / 3000) ** 0.5).abs().max() < 0.03 and out.error[3] < 0.1
    assert 0.3 < relative_error(out.x, x)[:3].mean() < 0.85


@pytest.mark.parametrize(
    "options",
    [
        *({}, {"k": 6}, {"k": 6, "quick": True}, {"nonneg": True}, {"joint": True}),
        *({"groups": torch.arange(256) // 2}, {"compressible": True}, {"robust": True}),
    ],
    ids=lambda options: " ".join(options),
)
def test_zero_columns_count_by_their_share(options):
    A = gaussian(64, 256, 3)[0].repeat(2, 1, 1, 1)
    A[0, ..., 64:128] = 0
    y = (A @ three_nonzeros(A)).expand(-1, 2, -1)
    error = recover(A[:, 0] if "joint" in options else A, y, **options).error
    assert (error[0] - 0.5).abs().max() < 0.01 and error[1].max() < 0.05


def test_unmeasured_columns_do_not_count_once_k_others_are_found():
    A = gaussian(64, 256, 3)[0]
    A[:, 64:128] = 0
    y = A @ three_nonzeros(A)
    assert_close(recover(A, torch.stack([y, 0 * y]), 3).error, A.new_tensor([0, 0.5]))
    # An entry of a group that was found is still missing.
    assert recover(A, y, 3, groups=torch.arange(256) % 128 // 2 % 32).error > 0.45


def test_a_short_competitor_counts_by_the_entry_that_it_would_need():
    A = gaussian(64, 256, 3)[0]
    x = three_nonzeros(A)
    x[10] = 0.1
    errors = []
    for length in (1, 0.02):
        A[:, 255] = length * A[:, 10]
        errors.append(recover(A, A @ x, 3).error)
    # Either 0.1 on column 10 or 5 on column 255 is right, and y cannot tell which.
    assert errors[0] < 0.05 and errors[1] > 0.5
