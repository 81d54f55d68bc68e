"""The shapes of a program's tiles. Triton compiles the kernel once for each set of them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch

from ...core.scaling import round_off
from ...numerics.qp import tolerance
from ...steps.top_q import share_for

# The last fields of `Tiles`: by the most columns, and by the number of slots.
_RANKING = {2048: (1, 1, 256), math.inf: (1, 4, 2048)}
_FITTING = {
    16: (2, 1, 64, 4, 4),
    32: (1, 1, 128, 8, 8),
    64: (1, 1, 64, 8, 8),
    128: (1, 1, 128, 8, 8),
    256: (1, 2, 256, 16, 16),
    512: (1, 4, 512, 16, 16),
}
MOST_CANDIDATES = max(_FITTING)


class Tiles(NamedTuple):
    """The constants of one program, which the kernels call `V`.

    Attributes:
        slots: the most candidates of a sample.
        samples, warps: of one program.
        length: how many entries of a long vector it reads at once.
        stride, rows: how many rows of a matrix it reads at once, and in one tile.
    """

    eps: float
    round_off: float
    tolerance: float
    slots: int
    samples: int
    warps: int
    length: int
    stride: int = 1
    rows: int = 1


class Variant(NamedTuple):
    """Any variant solves any problem whose candidates fit its slots."""

    ranking: Tiles
    fitting: Tiles

    @classmethod
    def of(cls, y: torch.Tensor, n: int, candidates: int) -> "Variant":
        """The variant for measurements like `y (B, m)`, `n` columns and so many `candidates`."""
        slots = max(_power_of_two(candidates), 16)
        thresholds = torch.finfo(y.dtype).eps, round_off(y.dtype), tolerance(y.dtype)
        tiles = partial(Tiles, *thresholds, slots)
        if y.is_cpu:  # The interpreter pays for each operation, so use large tiles.
            length, width = (min(_power_of_two(size), 256) for size in (y.shape[1], n))
            rows = min(slots, 64)
            samples = min(_power_of_two(len(y)), 2**19 // (rows * max(slots, length)))
            return cls(tiles(samples, 1, width), tiles(samples, 1, length, rows, rows))
        ranking = next(sizes for most, sizes in _RANKING.items() if n <= most)
        return cls(tiles(*ranking), tiles(*_FITTING[slots]))

    @property
    def group(self) -> int:
        """A batch is padded to a multiple of this."""
        return max(self.ranking.samples, self.fitting.samples)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def most_proposed(gamma: float, k: int, nonneg: bool) -> int:
    """The largest `q` that the default mean can give; see `steps.top_q.least_share`."""
    return min(math.ceil(share_for(gamma, nonneg) * k), k)


def most_candidates(gammas: Sequence[float], k: int, n: int, nonneg: bool) -> int:
    return min(k + most_proposed(max(gammas), k, nonneg), n)
