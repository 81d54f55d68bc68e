"""Remove the estimated noise, with a denoiser for white Gaussian noise of one level."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..denoiser import Denoiser
from ..inpainting import fill_holes, fill_specks
from ..normalising import NormalisedImage
from ..tiles import Progress, by_tiles, part_of
from .model import NoiseModel
from .residual import correct_by_residual
from .stabilising import WHITENING_REACH, Stabiliser, noise_through_whitening, undo_clipping

# Noise at scales above a patch is removed from a downsampled image.
_SHRINKING, _COARSE_SIGMA = 3, 1.3
# Denser impulses merge into holes.
_SPECKS = 0.5


def remove_noise(
    image: NormalisedImage,
    noise: NoiseModel,
    strength: float,
    model: Denoiser,
    progress: Progress | None,
) -> Tensor:
    """`image` on its given scale, without this `noise`."""
    pixels, impulses = image.image, noise.impulses
    has_grain = noise.sigma * noise.confidence > 0
    if not strength or (impulses is None and not has_grain):
        return image.given
    halfway = 0.0 if impulses is None else 0.15 if has_grain else 1.0
    if impulses is not None:
        # A channel of nothing but black and white specks has no pixel to be filled from.
        impulses = impulses & ~impulses.all((2, 3), keepdim=True)
        stage = part_of(progress, 0, halfway)
        if noise.density < _SPECKS:
            pixels = fill_specks(pixels, impulses, stage, rough=has_grain)
        else:
            pixels = fill_holes(pixels, impulses, stage)
    if not has_grain:
        return image.replaced(pixels, only=impulses)
    high = float(pixels.detach().amax())
    denoise = functools.partial(_denoised, strength * noise.confidence, model, high)
    clean = denoise(noise, pixels, part_of(progress, halfway, 1))
    if noise.has_blotches:
        clean = _without_blotches(pixels, clean, noise, denoise)
    elif noise.dominates or noise.level.kind != "gaussian":
        clean = correct_by_residual(
            pixels, clean, noise.times(strength), functools.partial(denoise, noise)
        )
    if image.range.holds_all:
        clean = undo_clipping(clean, pixels, noise)
    only = None if noise.blank is None else ~noise.blank
    if only is not None and impulses is not None:
        only = only | impulses
    return image.replaced(clean, math.sqrt(noise.level(noise.brightnesses).max()), only)


def _denoised(
    strength: float,
    model: Denoiser,
    high: float,
    noise: NoiseModel,
    noisy: Tensor,
    progress: Progress | None = None,
) -> Tensor:
    """Stabilise the noise's level, whiten it, denoise, and undo the first two."""

    def white_noise_in(tile: Tensor) -> Tensor:
        return tile - model(tile, strength)

    def unit_noise_in(tile: Tensor) -> Tensor:
        return noise_through_whitening(white_noise_in, tile, noise)

    def in_tile(tile: Tensor) -> Tensor:
        if noise.level.kind == "gaussian":
            return tile - noise.sigma * unit_noise_in(tile / noise.sigma)
        return Stabiliser(noise.level, high, noise.together).denoised(tile, unit_noise_in)

    reach = model.reach + WHITENING_REACH * (noise.spectrum is not None)
    return by_tiles(in_tile, noisy, reach=reach, period=model.period, larger=4, progress=progress)


def _without_blotches(
    noisy: Tensor, clean: Tensor, noise: NoiseModel, denoise: Callable[[NoiseModel, Tensor], Tensor]
) -> Tensor:
    """`clean`, with its coarsest structure from `noisy` denoised at a smaller size."""
    assert noise.spectrum is not None
    lowest_ring = noise.spectrum[[0] * len(noise.spectrum)]
    coarse = replace(noise.times(_COARSE_SIGMA / _SHRINKING), spectrum=lowest_ring)
    small, current = (avg_pool2d(each, _SHRINKING, ceil_mode=True) for each in (noisy, clean))
    change = avg_pool2d(denoise(coarse, small) - current, 3, 1, 1, count_include_pad=False)
    change = interpolate(change, scale_factor=_SHRINKING, mode="bilinear")
    return change[..., : noisy.shape[2], : noisy.shape[3]].add_(clean)
