"""The variance-stabilising transform: bending brightness until noise is of one level along it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .level_function import LevelFunction

# The table's steps are finest in the dark, where the level changes fastest.
_STEPS = np.linspace(0, 1, 257) ** 3
_REACH = 2


class Stabiliser:
    """Anscombe's transform for any `level`, of values up to `high`.

    With `together`, the channels' noise is mostly the same draw. One bend of their mean then
    serves them all, as three would leak that noise into the colours.
    """

    def __init__(self, level: LevelFunction, high: float, together: bool) -> None:
        self.together = together
        darkest = level.ends[0]
        self._knots = darkest + np.append(-1e-3, _STEPS) * max(high - darkest, 1e-6)
        variances, gains = level(self._knots), level.gain(self._knots)
        self._sigmas = np.sqrt(variances)
        # Strong noise spreads further than the slope at its mean says. The 3/8 is Anscombe's.
        _, photon, speckle = level.coefficients
        slopes = 1 / np.sqrt(variances * (1 + 0.7 * max(speckle, 0)) + 3 / 8 * photon**2)
        self._bent = np.append(0, np.cumsum(np.diff(self._knots) * (slopes[1:] + slopes[:-1]) / 2))
        # The mean of bent noise is not the bend of its mean. Two values stand for the noise, with
        # the variance and the skewness that photons and speckle have.
        half = np.sqrt(variances + gains**2 / 4)
        values = self._knots + gains / 2 + np.outer([-1, 1], half)
        beyond = values - values.clip(self._knots[0], self._knots[-1])
        bent = np.interp(values, self._knots, self._bent) + beyond * slopes[[0, -1], None]
        expected = bent[0] + (bent[1] - bent[0]) * (0.5 - gains / (4 * half))
        self._expected = np.maximum.accumulate(expected - self._bent / 4) + self._bent / 4

    def denoised(self, picture: Tensor, noise_in: Callable[[Tensor], Tensor]) -> Tensor:
        """`picture` without the noise that `noise_in` finds once that has unit variance."""
        brightness = picture.mean(1, keepdim=True) if self.together else picture
        bent = _interpolate(brightness, self._knots, self._bent)
        if not self.together:
            return _interpolate(bent - noise_in(bent), self._expected, self._knots)
        around = avg_pool2d(brightness, 2 * _REACH + 1, 1, _REACH, count_include_pad=False)
        sigma = self.sigma(around)
        bent = bent + (picture - brightness) / sigma
        clean = bent - noise_in(bent)
        mean = clean.mean(1, keepdim=True)
        return _interpolate(mean, self._expected, self._knots) + (clean - mean) * sigma

    def sigma(self, brightness: Tensor) -> Tensor:
        """The noise's standard deviation at each `brightness`."""
        return _interpolate(brightness.clamp(max=self._knots[-1]), self._knots, self._sigmas)


def _interpolate(x: Tensor, knots: np.ndarray, values: np.ndarray) -> Tensor:
    """Piecewise linear, and straight on beyond the ends."""
    slopes = np.diff(values) / np.diff(knots)
    piece = torch.bucketize(x.detach().contiguous(), x.new_tensor(knots[1:-1].tolist()))
    offsets = values[:-1] - slopes * knots[:-1]
    return x.new_tensor(offsets.tolist())[piece] + x.new_tensor(slopes.tolist())[piece] * x
