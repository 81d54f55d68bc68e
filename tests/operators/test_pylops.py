import numpy as np
import pylops
import pytest
import torch
from numpy.testing import assert_allclose

from dtam_torch import DTAMNet
from dtam_torch.operators import Wavelet, adjoint_test, as_operator
from tests.operators.catalogue import normal

ROWS = np.flatnonzero(normal(128) > 0)


def partial_fourier():
    return pylops.Restriction(128, ROWS, dtype=complex) @ pylops.signalprocessing.FFT(128)


OPERATORS = {
    "partial fourier": partial_fourier,
    "partial dct": lambda: pylops.Restriction(128, ROWS) @ pylops.signalprocessing.DCT(128),
    "float32 matrix": lambda: pylops.MatrixMult(normal(50, 90).astype("f"), dtype="float32"),
    "two axes": lambda: pylops.signalprocessing.Convolve2D((8, 9), normal(3, 3), offset=(1, 1)),
}


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("name", OPERATORS)
def test_recovers_through_the_operator(name, backend):
    A = OPERATORS[name]()
    x = np.zeros(A.shape[1], dtype=A.dtype)
    x[[3, 30, 60]] = 1, -2, 0.5
    assert_allclose(as_operator(A).to_dense(), A.todense(), atol=1e-12)
    assert_allclose(DTAMNet(A, 3, backend=backend)(A @ x), x, atol=1e-5)


def test_composes_and_has_gradients_of_every_order():
    A = partial_fourier()
    product = as_operator(A) @ Wavelet(128, "haar")
    assert adjoint_test(product) < 1e-13
    y = torch.from_numpy(normal(len(ROWS), complex=True)).requires_grad_()
    assert torch.autograd.gradgradcheck(product.adjoint, y, fast_mode=True)
    assert torch.autograd.gradcheck(DTAMNet(A, 2, backend="torch"), y, fast_mode=True)


class ForwardOnly(pylops.LinearOperator):
    def _matvec(self, x):
        return x


@pytest.mark.parametrize(
    "A", [pylops.FunctionOperator(lambda x: x, 6, 6), ForwardOnly(dtype=float, shape=(6, 6))]
)
def test_no_adjoint(A):
    with pytest.raises(TypeError, match="has no adjoint"):
        DTAMNet(A, 2)


def test_a_wrong_shape():
    with pytest.raises(ValueError, match=r"shape is \(4, 6\)"):
        DTAMNet(pylops.FunctionOperator(lambda x: x, lambda y: y, 4, 6), 2)


@pytest.mark.filterwarnings("ignore")
def test_the_real_fft_is_not_complex_linear():
    with pytest.raises(ValueError, match="linear over the complex numbers"):
        DTAMNet(pylops.signalprocessing.FFT(16, real=True), 2)
