"""Telling text, drawings and screenshots from photographs."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..patches import box_sum
from ..tiles import by_tiles
from .flat_patches import is_ruled, sample_patches

# Noise leaves no run of twice this many equal pixels, and what is drawn lies this near to one.
_RUN, _NEAR = 6, 7
# Dense text has no such run, but so many of the pixels around it equal their neighbour.
_TIES = round(0.42 * (2 * _NEAR + 1) ** 2)
_LINE, _MOST_PATCHES = 16, 1000
# In print, this share of the patches is ruled, and of this contrast.
_PRINTED, _CONTRAST = 0.4, 0.1
# The quietest tenth of such lines has this share of white noise's variance, or less.
_QUIETEST, _QUIET_VARIANCE = 0.1, 0.57


def find_drawn(picture: Tensor) -> Tensor:
    """Where `picture (1, C, H, W)` is of one flat colour, or close to it, as `(1, 1, H, W)`."""
    return by_tiles(_near_a_run, picture[:, :1], picture, reach=_RUN + _NEAR + 1, dtype=torch.bool)


def _near_a_run(_: Tensor, tile: Tensor) -> Tensor:
    across = pad((tile[..., 1:] == tile[..., :-1]).all(1, keepdim=True), (0, 1))
    down = pad((tile[..., 1:, :] == tile[..., :-1, :]).all(1, keepdim=True), (0, 0, 0, 1))
    runs = (box_sum(across, 0, _RUN) > 2 * _RUN) | (box_sum(down, _RUN, 0) > 2 * _RUN)
    ties = torch.maximum(box_sum(across, _NEAR, _NEAR), box_sum(down, _NEAR, _NEAR))
    return (box_sum(runs, _NEAR, _NEAR) > 0) | (ties > _TIES)


def is_bilevel(picture: Tensor) -> bool:
    """Whether nearly all of it is black or white, as dithering is."""
    extremes = (picture == 0).count_nonzero() + (picture == 1).count_nonzero()
    return int(extremes) > 0.9 * picture.numel()


def sigma_between_lines(picture: Tensor) -> float | None:
    """The noise in the gaps of a page of print, which has no flat patch; None for anything else."""
    if min(picture.shape[2:]) < _LINE:
        return None
    patches = sample_patches(picture, _LINE, _MOST_PATCHES)
    grey = patches.mean(0)
    if (is_ruled(grey) & (grey.std((1, 2)) > _CONTRAST)).float().mean() < _PRINTED:
        return None
    quiet = min(float(np.quantile(patches.var(axis), _QUIETEST)) for axis in (2, 3))
    return (quiet / _QUIET_VARIANCE) ** 0.5
