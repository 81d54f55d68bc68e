"""Impulses of any value: how many there are, and which pixels they are."""

import functools

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..patches import box_sum
from ..tiles import by_tiles
from .flat_patches import sample_patches

_BLOCK, _MOST_BLOCKS = 16, 400
# An impulse is plain if it is this far from its neighbours, and so many times their noise and
# their spread.
_FAR, _TIMES_NOISE, _TIMES_SPREAD = 0.15, 4.5, 2.0
_EXACT = 0.5 / 255
_FEWEST, _REGIONS = 8, 4
# Neighbours on opposite sides of a pixel are at `i` and `7 - i`.
_AROUND = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]
_ROUNDS, _WINDOW = 2, 2
_TOO_MANY, _CROWD = 1.25, 7
_FAINTEST = 1 / 255
_LINE_DOUBT = 2.5
_WIDTH, _TAIL = 0.85, 5


def outlier_density(picture: Tensor, drawn: bool) -> float:
    """The share of the samples of `picture (1, C, H, W)` that such impulses have replaced.

    They are counted where they would be plain. It is 0 if they are no more than salt and pepper,
    or do not fall all over the picture, as the dots and stars of a true one do not. A `drawn`
    picture's dots have soft edges, so there only those on one flat colour count.
    """
    if min(picture.shape[2:]) < _BLOCK:
        return 0.0
    count = min(_MOST_BLOCKS, picture[0, 0].numel() // (_BLOCK - 3) ** 2)
    blocks = sample_patches(picture, _BLOCK, count)
    values = blocks[..., 1:-1, 1:-1].flatten(2).numpy()
    around = np.sort(torch.stack(_neighbours(blocks), -1).flatten(2, 3).numpy())
    middle = (around[..., 3] + around[..., 4]) / 2
    distance = np.abs(values - middle)
    noise = np.median(distance, 2, keepdims=True) / 0.6745
    # Speckle that is as large as the brightness has a long tail of its own.
    noise *= 1 + (1.5 * noise / (np.abs(np.median(middle, 2, keepdims=True)) + 1e-6)).clip(max=1.5)
    spread = around[..., 7] - around[..., 0]
    spread *= _FAR / _EXACT if drawn else _TIMES_SPREAD
    plain = np.maximum(_TIMES_NOISE * noise, spread).clip(min=_FAR)

    chance = (middle - plain).clip(0, 1) + (1 - middle - plain).clip(0, 1)
    found = (distance > plain) & (chance > 0)
    inexact = found & (np.abs(values) > _EXACT) & (np.abs(1 - values) > _EXACT)
    if len(np.unique(values[inexact])) < _FEWEST:
        return 0.0
    # The tail of speckle is all bright, and thins out long before white.
    beyond = ((values - middle - plain) / (1 - middle - plain).clip(min=1e-3))[found]
    is_tail = (beyond > 0).mean() > 0.9 and np.median(beyond) < 0.3
    if is_tail or inexact.sum() < 0.1 * found.sum():
        return 0.0
    # Each region has an equal part of the chances.
    chances, counts = chance.sum((0, 2)).cumsum(), found.sum((0, 2)).cumsum()
    regions = np.diff(np.interp(np.linspace(0, chances[-1], _REGIONS + 1), chances, counts))
    if regions.min() < regions.mean() / 2 - np.sqrt(regions.mean()):
        return 0.0
    return min(float(counts[-1] / chances[-1]), 0.6)


def find_outliers(picture: Tensor, density: float) -> Tensor:
    """Where `picture (1, C, H, W)` has an impulse of any value, given their `density`."""
    reach = (_ROUNDS + 1) * (_WINDOW + 1)
    return by_tiles(
        lambda tile: _belief(tile, density) > 0.5, picture, reach=reach, dtype=torch.bool
    )


def without_fine_detail(picture: Tensor, suspects: Tensor, density: float) -> Tensor:
    """Far more `suspects` than `density` explains are small print: there, only lone ones stay."""
    explained = (_TOO_MANY * density + 0.002) * suspects.numel()
    if int(suspects.count_nonzero()) < explained or min(picture.shape[2:]) < _BLOCK:
        return suspects
    expected = density * (2 * _CROWD + 1) ** 2

    def in_tile(suspects: Tensor, tile: Tensor) -> Tensor:
        crowded = box_sum(suspects, _CROWD, _CROWD) > expected + 3 * expected**0.5 + 1
        nearest = torch.stack([(tile - each).abs() for each in _neighbours(_padded(tile))]).amin(0)
        return suspects & ((box_sum(crowded, _CROWD, _CROWD) == 0) | (nearest > _FAR))

    return by_tiles(in_tile, suspects, picture, reach=2 * _CROWD)


def _belief(tile: Tensor, density: float) -> Tensor:
    """The chance that each sample is an impulse, by how well its neighbours foretell it."""
    around = _neighbours(_padded(tile))
    guess = _median_of_nine([*around, tile])
    scale = _local_mean((tile - guess).abs().clamp(max=0.1), torch.ones_like(tile))
    off_line = _distance_from_a_line(tile)
    belief = _posterior((tile - guess).abs().minimum(off_line), scale, density)
    for _ in range(_ROUNDS):
        mended = torch.lerp(tile, guess, belief)
        around = _neighbours(_padded(mended))
        guesses = [(around[i] + around[7 - i]) / 2 for i in range(4)]
        # Exact for any edge that is upright or level.
        guesses.append(guesses[1] + guesses[3] - (guesses[0] + guesses[2]) / 2)
        candidates, trusted = torch.stack(guesses), 1 - belief
        errors = _local_mean((mended - candidates).abs_(), trusted).add_(_FAINTEST)
        weights = errors.square_().square_().reciprocal_()
        guess = (weights * candidates).sum(0) / weights.sum(0)
        scale = _local_mean((mended - guess).abs(), trusted)
        belief = _posterior((tile - guess).abs().minimum(off_line), scale, density)
    return belief


def _distance_from_a_line(tile: Tensor) -> Tensor:
    """How near a pixel is to three of the four that are in line with it: one may be an impulse."""
    height, width = tile.shape[-2:]
    padded = pad(tile, (2,) * 4, value=torch.inf)
    distances = []
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        corners = [(2 + step * down, 2 + step * across) for step in (-2, -1, 1, 2)]
        a, b, c, d = ((tile - padded[..., i : i + height, j : j + width]).abs() for i, j in corners)
        lesser = a.maximum(b).minimum(c.maximum(d))
        distances.append(lesser.maximum(a.minimum(b)).maximum(c.minimum(d)))
    return _LINE_DOUBT * torch.stack(distances).amin(0)


def _posterior(error: Tensor, scale: Tensor, density: float) -> Tensor:
    """A true pixel's error follows Student's t, and an impulse is uniform in [0, 1]."""
    width = _WIDTH * scale + _FAINTEST
    likelihood = 0.38 / width * (1 + (error / width).square() / _TAIL) ** (-(_TAIL + 1) / 2)
    return density / (density + (1 - density) * likelihood)


def _local_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Of the pixels around each, without that one."""

    def total(planes: Tensor) -> Tensor:
        side = 2 * _WINDOW + 1
        summed = pad(planes, (_WINDOW,) * 4)
        for axis in (-2, -1):
            parts = [summed.narrow(axis, start, planes.shape[axis]) for start in range(side)]
            summed = functools.reduce(Tensor.add_, parts[2:], parts[0] + parts[1])
        return summed.sub_(planes).clamp_(min=0)

    return total(values * weights).div_(total(weights).add_(1e-3))


def _median_of_nine(planes: list[Tensor]) -> Tensor:
    """By comparisons of whole planes, which is several times quicker than sorting."""

    def ordered(a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high = a.minimum(b), a.maximum(b)
        return low.minimum(c), high.minimum(c).maximum(low), high.maximum(c)

    lows, middles, highs = zip(*(ordered(*planes[i : i + 3]) for i in (0, 3, 6)), strict=True)
    return ordered(ordered(*lows)[2], ordered(*middles)[1], ordered(*highs)[0])[1]


def _padded(tile: Tensor) -> Tensor:
    return pad(tile, (1,) * 4, "reflect")


def _neighbours(padded: Tensor) -> list[Tensor]:
    height, width = (side - 2 for side in padded.shape[-2:])
    return [padded[..., row : row + height, column : column + width] for row, column in _AROUND]
