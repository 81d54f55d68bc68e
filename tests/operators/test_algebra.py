"""Sums, scalings, diagonals and stacks, and what they know of their structure."""

import numpy as np
import pytest
import pywt
import scipy.sparse
import scipy.sparse.linalg
import torch
from numpy.testing import assert_allclose
from torch import nn

from dtam_torch import DTAMNet
from dtam_torch.operators import (
    DCT,
    FFT,
    Convolution,
    Dense,
    Diagonal,
    Gaussian,
    Hadamard,
    HStack,
    Identity,
    Sparse,
    Subsample,
    VStack,
    Wavelet,
    Wavelet2D,
)
from tests.operators.catalogue import CATALOGUE, PlusRunningSum, cosine, normal


def dense(operator):
    return operator.to_dense(torch.complex128).detach().numpy()


@pytest.mark.parametrize(
    "factor", [3, -0.1, 1 + 2j, np.float32(2), np.int64(2), np.array(0.1j), torch.tensor(0.5)]
)
def test_any_number_scales_from_either_side(factor):
    A, c = DCT(6), complex(factor)
    for scaled, by in ((factor * A, c), (A * factor, c), (A / factor, 1 / c)):
        assert_allclose(dense(scaled), by * cosine(6), atol=1e-14)
        assert scaled.dtype == (torch.complex64 if c.imag else torch.float32)


@pytest.mark.parametrize(
    "kind",
    [
        np.asarray,
        np.ndarray.tolist,
        torch.from_numpy,
        scipy.sparse.csr_array,
        scipy.sparse.linalg.aslinearoperator,
    ],
)
def test_matrices_mix_in(kind):
    A, a, b = DCT(6), cosine(6), normal(6, 6)
    B = kind(b)
    pairs = [(A + B, a + b), (A - B, a - b), (B + A, b + a), (sum([A, B, A]), 2 * a + b)]
    pairs += [(HStack([B, A]), np.hstack([b, a])), (VStack((A, B)), np.vstack([a, b]))]
    if not hasattr(B, "matvec"):  # SciPy negates the right side and then adds it.
        pairs.append((B - A, b - a))
    for operator, matrix in pairs:
        assert_allclose(dense(operator), matrix, atol=1e-14)


def test_a_solve_is_differentiable_in_a_kernel_a_diagonal_and_a_factor():
    y = torch.from_numpy(normal(12, complex=True))

    def solve(kernel, values, factor):
        A = HStack([Convolution(12, kernel) / factor, factor * Diagonal(values) + DCT(12)])
        return DTAMNet(A, 4, backend="torch")(y)

    held = [normal(3), normal(12, complex=True), np.array(0.7)]
    assert torch.autograd.gradcheck(
        solve, [nn.Parameter(torch.from_numpy(array)) for array in held], fast_mode=True
    )


def test_parameters_are_registered_and_stay_live():
    values, divisor = nn.Parameter(torch.ones(4)), nn.Parameter(torch.tensor(2.0))
    A = (Diagonal(values) / divisor).H
    assert set(A.parameters()) == {values, divisor}
    with torch.no_grad():
        values *= 3
        divisor *= 2
        assert_allclose(A @ torch.ones(4), 0.75)


def test_energy_stays_exact_through_large_expressions():
    n = 2**13
    keep, gains = Subsample(n, normal(n) > 0), Diagonal(normal(n, complex=True))
    index = torch.tensor([0, 77, n - 1])
    for A in (
        2 * keep @ gains.H @ DCT(n) @ gains / 3,
        keep @ FFT(n) @ HStack([gains, Identity(n)]),
        VStack([keep, 2j * keep]) @ Wavelet(n),
        3 * FFT(n) @ Convolution(n, normal(9)),
    ):
        energy = A.column_energy(torch.ones(A.shape[0], dtype=torch.float64))
        assert_allclose(energy[index], A.columns(index, torch.complex128).abs().square().sum(0))


@pytest.mark.parametrize(
    "build",
    [
        lambda n: HStack([Identity(n), DCT(n).H]),
        lambda n: Convolution(n, np.float32([0.2, 1, -0.3]), "full"),
        lambda n: VStack(
            [Subsample(n, normal(n, seed=s) > 1) @ T(n) for s, T in enumerate([DCT, FFT])]
        ),
        lambda n: Identity(n) - DCT(n) @ Diagonal(np.sign(normal(n)).astype(np.float32)) / 2,
    ],
    ids=["union of bases", "deconvolution", "two instruments", "sum"],
)
def test_a_matrix_free_solve(build):
    A, k = build(2**14), 130
    n = A.shape[1]
    x = torch.from_numpy(np.sign(normal(n)) * (normal(n, seed=2).argsort() < k)).float()
    assert (DTAMNet(A, k)(A @ x) - x).norm() < 1e-4 * x.norm()


