"""Special handling for deblurring: the scene outside the frame, and correlated noise."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ...operators import DCT, Convolution, Diagonal, Operator, Subsample
from ...operators.algebra import BlockDiagonal, Product

# Taps below this fraction of the kernel's mass are ignored when the frame is extended.
_NEGLIGIBLE = 1e-4
# Noise is smoothed by up to about a pixel, and keeps this fraction of its power at any frequency.
_STEEPEST, _LEAST_POWER = 40.0, 3e-3
# The log-likelihood gain needed to accept correlated noise: per frequency, and in total.
_EVIDENCE_EACH, _EVIDENCE = 0.01, 25.0
_SMALLEST, _LARGEST = 24, 256


def as_blur(A: Operator, shape: tuple[int, ...]) -> Convolution | None:
    """`A` as a convolution of each channel of an image of `shape`, `(C, H, W)`, if it is one."""
    if isinstance(A, BlockDiagonal) and A.count == shape[0]:
        A = A.operator
    if not isinstance(A, Convolution):
        return None
    sides, kernel, offsets = A.signal_shape, A.kernel.detach(), A._offsets
    if len(sides) == 2:
        sides, kernel, offsets = (shape[0], *sides), kernel[None], (0, *offsets)
    if sides != shape or len(kernel) > 1:
        return None
    return Convolution(shape, kernel, A.mode, offset=offsets if keeps_size(A) else None)


def beyond_the_frame(
    A: Operator, shape: tuple[int, ...]
) -> tuple[Operator, tuple[int, ...], tuple[slice, ...]] | None:
    """If `A` begins with a blur that takes the scene to be black or periodic outside the frame:
    the same on a larger image, that image's shape, and where the frame lies in it.
    """
    factors: Any = A.factors if isinstance(A, Product) else [A]
    *later, first = factors
    blur = as_blur(first, shape)
    if blur is None or not keeps_size(blur):
        return None
    size, frame = [shape[0]], [slice(None)]
    for axis in (1, 2):
        mass = blur.kernel[0].abs().sum(2 - axis)
        taps = (mass > _NEGLIGIBLE * mass.sum()).nonzero()[:, 0] - blur._offsets[axis]
        before, after = (max(int(reach), 0) for reach in (taps.max(), -taps.min()))
        size.append(before + shape[axis] + after)
        frame.append(slice(before, before + shape[axis]))
    inside = np.zeros(size, bool)
    inside[tuple(frame)] = True
    wider = Convolution(size, blur.kernel, offset=blur._offsets)
    return Product(*later, Subsample(inside.size, inside), wider), tuple(size), tuple(frame)


def noise_whitening(blur: Convolution, y: Tensor) -> Operator | None:
    """An operator that whitens the noise in `y` and keeps its level; None if it is white.

    The periodogram is fitted by Whittle's likelihood, as a blurred power law plus noise whose
    spectrum is a Gaussian plus a constant. Noise is seen alone only where the blur removes the
    signal, and the model extrapolates it to the other frequencies.
    """
    from scipy.optimize import minimize

    channels, *sides = blur.output_shape
    if y.is_complex() or min(sides) < _SMALLEST:
        return None
    power, gain, squares = _periodogram(y.view(channels, *sides), blur.kernel[0])

    def bell(squares: np.ndarray, steepness: float, floor: float) -> np.ndarray:
        return np.exp(-steepness * squares) + math.exp(floor)

    def misfit(p: np.ndarray) -> float:
        image = gain * np.exp(p[0] - p[1] * np.log(100 * squares) - p[2] * squares)
        model = image + math.exp(p[3]) * bell(squares, *p[4:])
        return float(np.mean(np.log(model) + power / model))

    def fitted(steepness: float, most: float) -> tuple[float, np.ndarray]:
        level = math.log(np.quantile(power * np.exp(steepness * squares), 0.3))
        start = [math.log(power.mean()), 1.5, 0, level, steepness, -6]
        bounds = [(-40, 20), (0.75, 3), (0, 50), (-40, 20), (0, most), (-12, 0)]
        found = minimize(misfit, start, method="L-BFGS-B", bounds=bounds)
        return found.fun, found.x

    if not power.all():
        return None
    (white, _), (smoothed, best) = fitted(0, 0), fitted(_STEEPEST / 3, _STEEPEST)
    if white - smoothed < max(_EVIDENCE_EACH, _EVIDENCE / len(power)):
        return None
    down, across = (np.arange(side) / (2 * side) for side in sides)
    spectrum = bell(np.add.outer(down**2, across**2), *best[4:]) + _LEAST_POWER
    weights = Diagonal(y.new_tensor(np.sqrt(spectrum.mean() / spectrum)))
    return BlockDiagonal(weights @ DCT(sides), channels)


def _periodogram(image: Tensor, kernel: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each frequency but the lowest: the power, the blur's gain, and the squared frequency."""
    from scipy.ndimage import convolve1d

    for axis in (1, 2):
        length = min(image.shape[axis], _LARGEST)
        image = image.narrow(axis, (image.shape[axis] - length) // 2, length)
    pixels, taps = (each.numpy(force=True).astype(float) for each in (image, kernel))
    sides = pixels.shape[1:]
    pixels = (pixels - pixels.mean((1, 2), keepdims=True)) / (pixels.std() or 1)
    window = np.outer(*(np.hanning(side + 1)[:-1] for side in sides))
    power = np.square(np.abs(np.fft.fft2(pixels * window, norm="ortho"))).mean(0)
    down, across = (
        np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(side), np.arange(length)))
        for side, length in zip(sides, taps.shape, strict=True)
    )
    gain = np.square(np.abs(down @ taps @ across.T))
    for axis in (0, 1):  # The window spreads each frequency over its neighbours.
        gain = convolve1d(gain, np.array([1, 4, 1]) / 6, axis, mode="wrap")
    squares = np.add.outer(*(np.fft.fftfreq(side) ** 2 for side in sides))
    kept = (squares > (3 / min(sides)) ** 2) & (np.fft.fftfreq(sides[1]) >= 0)
    step = 1 + int(kept.sum()) // 5000
    return power[kept][::step], (gain[kept] / gain.max())[::step], squares[kept][::step]


def keeps_size(blur: Convolution) -> bool:
    return blur.mode in ("same", "circular")
