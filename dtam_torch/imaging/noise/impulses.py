"""Detect impulse noise, and estimate its density.

Salt and pepper is black or white, like some true pixels. Random-valued impulses take any value.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..patches import box_sum
from ..tiles import by_tiles
from .flat_patches import DRAWN, Patches, sample_patches

# Clean images, and printed text, have up to these densities of natural dots.
_OWN_DOTS, _OWN_DOTS_IN_PRINT = 0.0035, 0.025
_MOSTLY = 4.0
# One 8-bit step.
_STEP = 1 / 255
# A pixel this close to black is evidence that a black neighbour is genuine. Likewise for white.
_ALMOST = 0.02
# A pixel is isolated if all its neighbours are this far from its value.
_FAR = 0.3
# Gaussian noise that clips an isolated pixel leaves many more within this of the clipping level.
_TAIL = 0.2
# A few isolated pixels are no evidence: they may be stars or highlights.
_MIN_COUNT, _MIN_DENSITY = 3, 2e-4
_MIN_COUNT_DRAWN, _MIN_DENSITY_DRAWN, _MIN_ISOLATED = 20, 1e-3, 2e-3
# Nor are a few dots in the gaps of dense text.
_CROWDED, _MIN_COUNT_CROWDED = 0.25, 60
_MAX_DENSITY = 0.95
# The probability that one test keeps an impulse.
_FALSE_KEEP = 3e-5
_BOX_REACHES, _BOX_MAJORITY = (1, 2, 4, 7), 0.65
# Half of a line may lie in a black area that the pixel only touches, so lines need more.
_LINE_REACHES, _LINE_MAJORITY = (2, 4, 8), 0.8

_BLOCK, _MAX_BLOCKS = 16, 400
# A clear impulse differs from its neighbours by this much, and by these multiples of their noise
# and their range.
_CLEAR, _TIMES_NOISE, _TIMES_SPREAD = 0.15, 4.5, 2.0
_MIN_VALUES, _REGIONS = 8, 4
# The number of iterations, and the radius over which prediction errors are averaged.
_ROUNDS, _WINDOW = 2, 2
# Fine text has this many times the expected number of candidates, in clusters of this radius.
_TOO_MANY, _CROWD = 1.25, 7
# The distance to the pixels on a line is multiplied by this, so a prediction counts more.
_LINE_PENALTY = 2.5
# Student's t: its width over the mean error, and its degrees of freedom.
_WIDTH, _DEGREES = 0.85, 5


class _Isolated(NamedTuple):
    """Counts of the pixels with no neighbour near an extreme: all, those near it, those on it."""

    total: int
    tail: int
    exact: int
    scattered: bool


def find_impulses(
    image: Tensor, patches: Patches | None, blank: Tensor | None, only_if_evident: bool
) -> tuple[Tensor | None, float, bool]:
    """The impulses' mask and density, and whether they take any value. `blank` may have none."""
    # With wide blank margins few patches are drawn, but even fewer are usable.
    drawn = patches is not None and patches.drawn > min(DRAWN, _MOSTLY * patches.usable)
    density = _random_impulse_density(image, drawn=False, blank=blank)
    # Impulses on a smooth photograph make its patches look drawn, but no drawing has so many dots.
    if patches and drawn and (patches.between_lines is not None or density < _OWN_DOTS_IN_PRINT):
        density = _random_impulse_density(image, drawn=True)
    own_dots = _OWN_DOTS * (only_if_evident or drawn)
    if patches and not drawn and patches.between_lines is not None:
        own_dots = _OWN_DOTS_IN_PRINT
    any_value = density > own_dots
    drawn = drawn and (any_value or not _is_full_of_dots(image, blank))
    # In a drawing, blank areas are only chance gaps between impulses.
    blank = None if drawn else blank
    exposed = _exposed(blank)
    if any_value:
        suspects = _find_random_impulses(image, density / exposed)
    else:
        densities = _salt_and_pepper_densities(image, blank, only_if_evident, drawn)
        if only_if_evident and not any(densities):
            return None, 0.0, False
        suspects, density = _find_salt_and_pepper(image, densities), sum(densities) * exposed
    return _without_fine_detail(image, suspects, density, exposed), density, any_value


def _is_full_of_dots(image: Tensor, blank: Tensor | None) -> bool:
    """Whether isolated black or white pixels are too many for a drawing, and lie at random."""
    for extreme in (0, 1):
        ranks = _isolated_pixels(image, None, extreme, reach=1)
        dots, chances = (int((ranks >= least).count_nonzero()) for least in (3, 1))
        is_dense = dots > max(_MIN_COUNT_CROWDED, _OWN_DOTS_IN_PRINT / 2 * chances)
        if is_dense and _at_random(ranks if blank is None else ranks * ~blank):
            return True
    return False


