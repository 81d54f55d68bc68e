"""The kind and level of noise, and images that could mislead their estimate."""

import warnings

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage import data, transform

from dtam_torch import denoise, estimate_noise
from dtam_torch.imaging.noise.estimation import identify
from dtam_torch.imaging.noise.flat_patches import SHARES
from tests.imaging.noises import (
    COLOUR,
    GREY,
    SIGMA,
    SMALL,
    blurred,
    camera,
    counted,
    draws,
    from_a_camera,
    page,
    photons,
    smoothed,
    speckle,
    unequal,
    with_black_and_white,
)
from tests.imaging.photographs import as_saved, colour, grey, psnr, with_impulses, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("level", [5, 15, 25, 50, 75])
@pytest.mark.parametrize("image", [grey, colour])
@pytest.mark.parametrize("store", [np.asarray, as_saved])
def test_gaussian_noise_is_measured_even_when_clipped(level, image, store):
    found = estimate_noise(store(with_noise(image(160), level / 255)))
    assert (found.kind, found.density) == ("gaussian", 0)
    assert 255 * found.sigma == pytest.approx(level, rel=0.15)


@pytest.mark.parametrize(
    ("spoil", "clean", "kind"),
    [
        (photons, GREY, "poisson"),
        (photons, COLOUR, "poisson"),
        (speckle, GREY, "speckle"),
        (blurred, GREY, "correlated"),
        (blurred, COLOUR, "correlated"),
        (unequal, COLOUR, "correlated"),
        (camera, GREY, "correlated"),
    ],
)
def test_each_kind_is_named_and_measured(spoil, clean, kind):
    noisy = spoil(clean)
    found = estimate_noise(noisy)
    assert (found.kind, found.sigma) == (kind, pytest.approx((noisy - clean).std(), rel=0.25))


def test_a_blank_border_does_not_hide_the_noise():
    framed = np.pad(with_noise(grey(96), SIGMA), 30, constant_values=0.5)
    assert estimate_noise(framed).sigma == pytest.approx(SIGMA, rel=0.2)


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


def test_a_cameras_noise_is_not_judged_by_where_it_is_hidden():
    clean = gaussian_filter(COLOUR, (0, 4, 4))
    noisy = from_a_camera(clean, 0.25)
    assert estimate_noise(noisy).sigma == pytest.approx((noisy - clean).std(), rel=0.15)


@pytest.mark.parametrize("name", ["gravel", "grass", "brick", "coins", "chelsea"])
def test_texture_is_not_taken_for_more_than_grain(name):
    assert estimate_noise(getattr(data, name)()).kind == "gaussian"


def test_texture_all_over_is_spared_with_a_warning():
    grass = np.float32(data.grass()[:192, :192].reshape(96, 2, 96, 2).mean((1, 3)) / 255)
    noisy = with_noise(grass, 3 / 255)
    with pytest.warns(UserWarning, match="sigma=.*strength="):
        assert psnr(denoise(noisy), grass) > psnr(noisy, grass) - 2


@pytest.mark.parametrize("image", [grey(96), colour(), with_black_and_white(grey(96))])
def test_a_clean_image_comes_back_all_but_unchanged(image):
    assert estimate_noise(image).kind == "gaussian"
    with warnings.catch_warnings(action="ignore"):
        assert psnr(denoise(image), image) > 45


def test_a_drawing_comes_back_as_it_was():
    drawing = with_black_and_white(np.full((96, 96), 0.5, np.float32))
    for noise in ("auto", "impulse"):
        np.testing.assert_allclose(denoise(drawing, noise), drawing, atol=2 / 255)


def test_dithering_is_not_noise():
    dots = np.float32(Image.fromarray(np.uint8(255 * grey())).convert("1"))
    np.testing.assert_array_equal(denoise(dots), dots)


@pytest.mark.parametrize("size", [9, 12, 16])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("ink", "paper"), [(0, 255), (220, 30)])
def test_clean_text_is_unchanged(size, smooth, ink, paper):
    text = page(size, smooth, ink, paper)
    assert str(estimate_noise(text)) == "no noise"
    np.testing.assert_array_equal(denoise(text), text)


def test_a_screenshot_with_a_photograph_is_unchanged():
    screen = np.pad(np.stack([page(smooth=True)] * 3), ((0, 0), (0, 160), (0, 0)), "maximum")
    screen[:, 120:, :160] = COLOUR
    np.testing.assert_array_equal(denoise(screen), screen)


def test_an_image_thinner_than_a_patch_is_denoised():
    clean = np.tile(np.linspace(0.3, 0.7, 200, dtype=np.float32), (3, 1))
    noisy = with_noise(clean, 0.05)
    assert psnr(denoise(noisy), clean) > psnr(noisy, clean) + 3


@pytest.mark.parametrize("brightness", [0.02, 0.98])
def test_noise_that_is_half_clipped_is_measured_as_it_was(brightness):
    noisy = as_saved(with_noise(np.full((96, 96), brightness, np.float32), SIGMA))
    assert estimate_noise(noisy).sigma == pytest.approx(SIGMA, rel=0.15)


def test_mended_impulses_do_not_hide_the_noise_beneath():
    noisy = with_impulses(as_saved(with_noise(grey(160), 15 / 255)), 0.2)
    assert estimate_noise(noisy).sigma == pytest.approx(15 / 255, rel=0.2)


@pytest.mark.parametrize("size", [9, 12])
def test_soft_print_with_no_flat_patch_is_not_taken_for_noise(size):
    scan = with_noise(gaussian_filter(page(size, True, 30, 220), 0.5), 2 / 255)
    assert estimate_noise(scan).sigma < 3 / 255


