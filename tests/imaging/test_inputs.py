import warnings

import numpy as np
import pytest
import torch
from PIL import Image

from dtam_torch import denoise, estimate_noise, inpaint
from tests.imaging.photographs import as_saved, colour, grey, psnr, with_impulses, with_noise

CLEAN = colour(32)
NOISY = as_saved(with_noise(CLEAN, 0.08))
STEPS = np.uint8(255 * NOISY + 0.5).transpose(1, 2, 0)
RGBA = np.dstack([STEPS, np.full((32, 32), 200, np.uint8)])
HOLES = np.eye(32, dtype=bool)


def last(image):
    return np.asarray(image, float)[..., :3].transpose(2, 0, 1) / 255


FORMS = {
    "uint8": (STEPS, last),
    "uint16": (257 * STEPS.astype(">u2"), lambda image: last(image) / 257),
    "int64": (STEPS.astype(np.int64), last),
    "floats to 255": (np.float32(STEPS), last),
    "RGBA": (RGBA, last),
    "PIL": (Image.fromarray(RGBA), last),
    "tensor": (torch.from_numpy(STEPS.transpose(2, 0, 1)), lambda image: image.numpy() / 255),
    "batch": (torch.from_numpy(NOISY)[None], lambda image: image[0].numpy()),
    "batch, channels last": (STEPS[None], lambda image: last(image[0])),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_comes_back_as_it_was_given(name):
    given, as_planes = FORMS[name]
    for work in (denoise, lambda image: inpaint(image, HOLES)):
        result = work(given)
        assert type(result) is type(given)
        assert (np.shape(result), np.asarray(result).dtype) == (
            np.shape(given),
            np.asarray(given).dtype,
        )
        assert psnr(as_planes(result), work(NOISY)) > 45


@pytest.mark.parametrize("mode", ["1", "L", "LA", "I;16", "I", "F", "CMYK"])
def test_each_pillow_mode_keeps_what_is_outside_the_holes(mode):
    given = Image.fromarray(STEPS[:, :29, 0]).convert(mode)
    filled = inpaint(given, HOLES[:, :29])
    assert filled.mode == mode
    np.testing.assert_array_equal(*(np.asarray(each)[~HOLES[:, :29]] for each in (filled, given)))


def test_alpha_is_kept_by_denoise_and_opaque_where_holes_were():
    np.testing.assert_array_equal(denoise(RGBA)[..., 3], 200)
    np.testing.assert_array_equal(inpaint(RGBA, HOLES)[..., 3], np.where(HOLES, 255, 200))


def test_each_image_of_a_stack_has_its_own_noise_and_holes():
    stack = np.stack([with_noise(grey(32), 0.1), np.full((32, 32), 0.5, np.float32)])
    first, second = estimate_noise(stack, channel_axis=None)
    assert (first.sigma, second.sigma) == (pytest.approx(0.1, rel=0.3), 0)
    np.testing.assert_allclose(denoise(stack, channel_axis=None), [*map(denoise, stack)], atol=1e-3)
    filled = inpaint(stack[:, None], np.stack([HOLES, ~HOLES]))[:, 0]
    np.testing.assert_allclose(filled, [inpaint(stack[0], HOLES), stack[1]], atol=1e-3)


def test_an_ambiguous_shape_that_the_first_release_took_still_works():
    with pytest.warns(UserWarning, match="channel_axis"):
        found = denoise(NOISY[:, :, :3])
    np.testing.assert_allclose(found, denoise(NOISY[:, :, :3], channel_axis=0), atol=1e-3)


@pytest.mark.parametrize(
    ("scale", "offset"), [(2, -1), (1, -0.4), (1e-3, -5e-4), (4, 0), (50, 1e4)]
)
def test_any_range_is_kept(scale, offset):
    clean = grey(48)
    noisy = with_noise(clean, 0.06)
    found = (denoise(scale * noisy + offset) - offset) / scale
    assert psnr(found, clean) > psnr(denoise(noisy), clean) - 0.3


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("float32", 1, 1500),
        ("float64", 1, 1e9),
        ("float64", 1, -1e9),
        ("float64", 1e-9, 0.5),
        ("float32", 1 / 255, 100),
        ("float32", 1e20, 1e25),
        ("uint16", 1, 60_000),
        ("uint32", 1, 4e9),
        ("int64", 1, -1e15),
        ("float64", 1, [0, 1e9, -1e7]),
        ("uint16", 1, [1000, 30_000, 50_000]),
    ],
)
def test_an_offset_costs_nothing(dtype, scale, offset):
    offset = np.reshape(offset, (-1, 1, 1))
    clean = (colour(40) if len(offset) == 3 else grey(40)[None]).astype(float)
    holes = np.random.default_rng(0).random((40, 40)) < 0.3
    for work, image in (
        (denoise, as_saved(with_noise(clean, 0.07))),
        (denoise, as_saved(with_impulses(clean, 0.08).astype(float))),
        (lambda image: inpaint(image, holes), as_saved(clean)),
    ):
        found = work((scale * np.rint(255 * image) + offset).astype(dtype))
        assert psnr((found - offset) / scale / 255, clean) > psnr(work(image), clean) - 0.5


