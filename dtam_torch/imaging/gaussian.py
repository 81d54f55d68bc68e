"""Gaussian noise: its level, and the bias that clipping it to [0, 1] leaves."""

import math

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .impulses import is_saturated
from .patches import box_sum, cosine_atoms

_SIZE = 8
_MOST_PATCHES = 40_000
_FLATTEST_SHARE, _FEWEST_PATCHES = 0.1, 100
_TOLERATED_CLIPPING = 0.05
# Bands of the DCT, by the sum of a coefficient's two frequencies.
_MIDDLE_BAND, _TOP_BAND = 8, 11
# A picture's own energy in the top band, as a share of that in the middle one.
_DECAY = 0.3
CLIPPING_REACH = 3


def estimate_sigma(picture: Tensor) -> float:
    """The standard deviation of white noise in `picture (1, C, H, W)`.

    The flattest patches are found by their low frequencies and measured by their high ones. White
    noise is independent between the two, so the choice does not bias the measure.
    """
    if min(picture.shape[2:]) < _SIZE:
        return _sigma_of_sliver(picture)
    patches = _sample_patches(picture).float()
    in_range = patches.amin() >= 0 and patches.amax() <= 1
    clipped = (is_saturated(patches) & in_range).float().mean((0, 2))
    brightness = patches.sum(0) / math.sqrt(len(patches))
    energy = (brightness @ cosine_atoms(_SIZE, _SIZE, picture.device).float()).square()

    # A border or a drawn area has no noise, and says nothing of the rest.
    blank = (patches.amax(2) == patches.amin(2)).all(0)
    if blank.float().mean() > 0.9:
        return 0.0
    energy, clipped = energy[~blank], clipped[~blank]
    usable = clipped <= clipped.quantile(0.25).clamp(min=_TOLERATED_CLIPPING)
    energy = energy[usable] / _clipped_variance(clipped[usable])[:, None]

    places = torch.arange(_SIZE, device=picture.device)
    band = (places[:, None] + places).flatten()
    texture = energy[:, (band > 0) & (band < _MIDDLE_BAND)].sum(1)
    flattest = texture.argsort()[: max(round(_FLATTEST_SHARE * len(energy)), _FEWEST_PATCHES)]
    spectrum = energy[flattest].mean(0)
    middle = spectrum[(band >= _MIDDLE_BAND) & (band < _TOP_BAND)].mean()
    top = spectrum[band >= _TOP_BAND].mean()
    # Noise is level across the two bands, and texture falls away.
    variance = min(top, (top - _DECAY * middle) / (1 - _DECAY))
    return math.sqrt(max(float(variance), 0))


def _sample_patches(picture: Tensor) -> Tensor:
    """`(C, patches, size²)`, spread evenly. An odd stride keeps them off JPEG's blocks."""
    stride = math.ceil(math.sqrt(math.prod(picture.shape[2:]) / _MOST_PATCHES)) | 1
    patches = picture[0].detach().unfold(1, _SIZE, stride).unfold(2, _SIZE, stride)
    return patches.flatten(3).flatten(1, 2)


def _sigma_of_sliver(picture: Tensor) -> float:
    """With no room for a patch: the median second difference along the longer side."""
    axis = 2 if picture.shape[2] > picture.shape[3] else 3
    if picture.shape[axis] < 3:
        return 0.0
    bends = picture.detach().float().diff(n=2, dim=axis).abs()
    return float(bends.median()) / (0.6745 * math.sqrt(6))


def _clipped_variance(share: Tensor) -> Tensor:
    """The variance of unit noise once this `share` of it has been clipped on one side."""
    share = share.clamp(1e-6, 0.6)
    edge = ndtri(1 - share)
    mean = edge * share - _bell(edge)
    return 1 - share - edge * _bell(edge) + edge**2 * share - mean**2


def undo_clipping(estimate: Tensor, noisy: Tensor, sigma: float) -> Tensor:
    """Clipped noise lifts shadows and dims highlights. Find the `x` with that clipped mean."""
    near_clipped = box_sum(is_saturated(noisy), CLIPPING_REACH, CLIPPING_REACH) > 0
    mean = x = estimate[near_clipped].clamp(0, 1)
    for _ in range(4):
        low, high = -x / sigma, (1 - x) / sigma
        inside = ndtr(high) - ndtr(low)
        expected = x * inside + sigma * (_bell(low) - _bell(high)) + ndtr(-high)
        x = (x + (mean - expected) / inside).clamp(0, 1)
    return estimate.masked_scatter(near_clipped, x)


def _bell(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
