"""Operators made of other operators, such as those that `@` and `.H` return."""

from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from .arrays import working_dtype
from .base import Operator
from .blocks import column_energy
from .subsample import Subsample


class Adjoint(Operator):
    """The conjugate transpose of `operator`."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(*reversed(operator.shape))
        self.operator = operator

    @property
    def dtype(self) -> torch.dtype:
        return self.operator.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    @property
    def stored_entries(self) -> int:
        return self.operator.stored_entries

    @property
    def H(self) -> Operator:
        return self.operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator._adjoint_columns(index, dtype)

    def column_energy(self, weights: Tensor) -> Tensor:
        return self.operator._row_energy(weights)

    @property
    def _keeps_norms(self) -> bool:
        return self.operator._keeps_norms and self.shape[0] == self.shape[1]

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator.columns(index, dtype)


class Product(Operator):
    """`factors[0] @ factors[1] @ ...`, so the last factor acts first."""

    def __init__(self, *factors: Operator) -> None:
        for left, right in pairwise(factors):
            if left.shape[1] != right.shape[0]:
                raise ValueError(
                    f"Cannot compose {type(left).__name__} of shape {left.shape} with "
                    f"{type(right).__name__} of shape {right.shape}: the inner sizes differ"
                )
        super().__init__(factors[0].shape[0], factors[-1].shape[1])
        self.factors = nn.ModuleList(part for factor in factors for part in _parts(factor))
        shapes = [factor.batch_shape for factor in factors if factor.batch_shape]
        try:
            self._batch_shape = tuple(torch.broadcast_shapes(*shapes)) if shapes else ()
        except RuntimeError as error:
            raise ValueError(f"Cannot compose operators with batch shapes {shapes}") from error

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(*(factor.dtype for factor in _parts(self)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._batch_shape

    @property
    def stored_entries(self) -> int:
        return sum(factor.stored_entries for factor in _parts(self))

    @property
    def H(self) -> Operator:
        return Product(*(factor.H for factor in reversed(_parts(self))))

    def forward(self, x: Tensor) -> Tensor:
        x = self._promoted(x, self.shape[1])
        for factor in reversed(_parts(self)):
            x = factor(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._promoted(y, self.shape[0])
        for factor in _parts(self):
            y = factor.adjoint(y)
        return y

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        *others, last = _parts(self)
        atoms = last.columns(self._per_sample(index), dtype or self.dtype).movedim(-1, 0)
        for factor in reversed(others):
            atoms = factor(atoms)
        return atoms.movedim(0, -1).to(dtype or self.dtype)

    def column_energy(self, weights: Tensor) -> Tensor:
        weights = weights.to(working_dtype(weights.dtype, self.dtype.to_real()))
        first, *others = _parts(self)
        if isinstance(first, Subsample):
            return _joined(others).column_energy(first.adjoint(weights))
        if first._keeps_norms and bool((weights == 1).all()):
            ones = weights.new_ones(*weights.shape[:-1], first.shape[1])
            return _joined(others).column_energy(ones)
        *others, last = _parts(self)
        if isinstance(last, Adjoint) and isinstance(last.operator, Subsample):
            return last.operator(_joined(others).column_energy(weights))
        return column_energy(self, weights)

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.H.columns(index, dtype)

    def _promoted(self, vectors: Tensor, length: int) -> Tensor:
        """`vectors` in the precision of the result, so that no factor rounds them on the way."""
        vectors = self._checked(vectors, length)
        return vectors.to(torch.promote_types(vectors.dtype, self.dtype.to_real()))


class BlockDiagonal(Operator):
    """One shared `operator` applied to each of `count` equal runs of the input."""

    def __init__(self, operator: Operator, count: int) -> None:
        super().__init__(count * operator.shape[0], count * operator.shape[1])
        self.operator, self.count = operator, count

    @property
    def dtype(self) -> torch.dtype:
        return self.operator.dtype

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x.unflatten(-1, (self.count, self.operator.shape[1]))).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        runs = y.unflatten(-1, (self.count, self.operator.shape[0]))
        return self.operator.adjoint(runs).flatten(-2)


def _parts(operator: Operator) -> list[Operator]:
    if isinstance(operator, Product):
        return list(cast(Iterator[Operator], operator.factors))
    return [operator]


def _joined(factors: list[Operator]) -> Operator:
    return factors[0] if len(factors) == 1 else Product(*factors)
