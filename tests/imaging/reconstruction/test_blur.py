"""Deblurring: the scene beyond the frame, and noise that was smoothed."""

import warnings

import numpy as np
import pytest
import torch
from scipy import signal
from skimage import data

from dtam_torch.imaging.reconstruction.api import find_image_and_noise
from dtam_torch.imaging.reconstruction.blur import beyond_the_frame, noise_whitening
from dtam_torch.operators import Convolution, Subsample
from tests.imaging.photographs import colour, grey, psnr, with_noise
from tests.imaging.reconstruction.quick import IMAGE, Quick, smoothed_noise, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BELL = signal.windows.gaussian(9, 1.6)
PSF = np.float32(np.outer(BELL, BELL) / BELL.sum() ** 2)


@pytest.mark.parametrize("mode", ["same", pytest.param("circular", marks=pytest.mark.bulk)])
def test_a_scene_goes_on_past_the_frame(mode):
    blurred = with_noise(signal.convolve(grey()[12:52, 6:46], PSF, "valid"), 0.005)
    found = solve(Convolution(IMAGE.shape, PSF, mode), blurred)
    assert psnr(found, IMAGE) > psnr(blurred, IMAGE) + 2


@pytest.mark.bulk
def test_an_exact_blur_past_the_frame_does_not_diverge():
    texture = np.float32(data.gravel()[:88, :88].reshape(44, 2, 44, 2).mean((1, 3)) / 255)
    blurred, sharp = signal.convolve(texture, PSF, "valid"), texture[4:-4, 4:-4]
    with warnings.catch_warnings(action="ignore"):  # It is texture all over.
        found = solve(Convolution(sharp.shape, PSF), blurred, sharp.shape)
    assert psnr(found, sharp) > psnr(blurred, sharp) + 4


def test_an_exact_periodic_blur_is_undone():
    A = Convolution(IMAGE.shape, np.full((9, 9), 1 / 81, np.float32), "circular")
    assert psnr(solve(A, A(IMAGE.ravel())), IMAGE) > 50


@pytest.mark.bulk
def test_a_colour_photograph_may_have_its_channels_last():
    scene = colour()[:, 16:44, 10:42].transpose(1, 2, 0)
    image, blurred = scene[4:-4, 4:-4], signal.convolve(scene, PSF[..., None], "valid")
    found = solve(Convolution(image.shape, PSF[..., None]), blurred, image.shape, noise=0.002)
    assert psnr(found, image) > psnr(blurred, image) + 2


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
    matrix = Convolution(IMAGE.shape, PSF)(torch.eye(IMAGE.size)).T
    with pytest.warns(UserWarning, match="past the frame"):
        solve(matrix, with_noise(signal.convolve(grey()[12:52, 6:46], PSF, "valid"), 0.003))


def test_smoothed_noise_is_whitened_and_white_noise_is_left():
    image = grey(64)
    A = Convolution((1, 64, 64), PSF[None], "circular")
    y, smoothed = A(image.ravel()), 0.01 * smoothed_noise(image.shape).ravel()
    assert noise_whitening(A, torch.from_numpy(with_noise(y.numpy(), 0.01))) is None
    y = y.numpy() + smoothed
    found, (noise,) = find_image_and_noise(A, y, image.shape, None, False, Quick(), None)
    assert noise == pytest.approx(0.01, rel=0.3)
    assert psnr(found, image) > psnr(y.reshape(64, 64), image) + 1
