"""The operator interface that every solver uses, and the base of composite operators."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, ClassVar, Protocol, cast

import torch
from torch import Tensor, nn

from .arrays import as_size, as_tensor, squared_magnitude, working_dtype
from .blocks import PROBES, estimate_energy, multiply, slices
from .borrowing import Borrower

_EXACT_ENTRIES = 2**24
_WORKING_DTYPES = {torch.float32, torch.float64, torch.complex64, torch.complex128}


class Expressions(Protocol):
    """What builds `A.H`, `A @ B` and the like. It is injected to avoid a circular import."""

    def adjoint(self, A: "Operator") -> "Operator": ...
    def times(self, A: "Operator", other: Any) -> Any: ...
    def times_from_left(self, A: "Operator", other: Any) -> Any: ...
    def add(self, left: Any, right: Any, subtract: bool = False) -> "Operator": ...
    def scale(self, A: "Operator", factor: Any, divide: bool = False) -> "Operator": ...


class Operator(Borrower):
    """A linear map from length `n` to length `m`, acting on the last axis.

    A subclass gives `forward` and `adjoint`. Both compute in the precision and on the device of
    their input. The other methods have defaults that a subclass may replace with faster ones.

    >>> class Reverse(Operator):
    ...     def forward(self, x):
    ...         return x.flip(-1)
    ...
    ...     adjoint = forward
    >>> (2 * Reverse(3, 3))(torch.tensor([1.0, 2.0, 3.0]))
    tensor([6., 4., 2.])
    """

    # Makes NumPy hand `array @ operator` over to `__rmatmul__`.
    __array_ufunc__ = None
    _expressions: ClassVar[Expressions]  # The package sets it on import.
    # Set once `as_operator` has tested the adjoint, which it then does not do again.
    _verified = False
    # Whether no row, or no column, holds more than one nonzero.
    _one_per_row = _one_per_column = False
    # Whether it copies its own tensors to the device of its input.
    _follows_input = False

    def __init__(self, m: int, n: int) -> None:
        super().__init__()
        self.shape = (as_size(m, "m"), as_size(n, "n"))

    @property
    def dtype(self) -> torch.dtype:
        """The narrowest dtype that holds the entries; a solver promotes it with that of `y`."""
        held: Iterable[Tensor | None] = chain(self._parameters.values(), self._buffers.values())
        if self._modules:  # Walking the tree costs as much as a small product.
            held = chain(self.parameters(), self.buffers())
        return working_dtype(*(tensor.dtype for tensor in held if tensor is not None))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, where there is one matrix per sample."""
        return ()

    @property
    def stored_entries(self) -> int:
        """How many matrix entries the operator keeps densely, which is 0 for a transform."""
        return 0

    @property
    def H(self) -> "Operator":
        """The conjugate transpose, as an operator."""
        return self._expressions.adjoint(self)

    def forward(self, x: Tensor) -> Tensor:
        """Apply the map: `(..., n) -> (..., m)`."""
        raise NotImplementedError(f"{type(self).__name__} has no `forward`: define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the conjugate transpose: `(..., m) -> (..., n)`."""
        raise NotImplementedError(f"{type(self).__name__} has no adjoint: define adjoint(y)")

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The columns at `index`: `(..., p) -> (..., m, p)`, on the device of `index`."""
        return self(self._units(index, self.shape[1], dtype)).movedim(0, -1)

    def column_energy(self, weights: Tensor) -> Tensor:
        """`Σᵢ weightsᵢ |Aᵢⱼ|²` for each column `j`: real `(..., m) -> (..., n)`.

        This default is exact up to 2²⁴ entries, and a seeded estimate beyond.
        """
        m, n = self.shape
        dtype = working_dtype(self.dtype, weights.dtype)
        weights = weights.to(dtype.to_real())
        weights = weights.expand(*torch.broadcast_shapes(weights.shape[:-1], self.batch_shape), m)
        if min(m, n) > PROBES and m * n > max(_EXACT_ENTRIES, 4 * self.stored_entries):
            return estimate_energy(self.adjoint, weights.sqrt().to(dtype), n)
        energy = weights.new_zeros(*weights.shape[:-1], n)
        for rows, columns, block in self._matrix_blocks(dtype, weights.device):
            energy[..., columns] += multiply(weights[..., rows], squared_magnitude(block))
        return energy

    def to_dense(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        """The matrix, `(*batch_shape, m, n)`."""
        matrix, dtype = None, dtype or self.dtype
        for rows, columns, block in self._matrix_blocks(dtype, device or self._home_device()):
            if matrix is None:
                matrix = block.new_empty(*self.batch_shape, *self.shape, dtype=dtype)
            matrix[..., rows, columns] = block
        assert matrix is not None
        return matrix

    def __matmul__(self, other: Any) -> Any:
        """Compose with an operator or a matrix; apply to a vector."""
        return self._expressions.times(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return self._expressions.times_from_left(self, other)

    def __add__(self, other: Any) -> "Operator":
        return self._expressions.add(self, other)

    def __radd__(self, other: Any) -> "Operator":
        return self._expressions.add(other, self)

    def __sub__(self, other: Any) -> "Operator":
        return self._expressions.add(self, other, subtract=True)

    def __rsub__(self, other: Any) -> "Operator":
        return self._expressions.add(other, self, subtract=True)

    def __mul__(self, factor: Any) -> "Operator":
        return self._expressions.scale(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self._expressions.scale(self, divisor, divide=True)

    def __neg__(self) -> "Operator":
        return self * -1

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    @property
    def _keeps_norms(self) -> bool:
        """Whether `AᴴA = I` is known to hold."""
        return False

    @property
    def _row_gain(self) -> float | None:
        """The `c` for which `AAᴴ = cI` is known to hold."""
        return 1.0 if self._keeps_norms and self.shape[0] == self.shape[1] else None

    @property
    def _pinned_device(self) -> torch.device | None:
        """The device that an input must be on, or None where the operator follows its input."""
        return None if self._follows_input else _first_pin(self)

    def _bands(self) -> Tensor | None:
        """Labels from 0 up, int64 `(n,)` on the CPU, of the columns that share statistics."""
        return None

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """`columns` of the conjugate transpose: `(..., p) -> (..., n, p)`."""
        return self.adjoint(self._units(index, self.shape[0], dtype)).movedim(0, -1)

    def _row_energy(self, weights: Tensor) -> Tensor:
        """`column_energy` of the conjugate transpose: `(..., n) -> (..., m)`."""
        return Operator.column_energy(self.H, weights)

    def _matrix_blocks(
        self, dtype: torch.dtype, device: torch.device
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Blocks of rows or of columns, whichever takes fewer products, each with its position."""
        m, n = self.shape
        for run in slices(min(m, n), max(m, n) * math.prod(self.batch_shape)):
            index = torch.arange(run.start, run.stop, device=device)
            if m <= n:
                yield run, slice(None), self._adjoint_columns(index, dtype).mH
            else:
                yield slice(None), run, self.columns(index, dtype)

    def _units(self, index: Tensor, length: int, dtype: torch.dtype | None) -> Tensor:
        """Unit vectors, `(..., p) -> (p, ..., length)`; `p` leads to stay clear of the batch."""
        index = self._per_sample(index).movedim(-1, 0)
        units = torch.zeros(*index.shape, length, dtype=dtype or self.dtype, device=index.device)
        return units.scatter_(-1, index[..., None], 1)

    def _per_sample(self, index: Tensor) -> Tensor:
        """`index`, `(..., p)`, with its leading axes broadcast against `batch_shape`."""
        if not self.batch_shape:
            return index
        return index.expand(*torch.broadcast_shapes(index.shape[:-1], self.batch_shape), -1)

    def _home_device(self) -> torch.device:
        held = chain(self.parameters(), self.buffers())
        return next((tensor.device for tensor in held), torch.device("cpu"))

    def _checked(self, vectors: Any, length: int) -> Tensor:
        """`vectors` as a tensor in float32 or better, after checking its last axis."""
        if self._views:
            self._refresh_views()
        tensor = as_tensor(vectors, "The operator's input")
        if tensor.shape[-1:] != (length,):
            raise ValueError(
                f"{type(self).__name__} of shape {self.shape} needs an input of shape "
                f"(..., {length}) here, but got {tuple(tensor.shape)}"
            )
        return tensor if tensor.dtype in _WORKING_DTYPES else tensor.to(working_dtype(tensor.dtype))


def _first_pin(module: nn.Module) -> torch.device | None:
    own = chain(module.parameters(recurse=False), module.buffers(recurse=False))
    inner = (
        child._pinned_device if isinstance(child, Operator) else _first_pin(child)
        for child in module.children()
    )
    return next(filter(None, chain((tensor.device for tensor in own), inner)), None)


class Composite(Operator):
    """An operator whose first child is the `nn.ModuleList` of its parts."""

    def __init__(self, m: int, n: int, parts: Sequence[Operator]) -> None:
        super().__init__(m, n)
        shapes = [part.batch_shape for part in parts if part.batch_shape]
        try:
            self._batch_shape = tuple(torch.broadcast_shapes(*shapes)) if shapes else ()
        except RuntimeError as error:
            raise ValueError(f"Cannot combine operators with batch shapes {shapes}") from error

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(*(part.dtype for part in self._parts))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._batch_shape

    @property
    def stored_entries(self) -> int:
        return sum(part.stored_entries for part in self._parts)

    @property
    def _parts(self) -> list[Operator]:
        return list(cast(Iterable[Operator], next(iter(self._modules.values()))))

    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.H.columns(index, dtype)

    def _promoted(self, vectors: Tensor, length: int) -> Tensor:
        """`vectors` in the precision of the result, so that no part rounds them on the way."""
        vectors = self._checked(vectors, length)
        if self.dtype.to_real() == torch.float32:
            return vectors
        return vectors.to(working_dtype(vectors.dtype, torch.float64))
