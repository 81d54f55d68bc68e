"""A faulty operator is refused before it can give a wrong answer."""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator

from dtam_torch.operators import DCT, Operator, adjoint_test, as_operator
from tests.operators.catalogue import PlusRunningSum, normal


class Custom(Operator):
    def __init__(self, apply, apply_adjoint, n=8):
        super().__init__(n, n)
        self.products = apply, apply_adjoint

    def forward(self, x):
        return self.products[0](x)

    def adjoint(self, y):
        return self.products[1](y)


class ForwardOnly(Operator):
    def forward(self, x):
        return x


def identity(x):
    return x


@pytest.mark.parametrize("A", [ForwardOnly(4, 4), LinearOperator((4, 4), identity, dtype=float)])
def test_no_adjoint(A):
    with pytest.raises(TypeError, match="has no adjoint"):
        as_operator(A)


def test_a_bare_function():
    with pytest.raises(TypeError, match="no shape and no adjoint"):
        as_operator(identity)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (Custom(lambda x: x[..., :5], identity), r"\(3, 1, 8\), but returned \(3, 1, 5\)"),
        (Custom(identity, lambda y: torch.eye(8) @ y), r"adjoint product.*failed on"),
        (Custom(torch.fft.fft, torch.fft.ifft), "`dtype` must be complex"),
        (Custom(lambda x: x / 0, identity), "NaN or infinity"),
        (LinearOperator((3, 4), identity, identity, dtype=float), r"shape is \(3, 4\)"),
        (LinearOperator((4, 4), np.fft.fft, np.fft.ifft, dtype=float), "dtype is real"),
    ],
)
def test_products_that_contradict_the_declaration(A, message):
    with pytest.raises(ValueError, match=message):
        as_operator(A)


@pytest.mark.parametrize(
    "A",
    [
        Custom(lambda x: 2 * x, lambda y: y / 2),
        Custom(identity, lambda y: 1.02 * y, n=2**16),
        Custom(lambda x: 1e-20 * x.roll(1, -1), lambda y: 1e-20 * y.roll(1, -1)),
        Custom(torch.relu, identity),
        Custom(lambda x: x + 1, identity),
        LinearOperator((8, 8), lambda x: 1j * x, lambda y: 1j * y, dtype=complex),
        LinearOperator((8, 8), np.conj, np.conj, dtype=complex),
    ],
    ids=["inverse", "2%", "tiny", "nonlinear", "affine", "transpose", "real-linear"],
)
def test_a_wrong_adjoint(A):
    for use in (as_operator, adjoint_test, lambda A: DCT(A.shape[0]) @ A):
        with pytest.raises(ValueError, match="fails the adjoint test"):
            use(A)


def test_a_wrong_adjoint_inside_a_product():
    with pytest.raises(ValueError, match="Custom fails"):
        as_operator(Custom(identity, torch.neg).H @ DCT(8))


def test_the_mismatch_is_the_relative_error_of_the_adjoint():
    assert 0.03 < adjoint_test(Custom(identity, lambda y: 1.1 * y, n=4096), tol=1) < 0.3


def test_the_check_leaves_no_trace_and_works_under_autocast():
    matrix = torch.from_numpy(normal(8, 8)).float()
    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        as_operator(Custom(lambda x: x @ matrix.T, lambda y: y @ matrix))
    operator = PlusRunningSum(5)
    assert as_operator(operator) is operator
    assert torch.equal(state, torch.get_rng_state())
