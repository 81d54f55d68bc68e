"""Gaussian noise: its level, and the bias that clipping it to [0, 1] leaves."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from ..colour import to_opponent
from ..patches import box_sum, cosine_atoms
from .flat_patches import has_blank_side, sample_patches, tolerated_clipping

_SIZE = 8
_MOST_PATCHES = 30_000
# Patches this much busier than the flattest hundredth may still hold nothing but noise.
_SPREAD, _FEWEST_PATCHES = 1.5, 200
# A patch with more of its pixels black or white than this is dithered, or drawn.
_BILEVEL = 0.9
# Bands of the DCT, by the sum of a coefficient's two frequencies.
_BANDS = ((1, 2), (5, 6), (8, 10), (11, 14))
# A picture's own energy in the top band, as a share of that in the middle one.
_DECAY = 0.45
# The second band's energy over the first's: texture stays below the one, noise above the other.
_FALLING, _LEVEL = 0.42, 0.62
CLIPPING_REACH = 3


def estimate_sigma(picture: Tensor) -> float:
    """The standard deviation of white noise in `picture (1, C, H, W)`.

    The flattest patches are found by their low frequencies and measured by their high ones. White
    noise is independent between the two, so the choice does not bias the measure.
    """
    if min(picture.shape[2:]) < _SIZE:
        return _sigma_of_sliver(picture)
    patches = sample_patches(picture, _SIZE, _MOST_PATCHES).flatten(2)
    in_range = patches.amin() >= 0 and patches.amax() <= 1
    clipped = (_is_clipped(patches) & in_range).float().mean((0, 2))
    # A border or a drawn area has no noise, and says nothing of the rest.
    blank = has_blank_side(patches.unflatten(2, (_SIZE, _SIZE)))
    if (blank | (clipped > _BILEVEL)).float().mean() > 0.9:
        return 0.0
    usable = ~blank & (clipped <= tolerated_clipping(clipped[~blank]))
    spectra = (
        to_opponent(patches[None, :, usable])[0]
        @ cosine_atoms(_SIZE, _SIZE, patches.device).float()
    )
    variances = _noise_floors(spectra.square() / _clipped_variance(clipped[usable])[:, None])

    # Cameras and JPEG smooth the colours, which then say nothing of the noise in the brightness.
    brightness = variances[0]
    return float(variances[variances >= brightness / 2].mean().minimum(brightness).sqrt())


def _noise_floors(energy: Tensor) -> Tensor:
    """From the DCT's energies `(C, patches, size²)`, brightness first, to variances `(C,)`."""
    places = torch.arange(_SIZE, device=energy.device)
    band = (places[:, None] + places).flatten()
    texture = energy[0, :, (band > 0) & (band < _BANDS[2][0])].sum(1)
    flat_count = int((texture <= _SPREAD * float(np.quantile(texture, 0.01))).sum())
    flattest = texture.argsort()[: max(flat_count, _FEWEST_PATCHES)]
    spectrum = energy[:, flattest].mean(1)
    lowest, low, middle, top = (
        spectrum[:, (band >= first) & (band <= last)].mean(1) for first, last in _BANDS
    )
    # Noise is level across two bands, and texture falls away.
    # In a few patches, the bands also differ by chance.
    fall = (middle - top * (1 + 4 / math.sqrt(len(flattest)))).clamp(min=0)
    at_top = top - fall * _DECAY / (1 - _DECAY)
    # JPEG takes faint noise out of the upper bands, but leaves it level across the lower ones.
    levelness = (low / lowest.clamp(min=1e-20) - _FALLING) / (_LEVEL - _FALLING)
    return at_top.maximum(low * levelness.clamp(0, 1))


def _sigma_of_sliver(picture: Tensor) -> float:
    """With no room for a patch: the median second difference along the longer side."""
    axis = 2 if picture.shape[2] > picture.shape[3] else 3
    if picture.shape[axis] < 3:
        return 0.0
    bends = picture.detach().cpu().float().diff(n=2, dim=axis).abs()
    return float(bends.median()) / (0.6745 * math.sqrt(6))


def _clipped_variance(share: Tensor) -> Tensor:
    """The variance of unit noise once this `share` of it has been clipped on one side."""
    share = share.clamp(1e-6, 0.6)
    edge = math.sqrt(2) * torch.erfinv(1 - 2 * share)
    mean = edge * share - _bell(edge)
    return 1 - share - edge * _bell(edge) + edge**2 * share - mean**2


def undo_clipping(estimate: Tensor, noisy: Tensor, sigma: Tensor) -> Tensor:
    """Clipped noise lifts shadows and dims highlights. Find the `x` with that clipped mean."""
    near_clipped = box_sum(_is_clipped(noisy), CLIPPING_REACH, CLIPPING_REACH) > 0
    mean = x = estimate[near_clipped].clamp(0, 1)
    sigma = sigma.expand_as(estimate)[near_clipped]
    for _ in range(4):
        low, high = -x / sigma, (1 - x) / sigma
        inside = ndtr(high) - ndtr(low)
        expected = x * inside + sigma * (_bell(low) - _bell(high)) + ndtr(-high)
        x = (x + (mean - expected) / inside).clamp(0, 1)
    return estimate.masked_scatter(near_clipped, x)


def _is_clipped(pixels: Tensor) -> Tensor:
    return (pixels == 0) | (pixels == 1)


def _bell(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
