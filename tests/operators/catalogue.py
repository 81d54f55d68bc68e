"""Every kind of operator, each beside its matrix as NumPy, SciPy or PyWavelets builds it."""

import warnings

import numpy as np
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import torch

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
    Operator,
    Sparse,
    Subsample,
    VStack,
    Wavelet,
    Wavelet2D,
    as_operator,
)


class PlusRunningSum(Operator):
    """What a user would write: the two products and nothing else."""

    def __init__(self, n):
        super().__init__(n, n)

    def forward(self, x):
        return x + x.cumsum(-1)

    def adjoint(self, y):
        return y + y.flip(-1).cumsum(-1).flip(-1)


def normal(*shape, complex=False, seed=0):
    draws = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return draws[0] + 1j * draws[1] if complex else draws[0]


def matrix_of(function, shape):
    units = np.eye(np.prod(shape))
    return np.stack([function(unit.reshape(shape)).ravel() for unit in units], axis=1)


def fourier(*shape):
    return matrix_of(lambda x: np.fft.fftn(x, norm="ortho"), shape)


def cosine(*shape):
    return matrix_of(lambda x: scipy.fft.dctn(x, norm="ortho"), shape)


def convolving(shape, kernel, mode):
    if mode == "circular":  # On an axis of even length, ndimage centres the kernel one later.
        origin = [size % 2 - 1 for size in kernel.shape]
        return matrix_of(
            lambda x: scipy.ndimage.convolve(x, kernel, mode="wrap", origin=origin), shape
        )
    return matrix_of(lambda x: scipy.signal.convolve(x, kernel, mode, "direct"), shape)


def pywt_analysis(signal, wavelet, levels):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")
        return pywt.coeffs_to_array(pywt.wavedecn(signal, wavelet, "periodization", levels))


def pywt_synthesis(shape, wavelet, levels):
    layout, places = pywt_analysis(np.zeros(shape), wavelet, levels)

    def synthesize(array):
        signal = pywt.waverecn(pywt.array_to_coeffs(array, places), wavelet, "periodization")
        return signal[tuple(slice(size) for size in shape)]

    return matrix_of(synthesize, layout.shape)


def _catalogue():
    real, wide, tall = normal(20, 32), normal(20, 32, complex=True), normal(32, 12)
    stack = normal(3, 20, 32)
    thinned = wide * (normal(20, 32, seed=1) > 0.5)
    rows = np.random.default_rng(0).permutation(32)[:20]
    keep, repeats = Subsample(32, rows), [3, 0, 3, -1]
    db2, haar2d = pywt_synthesis((32,), "db2", 3), pywt_synthesis((4, 8), "haar", 2)
    gaussian = Gaussian(20, 32, seed=1, dtype=torch.float64)
    gains, taps, patch = normal(32, complex=True), normal(5), normal(2, 3, complex=True)
    return {
        "dense": (Dense(real), real),
        "dense complex": (Dense(wide), wide),
        "dense adjoint": (Dense(wide).H, wide.conj().T),
        "dense per sample": (Dense(stack), stack),
        "sparse scipy": (Sparse(scipy.sparse.csc_array(thinned.real)), thinned.real),
        "sparse torch": (Sparse(torch.from_numpy(thinned).to_sparse()), thinned),
        "sparse adjoint": (Sparse(scipy.sparse.coo_array(thinned)).H, thinned.conj().T),
        "subsample": (Subsample(6, repeats), np.eye(6)[repeats]),
        "subsample adjoint": (Subsample(6, repeats).H, np.eye(6)[repeats].T),
        "fft": (FFT(15), fourier(15)),
        "fft 2-d adjoint": (FFT((3, 4)).H, fourier(3, 4).conj().T),
        "dct": (DCT(15), cosine(15)),
        "dct adjoint": (DCT(16).H, cosine(16).T),
        "dct 2-d": (DCT((4, 5)), cosine(4, 5)),
        "hadamard": (Hadamard(64), scipy.linalg.hadamard(64) / 8),
        "wavelet": (Wavelet(32, "db2", 3), db2),
        "wavelet odd": (Wavelet(45, "bior2.2", 2), pywt_synthesis((45,), "bior2.2", 2)),
        "wavelet adjoint": (Wavelet(32, "db2", 3).H, db2.T),
        "wavelet 2-d odd": (Wavelet2D((5, 7), "db2", 2), pywt_synthesis((5, 7), "db2", 2)),
        "partial fft": (keep @ FFT(32), fourier(32)[rows]),
        "partial dct": (keep @ DCT(32), cosine(32)[rows]),
        "partial hadamard": (keep @ Hadamard(32), scipy.linalg.hadamard(32)[rows] / 32**0.5),
        "partial wavelet": (keep @ Wavelet(32, "db2", 3), db2[rows]),
        "some columns": (DCT(32) @ keep.H, cosine(32)[:, rows]),
        "mri": (keep @ FFT((4, 8)) @ Wavelet2D((4, 8), "haar", 2), fourier(4, 8)[rows] @ haar2d),
        "gaussian wavelet": (gaussian @ Wavelet(32, "db2", 3), gaussian.matrix.numpy() @ db2),
        "array on the left": (wide @ DCT(32).H, wide @ cosine(32).T),
        "tensor on the right": (FFT(32) @ torch.from_numpy(tall), fourier(32) @ tall),
        "per sample on the left": (torch.from_numpy(stack) @ Wavelet(32, "db2", 3), stack @ db2),
        "per sample on the right": (DCT(20) @ stack, cosine(20) @ stack),
        "product adjoint": ((stack @ FFT(32)).H, (stack @ fourier(32)).conj().swapaxes(1, 2)),
        "identity": (Identity((3, 4)), np.eye(12)),
        "diagonal": (Diagonal(gains.reshape(4, 8)), np.diag(gains)),
        "convolution": (Convolution(24, taps), convolving((24,), taps, "same")),
        "convolution 2-d": (Convolution((4, 5), patch, "full"), convolving((4, 5), patch, "full")),
        "scaled": (2j * keep @ (DCT(32) / 3) @ Diagonal(gains), 2j / 3 * cosine(32)[rows] * gains),
        "sum": (stack - keep @ FFT(32) + keep, stack - fourier(32)[rows] + np.eye(32)[rows]),
        "side by side": (
            keep @ HStack([FFT(32), tall, -Wavelet(32, "db2", 3)]),
            np.hstack([fourier(32), tall, -db2])[rows],
        ),
        "on top, per sample": (
            VStack([DCT(32), stack]),
            np.concatenate([np.broadcast_to(cosine(32), (3, 32, 32)), stack], axis=1),
        ),
        "scipy operator": (as_operator(scipy.sparse.linalg.aslinearoperator(real)), real),
        "scipy complex operator": (as_operator(scipy.sparse.linalg.aslinearoperator(wide)), wide),
        "user's own": (PlusRunningSum(9), np.eye(9) + np.tri(9)),
    }


CATALOGUE = _catalogue()
