"""Measurements that contradict what `reconstruct` would otherwise assume."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data

from dtam_torch import Denoiser, reconstruct
from dtam_torch.imaging.reconstruction.admm import shrink_cosines
from dtam_torch.imaging.reconstruction.api import find_picture_and_noise
from dtam_torch.imaging.reconstruction.blur import beyond_the_frame, noise_whitening
from dtam_torch.operators import FFT, Convolution, Identity, Subsample
from tests.imaging.photographs import colour, grey, psnr, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BELL = signal.windows.gaussian(9, 1.6)
PSF = np.float32(np.outer(BELL, BELL) / BELL.sum() ** 2)
PICTURE = grey()[16:48, 10:42]


class Quick(Denoiser):
    """These tests are of the data term, and the shipped denoiser would take most of their time."""

    def forward(self, noisy, sigma):
        return shrink_cosines(noisy, sigma)


def solve(A, y, shape=PICTURE.shape, **options):
    return np.asarray(reconstruct(A, np.ravel(y), shape, model=Quick(), **options))


def smoothed_noise(shape):
    noise = ndimage.gaussian_filter(with_noise(np.zeros(shape, np.float32), 1), 0.7)
    return noise / noise.std()


@pytest.mark.parametrize("mode", ["same", pytest.param("circular", marks=pytest.mark.bulk)])
def test_a_scene_goes_on_past_the_frame(mode):
    blurred = with_noise(signal.convolve(grey()[12:52, 6:46], PSF, "valid"), 0.005)
    found = solve(Convolution(PICTURE.shape, PSF, mode), blurred)
    assert psnr(found, PICTURE) > psnr(blurred, PICTURE) + 2


@pytest.mark.filterwarnings("ignore:.*still grainy")
def test_an_exact_blur_past_the_frame_does_not_diverge():
    texture = np.float32(data.gravel()[:88, :88].reshape(44, 2, 44, 2).mean((1, 3)) / 255)
    blurred, sharp = signal.convolve(texture, PSF, "valid"), texture[4:-4, 4:-4]
    found = solve(Convolution(sharp.shape, PSF), blurred, sharp.shape)
    assert psnr(found, sharp) > psnr(blurred, sharp) + 4


@pytest.mark.bulk
def test_a_colour_photograph_may_have_its_channels_last():
    scene = colour()[:, 16:44, 10:42].transpose(1, 2, 0)
    picture, blurred = scene[4:-4, 4:-4], signal.convolve(scene, PSF[..., None], "valid")
    found = solve(Convolution(picture.shape, PSF[..., None]), blurred, picture.shape, noise=0.002)
    assert psnr(found, picture) > psnr(blurred, picture) + 2


def test_the_wider_blur_is_scipys_on_the_wider_scene():
    kernel = np.random.default_rng(0).random((3, 4))
    A = Subsample(30, np.arange(0, 30, 2)) @ Convolution((5, 6), kernel, offset=(0, 3))
    wider, shape, frame = beyond_the_frame(A, (1, 5, 6))
    scene = np.random.default_rng(1).random(shape)
    expected = signal.convolve(scene[0], kernel, "valid").ravel()[::2]
    np.testing.assert_allclose(wider(scene.ravel()), expected)
    assert frame[1:] == (slice(2, 7), slice(0, 6))


@pytest.mark.bulk
def test_a_blur_given_as_a_matrix_is_warned_of():
    matrix = Convolution(PICTURE.shape, PSF)(torch.eye(PICTURE.size)).T
    with pytest.warns(UserWarning, match="past the frame"):
        solve(matrix, with_noise(signal.convolve(grey()[12:52, 6:46], PSF, "valid"), 0.003))


def test_an_exact_periodic_blur_is_undone():
    A = Convolution(PICTURE.shape, np.full((9, 9), 1 / 81, np.float32), "circular")
    assert psnr(solve(A, A(PICTURE.ravel())), PICTURE) > 50


def test_smoothed_noise_is_whitened_and_white_noise_is_left():
    picture = grey(64)
    A = Convolution((1, 64, 64), PSF[None], "circular")
    y, smoothed = A(picture.ravel()), 0.01 * smoothed_noise(picture.shape).ravel()
    assert noise_whitening(A, torch.from_numpy(with_noise(y.numpy(), 0.01))) is None
    y = y.numpy() + smoothed
    found, (noise,) = find_picture_and_noise(A, y, picture.shape, None, False, Quick(), None)
    assert noise == pytest.approx(0.01, rel=0.3)
    assert psnr(found, picture) > psnr(y.reshape(64, 64), picture) + 1


def test_a_negative_spot_costs_little():
    frequencies, rng = np.fft.fftfreq(32), np.random.default_rng(0)
    mask = (np.hypot(frequencies[:, None], frequencies) < 0.15) | (rng.random((32, 32)) < 0.5)
    A, spotted = Subsample(mask.size, mask) @ FFT(mask.shape), PICTURE.copy()
    spotted[10:13, 10:13] = -0.5
    plain, spoiled = (psnr(solve(A, A(x.ravel()), noise=0), x) for x in (PICTURE, spotted))
    assert spoiled > plain - 6


@pytest.mark.bulk
def test_noise_that_grows_with_the_measurements_is_weighted_unasked():
    A = np.tile(np.eye(PICTURE.size, dtype=np.float32), (2, 1))
    sigmas = 0.3 * (A @ PICTURE.ravel()) ** 2 + 0.005
    y = with_noise(A @ PICTURE.ravel(), np.float32(sigmas))
    even, found, told = (psnr(solve(A, y, weights=w), PICTURE) for w in (1, None, sigmas**-2))
    assert min(found, told) > even + 0.3


def test_a_weight_of_0_is_a_measurement_that_was_not_made():
    kept = np.random.default_rng(0).random(PICTURE.size) < 0.6
    y = np.where(kept, PICTURE.ravel(), np.float32("nan"))
    weighted = solve(Identity(PICTURE.size), y, weights=4 * kept, noise=0.02)
    left_out = solve(Subsample(PICTURE.size, kept), y[kept], noise=0.01)
    assert psnr(weighted, PICTURE) == pytest.approx(psnr(left_out, PICTURE), abs=0.2)


def test_a_result_that_does_not_explain_the_measurements_is_warned_of():
    A = np.tile(np.eye(256, dtype=np.float32), (2, 1))
    with pytest.warns(UserWarning, match="Give a larger noise"):
        solve(A, with_noise(A @ PICTURE[:16, :16].ravel(), 0.03), (16, 16), noise=0.001)


def test_a_grainy_result_is_warned_of():
    smooth = ndimage.gaussian_filter(grey(64), 8)
    with pytest.warns(UserWarning, match="still grainy"):
        solve(Identity(64**2), smooth + 0.05 * smoothed_noise((64, 64)), (64, 64))


def test_padding_with_zeros_is_warned_of():
    spectrum = np.fft.fft2(PICTURE, norm="ortho")
    spectrum[:, 12:20] = 0
    with pytest.warns(UserWarning, match=r"weights=\(y != 0\)"):
        solve(FFT(PICTURE.shape), spectrum, noise=0)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-1, "at least 0"), (np.nan, "finite"), (np.ones(3), "broadcast"), (0, "none is left")],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(np.eye(4), np.ones(4), (2, 2), weights=weights)


def test_a_picture_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="not enough memory"):
        reconstruct(Subsample(20_000**2, np.arange(5)), np.ones(5), (20_000, 20_000))