def test_inpainting_depends_on_contrast_and_not_on_brightness():
    dim = grey(32) / 8
    np.testing.assert_allclose(inpaint(dim + 0.8, HOLES) - 0.8, inpaint(dim, HOLES), atol=1e-3)


@pytest.mark.parametrize("work", [denoise, estimate_noise, lambda image: inpaint(image, HOLES)])
@pytest.mark.parametrize("scale", [1, 4000])
def test_a_noisy_fourth_channel_is_warned_of(work, scale):
    with pytest.warns(UserWarning, match="alpha.*channel_axis=None"):
        work(scale * np.dstack([*NOISY, with_noise(grey(32), 0.05)]))


@pytest.mark.parametrize(
    "alpha",
    [
        np.full((32, 32), 255),
        255 * (np.random.default_rng(0).random((32, 32)) < 0.9),
        255 - 10 * np.hypot(*np.mgrid[-16:16, -16:16]),
        (200 * (12 - np.hypot(*np.mgrid[-16:16, -16:16]))).clip(0, 255),
    ],
    ids=["opaque", "cut-out", "gradient", "anti-aliased"],
)
def test_true_alpha_is_not_warned_of(alpha):
    with warnings.catch_warnings(action="error"):
        estimate_noise(np.dstack([STEPS, alpha.astype(np.uint8)]))


@pytest.mark.parametrize(("dtype", "black", "white"), [("uint16", 0, 4095), ("float32", -1, 1)])
def test_impulses_are_found_at_the_ends_of_the_range_in_use(dtype, black, white):
    clean = grey(64).clip(0.05, 0.95)
    noisy, clean = (
        (black + (white - black) * each).astype(dtype)
        for each in (with_impulses(clean, 0.08), clean)
    )
    assert estimate_noise(noisy).density == pytest.approx(0.08, rel=0.3)
    found = denoise(noisy)
    np.testing.assert_array_equal(found[noisy == clean], clean[noisy == clean])
    assert psnr(found / (white - black), clean / (white - black)) > 35


def test_sigma_is_a_share_of_full_scale_or_counts():
    np.testing.assert_array_equal(denoise(STEPS, sigma=20), denoise(STEPS, sigma=20 / 255))
    with pytest.warns(UserWarning, match="from 1 up, sigma is in those units"):
        denoise(100 + STEPS.astype(np.uint16), sigma=15 / 255)


@pytest.mark.parametrize("marker", [-3.4e38, -9999])
def test_pixels_with_no_data_are_left_out_and_kept(marker):
    clean = grey(48)
    noisy = with_noise(clean, 0.06)
    whole = psnr(denoise(noisy)[10:], clean[10:])
    noisy[:10] = marker
    for result in (denoise(noisy), inpaint(noisy, np.eye(48, k=-12))):
        np.testing.assert_array_equal(result[:10], noisy[:10])
        assert psnr(result[10:], clean[10:]) > psnr(noisy[10:], clean[10:]) - 0.1
    assert psnr(denoise(noisy)[10:], clean[10:]) > whole - 0.7


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32", "int64"])
def test_filled_integers_stay_within_their_type(dtype):
    top = np.iinfo(dtype).max
    image = np.where(np.arange(32) < 16, top, top // 4).astype(dtype) * np.ones((32, 1), dtype)
    assert inpaint(image, HOLES).min() >= 0


def test_masked_pixels_are_no_data():
    clean = grey(48)
    noisy = np.ma.masked_array(with_noise(clean, 0.06))
    noisy[:10] = np.nan
    noisy[:10] = np.ma.masked
    assert estimate_noise(noisy).sigma == pytest.approx(0.06, rel=0.25)
    found = denoise(noisy)
    np.testing.assert_array_equal(found.mask, noisy.mask)
    assert np.isnan(found.data[:10]).all()
    assert psnr(found[10:], clean[10:]) > psnr(noisy[10:], clean[10:]) + 3
    filled = inpaint(noisy, noisy.mask)
    assert not filled.mask.any() and np.isfinite(filled).all()
