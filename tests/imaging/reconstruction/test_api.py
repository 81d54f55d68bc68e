"""`reconstruct` on each form of operator and image."""

import numpy as np
import pytest
import scipy.sparse
import torch

from dtam_torch import Denoiser, reconstruct
from dtam_torch.imaging.reconstruction.api import find_image_and_noise
from dtam_torch.operators import FFT, Convolution, Dense, Identity, Subsample
from tests.imaging.photographs import colour, grey, psnr, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHAPE, N = (24, 32), 24 * 32
IMAGE = grey()[20:44, 10:42]


def gaussian(*shape):
    return np.random.default_rng(1).standard_normal(shape, np.float32)


def fourier(rarity=0.4):
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij"))
    mask = (radius < 0.15) | (gaussian(*SHAPE) > rarity)
    return Subsample(N, mask) @ FFT(SHAPE), mask


def least_norm(A, y, shape=SHAPE):
    return np.linalg.lstsq(A, y, rcond=None)[0].reshape(shape)


def test_it_beats_zero_filling_within_forty_calls_and_keeps_the_measurements():
    A, mask = fourier()
    model, calls, shares = Denoiser.load(), [], []
    model.register_forward_hook(lambda *_: calls.append(1))
    spectrum = np.fft.fft2(IMAGE.astype(float), norm="ortho")
    found = reconstruct(A, spectrum[mask], SHAPE, model=model, progress=shares.append)
    assert isinstance(found, np.ndarray) and found.dtype == np.float64
    assert psnr(found, IMAGE) > psnr(np.fft.ifft2(spectrum * mask, norm="ortho").real, IMAGE) + 4
    np.testing.assert_allclose(np.fft.fft2(found, norm="ortho")[mask], spectrum[mask], atol=1e-3)
    assert 0 < len(calls) <= 40
    assert shares == sorted(shares) and shares[-1] == 1


def test_no_scale_or_level_matters():
    A = (gaussian(N // 2, N) > 0).astype(np.float32)
    images = np.stack([IMAGE, 1e20 * (IMAGE - 0.5)])
    y = torch.from_numpy(images.reshape(2, N) @ (1e-12 * A).T)
    plain, other = reconstruct(1e-12 * A, y, SHAPE).numpy()
    assert psnr(plain, IMAGE) > psnr(least_norm(A, A @ IMAGE.ravel()), IMAGE) + 8
    assert psnr(other / 1e20 + 0.5, IMAGE) == pytest.approx(psnr(plain, IMAGE), abs=1)


def test_noise_is_found_and_not_amplified_by_a_blur():
    A = Convolution(SHAPE, np.full((3, 3), 1 / 9, np.float32), "circular")
    y = with_noise(A(IMAGE.ravel()).numpy(), 0.01)
    found, (noise,) = find_image_and_noise(A, y, SHAPE, None, False, None, None)
    assert noise == pytest.approx(0.01, rel=0.3)
    assert psnr(found, IMAGE) > psnr(y.reshape(SHAPE), IMAGE) + 2


def test_a_complex_image_is_found_when_asked_for_and_otherwise_suspected():
    A, _ = fourier()
    image = IMAGE * np.exp(1j * np.linspace(0, 2, SHAPE[1], dtype=np.float32))
    y = A(image.ravel())
    error = np.linalg.norm(reconstruct(A, y, SHAPE, complex=True).numpy() - image)
    assert error < 0.7 * np.linalg.norm(A.adjoint(y).numpy() - image.ravel())
    with pytest.warns(UserWarning, match="image is complex"):
        reconstruct(A, y, SHAPE)


def test_colour_may_come_first_or_last():
    image = colour()[:, 20:36, 10:30]
    kept = gaussian(*image.shape) > 0
    found = []
    for order in ((0, 1, 2), (1, 2, 0)):
        x, mask = image.transpose(order), kept.transpose(order)
        A = scipy.sparse.eye(x.size, format="csr", dtype=np.float32)[mask.ravel()]
        found.append(reconstruct(A, x[mask], x.shape, noise=0).transpose(np.argsort(order)))
    assert psnr(found[0], image) > 28
    assert psnr(found[1], found[0]) > 40


@pytest.mark.parametrize("wrap", [np.asarray, lambda A: Dense(A) @ Identity(64)])
def test_each_sample_may_have_its_own_matrix(wrap):
    A, levels = gaussian(2, 30, 64), np.float32([0.25, -3])
    found = reconstruct(wrap(A), A.sum(2) * levels[:, None], (8, 8))
    np.testing.assert_allclose(found, np.broadcast_to(levels[:, None, None], (2, 8, 8)), rtol=1e-4)


def test_an_empty_batch_gives_no_images():
    assert reconstruct(gaussian(5, 12), torch.zeros(0, 5), (3, 4)).shape == (0, 3, 4)


def test_a_dark_background_is_used_but_negative_values_survive():
    A, _ = fourier(rarity=1.5)
    image = np.pad(IMAGE[6:-6, 8:-8], ((6, 6), (8, 8)))
    dark, signed = (reconstruct(A, A(x.ravel()), SHAPE).numpy() for x in (image, image - 0.05))
    assert psnr(dark, image) > psnr(signed, image - 0.05)
    assert np.median(signed[image == 0]) == pytest.approx(-0.05, abs=0.005)


def test_what_is_no_image_is_never_silently_made_worse():
    static = gaussian(N)
    with pytest.warns(UserWarning, match="plain linear estimate"):
        reconstruct(fourier()[0], fourier()[0](static), SHAPE)
    with pytest.warns(UserWarning, match="plain linear estimate"):
        reconstruct(Identity(N), static, SHAPE)


def test_complete_measurements_are_kept_or_their_noise_is_reported():
    smooth = np.float32(np.sin(np.arange(24) / 4)[:, None] * np.cos(np.arange(32) / 5))
    np.testing.assert_allclose(reconstruct(Identity(N), smooth.ravel(), SHAPE), smooth, atol=1e-4)
    noisy = with_noise(smooth, 0.1)
    with pytest.warns(UserWarning, match="pass noise=0"):
        assert psnr(reconstruct(Identity(N), noisy.ravel(), SHAPE), smooth) > 25


def test_an_unmeasured_mean_is_reported():
    with pytest.warns(UserWarning, match="does not measure the image's mean"):
        reconstruct(np.diff(np.eye(16), axis=0), np.zeros(15), (4, 4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (12,)}, "shape must be"),
        ({"shape": (4, 4)}, "has 16 values"),
        ({"shape": (1, 5)}, "transposed"),
        ({"y": np.ones((5, 1))}, r"y must have shape \(5,\)"),
        ({"y": np.full(5, np.nan)}, "y must be finite"),
        ({"y": np.full(5, 1j)}, "complex=True"),
        ({"A": np.zeros((5, 12))}, "not all zero"),
        ({"A": np.full((5, 12), np.nan)}, "must be finite"),
        ({"A": np.ones((2, 5, 12)), "y": np.ones((3, 5))}, "one matrix for each"),
        ({"noise": -1}, "noise must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(**{"A": gaussian(5, 12), "y": np.ones(5), "shape": (3, 4)} | changes)
