"""The fast routes through an iteration give what the plain ones give."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet
from tests import paper
from tests.problems import gaussian

DTYPES = [torch.float32, torch.float64]
MAGNITUDES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "few levels": lambda rng, n: rng.integers(-3, 4, n),
    "all equal": lambda rng, n: rng.choice([-1, 1], n),
    "one giant": lambda rng, n: rng.standard_normal(n) * np.where(np.arange(n) == 70, 1e4, 1),
    "bunched": lambda rng, n: rng.standard_normal(n) * np.where(np.arange(n) % 192 < 3, 100, 1),
    "last block": lambda rng, n: rng.standard_normal(n) * (np.arange(n) >= n - 50),
}


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", MAGNITUDES)
@pytest.mark.parametrize(("k", "gamma"), [(5, 0.1), (7, 1.0), (40, 0.13), (90, 1.0)])
def test_ranking_is_a_stable_sort(backend, dtype, kind, k, gamma):
    y = MAGNITUDES[kind](np.random.default_rng(0), 520).astype(float)
    expected = paper.dtam(np.eye(len(y)), y, k, 1, gamma)[0][0]
    net = DTAMNet(torch.eye(len(y), dtype=dtype), k, depth=1, gamma=gamma, backend=backend)
    assert np.array_equal(net(torch.tensor(y, dtype=dtype)) != 0, abs(expected) > 1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
def test_the_kernel_reads_every_entry_of_a_matrix_in_any_layout(dtype, layout):
    A, _, _ = gaussian(37, 301, 1, dtype=dtype)
    given = {"rows": A, "columns": A.T.contiguous().T, "strided": torch.stack([A, A], -1)[..., 0]}
    out = DTAMNet(given[layout], 1, backend="compiled").solve(A.T)
    assert_close(out.x, torch.eye(301, dtype=dtype))
    assert out.residual_norm.max() < 10 * torch.finfo(dtype).eps


def test_the_kernels_gram_matrix_changes_nothing():
    A, _, y = gaussian(100, 330, 14, batch=400, noise=0.1)
    net = DTAMNet(A, 14, backend="compiled")
    assert_close(net(y), torch.cat([net(few) for few in y.split(4)]))


@pytest.mark.parametrize("dtype", [*DTYPES, torch.complex128])
@pytest.mark.parametrize("masked", [False, True])
def test_a_growing_support_has_the_references_values(dtype, masked):
    A, _, y = gaussian(150, 300, 40, batch=5, noise=0.1, dtype=dtype)
    mask = (torch.arange(150) + torch.arange(5)[:, None]) % 7 > 0 if masked else None
    options = {"depth": 9, "early_stop": False}
    expected = DTAMNet(A, 40, backend="reference", **options)(y, mask=mask)
    assert_close(DTAMNet(A, 40, backend="torch", **options)(y, mask=mask), expected)


def test_a_support_that_grows_ill_conditioned_keeps_its_digits():
    A = torch.tensor([[1.0, 1.0], [0.0, 0.003], [0.0, 0.0]])
    x = DTAMNet(A, 2, beta=0.0, depth=2, backend="torch")(torch.tensor([1.0, 0.3, 0.5]))
    assert_close(x, torch.tensor([-99.0, 100.0]), rtol=1e-4, atol=0)


def test_a_warm_start_whose_only_column_is_replaced_is_refitted(backend):
    A = torch.tensor([[1.0, 0.6], [0.0, 0.8], [0.0, 0.0]])
    y = torch.tensor([0.0, 2.0, 0.5]) + 0.2 * A[:, 0]
    x = DTAMNet(A, 1, depth=1, backend=backend)(y, x0=[1.0, 0.0])
    assert_close(x, torch.tensor([0.0, A[:, 1] @ y]))