KEEP = Subsample(16, [1, 5, 2, 9])


@pytest.mark.parametrize(
    ("A", "gain"),
    [
        (KEEP @ FFT((4, 4)) @ Wavelet2D((4, 4), "db2", 2), 1),
        (Wavelet2D((5, 7), "db2", 2), 1),
        (Wavelet(16, "db2").H @ Hadamard(16).H, 1),
        ((3j * DCT(16) / 2).H, 2.25),
        (KEEP @ DCT(16) @ Diagonal(2 * np.exp(1j * normal(16))), 4),
        (KEEP @ HStack([Identity(16), 2 * DCT(16).H]), 5),
        (VStack([Identity(16), DCT(16)]).H, 2),
        (VStack([KEEP, KEEP]), None),
        (HStack([DCT(16), normal(16, 3)]), None),
        (Subsample(4, [0, 0]), None),
        (KEEP.H, None),
        (Wavelet(15, "db2", 2).H, None),
        (Wavelet(16, "bior2.2", 1), None),
        (Diagonal([1, 1.001]), None),
        (DCT(4) + Identity(4), None),
    ],
)
def test_row_gain(A, gain):
    assert A._row_gain == pytest.approx(gain)
    if gain:
        assert_allclose(dense(A) @ dense(A).conj().T, gain * np.eye(A.shape[0]), atol=1e-12)


def test_a_wavelet_labels_its_subbands():
    pyramid = pywt.wavedecn(np.zeros((13, 22)), "haar", "periodization", 2)
    layout, places = pywt.coeffs_to_array(pyramid, padding=7)
    for label, place in enumerate([places[0], *(p[k] for p in places[1:] for k in sorted(p))]):
        layout[place] = label
    bands = Wavelet2D((13, 22), "haar", 2)._bands()
    assert bands.dtype == torch.int64 and bands.tolist() == layout.ravel().tolist()


def test_bands_pass_through_expressions():
    W, own = Wavelet(8, "haar", 2), [0, 0, 1, 1, 2, 2, 2, 2]
    for A in (DCT(8) @ W, -W / 2, (2 * W.H).H, VStack([W, FFT(8) @ W])):
        assert A._bands().tolist() == own
    union = DCT(8) @ HStack([DCT(8), W, Identity(8)])
    assert union._bands().tolist() == [0] * 8 + [label + 1 for label in own] + [4] * 8
    for A in (W.H, W @ DCT(8), VStack([W, DCT(8)]), W + DCT(8), 2 * Identity(8)):
        assert A._bands() is None


def test_only_a_stored_matrix_or_a_users_own_tensor_pins_the_device():
    for name in ("sparse scipy", "partial dct", "scaled", "convolution", "user's own"):
        assert CATALOGUE[name][0]._pinned_device is None
    own = PlusRunningSum(16)
    own.inner = KEEP
    assert own._pinned_device is None
    own.layer = nn.Linear(2, 2, device="meta")
    elsewhere = Dense(torch.ones(16, 16, device="meta"))
    assert (
        own._pinned_device.type
        == (KEEP @ HStack([DCT(16), elsewhere.H]))._pinned_device.type
        == "meta"
    )
    for A in (Gaussian(4, 16) @ DCT(16), Sparse(torch.eye(3).to_sparse().requires_grad_())):
        assert A._pinned_device.type == "cpu"


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: DCT(4) + DCT(5), ValueError, r"\(4, 4\) and \(5, 5\)"),
        (lambda: DCT(4) + 1, TypeError, "Identity"),
        (lambda: DCT(4) - np.ones(4), ValueError, r"shape \(4,\)"),
        (lambda: DCT(4) * DCT(4), TypeError, "use `@`"),
        (lambda: np.ones(4) * DCT(4), TypeError, "Diagonal"),
        (lambda: DCT(4) / 0, ZeroDivisionError, "by zero"),
        (lambda: np.nan * DCT(4), ValueError, "finite"),
        (lambda: HStack([DCT(4), DCT(5)]), ValueError, "same number of rows"),
        (lambda: VStack([DCT(4), np.ones((4, 5))]), ValueError, "same number of columns"),
        (lambda: HStack([]), ValueError, "at least one"),
        (lambda: VStack(DCT(4)), TypeError, "a list"),
        (lambda: Diagonal(2.0), ValueError, "at least one axis"),
        (lambda: DTAMNet(Diagonal([1, np.nan]), 1)(np.ones(2)), ValueError, "finite"),
        (lambda: DTAMNet(Convolution(5000, [1, np.nan]), 1)(np.ones(5000)), ValueError, "finite"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()
