"""Impulses go, and the dots and lines of the image stay."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, median_filter
from skimage.restoration import inpaint_biharmonic

from dtam_torch import denoise, estimate_noise
from tests.imaging.noises import GREY, any_impulses, compressed_impulses, page, with_black_and_white
from tests.imaging.photographs import (
    as_jpeg,
    as_saved,
    colour,
    grey,
    psnr,
    with_impulses,
    with_noise,
)


@pytest.mark.parametrize("density", [0.01, 0.08, 0.4])
def test_impulses_are_measured(density):
    found = estimate_noise(with_impulses(colour(160), density))
    assert found.kind == "impulse"
    assert found.density == pytest.approx(density, rel=0.15)


def test_impulses_over_gaussian_noise_go_with_it():
    clean = grey(96)
    grainy = as_saved(with_noise(clean, 15 / 255))
    both = with_impulses(grainy, 0.05)
    found = estimate_noise(both)
    assert (found.kind, found.sigma) == ("impulse", pytest.approx(15 / 255, rel=0.2))
    assert psnr(denoise(both), clean) > psnr(denoise(grainy), clean) - 1


@pytest.mark.parametrize("spoil", [any_impulses, compressed_impulses])
def test_impulses_of_any_value_go_better_than_by_a_median(spoil):
    noisy = spoil(GREY)
    assert "impulses of any value" in str(estimate_noise(noisy))
    assert psnr(denoise(noisy), GREY) > psnr(median_filter(noisy, 3), GREY) + 2


def test_only_impulses_change_and_biharmonic_is_beaten():
    clean = grey(96).clip(0.05, 0.95)
    noisy = with_impulses(clean, 0.08)
    found, hit = denoise(noisy), noisy != clean
    np.testing.assert_array_equal(found[~hit], clean[~hit])
    assert psnr(found, clean) > psnr(inpaint_biharmonic(noisy, hit), clean) + 0.5


def test_truly_black_and_white_pixels_survive_among_impulses():
    clean = with_black_and_white(grey(96).clip(0.1, 0.9))
    noisy = with_impulses(clean, 0.08)
    found = denoise(noisy)
    true = np.isin(clean, (0, 1)) & (noisy == clean)
    assert np.mean(np.abs(found - clean)[true] < 0.05) > 0.95
    assert np.mean(found[noisy != clean] != noisy[noisy != clean]) > 0.99


def test_thin_lines_are_not_impulses():
    clean = GREY[:96, :96].copy()
    clean[0], clean[:, 40] = 0.02, 0.95
    lines = clean != GREY[:96, :96]
    assert np.mean(np.abs(denoise(any_impulses(clean)) - clean)[lines] < 0.1) > 0.8


def test_faint_grain_beneath_salt_and_pepper_is_left():
    clean = with_noise(GREY[:96, :96], 3 / 255).clip(0.05, 0.95)
    noisy = with_impulses(clean, 0.08)
    np.testing.assert_array_equal(denoise(noisy)[noisy == clean], clean[noisy == clean])


def test_a_drawing_with_specks_is_not_taken_for_counts():
    drawing = np.full((64, 64), 0.5, np.float32)
    assert estimate_noise(with_impulses(drawing, 0.1)).kind == "impulse"


@pytest.mark.parametrize(
    "spoil", [any_impulses, lambda x: with_impulses(x, 0.05), lambda x: as_jpeg(x, 80)]
)
def test_spoiled_text_is_not_made_worse(spoil):
    text = page(14, smooth=True)
    assert psnr(denoise(spoil(text)), text) >= psnr(spoil(text), text) - 0.01


def test_the_dots_of_text_with_wide_margins_are_not_impulses():
    sheet = np.pad(page(10), ((0, 250), (0, 250)), constant_values=1)
    np.testing.assert_array_equal(denoise(sheet), sheet)


@pytest.mark.parametrize("spoil", [any_impulses, lambda x: with_impulses(x, 0.3)])
@pytest.mark.parametrize("brightness", [0.28, 1])
def test_impulses_go_from_an_image_that_is_half_blank(spoil, brightness):
    clean = brightness * gaussian_filter(grey(128), 1).clip(0.1, 0.9)
    noisy = spoil(clean)
    clean[:, 60:] = noisy[:, 60:] = 0.5
    assert psnr(denoise(noisy), clean) > psnr(median_filter(noisy, 3), clean) + 3


def test_dense_impulses_go_from_a_drawing():
    rows, columns = np.mgrid[:96, :96] - 48
    drawing = np.where(np.hypot(rows, columns) < 20, np.float32(0.5), np.float32(0.1))
    assert psnr(denoise(with_impulses(drawing, 0.35)), drawing) > 28


@pytest.mark.parametrize("spacing", [4, 6, 8])
def test_a_grid_of_dots_stays(spacing):
    paper = np.full((128, 128), 0.8, np.float32)
    paper[2::spacing, 2::spacing] = 0
    np.testing.assert_array_equal(denoise(paper), paper)
