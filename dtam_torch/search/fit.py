"""The estimates that the search passes around: a support, and the values on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.forking import cached_property
from ..operators.arrays import squared_magnitude

# What an unused slot holds, where that is not zero.
_UNUSED = {"support": supports.EMPTY, "competitor": supports.EMPTY, "exchange_gain": -math.inf}


@dataclass(frozen=True)
class SparseFit:
    """An estimate of `x` for each of `B` samples, in the scale of their problem.

    Wherever a method takes `samples`, they are indices in ascending order.

    Attributes:
        support: `(B, w)`, shared by a sample's `L` snapshots.
        values: `(B·L, w)`, zero in unused slots.
        misfit: `(B,)`, `‖y − Ax‖²`.
        iterations: `(B,)`, how many its method took.
    """

    support: Tensor
    values: Tensor
    misfit: Tensor
    iterations: Tensor

    def __len__(self) -> int:
        return self.support.shape[0]

    @property
    def width(self) -> int:
        return self.support.shape[-1]

    @cached_property
    def energy(self) -> Tensor:
        """`(B, w)`, the squared norm of each column's entries."""
        squares = squared_magnitude(self.values)
        if len(squares) == len(self):
            return squares
        return squares.unflatten(0, (len(self), -1)).sum(1)

    def plain(self) -> "SparseFit":
        """The fit without the fields of a subclass."""
        if type(self) is SparseFit:  # It keeps its cached `energy`.
            return self
        return SparseFit(self.support, self.values, self.misfit, self.iterations)

    def select(self, samples: Tensor) -> Self:
        if len(samples) == len(self):
            return self
        return self._of([part.index_select(0, samples) for part in self._by_sample()])

    def updated(self, samples: Tensor, other: Self, where: Tensor | None = None) -> Self:
        """This fit with `other` in place of the `samples`, or of those that `where` marks."""
        if where is not None:
            samples, other = samples[where], other.select(where.nonzero()[:, 0])
        if len(samples) in (0, len(self)):
            return other if len(samples) else self
        alike = type(self) is type(other) and self.width == other.width
        width = max(self.width, other.width)
        old, new = (fit if alike else fit.plain().widened(width) for fit in (self, other))
        pairs = zip(old._by_sample(), new._by_sample(), strict=True)
        return cast(Self, old._of([a.index_copy(0, samples, b) for a, b in pairs]))

    def trimmed(self) -> "SparseFit":
        """The fit without the trailing slots that no sample uses."""
        if self.width == 1 or (self.support[:, -1] != supports.EMPTY).any():
            return self
        used = (self.support.amax(0) != supports.EMPTY).nonzero()
        width = int(used[-1]) + 1 if len(used) else 1
        return replace(self.plain(), support=self.support[:, :width], values=self.values[:, :width])

    def widened(self, width: int) -> Self:
        """The fit with unused slots added, up to `width`. A smaller width cuts slots off."""
        if not (more := width - self.width):
            return self
        slots = {name: part for name, part in self._named().items() if part.ndim > 1}
        padded = {name: pad(t, (0, more), value=_UNUSED.get(name, 0)) for name, t in slots.items()}
        return replace(self, **padded)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One fit of the samples of all `parts`, which have one width."""
        return cls(*map(torch.cat, zip(*(part._named().values() for part in parts), strict=True)))

    def _named(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _by_sample(self) -> list[Tensor]:
        """The fields, each with one row for a sample."""
        support, values, *rest = self._named().values()
        return [support, values.unflatten(0, (len(self), -1)), *rest]

    def _of(self, parts: list[Tensor]) -> Self:
        return type(self)(parts[0], parts[1].flatten(0, 1), *parts[2:])


@dataclass(frozen=True)
class LocalOptimum(SparseFit):
    """A least-squares fit, and the gain of each further move: the fall in the misfit.

    Attributes:
        inflation: `(B, w)`, each value's variance under noise of variance 1. Dropping its column
            would raise the misfit by `|value|² / inflation`.
        exchange_gain, competitor: `(B, w)`, the gain of each column's best exchange, and the column
            that would enter. They are minus infinity and `EMPTY` where there is none.
        best_gain: `(B,)`, the largest gain from adding a column.
    """

    inflation: Tensor
    exchange_gain: Tensor
    competitor: Tensor
    best_gain: Tensor


@dataclass(frozen=True)
class PosteriorMean(SparseFit):
    """A dense estimate.

    Attributes:
        error: `(B,)`, its expected squared relative error.
        prediction: `(B,)`, its expected misfit on new measurements.
    """

    error: Tensor
    prediction: Tensor
