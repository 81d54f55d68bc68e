"""The check of a result against the noisy image."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from dtam_torch import denoise, estimate_noise
from tests.imaging.generated import best_blur
from tests.imaging.noises import GREY, SMALL, counted, draws, speckle
from tests.imaging.photographs import as_jpeg, psnr, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RAMP = np.float32(np.add.outer(*[np.linspace(0.15, 0.35, 96)] * 2))


def test_few_photons_add_no_light_to_the_dark():
    rates = np.where(np.arange(128) < 64, 0.05, 5) * np.ones((128, 1))
    counts = counted(rates)
    found = denoise(counts)
    assert found[:, :48].mean() == pytest.approx(counts[:, :48].mean(), abs=0.015)
    assert found.mean() == pytest.approx(counts.mean(), rel=0.01)


def test_few_photons_keep_their_mean():
    counts = np.random.default_rng(0).poisson(3 * GREY).astype(np.float32)
    assert denoise(counts).mean() == pytest.approx(counts.mean(), rel=0.03)


@pytest.mark.parametrize("peak", [0.5, 1, 3])
def test_few_photons_are_named_and_go_as_well_as_by_the_best_blur(peak):
    counts = counted(peak * SMALL)
    assert estimate_noise(counts).kind == "poisson"
    best = psnr(best_blur(counts, peak * SMALL), peak * SMALL)
    assert psnr(denoise(counts), peak * SMALL) > best - 0.5


def test_faint_spots_that_the_denoiser_takes_go_back():
    spots = gaussian_filter(np.float32(draws((96, 96)) > 2.6), 1)
    rates = 0.06 + 2.7 * spots / spots.max()
    counts = counted(rates)
    assert psnr(denoise(counts), rates) > psnr(best_blur(counts, rates), rates) - 1


@pytest.mark.parametrize("looks", [1, 4])
def test_spots_on_a_dark_ground_survive_strong_speckle(looks):
    spots = gaussian_filter(np.float32(draws((96, 96)) > 2.6), 1)
    clean = 0.02 + 0.9 * spots / spots.max()
    noisy = np.float32(clean * np.random.default_rng(0).gamma(looks, 1 / looks, (5, 96, 96)))
    gains = [psnr(denoise(each), clean) - psnr(best_blur(each, clean), clean) for each in noisy]
    # About one draw in eight passes for photon noise, and falls 3 dB behind.
    assert np.median(gains) > -1


def test_what_the_denoiser_leaves_on_a_smooth_image_goes():
    noisy = with_noise(RAMP, 0.1)
    assert psnr(denoise(noisy), RAMP) > psnr(denoise(noisy, "gaussian", 0.1), RAMP) + 1


def test_local_brightness_is_kept_where_the_noise_does_not_dominate():
    noisy = speckle(GREY)
    assert np.abs(gaussian_filter(denoise(noisy) - noisy, 24)).max() < 0.002 * noisy.mean()


def test_noise_with_heavy_tails_goes_from_a_featureless_image():
    noisy = np.float32(RAMP + 0.04 * np.random.default_rng(0).laplace(size=RAMP.shape))
    assert psnr(denoise(noisy), RAMP) > 45.2


@pytest.mark.parametrize("level", [0.055, 0.1])
def test_what_jpeg_makes_of_the_finest_noise_neither_stays_nor_goes_back(level):
    ramp = np.float32(np.add.outer(*[np.linspace(0.15, 0.35, 128)] * 2))
    error = denoise(as_jpeg(with_noise(ramp, level), 75)) - ramp
    assert (error - gaussian_filter(error, 1)).std() < 0.025 * level
