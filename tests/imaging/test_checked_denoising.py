"""Noise that is far from white and Gaussian, and pictures that could mislead its estimate."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from dtam_torch import denoise, estimate_noise
from tests.imaging.generated import best_blur
from tests.imaging.photographs import as_jpeg, as_saved, psnr, with_impulses, with_noise
from tests.imaging.test_real_noise import COLOUR, GREY, draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SMALL = GREY[:96, :96]


def counted(rates):
    return np.float32(np.random.default_rng(0).poisson(rates))


def test_few_photons_add_no_light_to_the_dark():
    rates = np.where(np.arange(128) < 64, 0.05, 5) * np.ones((128, 1))
    counts = counted(rates)
    found = denoise(counts)
    assert found[:, :48].mean() == pytest.approx(counts[:, :48].mean(), abs=0.015)
    assert found.mean() == pytest.approx(counts.mean(), rel=0.01)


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
    noisy = np.float32(clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape))
    assert estimate_noise(noisy).kind == "speckle"
    assert psnr(denoise(noisy), clean) > psnr(best_blur(noisy, clean), clean) - 1


def test_what_the_denoiser_leaves_on_a_smooth_picture_goes():
    ramp = np.float32(np.add.outer(*[np.linspace(0.15, 0.35, 96)] * 2))
    noisy = with_noise(ramp, 0.1)
    assert psnr(denoise(noisy), ramp) > psnr(denoise(noisy, "gaussian", 0.1), ramp) + 1


def test_bright_targets_do_not_hide_single_look_speckle():
    clean = 0.05 + SMALL
    noisy = np.float32(clean * np.random.default_rng(0).exponential(size=clean.shape))
    noisy[-3, ::20] = 40
    found, best = denoise(noisy)[:80], best_blur(noisy[:80], clean[:80])
    assert psnr(found, clean[:80]) > psnr(best, clean[:80]) - 0.5


@pytest.mark.parametrize("blank", [0, 0.5, 1])
def test_a_blank_half_neither_hides_faint_noise_nor_changes(blank):
    clean = gaussian_filter(SMALL, 2)
    noisy = with_noise(clean, 3 / 255)
    noisy[:, 40:] = blank
    assert estimate_noise(noisy).sigma == pytest.approx(3 / 255, rel=0.15)
    np.testing.assert_array_equal(denoise(noisy)[:, 41:], noisy[:, 41:])


def test_the_estimate_has_no_cliff_as_correlated_noise_fades():
    grain = gaussian_filter(draws(GREY.shape), 1)
    levels = np.geomspace(14, 1, 16) / 255
    found = np.array([estimate_noise(GREY + x * grain / grain.std()).sigma for x in levels])
    assert found[0] == pytest.approx(levels[0], rel=0.25)
    assert found.all() and (found[1:] > found[:-1] / 3).all()


def test_texture_all_over_is_spared_with_a_warning():
    grass = np.float32(data.grass()[:192, :192].reshape(96, 2, 96, 2).mean((1, 3)) / 255)
    noisy = with_noise(grass, 3 / 255)
    with pytest.warns(UserWarning, match="give sigma"):
        assert psnr(denoise(noisy), grass) > psnr(noisy, grass) - 2


def test_each_colour_of_a_raw_mosaic_is_denoised():
    rows, columns = np.mgrid[:95, :96]
    colours = gaussian_filter(COLOUR, (0, 1.5, 1.5)) * np.float32([0.4, 0.9, 0.6])[:, None, None]
    mosaic = colours[rows % 2 + columns % 2, rows, columns]
    noisy = with_noise(mosaic, 0.02)
    assert psnr(denoise(noisy), mosaic) > psnr(noisy, mosaic) + 4


def test_a_drawing_with_specks_is_not_taken_for_counts():
    drawing = np.full((64, 64), 0.5, np.float32)
    assert estimate_noise(with_impulses(drawing, 0.1)).kind == "impulse"


def from_a_camera(clean, flat_share):
    """Soft, mostly grey, with wide blotches of colour, and smoothed away on the left."""
    fine = gaussian_filter(draws(clean.shape[1:]), 0.8)
    blotches = gaussian_filter(draws(clean.shape)[::-1], (0, 5, 5))
    noise = 5 * fine / fine.std() + 2.5 * blotches / blotches.std()
    noise[..., : round(flat_share * clean.shape[2])] *= 0.5
    return as_jpeg(as_saved(clean + noise / 255), 97)


def test_a_cameras_noise_is_not_judged_by_where_it_is_hidden():
    clean = gaussian_filter(COLOUR, (0, 4, 4))
    noisy = from_a_camera(clean, 0.25)
    assert estimate_noise(noisy).sigma == pytest.approx((noisy - clean).std(), rel=0.15)


def test_a_cameras_blotches_go():
    clean = np.full(COLOUR.shape, 0.5, np.float32)
    noisy = from_a_camera(clean, 0)
    before, after = (gaussian_filter(x - clean, (0, 4, 4)).std() for x in (noisy, denoise(noisy)))
    assert after < 0.72 * before
