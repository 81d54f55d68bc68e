"""One grey or RGB picture out of what the user gave, ready to be worked on."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .arguments import distinct_channels
from .filling import mend_roughly
from .forms import Form
from .ranges import Range, full_scale_of
from .tiles import by_tiles


@dataclass(frozen=True)
class Scene:
    """`(1, C, H, W)`, as it was `given`, and as a `picture` with black at 0 and white at 1.

    Samples that are `missing` hold a rough guess in the latter. `full_scale` is the given value of
    which a noise level is a share.
    """

    given: Tensor
    picture: Tensor
    missing: Tensor | None
    range: Range
    full_scale: float

    @property
    def scale(self) -> float:
        """The range in use, as a share of full scale."""
        return self.range.span / self.full_scale

    def replaced(self, clean: Tensor, sigma: float = 0.0, only: Tensor | None = None) -> Tensor:
        """`clean` on the given scale. Missing samples, and all but `only`, are exactly as given."""
        result = self.range.from_unit(clean, sigma).expand_as(self.given)
        if only is not None:
            result = torch.where(only, result, self.given)
        return result if self.missing is None else torch.where(self.missing, self.given, result)


def scenes_in(form: Form, missing: Tensor | None = None) -> Iterator[Scene]:
    """Each picture of `form`, without the samples that are `missing` or mark a lack of data."""
    from ..formats.no_data import marks_no_data  # Its package loads Pillow.

    absent = marks_no_data(form.samples.detach())
    absent = absent if missing is None else absent | missing.to(absent.device)
    full_scale = form.full_scale
    if full_scale is None and len(form.samples):
        full_scale = full_scale_of(form.samples.masked_fill(absent, 0))
    for given, marked in zip(form.pictures(form.samples), form.pictures(absent), strict=True):
        picture = distinct_channels(_guessed(given, marked) if marked.any() else given)
        used = Range.of(picture, full_scale or 1.0)
        picture = used.to_unit(picture)
        yield Scene(given, picture, marked if marked.any() else None, used, full_scale or 1.0)


def _guessed(picture: Tensor, missing: Tensor) -> Tensor:
    """Wide gaps become flat, and so say nothing of the noise."""
    known = picture.detach()[~missing]
    flat = float(known[:: 1 + len(known) // 10_000].median()) if len(known) else 0.0
    return by_tiles(mend_roughly, picture.masked_fill(missing, flat), missing, reach=2)
