"""Operators that multiply each entry by a number."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .arrays import as_array, as_shape, squared_magnitude, working_dtype
from .base import Operator


class _Entrywise(Operator):
    """A diagonal matrix. A subclass gives its `_entries`."""

    _one_per_row = _one_per_column = _follows_input = True

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x, self.shape[1])
        return x * self._entries_for(x)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._checked(y, self.shape[0])
        return y * self._entries_for(y).conj()

    def column_energy(self, weights: Tensor) -> Tensor:
        return weights * squared_magnitude(self._entries_for(weights))

    @property
    def _row_gain(self) -> float | None:
        entries = self._entries(self.dtype, self._home_device()).detach()
        least, most = (float(size) for size in entries.abs().aminmax())
        return most**2 if most - least <= 4 * torch.finfo(self.dtype).eps * most else None

    def _row_energy(self, weights: Tensor) -> Tensor:
        return self.column_energy(weights)

    def _entries(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The diagonal, `(n,)`, or `()` where it is constant."""
        raise NotImplementedError

    def _entries_for(self, x: Tensor) -> Tensor:
        return self._entries(working_dtype(x.dtype.to_real(), self.dtype), x.device)


class Diagonal(_Entrywise):
    """`x -> values * x`, with `values` in any shape, flattened row by row.

    It shares the memory of `values`, and trains it if it is an `nn.Parameter`.

    >>> Diagonal(torch.tensor([1.0, 2.0, 3.0]))(torch.ones(3))
    tensor([1., 2., 3.])
    """

    values: Tensor

    def __init__(self, values: Any) -> None:
        values = as_array(values, "values")
        super().__init__(values.numel(), values.numel())
        self._borrow("values", values)

    def _entries(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        return self.values.to(device, dtype).flatten()


class Scaling(_Entrywise):
    """`x -> factor * x`, or `x / factor` with `divide`; `c * A` is this times `A`.

    As in torch, a single number never widens the precision of what it multiplies.
    """

    factor: complex | Tensor

    def __init__(self, n: int, factor: complex | Tensor, divide: bool = False) -> None:
        super().__init__(n, n)
        number = factor.item() if isinstance(factor, Tensor) else factor
        if not cmath.isfinite(number):
            raise ValueError(f"An operator's factor must be finite, but is {number}")
        if divide and number == 0:
            raise ZeroDivisionError("Cannot divide an operator by zero")
        self.divide, self._complex = divide, isinstance(number, complex)
        if isinstance(factor, Tensor):
            self._borrow("factor", factor)
        else:
            self.factor = factor

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64 if self._complex else torch.float32

    def extra_repr(self) -> str:
        return f"{self.shape[0]}, {'divisor' if self.divide else 'factor'}={self._number}"

    @property
    def _number(self) -> complex:
        return self.factor.item() if isinstance(self.factor, Tensor) else self.factor

    @property
    def _row_gain(self) -> float:
        return abs(self._number) ** (-2.0 if self.divide else 2.0)

    def _entries(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        if isinstance(self.factor, Tensor):
            factor = self.factor.to(device, dtype)
        else:
            factor = torch.full((), self.factor, dtype=dtype, device=device)
        return factor.reciprocal() if self.divide else factor


class Identity(Scaling):
    """`x -> x`. `shape` is a length, or the shape of an image or volume.

    >>> Identity((4, 8)).shape
    (32, 32)
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(math.prod(as_shape(shape, "shape")), 1.0)

    def extra_repr(self) -> str:
        return str(self.shape[0])
