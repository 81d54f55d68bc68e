"""Which entries of `x` are zero or nonzero together, and what signs they may have.

A unit is what `k` counts: one column or one group of columns, across all snapshots of a sample.
`B` samples of `L` snapshots are held as `B·L` rows, and there are `G` units.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core import supports
from ..numerics.tableau import rows_of
from ..operators.arrays import squared_magnitude


@dataclass(frozen=True)
class Structure:
    """`labels (n,)` gives each column's unit, from 0 to `count − 1`; None means one to a column.

    Each snapshot stands for `copies` of the user's, where many have been condensed into few.
    """

    count: int
    snapshots: int = 1
    labels: Tensor | None = None
    nonneg: bool = False
    copies: float = 1.0

    @property
    def grouped(self) -> bool:
        """Whether a unit holds more than one entry."""
        return self.snapshots > 1 or self.labels is not None

    def rows(self, samples: Tensor) -> Tensor:
        """The rows that hold the `samples`."""
        return samples if self.snapshots == 1 else rows_of(samples, self.snapshots)

    def total(self, values: Tensor, dim: int = 0) -> Tensor:
        """Add up each sample's rows, along `dim`."""
        if self.snapshots == 1:
            return values
        return values.unflatten(dim, (-1, self.snapshots)).sum(dim % values.ndim + 1)

    def repeat(self, values: Tensor, dim: int = 0) -> Tensor:
        """Give each sample's values to all its rows, along `dim`."""
        return values if self.snapshots == 1 else values.repeat_interleave(self.snapshots, dim)

    def pool(self, values: Tensor) -> Tensor:
        """Add up over each unit: `(..., B·L, n) -> (..., B, G)`."""
        values = self.total(values, -2)
        if self.labels is None:
            return values
        return values.new_zeros(*values.shape[:-1], self.count).index_add_(-1, self.labels, values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each unit's value to its entries: `(..., B, G) -> (..., B·L, n)`."""
        return self.repeat(values if self.labels is None else values[..., self.labels], -2)

    def allowed(self, values: Tensor) -> Tensor:
        """`values`, less those of a sign that `x` may not have."""
        return values.clamp(min=0) if self.nonneg else values

    def strength(self, x: Tensor) -> Tensor:
        """The norm of the allowed part of each unit: `(B·L, n) -> (B, G)`."""
        x = self.allowed(x)
        return self.pool(squared_magnitude(x)).sqrt() if self.grouped else x.abs()

    def merit(self, x: Tensor, m: int) -> Tensor:
        """`strength / √width`, so that a wide group does not win by its width.

        One that is wider than the `m` rows would fit any `y`, and is never chosen over another.
        """
        if self.labels is None:
            return self.strength(x)
        widths = self.labels.bincount()
        return self.strength(x) * (widths <= widths.min().clamp(min=m)) / widths.sqrt()

    def units(self, support: Tensor) -> Tensor:
        """The units `(B, u)` that hold the columns of `support (B, w)`."""
        if self.labels is None:
            return support
        used = support != supports.EMPTY
        return packed(supports.scatter(used, self.labels[support], self.count))

    def columns(self, units: Tensor) -> Tensor:
        """The support `(B, w)` that the `units (B, u)` hold."""
        if self.labels is None:
            return units
        return packed(supports.scatter(units != supports.EMPTY, units, self.count)[:, self.labels])

    def by_unit(self, values: Tensor, support: Tensor, units: Tensor) -> Tensor:
        """Add up `values (B, w)` on a `support` over each of its `units (B, u)`."""
        if self.labels is None:
            return values
        return supports.gather(supports.scatter(values, self.labels[support], self.count), units)


def packed(marked: Tensor) -> Tensor:
    """The support that holds the true entries of `marked (B, n)`, in ascending order."""
    row, column = marked.nonzero().unbind(-1)
    sizes = row.bincount(minlength=len(marked))
    support = column.new_full((len(marked), max(int(sizes.max()), 1)), supports.EMPTY)
    slot = torch.arange(len(row), device=row.device) - (sizes.cumsum(0) - sizes)[row]
    return support.index_put_((row, slot), column)
