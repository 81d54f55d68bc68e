"""Salt and pepper: how much there is, and which black or white pixels are not really so."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..patches import box_sum
from ..tiles import by_tiles

# Half an 8-bit step.
_EXACT = 0.5 / 255
# A pixel this close to black, without being black, speaks for a black neighbour. Likewise white.
_ALMOST = 0.02
# An impulse stands out when all its neighbours are this far from its value.
_FAR = 0.3
# Gaussian noise that clips a pixel so far away leaves many more within this of the clipped value.
_TAIL = 0.2
# A few lone pixels prove nothing: they may be stars, or highlights.
_FEWEST, _LEAST_DENSITY = 3, 2e-4
_FEWEST_DRAWN, _LEAST_DRAWN, _TELLING = 20, 1e-3, 2e-3
# Nor do a few dots in the gaps of a page that is crowded with ink.
_CROWDED, _FEWEST_CROWDED = 0.25, 60
_MOST_DENSITY = 0.95
# The chance that one test takes an impulse for part of the picture.
_FALSE_KEEP = 3e-5
_BOX_REACHES, _BOX_MAJORITY = (1, 2, 4, 7), 0.65
# Half of a line may lie in a black area that the pixel only touches, so lines need more.
_LINE_REACHES, _LINE_MAJORITY = (2, 4, 8), 0.8


class _Lone(NamedTuple):
    """Pixels with no neighbour near an extreme; those of them in its tail, and those on it."""

    total: int
    tail: int
    exact: int
    scattered: bool


def impulse_densities(
    picture: Tensor, only_if_evident: bool = False, drawn: bool = False
) -> tuple[float, float]:
    """The shares of the samples of `picture (1, C, H, W)` that pepper and salt have replaced.

    Impulses fall without regard to their neighbours, so their share is the same among pixels whose
    neighbours are all far from black. No truly black line or area has such a pixel.

    With `only_if_evident`, both are 0 unless such pixels outnumber those that noise would clip.
    A `drawn` picture has dots of its own, so there they must also be many, and fall at random.
    """
    counts = [_count_lone_pixels(picture, extreme, drawn) for extreme in (0, 1)]
    fewest, least = (_FEWEST_DRAWN, _LEAST_DRAWN) if drawn else (_FEWEST, _LEAST_DENSITY)
    if drawn and max(lone.total for lone in counts) < _CROWDED * picture.numel():
        fewest = _FEWEST_CROWDED
    telling = [lone for lone in counts if lone.total >= _TELLING * drawn * picture.numel()]
    if only_if_evident and not any(
        lone.scattered and lone.exact >= max(fewest, least * lone.total, 2 * lone.tail)
        for lone in telling
    ):
        return 0.0, 0.0
    # On a white page, the only pixels far from white are those inside the letters.
    most = max((lone.exact / max(lone.total, 1) for lone in telling), default=0.0)
    pepper, salt = (min(lone.exact / max(lone.total, 1), most) for lone in counts)
    # Dithering keeps its dots apart on purpose, and so seems denser than impulses can be.
    return (pepper, salt) if pepper + salt < _MOST_DENSITY else (0.0, 0.0)


def _count_lone_pixels(picture: Tensor, extreme: int, drawn: bool) -> _Lone:
    # The dot of an i is two pixels from its stem.
    reach = 2 if drawn else 1
    rank = functools.partial(_lone_pixels, extreme=extreme, reach=reach)
    ranks = by_tiles(rank, picture, reach=reach, dtype=torch.uint8)
    total, close, exact = (int((ranks >= least).count_nonzero()) for least in (1, 2, 3))
    scattered = not drawn or (exact > 0 and all(_at_random(ranks, axis) for axis in (2, 3)))
    return _Lone(total, close - exact, exact, scattered)


def _lone_pixels(tile: Tensor, extreme: int, reach: int) -> Tensor:
    """0 beside anything near `extreme`; else 3 at `extreme`, 2 in its tail, and otherwise 1."""
    distance = (tile - extreme).abs()
    near = distance < _FAR
    rank = 1 + (distance < _TAIL).byte() + (distance <= _EXACT).byte()
    return rank * (box_sum(near, reach, reach) == near)


def _at_random(ranks: Tensor, axis: int) -> bool:
    """Whether lines along `axis` share the lone dots as chance would, by Pearson's χ²."""
    chances, dots = ((ranks[0] >= least).any(0).sum(axis - 2) for least in (1, 3))
    expected = chances[chances > 0] * (dots.sum() / chances.sum())
    dispersion = ((dots[chances > 0] - expected).square() / expected.clamp(min=0.1)).mean()
    return bool(dispersion < 1.3 + 4 * math.sqrt(2 / len(expected)))


def find_impulses(picture: Tensor, densities: tuple[float, float]) -> Tensor:
    """Where `picture (1, C, H, W)` has an impulse, given the `densities` of pepper and salt."""

    def in_tile(tile: Tensor) -> Tensor:
        pepper, salt = densities
        return _pepper(tile, pepper) | _pepper(1 - tile, salt)

    return by_tiles(in_tile, picture, reach=max(*_LINE_REACHES, *_BOX_REACHES), dtype=torch.bool)


def _pepper(tile: Tensor, density: float) -> Tensor:
    """Black pixels, but for those in a box or on a line that is too dark to be so by chance."""
    black = tile.abs() <= _EXACT
    if not density or not black.any():
        return torch.zeros_like(black)
    dark = tile <= _ALMOST
    marks = torch.stack([dark, torch.ones_like(dark)])  # There are fewer voters at the edge.
    boxes = [box_sum(marks, reach, reach) for reach in _BOX_REACHES]
    lines = []
    for reach in _LINE_REACHES:
        lines += [box_sum(marks, 0, reach), box_sum(marks, reach, 0)]
        lines += [_diagonal_sum(marks, reach, 1), _diagonal_sum(marks, reach, -1)]

    def outvoted(counts: list[Tensor], majority: float) -> Tensor:
        needed = torch.tensor(_votes_needed(density, majority), device=tile.device)
        # Each count includes the black pixel itself.
        votes, voters = torch.stack([count[:, black] for count in counts], dim=1) - 1
        return (votes < needed[voters.long()]).all(0)

    return black.masked_scatter(
        black, outvoted(boxes, _BOX_MAJORITY) & outvoted(lines, _LINE_MAJORITY)
    )


def _diagonal_sum(marked: Tensor, reach: int, slope: int) -> Tensor:
    height, width = marked.shape[-2:]
    padded = pad(marked.to(torch.uint8), (reach,) * 4)
    corners = [(reach + step, reach + slope * step) for step in range(-reach, reach + 1)]
    shifted = [padded[..., top : top + height, left : left + width] for top, left in corners]
    return functools.reduce(torch.add, shifted)


@functools.lru_cache(maxsize=8)
def _votes_needed(chance: float, majority: float) -> list[int]:
    """For each number of voters: a majority that impulses alone would hardly ever reach."""
    needed = []
    for voters in range((2 * max(_BOX_REACHES) + 1) ** 2):
        votes, tail = voters, chance**voters
        while votes > majority * voters and tail <= _FALSE_KEEP:
            votes -= 1
            tail += math.comb(voters, votes) * chance**votes * (1 - chance) ** (voters - votes)
        needed.append(votes + 1)
    return needed
