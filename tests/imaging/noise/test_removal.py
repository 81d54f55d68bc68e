"""Each kind of noise goes as well as it does by a method that is told of it."""

import logging

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from dtam_torch import Denoiser, denoise, estimate_noise
from dtam_torch.imaging import tiles
from tests.imaging.generated import best_blur
from tests.imaging.noises import (
    COLOUR,
    GREY,
    PHOTONS,
    SIGMA,
    SMALL,
    blurred,
    camera,
    counted,
    from_a_camera,
    photons,
    speckle,
)
from tests.imaging.photographs import as_jpeg, as_saved, grey, psnr, with_noise


def test_auto_reports_and_is_as_good_as_being_told(caplog):
    clean = grey(96)
    noisy = with_noise(clean, SIGMA)
    with caplog.at_level(logging.INFO, "dtam_torch"):
        found = denoise(noisy)
    assert str(estimate_noise(noisy)) in caplog.text
    assert psnr(found, clean) > psnr(denoise(noisy, "gaussian", SIGMA), clean) - 0.3


def test_noise_that_went_through_jpeg_is_still_found():
    clean = grey(160)
    noisy = as_jpeg(with_noise(clean, 10 / 255), 75)
    assert psnr(denoise(noisy), clean) > psnr(noisy, clean) + 1


def test_photon_noise_goes_as_well_as_with_the_true_gain():
    noisy = photons(GREY)
    stable = Denoiser.load()(torch.from_numpy(2 * np.sqrt(PHOTONS * noisy + 3 / 8)), 1.0).numpy()
    assert psnr(denoise(noisy), GREY) > psnr((stable**2 / 4 - 1 / 8) / PHOTONS, GREY) - 0.4


@pytest.mark.parametrize(
    ("spoil", "clean", "name"),
    [(speckle, GREY, "speckle"), (blurred, GREY, "correlated"), (camera, COLOUR, "correlated")],
)
def test_tuned_total_variation_is_beaten_blind_and_by_name(spoil, clean, name):
    noisy = spoil(clean)
    axis = 0 if clean.ndim == 3 else None
    peers = (denoise_tv_chambolle(noisy, w, channel_axis=axis) for w in (0.03, 0.06, 0.12))
    best = max(psnr(each, clean) for each in peers)
    assert min(psnr(denoise(noisy, noise), clean) for noise in ("auto", name)) > best + 0.3


def test_bright_targets_do_not_hide_single_look_speckle():
    clean = 0.05 + SMALL
    noisy = np.float32(clean * np.random.default_rng(0).exponential(size=clean.shape))
    noisy[-3, ::20] = 40
    found, best = denoise(noisy)[:80], best_blur(noisy[:80], clean[:80])
    assert psnr(found, clean[:80]) > psnr(best, clean[:80]) - 0.5


def test_clipping_does_not_lift_shadows_or_dim_highlights():
    clean = np.repeat(np.float32([[0.02] * 48 + [0.98] * 48]), 48, axis=0)
    noisy = as_saved(with_noise(clean, SIGMA))
    found = denoise(noisy, "gaussian", SIGMA)
    for half in (np.s_[:, :40], np.s_[:, 56:]):
        assert abs((noisy - clean)[half].mean()) > 0.025
        assert abs((found - clean)[half].mean()) < 0.008


def test_a_cameras_blotches_go():
    clean = np.full(COLOUR.shape, 0.5, np.float32)
    noisy = from_a_camera(clean, 0)
    before, after = (gaussian_filter(x - clean, (0, 4, 4)).std() for x in (noisy, denoise(noisy)))
    assert after < 0.72 * before


def test_each_colour_of_a_raw_mosaic_is_denoised():
    rows, columns = np.mgrid[:95, :96]
    colours = gaussian_filter(COLOUR, (0, 1.5, 1.5)) * np.float32([0.4, 0.9, 0.6])[:, None, None]
    mosaic = colours[rows % 2 + columns % 2, rows, columns]
    noisy = with_noise(mosaic, 0.02)
    assert psnr(denoise(noisy), mosaic) > psnr(noisy, mosaic) + 4


def test_correlated_noise_leaves_no_seams(monkeypatch):
    noisy = camera(COLOUR[:, :64])
    whole = denoise(noisy, "correlated")
    monkeypatch.setattr(tiles, "CPU_TILE_SAMPLES", 3 * 64 * 20)
    assert psnr(denoise(noisy, "correlated"), whole) > 55


def test_a_weak_channel_is_not_smoothed_with_the_strong_ones():
    clean = np.stack([getattr(data, name)()[100:196, 200:296] for name in ("camera", "coins")])
    clean = np.float32([*clean, data.moon()[50:146, 80:176]]) / 425 + 0.2
    noisy, gains = with_noise(clean, 0.05), np.float32([1, 0.1, 0.01])[:, None, None]
    for found, given, truth in zip(denoise(gains * noisy) / gains, noisy, clean, strict=True):
        assert psnr(found, truth) > psnr(given, truth) + 1


def test_strength_sets_how_much_goes():
    noisy = with_noise(GREY[:48, :48], 0.08)
    removed = [np.std(noisy - denoise(noisy, strength=each)) for each in (0, 0.5, 1, 2)]
    assert removed[0] == 0 and np.all(np.diff(removed) > 0)


def test_coarse_texture_is_not_removed_with_correlated_noise():
    gravel = np.float32(data.gravel()[:128, :128]) / 255
    noisy = blurred(gravel)
    assert psnr(denoise(noisy, "correlated"), gravel) > psnr(noisy, gravel) - 0.3


def test_the_zeros_of_few_photons_are_not_all_taken_for_clipping():
    noisy = as_jpeg(counted(np.full((128, 128), 0.8)) / 3, 75)
    assert denoise(noisy).mean() == pytest.approx(noisy.mean(), abs=0.04)