def test_crossing_lines_are_not_taken_for_noise():
    drawing, random = Image.new("L", (800, 800), 230), np.random.default_rng(0)
    for ends, ink in zip(random.integers(800, size=(60, 4)), range(0, 120, 2), strict=True):
        ImageDraw.Draw(drawing).line(ends.tolist(), ink, width=5)
    assert estimate_noise(drawing.reduce(4)).sigma == 0


def test_a_cameras_noise_may_peak_in_the_middle_tones():
    clean = np.tile(np.linspace([0.08, 0.1, 0.12], [0.88, 0.9, 0.92], 160).T[:, None], (160, 1))
    grain = gaussian_filter(draws((160, 160)), 0.8)
    noisy = as_saved(clean + (2 + 32 * clean * (1 - clean)) / 255 * grain / grain.std())
    least, greatest = estimate_noise(noisy).extremes
    assert greatest / least == pytest.approx(10 / 5.2, rel=0.25)


def test_a_cameras_colour_noise_is_not_judged_by_where_it_is_hidden():
    grain = gaussian_filter(draws((4, 160, 160)), (0, 1, 1))
    grain = grain / grain.std() / 255
    grain[1:, :, :40] *= 0.2
    image = torch.from_numpy(0.5 + 5 * grain[0] + 3 * grain[1:])[None]
    found = identify(image, "auto", None)
    assert found.sigma * np.sqrt(SHARES @ found.spectrum[:, 1, 1]) > 2.5 / 255


def test_a_steep_spectrum_is_measured_whole():
    found = estimate_noise(0.5 + 0.1 * smoothed((192, 192), 1.5))
    assert found.sigma == pytest.approx(0.1, rel=0.2)


def test_correlated_noise_is_found_among_ruled_lines():
    wall = np.full((128, 128), 0.35, np.float32)
    wall[:, ::12] = wall[:, 1::12] = 0.8
    found = estimate_noise(wall + 0.08 * smoothed(wall.shape, 1))
    assert (found.kind, found.sigma) == ("correlated", pytest.approx(0.08, rel=0.25))


@pytest.mark.parametrize(
    "image",
    [data.chelsea()[100:228, 150:278] / 255, (data.camera()[400:496, 400:496] / 255) ** 3],
    ids=["fur", "dark grass"],
)
def test_texture_that_passes_for_noise_is_warned_of(image):
    with pytest.warns(UserWarning, match="sigma=.*strength="):
        denoise(np.float32(image) + 0.01 * smoothed(image.shape, 0.6))


@pytest.mark.parametrize("top", range(0, 400, 100))
@pytest.mark.parametrize("left", [100, 300])
def test_stained_tissue_is_left_alone_or_warned_of(top, left):
    clean = np.float32(data.immunohistochemistry()[top:, left:][:128, :128].mean(2) / 255)
    noisy = clean + 0.01 * smoothed(clean.shape, 0.6)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert psnr(denoise(noisy), clean) > psnr(noisy, clean) - 1 or caught


def test_a_blank_area_between_two_counts_does_not_hide_them():
    counts = 2 * counted(np.full((96, 96), 0.2))
    counts[:, 64:] = 1
    assert estimate_noise(counts).kind == "poisson"


@pytest.mark.parametrize("name", ["coffee", "astronaut", "chelsea"])
def test_faint_correlated_noise_on_a_photograph_is_kept_or_warned_of(name):
    clean = getattr(data, name)()[100:260, 100:260]
    noise = gaussian_filter(draws((160, 160, 1)) + 0.5 * draws((3, 160, 160)).T, (1, 1, 0))
    noisy = as_saved((clean + 2 * noise / noise.std()) / 255)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert psnr(denoise(noisy), clean / 255) > psnr(noisy, clean / 255) - 1 or caught


def ct_slice(attenuation, level, side=192):
    """A water disc in Hounsfield units. With attenuation, the noise is strongest at its centre."""
    radius = np.hypot(*np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j])
    chords = 2 * np.sqrt((0.875**2 - np.linspace(-1, 1, side) ** 2).clip(0))
    noise = transform.iradon(draws((side, side)) * np.exp(attenuation * chords)[:, None])
    clean = 1000.0 * (radius < 0.875)
    return clean, clean + level * noise / noise[radius < 0.8].std(), radius < 0.8


@pytest.mark.parametrize("level", [5, 20])
def test_noise_that_varies_with_position_is_warned_of(level):
    with pytest.warns(UserWarning, match="sigma=.*strength="):
        denoise(ct_slice(1, level)[1])


def test_a_strong_edge_does_not_hide_uniform_back_projected_noise():
    clean, noisy, inside = ct_slice(0, 5)
    found, blurred = denoise(noisy)[inside], gaussian_filter(noisy, 1.5)[inside]
    assert psnr(found, clean[inside]) > psnr(blurred, clean[inside])


@pytest.mark.parametrize("name", ["coffee", "astronaut", "chelsea", "rocket", "camera", "coins"])
@pytest.mark.parametrize("level", [0, 5, 25])
def test_a_photograph_with_white_noise_or_none_is_not_warned_of(name, level):
    image = with_noise(np.atleast_3d(getattr(data, name)()) / np.float32(255), level / 255)
    found = identify(torch.from_numpy(as_saved(image)).permute(2, 0, 1)[None], "auto", None)
    assert not found.is_doubtful


@pytest.mark.parametrize("left", [0, 64, 128])
def test_faint_white_noise_on_a_photograph_is_not_taken_for_correlated_noise(left):
    crop = data.coins()[:256, left : left + 256] / np.float32(255)
    image = torch.from_numpy(as_saved(with_noise(crop, 2 / 255)))
    found = identify(image[None, None], "auto", None)
    # Texture in the flattest patches, which lowers the confidence, is the only cause for a warning.
    assert found.spectrum is None and found.is_doubtful == (found.confidence < 0.8)
