"""Split the input into grey or RGB images, scaled so that black is 0 and white is 1."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .colour import as_planes, is_mosaic
from .inpainting import fill_by_mean
from .inputs import ImageAdapter, distinct_channels
from .tiles import by_tiles

# Floats whose maximum lies in this range are on the 8-bit scale, with a margin for noise.
_EIGHT_BITS = (8.0, 400.0)
# An extreme value that this many samples share is a clipping level.
_MIN_CLIPPED, _MIN_CLIPPED_SHARE = 3, 2e-4
# Values this many times farther from 0 than from each other have an offset.
_OFFSET_RATIO = 16
# Means over blocks of this width have little noise, and exceed the range by at most this.
_BLOCK, _MAX_EXCESS = 8, 0.12
# Residual noise, in units of sigma: its maximum, and its root mean square.
_MAX_RESIDUAL, _RMS_RESIDUAL = 4.0, 0.7


def full_scale_of(values: Tensor) -> float:
    """Guess the white level of `values`, whose dtype defines none."""
    high = float(values.detach().amax())
    is_counted = high > _EIGHT_BITS[0] or (high > 1 and not values.frac().any())
    return 255.0 if is_counted and high <= _EIGHT_BITS[1] else 1.0


@dataclass(frozen=True)
class Range:
    """The value of `white`, and the `low` and `high` ends of those in an image.

    All are relative to `black`, which may differ by channel.
    """

    white: float
    low: float
    high: float
    black: Tensor | float = 0.0

    @classmethod
    def of(cls, image: Tensor, full_scale: float) -> "Range":
        """The range that `image (1, C, H, W)` uses: from 0 to `full_scale`, or else its own."""
        image = image.detach()
        lows, highs = (reduce((2, 3), keepdim=True) for reduce in (image.amin, image.amax))
        low, high, extent = float(lows.min()), float(highs.max()), float((highs - lows).max())
        distance = float(lows.maximum(-highs).max())
        # Floats within full scale may be an 8-bit image of low contrast, which has few values.
        if (distance > extent and (distance > full_scale or full_scale > 255)) or (
            distance > _OFFSET_RATIO * extent and len(image.unique()) > 256 / _OFFSET_RATIO
        ):
            black = lows if high - low > 2 * extent else lows.min()
            high = float((highs - black).max())
            return cls(high or 1, 0, high, black)

        def is_clipped_at(value: float) -> bool:
            count = int((image == value).count_nonzero())
            return count >= max(_MIN_CLIPPED, _MIN_CLIPPED_SHARE * image.numel())

        white = full_scale
        if low < 0 or high > full_scale:
            means = avg_pool2d(image, [min(_BLOCK, side) for side in image.shape[2:]])
            excess = _MAX_EXCESS * (high - low)
            if low < 0 and (float(means.amin()) < -excess or is_clipped_at(low)):
                return cls(high - low or 1, 0, high - low, low)
            if high > white and (float(means.amax()) > white + excess or is_clipped_at(high)):
                white = high
        # Such as 12 bits in 16.
        if 0 < high <= white / 2 and is_clipped_at(high):
            white = high
        elif 0 < high <= white / 4:
            white *= 2.0 ** math.ceil(math.log2(high / white))
        return cls(white, low, high)

    @property
    def holds_all(self) -> bool:
        """Whether no value lies beyond black or white, so that noise may have been clipped."""
        return self.low >= 0 and self.high <= self.white

    def to_unit(self, image: Tensor) -> Tensor:
        """With black at 0 and white at 1."""
        if self.white == 1 and isinstance(self.black, float) and not self.black:
            return image  # A copy of a large image would raise the peak memory.
        return (image - self.black).div_(self.white)

    def from_unit(self, clean: Tensor, sigma: float) -> Tensor:
        """Undo `to_unit`, and clip to black and white if only noise lay beyond them."""
        if not self.holds_all and _is_residual_noise(clean.detach(), sigma):
            clean = clean.clamp(0, 1)
        return (clean * self.white).clamp_(self.low, self.high).add_(self.black)


def _is_residual_noise(clean: Tensor, sigma: float) -> bool:
    beyond = torch.cat([-clean[clean < 0], clean[clean > 1] - 1])
    if not len(beyond):
        return False
    worst, mean = float(beyond.amax()), float(beyond.square().mean().sqrt())
    return worst < _MAX_RESIDUAL * sigma and mean < _RMS_RESIDUAL * sigma


@dataclass(frozen=True)
class NormalisedImage:
    """`(1, C, H, W)`, as it was `given`, and as a `image` with black at 0 and white at 1.

    Samples that are `missing` hold a rough fill in the latter. `full_scale` is the given value of
    which a noise level is a fraction.
    """

    given: Tensor
    image: Tensor
    missing: Tensor | None
    range: Range
    full_scale: float
    is_mosaic: bool = False

    def by_planes(self) -> "NormalisedImage":
        """With the colours of a raw image side by side, which `replaced` undoes."""
        if not is_mosaic(self.image):
            return self
        return replace(self, image=as_planes(self.image), is_mosaic=True)

    @property
    def scale(self) -> float:
        """The range in use, as a fraction of full scale."""
        return self.range.white / self.full_scale

    def replaced(self, clean: Tensor, sigma: float = 0.0, only: Tensor | None = None) -> Tensor:
        """`clean` on the given scale. Missing samples, and all but `only`, are exactly as given."""
        if self.is_mosaic:
            clean = as_planes(clean, undo=True)
            only = None if only is None else as_planes(only, undo=True)
        result = self.range.from_unit(clean, sigma).expand_as(self.given)
        if only is not None:
            result = torch.where(only, result, self.given)
        return result if self.missing is None else torch.where(self.missing, self.given, result)


def normalised_images(
    adapter: ImageAdapter, missing: Tensor | None = None, groups: list[slice] | None = None
) -> Iterator[NormalisedImage]:
    """Each image of `adapter`, without the samples that are `missing` or mark a lack of data."""
    from ..formats.no_data import marks_no_data  # Its package loads Pillow.

    absent = marks_no_data(adapter.samples.detach())
    for marked in (missing, adapter.masked):
        absent = absent if marked is None else absent | marked.to(absent.device)
    if not len(absent):
        return
    full_scale = adapter.full_scale or full_scale_of(adapter.samples.masked_fill(absent, 0))
    for item, group in itertools.product(range(len(absent)), groups or adapter.groups):
        given, marked = adapter.samples[item, None, group], absent[item, None, group]
        image = distinct_channels(_filled(given, marked) if marked.any() else given)
        used, gaps = Range.of(image, full_scale), marked if marked.any() else None
        yield NormalisedImage(given, used.to_unit(image), gaps, used, full_scale)


def _filled(image: Tensor, missing: Tensor) -> Tensor:
    """Fill the gaps roughly. Wide ones become flat, so the noise estimate ignores them."""
    known = image.detach()[~missing]
    flat = float(known[:: 1 + len(known) // 10_000].median()) if len(known) else 0.0
    return by_tiles(fill_by_mean, image.masked_fill(missing, flat), missing, reach=2)
