"""Bending the scale of brightness until the noise is of one level all along it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

# Where a level is tabled. The steps are finest in the dark, where photon noise changes fastest.
BRIGHTNESSES = np.linspace(0, 1, 257) ** 2
_REACH = 2


class Stabiliser:
    """Anscombe's transform, for noise with any `variances` at `BRIGHTNESSES`.

    With `together`, the channels' noise is mostly the same draw. One bend of their mean then
    serves them all, as three would leak that noise into the colours.
    """

    def __init__(self, variances: np.ndarray, together: bool = False) -> None:
        self.together = together
        self._sigmas = np.sqrt(variances)
        # For photon noise this is Anscombe's 3/8.
        slopes = 1 / np.sqrt(variances + 3 / 8 * np.gradient(variances, BRIGHTNESSES) ** 2)
        steps = np.diff(BRIGHTNESSES) * (slopes[1:] + slopes[:-1]) / 2
        self._bent = np.append(0, steps.cumsum())
        # The mean of bent noise is not the bend of its mean.
        either_side = BRIGHTNESSES + np.outer([-1, 1], self._sigmas)
        beyond = slopes[0] * either_side.clip(max=0) + slopes[-1] * (either_side - 1).clip(min=0)
        expected = (np.interp(either_side, BRIGHTNESSES, self._bent) + beyond).mean(0)
        self._expected = np.maximum.accumulate(expected - self._bent / 4) + self._bent / 4

    def sigma(self, brightness: Tensor) -> Tensor:
        """The noise's standard deviation at each `brightness`."""
        return _interpolate(brightness.clamp(0, 1), BRIGHTNESSES, self._sigmas)

    def stabilised(self, picture: Tensor) -> Tensor:
        """`(B, C, H, W)`, with noise of unit variance."""
        if not self.together:
            return _interpolate(picture, BRIGHTNESSES, self._bent)
        mean = picture.mean(1, keepdim=True)
        return _interpolate(mean, BRIGHTNESSES, self._bent) + (picture - mean) / self._around(mean)

    def denoised(self, picture: Tensor, noise_in: Callable[[Tensor], Tensor]) -> Tensor:
        """`picture` without the noise that `noise_in` finds once it is stabilised."""
        clean = self.stabilised(picture)
        clean = clean - noise_in(clean)
        if not self.together:
            return _interpolate(clean, self._expected, BRIGHTNESSES)
        mean = clean.mean(1, keepdim=True)
        colour = (clean - mean) * self._around(picture.mean(1, keepdim=True))
        return _interpolate(mean, self._expected, BRIGHTNESSES) + colour

    def _around(self, brightness: Tensor) -> Tensor:
        side = 2 * _REACH + 1
        return self.sigma(avg_pool2d(brightness, side, 1, _REACH, count_include_pad=False))


def _interpolate(x: Tensor, knots: np.ndarray, values: np.ndarray) -> Tensor:
    """Piecewise linear, and straight on beyond the ends."""
    slopes = np.diff(values) / np.diff(knots)
    piece = torch.bucketize(x.detach().contiguous(), x.new_tensor(knots[1:-1].tolist()))
    offsets = values[:-1] - slopes * knots[:-1]
    return x.new_tensor(offsets.tolist())[piece] + x.new_tensor(slopes.tolist())[piece] * x