def _salt_and_pepper_densities(
    image: Tensor, blank: Tensor | None, only_if_evident: bool, drawn: bool
) -> tuple[float, float]:
    """The fractions of the samples of `image (1, C, H, W)` that pepper and salt have replaced.

    Impulses are independent of their neighbours, so their density is the same among pixels whose
    neighbours are all far from black. A truly black line or area has no such pixel.

    With `only_if_evident`, both are 0 unless such pixels outnumber those that noise would clip.
    A `drawn` image has dots of its own, so there they must also be many, and fall at random.
    """
    counts = [_count_isolated(image, blank, extreme, drawn) for extreme in (0, 1)]
    min_count, least = (
        (_MIN_COUNT_DRAWN, _MIN_DENSITY_DRAWN) if drawn else (_MIN_COUNT, _MIN_DENSITY)
    )
    if drawn and max(each.total for each in counts) < _CROWDED * image.numel():
        min_count = _MIN_COUNT_CROWDED
    reliable = [each for each in counts if each.total >= _MIN_ISOLATED * drawn * image.numel()]
    if only_if_evident and not any(
        each.scattered and each.exact >= max(min_count, least * each.total, 2 * each.tail)
        for each in reliable
    ):
        return 0.0, 0.0
    # On a white page, the only pixels far from white are those inside the letters.
    most = max((each.exact / max(each.total, 1) for each in reliable), default=0.0)
    # In a dark image pepper cannot be counted, and is taken to be as dense as salt.
    pepper, salt = (min(each.exact / each.total, most) if each.total else most for each in counts)
    # Dithering keeps its dots apart on purpose, and so seems denser than impulses can be.
    return (pepper, salt) if pepper + salt < _MAX_DENSITY else (0.0, 0.0)


def _count_isolated(image: Tensor, blank: Tensor | None, extreme: int, drawn: bool) -> _Isolated:
    # The dot of an i is two pixels from its stem.
    ranks = _isolated_pixels(image, blank, extreme, reach=2 if drawn else 1)
    total, close, exact = (int((ranks >= least).count_nonzero()) for least in (1, 2, 3))
    scattered = not drawn or (exact > 0 and _at_random(ranks))
    return _Isolated(total, close - exact, exact, scattered)


def _isolated_pixels(image: Tensor, blank: Tensor | None, extreme: int, reach: int) -> Tensor:
    """0 if `blank` or beside anything near `extreme`; else 3 at it, 2 in its tail, or 1."""

    def in_tile(tile: Tensor) -> Tensor:
        distance = (tile - extreme).abs()
        near = distance < _FAR
        rank = 1 + (distance < _TAIL).byte() + (distance <= _STEP / 2).byte()
        return rank * (box_sum(near, reach, reach) == near)

    ranks = by_tiles(in_tile, image, reach=reach, dtype=torch.uint8)
    return ranks if blank is None else ranks.masked_fill_(blank, 0)


def _at_random(ranks: Tensor) -> bool:
    """Whether isolated dots are spread evenly over rows and columns, by Pearson's χ² test."""
    for axis in (0, 1):
        chances, dots = ((ranks[0] >= least).any(0).sum(axis) for least in (1, 3))
        expected = chances[chances > 0] * (dots.sum() / chances.sum())
        dispersion = ((dots[chances > 0] - expected).square() / expected.clamp(min=0.1)).mean()
        if not len(expected) or dispersion > 1.3 + 4 * math.sqrt(2 / len(expected)):
            return False
    return True


def _find_salt_and_pepper(image: Tensor, densities: tuple[float, float]) -> Tensor:
    """Where `image (1, C, H, W)` has an impulse, given the `densities` of pepper and salt."""

    def in_tile(tile: Tensor) -> Tensor:
        pepper, salt = densities
        return _pepper(tile, pepper) | _pepper(1 - tile, salt)

    return by_tiles(in_tile, image, reach=max(*_LINE_REACHES, *_BOX_REACHES), dtype=torch.bool)


def _pepper(tile: Tensor, density: float) -> Tensor:
    """Black pixels, except those in a box or on a line that is too dark to be due to chance."""
    black = tile.abs() <= _STEP / 2
    if not density or not black.any():
        return torch.zeros_like(black)
    dark = tile <= _ALMOST
    marks = torch.stack([dark, torch.ones_like(dark)])  # There are fewer voters at the edge.
    boxes = [box_sum(marks, reach, reach) for reach in _BOX_REACHES]
    lines = [
        functools.reduce(torch.add, line)
        for reach in _LINE_REACHES
        for line in _lines(marks.byte(), reach, outside=0)
    ]

    def outvoted(counts: list[Tensor], majority: float) -> Tensor:
        needed = torch.tensor(_votes_needed(density, majority), device=tile.device)
        # Each count includes the black pixel itself.
        votes, voters = torch.stack([count[:, black] for count in counts], dim=1) - 1
        return (votes < needed[voters.long()]).all(0)

    return black.masked_scatter(
        black, outvoted(boxes, _BOX_MAJORITY) & outvoted(lines, _LINE_MAJORITY)
    )


