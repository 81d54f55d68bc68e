import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dtam_torch.operators import Wavelet, Wavelet2D, adjoint_test
from tests.operators.catalogue import normal, pywt_analysis, pywt_synthesis


def build(shape, wavelet, levels):
    return (
        Wavelet(*shape, wavelet, levels) if len(shape) == 1 else Wavelet2D(shape, wavelet, levels)
    )


@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym16", "coif2", "bior2.2", "rbio3.1"])
@pytest.mark.parametrize(
    ("shape", "levels"),
    [((1,), 1), ((6,), 3), ((101,), 4), ((16384,), 9), ((32, 48), 3), ((17, 50), 3), ((1, 9), 2)],
)
def test_agrees_with_pywavelets_and_inverts(shape, levels, wavelet):
    basis, signal = build(shape, wavelet, levels), normal(*shape)
    coefficients = basis.analyze(signal.ravel())
    expected, _ = pywt_analysis(signal, wavelet, levels)
    assert_allclose(coefficients.reshape(basis.coefficient_shape), expected, atol=1e-11)
    assert_allclose(basis(coefficients), signal.ravel(), atol=1e-9)
    assert adjoint_test(basis, dtype=torch.float64) < 1e-13


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("shape", [(131, 150), (70, 261)])
def test_large_images_alone_and_in_a_batch(shape):
    """One image and several take different routes, as do long and short axes."""
    basis, images = Wavelet2D(shape, "db3", 3), normal(3, *shape, complex=True)
    coefficients = np.stack([pywt_analysis(image, "db3", 3)[0].ravel() for image in images])
    flat = torch.from_numpy(images).flatten(1)
    assert_allclose(basis.analyze(flat), coefficients, atol=1e-12)
    assert_allclose(basis(coefficients), flat, atol=1e-12)
    assert_allclose(basis(coefficients[0]), flat[0], atol=1e-12)
    assert_allclose(basis.adjoint(flat)[0], basis.adjoint(flat[0]), atol=1e-12)
    gradient = torch.func.vmap(torch.func.grad(lambda x: basis.adjoint(x).square().sum() / 2))
    assert_allclose(gradient(flat.real), flat.real, atol=1e-12)


def test_the_longest_filter_on_the_shortest_axis_that_is_cut_into_blocks():
    basis, signal = Wavelet(129, "coif17", 1), normal(129)
    assert_allclose(basis.analyze(signal), pywt_analysis(signal, "coif17", 1)[0], atol=1e-12)


def test_the_adjoint_of_a_biorthogonal_wavelet_is_not_its_inverse():
    basis, signal = Wavelet(32, "bior2.2", 2), normal(32)
    assert_allclose(basis.adjoint(signal), pywt_synthesis((32,), "bior2.2", 2).T @ signal)
    assert not np.allclose(basis.adjoint(signal), basis.analyze(signal), atol=0.1)


@pytest.mark.parametrize("wavelet", ["haar", "db3", "bior2.2", "dmey"])
@pytest.mark.parametrize("shape", [(96,), (97,), (203,), (206,), (8, 12), (5, 51)])
def test_column_energy_with_a_hole(shape, wavelet):
    basis, squares = build(shape, wavelet, 2), pywt_synthesis(shape, wavelet, 2) ** 2
    weights = np.ones((2, basis.shape[0]))
    weights[1] = normal(basis.shape[0]) > -1
    weights[1, 20:70] = 0
    for row in weights:
        energy = basis.column_energy(torch.from_numpy(row)).numpy()
        assert_allclose(energy, row @ squares, atol=1e-12)
        assert (energy[row @ squares == 0] == 0).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Wavelet(64, "morl"), "wavelist.*'morl'"),
        (lambda: Wavelet(64, "haar", 0), "levels.*0"),
        (lambda: Wavelet(64, "haar", 7), "from 1 to 6"),
        (lambda: Wavelet(2.5), "whole number.*2.5"),
        (lambda: Wavelet2D(64), "height, width"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
