"""Measurements that contradict what `reconstruct` would otherwise assume."""

import numpy as np
import pytest
from scipy import ndimage

from dtam_torch import Denoiser, reconstruct
from dtam_torch.operators import FFT, Identity, Subsample
from tests.imaging.photographs import grey, psnr, with_noise
from tests.imaging.reconstruction.quick import IMAGE, smoothed_noise, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("offset", [1e4, -1e9])
def test_an_offset_costs_nothing(offset):
    kept = np.random.default_rng(0).random(IMAGE.shape) < 0.6
    A, y = Subsample(kept.size, kept), IMAGE[kept].astype(float)
    assert psnr(solve(A, y + offset) - offset, IMAGE) > psnr(solve(A, y), IMAGE) - 0.5


def test_a_negative_spot_costs_little():
    frequencies, rng = np.fft.fftfreq(32), np.random.default_rng(0)
    mask = (np.hypot(frequencies[:, None], frequencies) < 0.15) | (rng.random((32, 32)) < 0.5)
    A, spotted = Subsample(mask.size, mask) @ FFT(mask.shape), IMAGE.copy()
    spotted[10:13, 10:13] = -0.5
    plain, spoiled = (psnr(solve(A, A(x.ravel()), noise=0), x) for x in (IMAGE, spotted))
    assert spoiled > plain - 6


@pytest.mark.bulk
def test_noise_that_grows_with_the_measurements_is_weighted_unasked():
    A = np.tile(np.eye(IMAGE.size, dtype=np.float32), (2, 1))
    sigmas = 0.3 * (A @ IMAGE.ravel()) ** 2 + 0.005
    y = with_noise(A @ IMAGE.ravel(), np.float32(sigmas))
    even, found, told = (psnr(solve(A, y, weights=w), IMAGE) for w in (1, None, sigmas**-2))
    assert min(found, told) > even + 0.3


def test_a_weight_of_0_is_a_measurement_that_was_not_made():
    kept = np.random.default_rng(0).random(IMAGE.size) < 0.6
    y = np.where(kept, IMAGE.ravel(), np.float32("nan"))
    weighted = solve(Identity(IMAGE.size), y, weights=4 * kept, noise=0.02)
    left_out = solve(Subsample(IMAGE.size, kept), y[kept], noise=0.01)
    assert psnr(weighted, IMAGE) == pytest.approx(psnr(left_out, IMAGE), abs=0.2)


def test_a_result_that_does_not_explain_the_measurements_is_warned_of():
    A = np.tile(np.eye(256, dtype=np.float32), (2, 1))
    with pytest.warns(UserWarning, match="Pass a larger noise"):
        solve(A, with_noise(A @ IMAGE[:16, :16].ravel(), 0.03), (16, 16), noise=0.001)


def test_a_grainy_result_is_warned_of():
    smooth = ndimage.gaussian_filter(grey(64), 8)
    with pytest.warns(UserWarning, match="still grainy"):
        solve(Identity(64**2), smooth + 0.05 * smoothed_noise((64, 64)), (64, 64))


def test_padding_with_zeros_is_warned_of():
    spectrum = np.fft.fft2(IMAGE, norm="ortho")
    spectrum[:, 12:20] = 0
    with pytest.warns(UserWarning, match=r"weights=\(y != 0\)"):
        solve(FFT(IMAGE.shape), spectrum, noise=0)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-1, "at least 0"), (np.nan, "finite"), (np.ones(3), "broadcast"), (0, "none is left")],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(np.eye(4), np.ones(4), (2, 2), weights=weights)


def test_an_image_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="not enough memory"):
        reconstruct(Subsample(20_000**2, np.arange(5)), np.ones(5), (20_000, 20_000))


def test_an_image_far_fainter_than_its_noise_is_still_found():
    ramp = np.float32(np.add.outer(*[np.linspace(0.23, 0.27, 32)] * 2))
    kept = np.random.default_rng(0).random(ramp.size) < 0.7
    with pytest.warns(UserWarning, match="very noisy"):
        found = solve(Subsample(ramp.size, kept), with_noise(ramp, 0.05).ravel()[kept])
    # The noise is at 26 dB, and the image of least norm no better than 28.
    assert psnr(found, ramp) > 36


def test_exact_measurements_of_an_image_like_static_are_kept():
    static = np.float32(np.random.default_rng(0).random(IMAGE.shape)) + IMAGE
    kept = np.random.default_rng(1).random(IMAGE.shape) < 0.7
    with pytest.warns(UserWarning, match="plain linear estimate"):
        found = solve(Subsample(kept.size, kept), static[kept], noise=0)
    np.testing.assert_allclose(found[kept], static[kept], atol=1e-3)


def test_a_run_that_diverges_gives_the_rough_image_and_says_so():
    class Unstable(Denoiser):
        def forward(self, noisy, sigma):
            return 1.5 * noisy

    kept = np.random.default_rng(0).random(IMAGE.shape) < 0.6
    signed = IMAGE - 0.5
    with pytest.warns(UserWarning, match="diverged"):
        found = reconstruct(Subsample(kept.size, kept), signed[kept], kept.shape, model=Unstable())
    assert psnr(found, signed) > 20
