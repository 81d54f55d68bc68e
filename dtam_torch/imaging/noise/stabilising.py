"""Transform noise to white Gaussian noise of one level, and invert the transform.

A variance-stabilising transform makes the level constant, and a filter whitens the spectrum. The
bias from clipping at black and white is corrected afterwards.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d
from torch.special import ndtr

from ..colour import from_opponent, to_opponent
from ..patches import box_sum, mirrored
from ..tiles import by_tiles
from .flat_patches import at_frequencies, normal_density, ring_amplitudes
from .level_function import LevelFunction
from .model import NoiseModel
from .spectrum import is_white

# The table's steps are finest in the dark, where the level changes fastest.
_KNOTS = np.linspace(0, 1, 257) ** 3
_REACH = 2

# The filters have no finite support, but are negligible beyond this distance.
WHITENING_REACH = 12
# Whitening would greatly amplify bands with almost no noise. These are the minimum variances of the
# opponent colours, relative to that of low-frequency luminance.
_MIN_VARIANCES = np.array([0.005, 0.12, 0.12])
FREQUENCY_STEPS, _ROUND = 1024, 16

_CLIPPING_REACH = 3


class Stabiliser:
    """Anscombe's transform for any `level`, of values up to `high`.

    With `together`, the noise is mostly the same in all channels. Their mean is then transformed,
    as separate transforms would leak that noise into the colours.
    """

    def __init__(self, level: LevelFunction, high: float, together: bool) -> None:
        self.together = together
        darkest = level.ends[0]
        self._knots = darkest + np.append(-1e-3, _KNOTS) * max(high - darkest, 1e-6)
        variances, gains = level(self._knots), level.gain(self._knots)
        self._sigmas = np.sqrt(variances)
        # Strong noise spreads further than the slope at its mean says. The 3/8 is Anscombe's.
        _, photon, speckle = level.coefficients
        slopes = 1 / np.sqrt(variances * (1 + 0.7 * max(speckle, 0)) + 3 / 8 * photon**2)
        self._stable = np.append(
            0, np.cumsum(np.diff(self._knots) * (slopes[1:] + slopes[:-1]) / 2)
        )
        # The transform is nonlinear, so its plain inverse is biased. A two-point distribution with
        # the variance and skewness of the noise gives the expected transformed value.
        half = np.sqrt(variances + gains**2 / 4)
        values = self._knots + gains / 2 + np.outer([-1, 1], half)
        beyond = values - values.clip(self._knots[0], self._knots[-1])
        stable = np.interp(values, self._knots, self._stable) + beyond * slopes[[0, -1], None]
        expected = stable[0] + (stable[1] - stable[0]) * (0.5 - gains / (4 * half))
        self._expected = np.maximum.accumulate(expected - self._stable / 4) + self._stable / 4

    def denoised(self, image: Tensor, noise_in: Callable[[Tensor], Tensor]) -> Tensor:
        """`image` without the noise that `noise_in` finds once that has unit variance."""
        brightness = image.mean(1, keepdim=True) if self.together else image
        stable = _interpolate(brightness, self._knots, self._stable)
        if not self.together:
            return _interpolate(stable - noise_in(stable), self._expected, self._knots)
        around = avg_pool2d(brightness, 2 * _REACH + 1, 1, _REACH, count_include_pad=False)
        sigma = _interpolate(around.clamp(max=self._knots[-1]), self._knots, self._sigmas)
        stable = stable + (image - brightness) / sigma
        clean = stable - noise_in(stable)
        mean = clean.mean(1, keepdim=True)
        return _interpolate(mean, self._expected, self._knots) + (clean - mean) * sigma


def _interpolate(x: Tensor, knots: np.ndarray, values: np.ndarray) -> Tensor:
    """Piecewise linear, with linear extrapolation beyond the ends."""
    slopes = np.diff(values) / np.diff(knots)
    piece = torch.bucketize(x.detach().contiguous(), x.new_tensor(knots[1:-1].tolist()))
    offsets = values[:-1] - slopes * knots[:-1]
    return x.new_tensor(offsets.tolist())[piece] + x.new_tensor(slopes.tolist())[piece] * x


def noise_through_whitening(
    white_noise_in: Callable[[Tensor], Tensor], image: Tensor, noise: NoiseModel
) -> Tensor:
    """The noise in `image (1, C, H, W)`, whose spectrum is that of `noise`.

    `white_noise_in` returns the noise in an image whose noise is white and of unit variance.
    """
    if noise.spectrum is None:
        return white_noise_in(image)
    extended = _mirrored(to_opponent(image))
    shape = extended.shape[2:]
    down, across = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
    steps = (FREQUENCY_STEPS * torch.hypot(down[:, None], across)).round().long().to(image.device)
    colouring = _colouring(noise.spectrum, noise.has_blotches)

    def filtered(planes: Tensor, matrices: np.ndarray) -> Tensor:
        table, spectrum = planes.new_tensor(matrices.tolist()), rfft2(planes[0])
        rows = [
            sum(table[:, row, column][steps] * spectrum[column] for column in range(row, channels))
            for row in range(channels)
        ]
        return irfft2(torch.stack(rows), shape)[None]  # type: ignore[arg-type]

    channels = image.shape[1]
    white = from_opponent(filtered(extended, np.linalg.inv(colouring)))
    found = filtered(to_opponent(white_noise_in(white)), colouring)
    height, width = image.shape[2:]
    return from_opponent(found[..., WHITENING_REACH:, WHITENING_REACH:][..., :height, :width])


def _colouring(covariances: np.ndarray, has_blotches: bool) -> np.ndarray:
    """For each step in frequency, the matrix that turns white noise into this noise.

    It is upper triangular, so that a grey edge is still grey after whitening.
    """
    # White noise needs no sharpening, and a floor would overestimate it in a quiet channel.
    is_flat = all(map(is_white, ring_amplitudes(covariances))) and not has_blotches
    least = _MIN_VARIANCES[[0, 0, 0]] if is_flat else _MIN_VARIANCES
    floor = least * covariances[:3, 0, 0].mean() + 1e-6 * covariances.max()
    floored = covariances + np.diag(floor[: covariances.shape[1]])
    factors = np.linalg.cholesky(floored[:, ::-1, ::-1])[:, ::-1, ::-1]
    frequencies = np.arange(FREQUENCY_STEPS) / FREQUENCY_STEPS
    return np.apply_along_axis(at_frequencies, 0, factors, frequencies)


def _mirrored(image: Tensor) -> Tensor:
    """With a mirrored margin, and sides whose Fourier transforms are fast."""
    for axis in (2, 3):
        length = image.shape[axis]
        extended = _ROUND * math.ceil((length + 2 * WHITENING_REACH) / _ROUND)
        image = image.index_select(axis, mirrored(length, WHITENING_REACH, extended, image.device))
    return image


def undo_clipping(estimate: Tensor, noisy: Tensor, noise: NoiseModel) -> Tensor:
    """Clipped noise brightens shadows and darkens highlights. Find the `x` with that clipped mean.

    Well above black, the zeros of dominant noise may instead be low photon counts, which cause no
    bias. Those pixels get half of the correction.
    """
    in_tile = partial(_unclipped, sigmas=noise.level.at_black_and_white(), halved=noise.dominates)
    return by_tiles(in_tile, estimate, noisy, reach=_CLIPPING_REACH, larger=4)


def _unclipped(estimate: Tensor, noisy: Tensor, sigmas: Sequence[float], halved: bool) -> Tensor:
    near_clipped = box_sum((noisy == 0) | (noisy == 1), _CLIPPING_REACH, _CLIPPING_REACH) > 0
    mean = x = estimate[near_clipped].clamp(0, 1)
    sigma = torch.full_like(mean, sigmas[1]).masked_fill(mean < 0.5, sigmas[0])
    for _ in range(4):
        low, high = -x / sigma, (1 - x) / sigma
        inside = ndtr(high) - ndtr(low)
        expected = x * inside + sigma * (normal_density(low) - normal_density(high)) + ndtr(-high)
        x = (x + (mean - expected) / inside).clamp(0, 1)
    ambiguity = ((mean / sigma - 0.55) / 0.25).clamp(0, 1) * (mean < 0.5) * halved
    return estimate.masked_scatter(near_clipped, torch.lerp(x, mean, ambiguity / 2))
