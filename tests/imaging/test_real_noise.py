import pickle

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter, median_filter
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from torch.overrides import TorchFunctionMode

from dtam_torch import Denoiser, denoise, estimate_noise
from dtam_torch.imaging import Noise, tiles
from tests.imaging.photographs import as_jpeg, as_saved, psnr, with_impulses, with_noise

COLOUR = np.float32(data.astronaut()[20:180, 130:290].transpose(2, 0, 1)) / 255
GREY = COLOUR.mean(0)
PHOTONS = 60


def draws(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def photons(clean):
    return np.float32(np.random.default_rng(0).poisson(PHOTONS * clean)) / PHOTONS


def speckle(clean):
    return clean * (1 + 0.2 * draws(clean.shape))


def blurred(clean):
    grain = gaussian_filter(draws(clean.shape), 1, axes=(-2, -1))
    return clean + 0.055 * grain / grain.std()


def camera(clean):
    grain = np.sqrt(0.002 + 0.02 * clean) * draws(clean.shape)
    return as_jpeg(clean + gaussian_filter(grain, 0.7, axes=(-2, -1)), 92)


def unequal(clean):
    return clean + np.float32([0.12, 0.04, 0.08])[:, None, None] * draws(clean.shape)


def any_impulses(clean):
    hit, values = np.random.default_rng(0).random((2, *clean.shape), np.float32)
    return as_saved(np.where(hit < 0.1, values, clean))


def compressed_impulses(clean):
    return as_jpeg(with_impulses(clean, 0.05), 90)


def page(size=12, smooth=False, ink=0, paper=255):
    image = Image.new("L", (240, 120), paper)
    draw = ImageDraw.Draw(image)
    draw.fontmode = "L" if smooth else "1"
    lines = "The quick brown fox, i.e. no. 1, jumps; it is fit... mini jig!\n" * 12
    draw.text((2, 0), lines, fill=ink, font=ImageFont.load_default(size), spacing=2)
    return np.float32(image) / 255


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


def test_photon_noise_goes_as_well_as_with_the_true_gain():
    noisy = photons(GREY)
    stable = Denoiser.load()(torch.from_numpy(2 * np.sqrt(PHOTONS * noisy + 3 / 8)), 1.0).numpy()
    assert psnr(denoise(noisy), GREY) > psnr((stable**2 / 4 - 1 / 8) / PHOTONS, GREY) - 0.4


def test_few_photons_keep_their_mean():
    counts = np.random.default_rng(0).poisson(3 * GREY).astype(np.float32)
    assert denoise(counts).mean() == pytest.approx(counts.mean(), rel=0.03)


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


@pytest.mark.parametrize("spoil", [any_impulses, compressed_impulses])
def test_impulses_of_any_value_go_better_than_by_a_median(spoil):
    noisy = spoil(GREY)
    assert "impulses of any value" in str(estimate_noise(noisy))
    assert psnr(denoise(noisy), GREY) > psnr(median_filter(noisy, 3), GREY) + 2


def test_thin_lines_are_not_impulses():
    clean = GREY[:96, :96].copy()
    clean[0], clean[:, 40] = 0.02, 0.95
    lines = clean != GREY[:96, :96]
    assert np.mean(np.abs(denoise(any_impulses(clean)) - clean)[lines] < 0.1) > 0.8


def test_faint_grain_beneath_salt_and_pepper_is_left():
    clean = with_noise(GREY[:96, :96], 3 / 255).clip(0.05, 0.95)
    noisy = with_impulses(clean, 0.08)
    np.testing.assert_array_equal(denoise(noisy)[noisy == clean], clean[noisy == clean])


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


@pytest.mark.parametrize(
    "spoil", [any_impulses, lambda x: with_impulses(x, 0.05), lambda x: as_jpeg(x, 80)]
)
def test_spoiled_text_is_not_made_worse(spoil):
    text = page(14, smooth=True)
    assert psnr(denoise(spoil(text)), text) >= psnr(spoil(text), text) - 0.01


@pytest.mark.parametrize("name", ["gravel", "grass", "brick", "coins", "chelsea"])
def test_texture_is_not_taken_for_more_than_grain(name):
    assert estimate_noise(getattr(data, name)()).kind == "gaussian"


def test_strength_sets_how_much_goes():
    noisy = with_noise(GREY[:48, :48], 0.08)
    removed = [np.std(noisy - denoise(noisy, strength=each)) for each in (0, 0.5, 1, 2)]
    assert removed[0] == 0 and np.all(np.diff(removed) > 0)


def test_correlated_noise_leaves_no_seams(monkeypatch):
    noisy = camera(COLOUR[:, :64])
    whole = denoise(noisy, "correlated")
    monkeypatch.setattr(tiles, "CPU_TILE_SAMPLES", 3 * 64 * 20)
    assert psnr(denoise(noisy, "correlated"), whole) > 55


@pytest.mark.parametrize("noise", ["poisson", "speckle", "correlated"])
def test_a_kind_by_name_has_gradients_and_survives_any_picture(noise):
    noisy = torch.from_numpy(camera(COLOUR[:, :40, :40])).requires_grad_()
    denoise(noisy, noise).sum().backward()
    assert noisy.grad.mean().item() == pytest.approx(1, abs=0.25)
    for odd in (
        np.full((40, 40), 0.4),
        page()[:40, :40],
        GREY[:3, :40],
        np.add.outer(*[np.arange(40) / 80] * 2),
    ):
        assert np.isfinite(denoise(odd, noise)).all()


@pytest.mark.parametrize("spoil", [camera, photons, any_impulses])
def test_float32_needs_nothing_that_mps_lacks(spoil):
    lacking = set()

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            is_wide = isinstance(result, torch.Tensor) and result.dtype == torch.float64
            if is_wide or "ndtri" in str(function):
                lacking.add(str(function))
            return result

    class Halving(Denoiser):
        def forward(self, noisy, sigma):
            return noisy / 2

    noisy, model = torch.from_numpy(spoil(COLOUR)), Halving()
    with Watch():
        denoise(noisy, model=model)
    assert not lacking


def test_a_noise_from_the_first_release_still_opens():
    saved = (
        b"ccopy_reg\n_reconstructor\n(cdtam_torch.imaging.noise\nNoise\nc__builtin__\nobject\nNtR"
        b"(dVkind\nVimpulse\nsVsigma\nF0.1\nsVdensity\nF0.05\nsb."
    )
    assert pickle.loads(saved) == Noise("impulse", 0.1, 0.05)
    expected = "salt and pepper, 5% of samples, over Gaussian noise, sigma 25.5/255"
    assert str(pickle.loads(saved)) == expected
