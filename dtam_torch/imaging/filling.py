"""Filling holes: DTAMNet codes each patch from its known pixels, and a filter refines the fill."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..network import DTAMNet
from .colour import from_opponent, to_opponent
from .patches import PatchGrid, box_sum, cosine_atoms, log_window
from .tiles import Progress, by_tiles, part_of

_SIZE, _STRIDE = 12, 3
_FREQUENCIES = 14
_MOST_ATOMS = 16
_WINDOW = 0.24
# How closely a code must fit each known pixel, as a root mean square.
_FIT = 2 / 255
# A hole with no known pixel this near starts from the fill of the picture at half its size.
_NEAR = 1
_ROUNDS, _MOST_STEPS = 3, 12
# Scattered holes get this far in a few steps; wide ones take them all.
_SOLVED = 1e-3
_FAINTEST_COEFFICIENT = 1 / 255
# A pixel's influence has no sharp end here, but is far below an 8-bit step at this distance.
_REACH = 36
# Specks need no code to start from, and few steps on fewer patches.
_SPECK_STRIDE, _SPECK_STEPS = 4, 2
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
    # Conjugate gradients need more digits than autocast leaves.
    with torch.autocast(picture.device.type, enabled=False):
        return by_tiles(fill, start, holes, deep, reach=_REACH, period=_STRIDE, progress=progress)


def fill_specks(picture: Tensor, holes: Tensor, progress: Progress | None, rough: bool) -> Tensor:
    """`fill_holes` in a fraction of the time, for scattered holes in a picture whose white is 1.

    A `rough` fill is quicker still, and does for a picture that has other noise too.
    """
    stride, rounds = (_SIZE // 2, 1) if rough else (_SPECK_STRIDE, _ROUNDS)

    def in_tile(tile: Tensor, holes: Tensor) -> Tensor:
        if not holes.any():
            return tile
        estimate = mend_roughly(tile, holes)
        grid = _touching(PatchGrid(tile, _SIZE, stride), holes)
        for _ in range(rounds):
            estimate = _refine(grid, estimate, holes, _SPECK_STEPS)
        return estimate

    with torch.autocast(picture.device.type, enabled=False):
        return by_tiles(in_tile, picture, holes, reach=_SIZE, period=stride, progress=progress)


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
    grid = PatchGrid(start, _SIZE, _STRIDE)
    missing = holes & ~deep
    atoms = cosine_atoms(_SIZE, _FREQUENCIES, start.device).to(start.dtype)
    code = functools.partial(_code_known_pixels, DTAMNet(atoms, _MOST_ATOMS, depth=_MOST_ATOMS))
    estimate = torch.where(missing, _touching(grid, missing).average(code, start, ~missing), start)
    grid = _touching(grid, holes)
    for _ in range(_ROUNDS):
        estimate = _refine(grid, estimate, holes, _MOST_STEPS)
    return estimate * white


def _touching(grid: PatchGrid, holes: Tensor) -> PatchGrid:
    """Only the patches that touch a hole have a say in it."""
    return grid.only(grid.cut(holes.any(1)[0]).any(-1))


def _code_known_pixels(coder: DTAMNet, patches: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch from a code fitted without its missing pixels' rows, and its weights."""
    count = known.sum(-1, keepdim=True).clamp(min=1).to(patches.dtype)
    mean = patches.sum(-1, keepdim=True) / count
    fitted = coder(patches - mean, mask=known, tol=_FIT * count[..., 0].sqrt()) @ coder.A.mT + mean

    # A code is trusted if it fits, and far more if there was much to fit.
    misfit = ((fitted - patches) * known).square().sum(-1, keepdim=True) / count
    trust = (count / _SIZE**2) ** 4 / (1 + misfit / _FIT**2)
    # With few known pixels a code may swing wildly between them.
    low = patches.masked_fill(~known, torch.inf).amin(-1, keepdim=True).minimum(mean)
    high = patches.masked_fill(~known, -torch.inf).amax(-1, keepdim=True).maximum(mean)
    return fitted.clamp(low, high), trust * _window(patches)


def _refine(grid: PatchGrid, estimate: Tensor, holes: Tensor, steps: int) -> Tensor:
    """Move the holes towards the likeliest picture whose patches have the estimate's spectra.

    That picture minimises Σ coefficient² / variance, which a few conjugate gradients approach.
    Spectra are those of the opponent colours, so a hole in one channel draws on the others.
    """
    window = _window(estimate)[:, None]
    basis = cosine_atoms(_SIZE, _SIZE, estimate.device)[:, 1:].to(estimate.dtype) * window
    basis = basis - window * basis.sum(0) / window.sum()

    def analyse(picture: Tensor) -> Tensor:
        return grid.cut(to_opponent(picture)) @ basis

    def slope(coefficients: Tensor) -> Tensor:
        return from_opponent(grid.add((coefficients * precision) @ basis.mT)) * holes

    coefficients = analyse(estimate)
    variance = coefficients.square() @ _neighbouring_frequencies(estimate)
    precision = 1 / (1 + variance / _FAINTEST_COEFFICIENT**2)
    diagonal = grid.add(precision.mean(1, keepdim=True) @ basis.square().mT)
    scale = holes / diagonal.masked_fill(diagonal == 0, 1)

    residual = -slope(coefficients)
    direction = scale * residual
    size = (residual * direction).sum()
    goal = _SOLVED * size
    for _ in range(steps):
        if size <= goal:
            break
        change = slope(analyse(direction))
        step = _ratio(size, (direction * change).sum())
        estimate, residual = estimate + step * direction, residual - step * change
        size, previous = (residual * scale * residual).sum(), size
        direction = scale * residual + _ratio(size, previous) * direction
    return estimate


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Nothing is left to do once `bottom` vanishes, and then the ratio does too."""
    return top / (bottom + 1e-18)


def _window(like: Tensor) -> Tensor:
    return log_window(_SIZE, _WINDOW, like.device).exp().to(like.dtype)


def _neighbouring_frequencies(like: Tensor) -> Tensor:
    """Averages each frequency's energy with its neighbours': one coefficient is a noisy guide."""
    places = torch.arange(_SIZE, device=like.device)
    beside = ((places[:, None] - places).abs() <= 1).to(like.dtype)
    beside = torch.kron(beside, beside)[1:, 1:]
    return beside / beside.sum(0)