def _lines(planes: Tensor, reach: int, outside: float) -> Iterator[list[Tensor]]:
    """For rows, columns and both diagonals: the pixels within `reach` along that line, in order."""
    height, width = planes.shape[-2:]
    padded = pad(planes, (reach,) * 4, value=outside)
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        corners = [(reach + i * down, reach + i * across) for i in range(-reach, reach + 1)]
        yield [padded[..., top : top + height, left : left + width] for top, left in corners]


@functools.lru_cache(maxsize=8)
def _votes_needed(chance: float, majority: float) -> list[int]:
    """For each number of voters: a majority that impulses alone are very unlikely to reach."""
    needed = []
    for voters in range((2 * max(_BOX_REACHES) + 1) ** 2):
        votes, tail = voters, chance**voters
        while votes > majority * voters and tail <= _FALSE_KEEP:
            votes -= 1
            tail += math.comb(voters, votes) * chance**votes * (1 - chance) ** (voters - votes)
        needed.append(votes + 1)
    return needed


def _random_impulse_density(image: Tensor, drawn: bool, blank: Tensor | None = None) -> float:
    """The fraction of the samples of `image (1, C, H, W)` that random impulses have replaced.

    They are counted where they would be clear. The result is 0 if they are only salt and pepper, or
    are not spread over the whole image, like natural dots and stars. In a `drawn` image, whose dots
    have soft edges, only those on one flat colour count.
    """
    if min(image.shape[2:]) < _BLOCK:
        return 0.0
    count = min(_MAX_BLOCKS, image[0, 0].numel() // (_BLOCK - 3) ** 2)
    blocks = sample_patches(image, _BLOCK, count)
    values = blocks[..., 1:-1, 1:-1].flatten(2).numpy()
    around = np.sort(torch.stack(_neighbours(blocks), -1).flatten(2, 3).numpy())
    middle = (around[..., 3] + around[..., 4]) / 2
    distance = np.abs(values - middle)
    noise = np.median(distance, 2, keepdims=True) / 0.6745
    # Speckle that is as large as the brightness has a long tail of its own.
    noise *= 1 + (1.5 * noise / (np.abs(np.median(middle, 2, keepdims=True)) + 1e-6)).clip(max=1.5)
    spread = around[..., 7] - around[..., 0]
    spread *= 2 * _CLEAR / _STEP if drawn else _TIMES_SPREAD
    threshold = np.maximum(_TIMES_NOISE * noise, spread).clip(min=_CLEAR)

    chance = (middle - threshold).clip(0, 1) + (1 - middle - threshold).clip(0, 1)
    found = (distance > threshold) & (chance > 0)
    inexact = found & (np.abs(values) > _STEP / 2) & (np.abs(1 - values) > _STEP / 2)
    if len(np.unique(values[inexact])) < _MIN_VALUES:
        return 0.0
    # The tail of speckle is all bright, and thins out long before white.
    beyond = ((values - middle - threshold) / (1 - middle - threshold).clip(min=1e-3))[found]
    is_tail = (beyond > 0).mean() > 0.9 and np.median(beyond) < 0.3
    if is_tail or inexact.sum() < 0.1 * found.sum():
        return 0.0
    if blank is not None:
        chance *= 1 - sample_patches(blank, _BLOCK, count)[..., 1:-1, 1:-1].flatten(2).numpy()
    # Each region has an equal part of the chances.
    chances, counts = chance.sum((0, 2)).cumsum(), found.sum((0, 2)).cumsum()
    regions = np.diff(np.interp(np.linspace(0, chances[-1], _REGIONS + 1), chances, counts))
    if not chances[-1] or regions.min() < regions.mean() / 2 - np.sqrt(regions.mean()):
        return 0.0
    return min(float(counts[-1] / chances[-1]), 0.6) * _exposed(blank)


def _exposed(blank: Tensor | None) -> float:
    """The fraction of the image that can hold impulses."""
    return 1 if blank is None else max(1 - int(blank.count_nonzero()) / blank.numel(), 0.01)


def _find_random_impulses(image: Tensor, density: float) -> Tensor:
    """Where `image (1, C, H, W)` has an impulse of any value, given their `density`."""
    reach = (_ROUNDS + 1) * (_WINDOW + 1)
    return by_tiles(
        lambda tile: _impulse_probability(tile, density) > 0.5, image, reach=reach, dtype=torch.bool
    )


def _without_fine_detail(image: Tensor, suspects: Tensor, density: float, exposed: float) -> Tensor:
    """Far more `suspects` than `density` explains are fine text: keep only the isolated ones."""
    explained = (_TOO_MANY * density + 0.002) * suspects.numel()
    if int(suspects.count_nonzero()) < explained or min(image.shape[2:]) < _BLOCK:
        return suspects
    expected = density / exposed * (2 * _CROWD + 1) ** 2

    def in_tile(suspects: Tensor, tile: Tensor) -> Tensor:
        crowded = box_sum(suspects, _CROWD, _CROWD) > expected + 3 * expected**0.5 + 1
        nearest = torch.stack([(tile - each).abs() for each in _neighbours(_padded(tile))]).amin(0)
        return suspects & ((box_sum(crowded, _CROWD, _CROWD) == 0) | (nearest > _CLEAR))

    return by_tiles(in_tile, suspects, image, reach=2 * _CROWD)


def _impulse_probability(tile: Tensor, density: float) -> Tensor:
    """The probability that each sample is an impulse, from how well its neighbours predict it."""
    around = _neighbours(_padded(tile))
    guess = _median_of_nine([*around, tile])
    scale = _local_mean((tile - guess).abs().clamp(max=0.1), torch.ones_like(tile))
    off_line = _distance_from_a_line(tile)
    probability = _posterior((tile - guess).abs().minimum(off_line), scale, density)
    for _ in range(_ROUNDS):
        filled = torch.lerp(tile, guess, probability)
        around = _neighbours(_padded(filled))
        guesses = [(around[i] + around[7 - i]) / 2 for i in range(4)]
        # This is exact for vertical and horizontal edges.
        guesses.append(guesses[1] + guesses[3] - (guesses[0] + guesses[2]) / 2)
        candidates, trusted = torch.stack(guesses), 1 - probability
        errors = _local_mean((filled - candidates).abs_(), trusted).add_(_STEP)
        weights = errors.square_().square_().reciprocal_()
        guess = (weights * candidates).sum(0) / weights.sum(0)
        scale = _local_mean((filled - guess).abs(), trusted)
        probability = _posterior((tile - guess).abs().minimum(off_line), scale, density)
    return probability


def _distance_from_a_line(tile: Tensor) -> Tensor:
    """The distance to three of four pixels on a line through each pixel. One may be an impulse."""
    distances = []
    for line in _lines(tile, 2, outside=torch.inf):
        a, b, c, d = ((tile - other).abs() for other in line[:2] + line[3:])
        lesser = a.maximum(b).minimum(c.maximum(d))
        distances.append(lesser.maximum(a.minimum(b)).maximum(c.minimum(d)))
    return _LINE_PENALTY * torch.stack(distances).amin(0)


def _posterior(error: Tensor, scale: Tensor, density: float) -> Tensor:
    """A true pixel's error follows Student's t, and an impulse is uniform in [0, 1]."""
    width = _WIDTH * scale + _STEP
    likelihood = 0.38 / width * (1 + (error / width).square() / _DEGREES) ** (-(_DEGREES + 1) / 2)
    return density / (density + (1 - density) * likelihood)


def _local_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of the pixels around each pixel, without that pixel."""

    def total(planes: Tensor) -> Tensor:
        side = 2 * _WINDOW + 1
        summed = pad(planes, (_WINDOW,) * 4)
        for axis in (-2, -1):
            parts = [summed.narrow(axis, start, planes.shape[axis]) for start in range(side)]
            summed = functools.reduce(Tensor.add_, parts[2:], parts[0] + parts[1])
        return summed.sub_(planes).clamp_(min=0)

    return total(values * weights).div_(total(weights).add_(1e-3))


def _median_of_nine(planes: list[Tensor]) -> Tensor:
    """The median by a sorting network on whole planes, which is faster than `torch.median`."""

    def ordered(a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low, high = a.minimum(b), a.maximum(b)
        return low.minimum(c), high.minimum(c).maximum(low), high.maximum(c)

    lows, middles, highs = zip(*(ordered(*planes[i : i + 3]) for i in (0, 3, 6)), strict=True)
    return ordered(ordered(*lows)[2], ordered(*middles)[1], ordered(*highs)[0])[1]


def _padded(tile: Tensor) -> Tensor:
    return pad(tile, (1,) * 4, "reflect")


def _neighbours(padded: Tensor) -> list[Tensor]:
    """The eight neighbours of each pixel. Opposite ones are at `i` and `7 - i`."""
    height, width = (side - 2 for side in padded.shape[-2:])
    planes = [padded[..., i : i + height, j : j + width] for i in range(3) for j in range(3)]
    return planes[:4] + planes[5:]
