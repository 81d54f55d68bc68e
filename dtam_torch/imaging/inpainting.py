"""Filling holes: DTAMNet codes each patch from its known pixels, and a filter refines the fill."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..network import DTAMNet
from .patches import PatchGrid, box_sum, cosine_atoms, log_window
from .refinement import SIZE, WINDOW, refine
from .tiles import Progress, by_tiles, part_of

# The codes are only a start, so they lie further apart than the patches that refine it.
_CODE_STRIDE, _STRIDE = 6, 4
_FREQUENCIES = 14
_MOST_ATOMS = 12
# How closely a code must fit each known pixel, as a root mean square.
_FIT = 4 / 255
# Codes carry edges on but may ring, so the start is in part a mean of the pixels nearby.
_SMOOTH_SHARE = 0.4
# A hole with no known pixel this near starts from the fill of the picture at half its size.
_NEAR = 1
# A high floor at first keeps the faults of the start from being taken for texture.
_FLOORS, _MOST_STEPS = (3, 1.5, 1.2), 7
# A pixel's influence has no sharp end here, but is far below an 8-bit step at this distance.
_REACH = 36
# Specks need no code to start from, and few steps.
_SPECK_FLOORS, _SPECK_STEPS = (1.2, 1, 1), 3
_NEARNESS = (0.02, 0.25, 1.0, 0.25, 0.02)


def fill_holes(picture: Tensor, holes: Tensor, progress: Progress | None = None) -> Tensor:
    """Fill the `holes` of `picture`, both `(1, C, H, W)`. Each channel needs a known pixel."""
    start = picture.masked_fill(holes, 0)
    deep = by_tiles(lambda tile: box_sum(~tile, _NEAR, _NEAR) == 0, holes, reach=_NEAR)
    if deep.any():
        start = torch.where(
            deep, _fill_at_half_size(start, holes, part_of(progress, 0, 0.2)), start
        )
        progress = part_of(progress, 0.2, 1)
    # Thresholds assume that white is near 1, which 12-bit data in a 16-bit file is far from.
    low, high = (float(end) for end in start.detach().aminmax())
    white = 2.0 ** math.ceil(math.log2(max(-low, high, 1e-12)))
    fill = functools.partial(_fill_tile, white=white)
    period = math.lcm(_CODE_STRIDE, _STRIDE)
    # Conjugate gradients need more digits than autocast leaves.
    with torch.autocast(picture.device.type, enabled=False):
        return by_tiles(
            fill,
            start,
            holes,
            deep,
            reach=_REACH,
            period=period,
            larger=len(start[0]),
            progress=progress,
        )


def fill_specks(picture: Tensor, holes: Tensor, progress: Progress | None, rough: bool) -> Tensor:
    """`fill_holes` in a fraction of the time, for scattered holes in a picture whose white is 1.

    A `rough` fill is quicker still, and does for a picture that has other noise too.
    """
    stride, floors = (SIZE // 2, _SPECK_FLOORS[:1]) if rough else (_STRIDE, _SPECK_FLOORS)

    def in_tile(tile: Tensor, holes: Tensor) -> Tensor:
        if not holes.any():
            return tile
        return refine(mend_roughly(tile, holes), holes, stride, floors, _SPECK_STEPS)

    with torch.autocast(picture.device.type, enabled=False):
        return by_tiles(in_tile, picture, holes, reach=SIZE, period=stride, progress=progress)


def mend_roughly(tile: Tensor, holes: Tensor) -> Tensor:
    """Each hole from the known pixels within two of it. One with none stays as it is."""
    known = (~holes).to(tile.dtype)
    sums = pad(torch.stack([tile * known, known]), (2,) * 4)
    for axis in (-2, -1):
        parts = [w * sums.narrow(axis, i, tile.shape[axis]) for i, w in enumerate(_NEARNESS)]
        sums = functools.reduce(torch.add, parts)
    total, weight = sums
    return torch.where(holes & (weight > 0), total / weight.clamp(min=1e-6), tile)


def _fill_at_half_size(picture: Tensor, holes: Tensor, progress: Progress | None) -> Tensor:
    known = avg_pool2d((~holes).to(picture.dtype), 2, ceil_mode=True)
    small = avg_pool2d(picture, 2, ceil_mode=True) / known.clamp(min=0.25)
    filled = fill_holes(small, known == 0, progress)
    height, width = picture.shape[2:]
    return interpolate(filled, scale_factor=2, mode="bilinear")[..., :height, :width]


def _fill_tile(start: Tensor, holes: Tensor, deep: Tensor, white: float) -> Tensor:
    if not holes.any():
        return start
    start = start / white
    missing = holes & ~deep
    atoms = cosine_atoms(SIZE, _FREQUENCIES, start.device).to(start.dtype)
    code = functools.partial(_code_known_pixels, DTAMNet(atoms, _MOST_ATOMS, depth=_MOST_ATOMS))
    grid = PatchGrid(start, SIZE, _CODE_STRIDE).touching(missing)
    coded = grid.average(code, start, ~missing).lerp(mend_roughly(start, missing), _SMOOTH_SHARE)
    start = torch.where(missing, coded, start)
    return refine(start, holes, _STRIDE, _FLOORS, _MOST_STEPS) * white


def _code_known_pixels(coder: DTAMNet, patches: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch from a code fitted without its missing pixels' rows, and its weights."""
    count = known.sum(-1, keepdim=True).clamp(min=1).to(patches.dtype)
    mean = patches.sum(-1, keepdim=True) / count
    fitted = coder(patches - mean, mask=known, tol=_FIT * count[..., 0].sqrt()) @ coder.A.mT + mean

    # A code is trusted if it fits, and far more if there was much to fit.
    misfit = ((fitted - patches) * known).square().sum(-1, keepdim=True) / count
    trust = (count / SIZE**2) ** 4 / (1 + misfit / _FIT**2)
    # With few known pixels a code may swing wildly between them.
    low = patches.masked_fill(~known, torch.inf).amin(-1, keepdim=True).minimum(mean)
    high = patches.masked_fill(~known, -torch.inf).amax(-1, keepdim=True).maximum(mean)
    return fitted.clamp(low, high), trust * log_window(SIZE, WINDOW, patches.device).exp().to(trust)
