"""Which of a picture's values stand for black and for white."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

# Floats whose largest value lies between these count 8-bit steps, with room for noise.
_EIGHT_BITS = (8.0, 400.0)
# A value that so many samples share, at an end of the range, is where they were cut off.
_FEWEST, _LEAST_SHARE = 3, 2e-4
# Means of blocks this wide have little noise, and stray outside by no more than this.
_BLOCK, _STRAY = 8, 0.12
# What is left of noise, in units of its level: at the worst pixel, and as a root mean square.
_WORST_LEFT, _MEAN_LEFT = 4.0, 0.7


def full_scale_of(values: Tensor) -> float:
    """White, for known `values` of a type that has none."""
    high = float(values.detach().amax())
    is_counted = high > _EIGHT_BITS[0] or (high > 1 and not values.frac().any())
    return 255.0 if is_counted and high <= _EIGHT_BITS[1] else 1.0


@dataclass(frozen=True)
class Range:
    """The values of `black` and `white`, and the `low` and `high` ends of those in a picture."""

    black: float
    white: float
    low: float
    high: float

    @classmethod
    def of(cls, picture: Tensor, full_scale: float) -> "Range":
        """The range that `picture (1, C, H, W)` uses: from 0 to `full_scale`, or else its own."""
        picture = picture.detach()
        low, high = (float(end) for end in picture.aminmax())

        def is_cut_at(value: float) -> bool:
            count = int((picture == value).count_nonzero())
            return count >= max(_FEWEST, _LEAST_SHARE * picture.numel())

        black, white = 0.0, full_scale
        if low < 0 or high > full_scale:
            means = avg_pool2d(picture, [min(_BLOCK, side) for side in picture.shape[2:]])
            stray = _STRAY * (high - low)
            is_signed = low < 0 and (float(means.amin()) < -stray or is_cut_at(low))
            if is_signed or low > 8 * (high - low):
                return cls(low, high if high > low else low + abs(low), low, high)
            if high > white and (float(means.amax()) > white + stray or is_cut_at(high)):
                white = high
        # Such as 12 bits in 16.
        if 0 < high <= white / 2 and is_cut_at(high):
            white = high
        elif 0 < high <= white / 4:
            white *= 2.0 ** math.ceil(math.log2(high / white))
        return cls(black, white, low, high)

    @property
    def span(self) -> float:
        return self.white - self.black

    @property
    def holds_all(self) -> bool:
        """Whether no value lies beyond black or white, so that noise may have been clipped."""
        return self.black <= self.low and self.high <= self.white

    def to_unit(self, picture: Tensor) -> Tensor:
        """With black at 0 and white at 1."""
        if (self.black, self.white) == (0, 1):
            return picture
        return (picture - self.black).div_(self.span)

    def from_unit(self, clean: Tensor, sigma: float) -> Tensor:
        """Back on the picture's scale, and cut at black and white if only noise lay beyond them."""
        if not self.holds_all and _is_left_by_noise(clean.detach(), sigma):
            clean = clean.clamp(0, 1)
        return (clean * self.span).add_(self.black).clamp_(self.low, self.high)


def _is_left_by_noise(clean: Tensor, sigma: float) -> bool:
    beyond = torch.cat([-clean[clean < 0], clean[clean > 1] - 1])
    if not len(beyond):
        return False
    worst, mean = float(beyond.amax()), float(beyond.square().mean().sqrt())
    return worst < _WORST_LEFT * sigma and mean < _MEAN_LEFT * sigma
