"""A solve through an operator is the solve through its matrix."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dtam_torch import DTAMNet
from dtam_torch.operators import DCT, Subsample
from tests.operators.catalogue import CATALOGUE, normal


def measurements(matrix, k):
    """Three noisy samples, so that the fit is not the same whatever the solver does."""
    m, n = matrix.shape[-2:]
    x = normal(3, n, complex=np.iscomplexobj(matrix)) * (normal(3, n, seed=1).argsort(1) < k)
    return torch.from_numpy((matrix @ x[..., None])[..., 0] + 0.05 * normal(3, m, seed=2))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", CATALOGUE)
def test_same_result_and_gradient_as_the_matrix(name, masked):
    operator, matrix = CATALOGUE[name]
    k = min(4, min(operator.shape) // 3)
    y = measurements(matrix, k).requires_grad_()
    mask = torch.from_numpy(normal(*y.shape, seed=3).argsort(1) > 0) if masked else None
    results = []
    for A in (operator, matrix):
        x = DTAMNet(A, k, depth=6, early_stop=False, backend="torch")(y, mask=mask)
        results.append((x.detach(), *torch.autograd.grad(x.abs().square().sum(), y)))
    for through_operator, through_matrix in zip(*results, strict=True):
        assert_allclose(through_operator, through_matrix, atol=1e-9)


def test_an_operator_too_large_to_store():
    n, k = 2**15, 300
    A = Subsample(n, normal(n).argsort() < n // 4) @ DCT(n)
    x = torch.from_numpy(normal(n, seed=1) * (normal(n, seed=2).argsort() < k)).float()
    assert (DTAMNet(A, k)(A @ x) - x).norm() < 1e-5 * x.norm()
