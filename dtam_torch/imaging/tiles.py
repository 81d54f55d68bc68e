"""Process a large image in overlapping tiles, so that memory stays bounded."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

# Pixels times channels in a tile, without its margin.
CPU_TILE_SAMPLES = 300_000
ACCELERATOR_TILE_SAMPLES = 1_200_000

# Called with the fraction of the work that is done.
Progress = Callable[[float], None]


def by_tiles(
    function: Callable[..., Tensor],
    *images: Tensor,
    reach: int,
    period: int = 1,
    larger: int = 1,
    dtype: torch.dtype | None = None,
    progress: Progress | None = None,
) -> Tensor:
    """`function(*images)`, where all are `(1, C, H, W)` and the result is like the first.

    There are no seams if each output pixel depends only on pixels within `reach`, and `function`
    commutes with a shift of `period` pixels. A function that needs little memory may use tiles that
    are `larger` times as large.
    """
    first = images[0]
    samples = CPU_TILE_SAMPLES if first.device.type == "cpu" else ACCELERATOR_TILE_SAMPLES
    height, width = first.shape[2:]
    pixels = larger * samples // first.shape[1]
    # A narrow image gets long tiles.
    tall = max(math.isqrt(pixels), pixels // width)
    wide = max(math.isqrt(pixels), pixels // height)
    tiles = list(
        itertools.product(_spans(height, tall, reach, period), _spans(width, wide, reach, period))
    )
    result = first.new_empty(first.shape, dtype=dtype)
    for done, (rows, columns) in enumerate(tiles, start=1):
        read, written, kept = ((..., *both) for both in zip(rows, columns, strict=True))
        result[written] = function(*(image[read] for image in images))[kept]
        if progress:
            progress(done / len(tiles))
    return result


def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    """The progress of one stage, which covers the range from `start` to `end` of the whole."""
    return progress and (lambda share: progress(start + share * (end - start)))


def equal_parts(progress: Progress | None, count: int) -> list[Progress | None]:
    """The progress of each of `count` stages of equal length."""
    return [part_of(progress, done / count, (done + 1) / count) for done in range(count)]


def _spans(length: int, longest: int, reach: int, period: int) -> Iterator[tuple[slice, ...]]:
    """Along one axis: what each tile reads, what it writes, and where that lies in the tile."""
    step = period * math.ceil(length / math.ceil(length / longest) / period)
    margin = period * math.ceil(reach / period)
    for start in range(0, length, step):
        end, first = min(start + step, length), max(start - margin, 0)
        yield slice(first, end + margin), slice(start, end), slice(start - first, end - first)
