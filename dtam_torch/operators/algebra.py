"""Operators made of other operators, such as those that `@` and `.H` return."""

import math
from functools import reduce
from itertools import chain, pairwise

import torch
from torch import Tensor, nn

from .base import Composite, Operator
from .diagonal import Scaling
from .stacks import HStack, VStack, concatenate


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

    def to_dense(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        return self.operator.to_dense(dtype, device).mH.resolve_conj()

    @property
    def _keeps_norms(self) -> bool:
        return self.operator._keeps_norms and self.shape[0] == self.shape[1]

    @property
    def _row_gain(self) -> float | None:
        return self.operator._row_gain if self.shape[0] == self.shape[1] else None

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.operator.columns(index, dtype)


class Product(Composite):
    """`factors[0] @ factors[1] @ ...`, so the last factor acts first."""

    def __init__(self, *factors: Operator) -> None:
        for left, right in pairwise(factors):
            if left.shape[1] != right.shape[0]:
                raise ValueError(
                    f"Cannot compose {type(left).__name__} of shape {left.shape} with "
                    f"{type(right).__name__} of shape {right.shape}: the inner sizes differ"
                )
        super().__init__(factors[0].shape[0], factors[-1].shape[1], factors)
        self.factors = _flattened(Product, factors)

    @property
    def H(self) -> Operator:
        return Product(*(factor.H for factor in reversed(self._parts)))

    def forward(self, x: Tensor) -> Tensor:
        x = self._promoted(x, self.shape[1])
        for factor in reversed(self._parts):
            x = factor(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._promoted(y, self.shape[0])
        for factor in self._parts:
            y = factor.adjoint(y)
        return y

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        *others, last = self._parts
        atoms = last.columns(self._per_sample(index), dtype or self.dtype).movedim(-1, 0)
        for factor in reversed(others):
            atoms = factor(atoms)
        return atoms.movedim(0, -1).to(dtype or self.dtype)

    def column_energy(self, weights: Tensor) -> Tensor:
        weights = self._promoted(weights, self.shape[0])
        first, *after = self._parts
        if _has_single_entries(first, per_row=True):
            return _joined(after).column_energy(first.column_energy(weights))
        if first._keeps_norms and bool((weights == weights[..., :1]).all()):
            ones = weights.new_ones(first.shape[1])
            return weights[..., :1] * _joined(after).column_energy(ones)
        if isinstance(first, VStack):
            pairs = first._split_rows(weights)
            return reduce(torch.add, (Product(b, *after).column_energy(w) for b, w in pairs))
        *before, last = self._parts
        if _has_single_entries(last, per_row=False):
            return last.column_energy(_joined(before).column_energy(weights))
        if isinstance(last, HStack):
            return concatenate(Product(*before, b).column_energy(weights) for b in last._parts)
        return super().column_energy(weights)

    @property
    def _row_gain(self) -> float | None:
        gains = [gain for factor in self._parts if (gain := factor._row_gain) is not None]
        return math.prod(gains) if len(gains) == len(self.factors) else None

    def _bands(self) -> Tensor | None:
        unscaled = [one for one in self._parts if not isinstance(_without_adjoint(one), Scaling)]
        return unscaled[-1]._bands() if unscaled else None


class Sum(Composite):
    """`terms[0] + terms[1] + ...`."""

    def __init__(self, *terms: Operator) -> None:
        for left, right in pairwise(terms):
            if left.shape != right.shape:
                raise ValueError(
                    f"Cannot add or subtract operators of shapes {left.shape} and {right.shape}"
                )
        super().__init__(*terms[0].shape, terms)
        self.terms = _flattened(Sum, terms)

    @property
    def H(self) -> Operator:
        return Sum(*(term.H for term in self._parts))

    def forward(self, x: Tensor) -> Tensor:
        x = self._promoted(x, self.shape[1])
        return reduce(torch.add, (term(x) for term in self._parts))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._promoted(y, self.shape[0])
        return reduce(torch.add, (term.adjoint(y) for term in self._parts))

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return reduce(torch.add, (term.columns(index, dtype or self.dtype) for term in self._parts))


class BlockDiagonal(Operator):
    """One shared `operator` applied to each of `count` equal parts of the input."""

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


def _flattened(kind: type[Composite], parts: tuple[Operator, ...]) -> nn.ModuleList:
    nested = (part._parts if isinstance(part, kind) else [part] for part in parts)
    return nn.ModuleList(chain.from_iterable(nested))


def _without_adjoint(operator: Operator) -> Operator:
    return operator.operator if isinstance(operator, Adjoint) else operator


def _has_single_entries(factor: Operator, per_row: bool) -> bool:
    """Whether each row, or else each column, holds at most one nonzero.

    With such a factor on the left, or else on the right, each entry of a product is a single term,
    so the squared entries multiply as the matrices do.
    """
    inner, by_rows = _without_adjoint(factor), per_row != isinstance(factor, Adjoint)
    return inner._one_per_row if by_rows else inner._one_per_column


def _joined(factors: list[Operator]) -> Operator:
    return factors[0] if len(factors) == 1 else Product(*factors)
