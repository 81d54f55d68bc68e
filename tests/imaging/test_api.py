"""`denoise` on any size, type and device, with gradients, and with bad arguments."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from dtam_torch import Denoiser, denoise
from dtam_torch.imaging import tiles
from tests.imaging.noises import COLOUR, GREY, SIGMA, any_impulses, camera, page, photons
from tests.imaging.photographs import as_saved, colour, grey, psnr, with_impulses, with_noise


def test_channels_do_better_together_than_apart():
    noisy = with_noise(colour(), SIGMA)
    apart = np.stack([denoise(channel, "gaussian", SIGMA) for channel in noisy])
    assert psnr(denoise(noisy, "gaussian", SIGMA), colour()) > psnr(apart, colour()) + 1


def test_grey_stored_as_rgb_is_denoised_as_grey():
    noisy = with_noise(grey(32), SIGMA)
    np.testing.assert_allclose(denoise(np.stack([noisy] * 3)), [denoise(noisy)] * 3, atol=1e-4)


def test_a_dim_image_is_denoised_as_well_as_a_bright_one():
    clean = 0.25 + grey() / 2
    noisy = with_noise(clean, 0.04)
    dim = 256 * denoise(noisy / 256)
    assert psnr(dim, clean) == pytest.approx(psnr(denoise(noisy), clean), abs=0.05)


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
def test_tiny_flat_images_stay_flat(shape, value):
    flat = np.full(shape, value, np.float32)
    for arguments in ((), ("impulse",), ("gaussian", SIGMA)):
        np.testing.assert_allclose(denoise(flat, *arguments), flat, atol=1e-4)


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
        (np.zeros((4, 8, 8)), {}, "ambiguous; pass channel_axis"),
        (np.zeros((3, 8, 3), np.uint8), {}, "ambiguous; pass channel_axis"),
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


@pytest.mark.parametrize("noise", ["poisson", "speckle", "correlated"])
def test_a_kind_by_name_has_gradients_and_survives_any_image(noise):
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
