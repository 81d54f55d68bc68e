"""Opponent colours and colour filter mosaics.

Opponent colours are luminance and two colour differences, which are much smoother. A raw image is
sampled through a 2 × 2 mosaic of colour filters, such as the Bayer pattern.
"""

import numpy as np
import torch
from torch import Tensor

_BLOCK, _MAX_BLOCKS = 16, 12
# A mosaic has this many times the power at a period of two pixels as at the frequencies beside it.
_PEAK = 10.0


def to_opponent(image: Tensor) -> Tensor:
    """`(B, C, H, W)`, from RGB. The transform is orthonormal, so white noise stays as it was."""
    return image if image.shape[1] == 1 else torch.einsum("oc,bchw->bohw", _axes(image), image)


def from_opponent(image: Tensor) -> Tensor:
    """The inverse of `to_opponent`. Both leave a grey image alone."""
    return image if image.shape[1] == 1 else torch.einsum("oc,bohw->bchw", _axes(image), image)


def _axes(like: Tensor) -> Tensor:
    axes = like.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    return axes / axes.norm(dim=1, keepdim=True)


def is_mosaic(image: Tensor) -> bool:
    """Whether `image (1, C, H, W)` is grey, and mostly alternates from one pixel to the next."""
    if image.shape[1] > 1 or min(image.shape[2:]) < 2 * _BLOCK:
        return False
    blocks = image[0, 0].detach()
    for axis, side in enumerate(image.shape[2:]):
        blocks = blocks.unfold(axis, _BLOCK, max(_BLOCK, side // _MAX_BLOCKS))
    power = np.abs(np.fft.fft2(blocks.float().numpy(force=True))) ** 2
    half = _BLOCK // 2
    peaks, beside = (power[..., [0, at, at], [at, 0, at]].sum(-1) for at in (half, half - 1))
    varies = power[..., 1:, 1:].any((2, 3))
    return bool((peaks > _PEAK * beside)[varies].sum() > 0.4 * varies.sum())


def as_planes(mosaic: Tensor, undo: bool = False) -> Tensor:
    """Rearrange the four colour planes into quadrants, mirrored so that they join smoothly."""
    for axis in (2, 3):
        places = torch.arange(mosaic.shape[axis], device=mosaic.device)
        order = torch.cat([places[::2], places[1::2].flip(0)])
        mosaic = mosaic.index_select(axis, order.argsort() if undo else order)
    return mosaic
