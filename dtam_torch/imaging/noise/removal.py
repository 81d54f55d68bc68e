"""Removing any noise that was found, with a denoiser that knows only white noise of one level."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..denoiser import Denoiser
from ..inpainting import fill_holes, fill_specks
from ..normalising import NormalisedImage
from ..tiles import Progress, by_tiles, part_of
from .estimation import Finding
from .gaussian import CLIPPING_REACH, undo_clipping
from .grain import Grain
from .whitening import WHITENING_REACH, noise_through_whitening

# Blotches wider than a patch are found in the picture at a fraction of its size.
_SHRINKING, _COARSE_SIGMA = 3, 1.3
# Denser impulses than this run together into holes.
_SPECKS = 0.5


def remove_noise(
    image: NormalisedImage,
    found: Finding,
    strength: float,
    model: Denoiser | None,
    progress: Progress | None,
) -> Tensor:
    """The picture of `image`, on its given scale, without the noise that was `found`."""
    picture, impulses, grain = image.picture, found.impulses, found.grain
    if not strength or (impulses is None and not grain.sigma):
        return image.given
    halfway = 0.0 if impulses is None else 0.15 if grain.sigma else 1.0
    if impulses is not None:
        # A channel of nothing but black and white specks has no pixel to be filled from.
        impulses = impulses & ~impulses.all((2, 3), keepdim=True)
        stage = part_of(progress, 0, halfway)
        if found.density < _SPECKS:
            picture = fill_specks(picture, impulses, stage, rough=grain.sigma > 0)
        else:
            picture = fill_holes(picture, impulses, stage)
    if not grain.sigma:
        return image.replaced(picture, only=impulses)
    model = model or shipped_denoiser(picture.device)
    progress = part_of(progress, halfway, 1)
    picture = _remove_grain(picture, grain, strength, image.range.holds_all, model, progress)
    return image.replaced(picture, grain.sigma * (grain.extremes or (1, 1))[1])


@functools.cache
def shipped_denoiser(device: torch.device) -> Denoiser:
    """One frozen copy for each device."""
    # Weights made in inference mode could not serve a later call that wants gradients.
    with torch.inference_mode(False):
        return Denoiser.load().to(device)


def _remove_grain(
    picture: Tensor,
    grain: Grain,
    strength: float,
    was_clipped: bool,
    model: Denoiser,
    progress: Progress | None,
) -> Tensor:
    stabiliser = grain.stabiliser()

    def white_noise_in(tile: Tensor) -> Tensor:
        estimate = model(tile, strength)
        if grain.together:
            estimate = _without_blotches(estimate, tile, strength, model)
        return tile - estimate

    def unit_noise_in(tile: Tensor) -> Tensor:
        if grain.covariances is None:
            return white_noise_in(tile)
        return noise_through_whitening(white_noise_in, tile, grain.covariances)

    def in_tile(tile: Tensor) -> Tensor:
        if stabiliser is None:
            estimate = tile - grain.sigma * unit_noise_in(tile / grain.sigma)
            sigma = tile.new_tensor(grain.sigma)
        else:
            estimate = stabiliser.denoised(tile, unit_noise_in)
            # In the dark, what falls to 0 without being noisy there was not clipped.
            sigma = stabiliser.sigma(torch.where(estimate > 0.5, estimate, 0).detach())
        return undo_clipping(estimate, tile, sigma) if was_clipped else estimate

    # The smaller picture reaches further, but too faintly to leave a seam.
    reach = max(model.reach, CLIPPING_REACH) + WHITENING_REACH * (grain.covariances is not None)
    period = math.lcm(model.period, _SHRINKING) if grain.together else model.period
    return by_tiles(in_tile, picture, reach=reach, period=period, larger=4, progress=progress)


def _without_blotches(estimate: Tensor, noisy: Tensor, sigma: float, model: Denoiser) -> Tensor:
    """`estimate`, with its coarsest structure from `noisy` denoised at a smaller size."""
    small, current = (avg_pool2d(each, _SHRINKING, ceil_mode=True) for each in (noisy, estimate))
    change = model(small, sigma * _COARSE_SIGMA / _SHRINKING) - current
    change = avg_pool2d(change, 3, 1, 1, count_include_pad=False)
    change = interpolate(change, scale_factor=_SHRINKING, mode="bilinear")
    return estimate + change[..., : noisy.shape[2], : noisy.shape[3]]
