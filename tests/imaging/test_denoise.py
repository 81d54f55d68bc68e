import logging

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.restoration import inpaint_biharmonic

from dtam_torch import Denoiser, denoise, estimate_noise
from dtam_torch.imaging import tiles
from tests.imaging.photographs import (
    as_jpeg,
    as_saved,
    colour,
    grey,
    psnr,
    with_impulses,
    with_noise,
)

SIGMA = 25 / 255


def with_black_and_white(picture):
    """Areas, a frame and lines one pixel wide."""
    picture = picture.copy()
    picture[10:30, 10:40], picture[40:60, 20:45] = 0, 1
    picture[0], picture[:, -1], picture[70, 5:60] = 0, 1, 0
    picture[np.arange(20, 60), np.arange(50, 90)] = 1
    return picture


@pytest.mark.parametrize("level", [5, 15, 25, 50, 75])
@pytest.mark.parametrize("picture", [grey, colour])
@pytest.mark.parametrize("store", [np.asarray, as_saved])
def test_gaussian_noise_is_measured_even_when_clipped(level, picture, store):
    found = estimate_noise(store(with_noise(picture(160), level / 255)))
    assert (found.kind, found.density) == ("gaussian", 0)
    assert 255 * found.sigma == pytest.approx(level, rel=0.15)


@pytest.mark.parametrize("density", [0.01, 0.08, 0.4])
def test_impulses_are_measured(density):
    found = estimate_noise(with_impulses(colour(160), density))
    assert found.kind == "impulse"
    assert found.density == pytest.approx(density, rel=0.15)


def test_noise_that_went_through_jpeg_is_still_found():
    clean = grey(160)
    noisy = as_jpeg(with_noise(clean, 10 / 255), 75)
    assert psnr(denoise(noisy), clean) > psnr(noisy, clean) + 1


def test_a_blank_border_does_not_hide_the_noise():
    framed = np.pad(with_noise(grey(96), SIGMA), 30, constant_values=0.5)
    assert estimate_noise(framed).sigma == pytest.approx(SIGMA, rel=0.2)


@pytest.mark.parametrize("picture", [grey(96), colour(), with_black_and_white(grey(96))])
def test_a_clean_picture_comes_back_all_but_unchanged(picture):
    assert estimate_noise(picture).kind == "gaussian"
    assert psnr(denoise(picture), picture) > 45


def test_a_drawing_comes_back_as_it_was():
    drawing = with_black_and_white(np.full((96, 96), 0.5, np.float32))
    for noise in ("auto", "impulse"):
        np.testing.assert_allclose(denoise(drawing, noise), drawing, atol=2 / 255)


def test_dithering_is_not_noise():
    dots = np.float32(Image.fromarray(np.uint8(255 * grey())).convert("1"))
    np.testing.assert_array_equal(denoise(dots), dots)


def test_auto_reports_and_is_as_good_as_being_told(caplog):
    clean = grey(96)
    noisy = with_noise(clean, SIGMA)
    with caplog.at_level(logging.INFO, "dtam_torch"):
        found = denoise(noisy)
    assert str(estimate_noise(noisy)) in caplog.text
    assert psnr(found, clean) > psnr(denoise(noisy, "gaussian", SIGMA), clean) - 0.3


def test_channels_do_better_together_than_apart():
    noisy = with_noise(colour(), SIGMA)
    apart = np.stack([denoise(channel, "gaussian", SIGMA) for channel in noisy])
    assert psnr(denoise(noisy, "gaussian", SIGMA), colour()) > psnr(apart, colour()) + 1


def test_grey_stored_as_rgb_is_denoised_as_grey():
    noisy = with_noise(grey(32), SIGMA)
    np.testing.assert_allclose(denoise(np.stack([noisy] * 3)), [denoise(noisy)] * 3, atol=1e-4)


def test_clipping_does_not_lift_shadows_or_dim_highlights():
    clean = np.repeat(np.float32([[0.02] * 48 + [0.98] * 48]), 48, axis=0)
    noisy = as_saved(with_noise(clean, SIGMA))
    found = denoise(noisy, "gaussian", SIGMA)
    for half in (np.s_[:, :40], np.s_[:, 56:]):
        assert abs((noisy - clean)[half].mean()) > 0.025
        assert abs((found - clean)[half].mean()) < 0.008


