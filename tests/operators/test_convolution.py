import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from dtam_torch.operators import Convolution
from tests.operators.catalogue import convolving, normal


def assert_is(operator, matrix):
    for A, expected in ((operator, matrix), (operator.H, matrix.conj().T)):
        m, n = expected.shape
        weights = (normal(2, m) > 0).astype(float)
        assert_allclose(A(np.eye(n)).T, expected, atol=1e-13)
        assert_allclose(A.columns(torch.arange(n)), expected, rtol=1e-12)
        assert_allclose(A.column_energy(torch.from_numpy(weights)), weights @ abs(expected) ** 2)


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("mode", ["same", "full", "valid", "circular"])
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((1,), (1,)), ((11,), (4,)), ((7,), (7,)), ((5, 6), (3, 1)), ((3, 4, 5), (2, 3, 4))],
)
def test_agrees_with_scipy(shape, taps, mode, complex):
    kernel = normal(*taps, complex=complex)
    assert_is(Convolution(shape, kernel, mode), convolving(shape, kernel, mode))


@pytest.mark.parametrize("mode", ["same", "full", "circular"])
def test_a_kernel_longer_than_the_signal(mode):
    assert_is(Convolution(4, normal(11), mode), convolving((4,), normal(11), mode))


def test_offset_zero_is_causal():
    circulant = scipy.linalg.circulant(normal(7))
    assert_is(Convolution(7, normal(7), "circular", offset=0), circulant)
    assert_is(Convolution(7, normal(7), offset=0), np.tril(circulant))


def test_faint_columns_keep_their_relative_accuracy():
    kernel = np.exp(-(np.linspace(-5, 5, 21) ** 2)).astype(np.float32)
    weights = np.float32(abs(np.arange(80) - 40) > 15)
    energy = Convolution(100, kernel, "valid").column_energy(torch.from_numpy(weights))
    assert_allclose(energy, weights @ convolving((100,), kernel, "valid") ** 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Convolution(8, [1], "wrap"), "circular.*'wrap'"),
        (lambda: Convolution((8, 8), [1, 2]), "one axis for each"),
        (lambda: Convolution(2, [1, 2, 3], "valid"), "must fit"),
        (lambda: Convolution(8, []), "one entry"),
        (lambda: Convolution(8, [1, 2], offset=2), "offset must index"),
        (lambda: Convolution(8, [1, 2], offset=0.5), "offset must index"),
        (lambda: Convolution(8, [1, 2], "full", offset=0), "offset is for"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
