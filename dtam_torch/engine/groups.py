"""Samples that share a matrix of a stack, such as the tokens of one attention head."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor

from ..core.batch import Batch, select_rows
from ..core.checks import check_finite
from ..operators import Dense, Operator
from ..recovery import History
from .outcome import Entries, Outcome, join_histories

# If samples × m × n is below this, copying a matrix for each sample is faster than a separate call.
FEWEST_ENTRIES = 2**20


@dataclass(frozen=True)
class Groups:
    """A call, split into `parts` that are solved separately. Most calls have one part.

    `places (B,)` is each sample's row in the concatenated parts, if they change the order.
    """

    parts: list[tuple[Operator, Batch]]
    places: Tensor | None = None

    @classmethod
    def of(cls, operator: Operator, batch: Batch) -> Self:
        """One part for each matrix, if its group of samples is large enough."""
        size = len(batch) // max(math.prod(operator.batch_shape), 1)
        if not operator.batch_shape or size < max(FEWEST_ENTRIES / math.prod(operator.shape), 2):
            return cls([(operator, batch)])
        check_finite("A", operator.to_dense())
        return cls.split(operator, batch, 1)

    @classmethod
    def split(cls, operator: Operator, batch: Batch, count: int) -> Self:
        """Parts with `count` matrices each, whose samples are sorted by matrix."""
        stack, places = operator.to_dense().flatten(0, -3), None
        if not _is_in_order(operator.batch_shape, batch.shape):
            order = cast(Tensor, batch.matrix_index).argsort()
            batch, places = select_rows(batch, order), order.argsort()
        size = count * (batch.y.shape[0] // len(stack))
        batch = replace(batch, matrix_index=None)
        parts: list[tuple[Operator, Batch]] = []
        for index, own in enumerate(stack.split(count)):
            rows = slice(index * size, (index + 1) * size)
            samples = batch if count >= len(stack) else select_rows(batch, rows)
            parts.append((Dense(own[0] if len(own) == 1 else own), samples))
        return cls(parts, places)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """One tensor with a row for each sample, from those of the parts, on the first's device."""
        parts = [tensor.to(tensors[0].device) for tensor in tensors]
        return self._in_order(parts[0] if len(parts) == 1 else torch.cat(parts), 0)

    def outcome(self, parts: Sequence[Outcome]) -> Outcome:
        """The outcome of the call, from those of its parts."""
        if len(parts) == 1:
            return parts[0]
        fields = ((part.x, part.residual_norm, part.iterations, part.status) for part in parts)
        x, residual_norm, iterations, status = map(self.join, zip(*fields, strict=True))
        history = entries = None
        if traces := [part.history for part in parts if part.history]:
            trace = join_histories(traces)
            history = History(self._in_order(trace.x, 1), self._in_order(trace.residual_norm, 1))
        if len(known := [part.entries for part in parts if part.entries]) == len(parts):
            entries = Entries(*map(self.join, zip(*known, strict=True)))
        sound = all(part.sound for part in parts)
        return Outcome(x, residual_norm, iterations, status, history, entries, sound)

    def _in_order(self, joined: Tensor, axis: int) -> Tensor:
        return joined if self.places is None else joined.index_select(axis, self.places)


def _is_in_order(stack: tuple[int, ...], samples: tuple[int, ...]) -> bool:
    """Whether the samples are sorted by matrix: the stack broadcasts along trailing axes only."""
    stack = (1,) * (len(samples) - len(stack)) + stack
    own = max((axis + 1 for axis, length in enumerate(stack) if length > 1), default=0)
    return stack[:own] == samples[:own]