def test_a_dim_picture_is_denoised_as_well_as_a_bright_one():
    clean = 0.25 + grey() / 2
    noisy = with_noise(clean, 0.04)
    dim = 256 * denoise(noisy / 256)
    assert psnr(dim, clean) == pytest.approx(psnr(denoise(noisy), clean), abs=0.05)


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


def test_impulses_over_gaussian_noise_go_with_it():
    clean = grey(96)
    grainy = as_saved(with_noise(clean, 15 / 255))
    both = with_impulses(grainy, 0.05)
    found = estimate_noise(both)
    assert (found.kind, found.sigma) == ("impulse", pytest.approx(15 / 255, rel=0.2))
    assert psnr(denoise(both), clean) > psnr(denoise(grainy), clean) - 1


def test_tiles_leave_no_seams_and_report_progress(monkeypatch):
    noisy = as_saved(with_noise(grey(110), SIGMA)).astype(np.float64)
    model, shares = Denoiser.load().double(), []
    whole = denoise(noisy, model=model)
    monkeypatch.setattr(tiles, "CPU_TILE_SAMPLES", 30**2)
    tiled = denoise(noisy, model=model, progress=shares.append)
    np.testing.assert_allclose(tiled, whole, atol=1e-8)
    assert shares == [0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2, 5), (1, 7, 7), (3, 13, 8)])
@pytest.mark.parametrize("value", [0.0, 0.4, 1.0])
def test_tiny_flat_pictures_stay_flat(shape, value):
    flat = np.full(shape, value, np.float32)
    for arguments in ((), ("impulse",), ("gaussian", SIGMA)):
        np.testing.assert_allclose(denoise(flat, *arguments), flat, atol=1e-4)


def test_a_picture_thinner_than_a_patch_is_denoised():
    clean = np.tile(np.linspace(0.3, 0.7, 200, dtype=np.float32), (3, 1))
    noisy = with_noise(clean, 0.05)
    assert psnr(denoise(noisy), clean) > psnr(noisy, clean) + 3


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_the_result_has_the_form_of_the_input_which_is_untouched(dtype):
    array = with_noise(grey(20), SIGMA).astype(dtype)
    kept = array.copy()
    assert denoise(array[::-1].T).dtype == dtype
    result = denoise(torch.from_numpy(array)[None])
    assert (result.shape, result.dtype) == ((1, 20, 20), getattr(torch, dtype))
    assert result.min() >= 0 and result.max() <= 1 and not result.requires_grad
    np.testing.assert_array_equal(array, kept)


def test_gradients_reach_the_image_even_after_inference_mode():
    noisy = torch.from_numpy(with_impulses(as_saved(with_noise(grey(32), 0.05)), 0.05))
    with torch.inference_mode():
        denoise(noisy)
    denoise(noisy.requires_grad_(), "impulse", 0.05).sum().backward()
    # Brightening every good pixel brightens the whole result about as much.
    assert noisy.grad.sum().item() == pytest.approx(noisy.numel(), rel=0.1)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((4, 8, 8)), {}, "ambiguous; give channel_axis"),
        (np.zeros((3, 8, 3), np.uint8), {}, "ambiguous; give channel_axis"),
        (np.zeros((8, 8)), {"channel_axis": 0}, "does not suit"),
        (np.zeros((8, 8, 3)), {"channel_axis": 3}, "channel_axis must be"),
        (np.zeros(8), {}, "two to four axes"),
        (np.zeros((8, 8), complex), {}, "must be real"),
        (np.zeros((8, 8)), {"strength": -1}, "strength must be"),
        (np.zeros((0, 8)), {}, "no pixels"),
        (np.diag([0, np.nan]), {}, r"image\[1, 1\] is nan"),
        (np.zeros((8, 8)), {"noise": "pink"}, "noise must be one of"),
        (np.zeros((8, 8)), {"sigma": 25}, "25 / 255"),
        (np.zeros((8, 8)), {"sigma": -1}, "sigma must be"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        denoise(image, **options)
