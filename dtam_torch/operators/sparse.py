"""A matrix stored by its nonzeros."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor, squared_magnitude, through_numpy, working_dtype
from .base import Operator
from .blocks import slices


class Sparse(Operator):
    """A SciPy or torch sparse matrix, in any format.

    It keeps a copy of the nonzeros, unless `matrix` needs gradients: such a one is used as it is.

    >>> import scipy.sparse
    >>> Sparse(scipy.sparse.eye(2, 3, k=1))(torch.tensor([1.0, 2.0, 3.0])).tolist()
    [2.0, 3.0]
    """

    positions: Tensor
    values: Tensor
    row_starts: Tensor
    matrix: Tensor | None

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                f"Sparse needs a SciPy or torch sparse matrix, but got {type(matrix).__name__}"
            )
        if matrix.ndim != 2 or (isinstance(matrix, Tensor) and matrix.dense_dim()):
            raise ValueError(
                f"A sparse A must have two sparse axes, (m, n), but has shape {tuple(matrix.shape)}"
            )
        super().__init__(*matrix.shape)
        if isinstance(matrix, Tensor) and matrix.requires_grad:
            self._borrow("matrix", matrix)
        else:
            self.matrix = None
            positions, values = _nonzeros(matrix)
            self.register_buffer("positions", positions.contiguous().clone())
            self.register_buffer("values", as_tensor(values, "A").clone())
            bounds = torch.arange(self.shape[0] + 1, device=positions.device)
            self.register_buffer("row_starts", torch.searchsorted(self.positions[0], bounds))
        rows, columns, values = self._entries()
        if len(bad := (~values.isfinite()).nonzero()[:, 0]):
            value, row, column = (one[bad[0]].item() for one in (values, rows, columns))
            raise ValueError(f"A must be finite, but holds {value} at row {row}, column {column}")

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x, self.shape[1])
        if self._suits_scipy(x):
            return self._by_scipy(x, adjoint=False)
        rows, columns, values = self._entries()
        return _gather_and_add(x, columns, values, rows, self.shape[0])

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._checked(y, self.shape[0])
        if self._suits_scipy(y):
            return self._by_scipy(y, adjoint=True)
        rows, columns, values = self._entries()
        return _gather_and_add(y, rows, values.conj(), columns, self.shape[1])

    def column_energy(self, weights: Tensor) -> Tensor:
        rows, columns, values = self._entries()
        return _gather_and_add(weights, rows, _squares(values, weights), columns, self.shape[1])

    def to_dense(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        rows, columns, values = self._entries()
        matrix = values.new_zeros(self.shape).index_put_((rows, columns), values)
        return matrix.to(dtype=dtype or self.dtype, device=device)

    @property
    def _pinned_device(self) -> torch.device | None:
        return None if self.matrix is None else self.matrix.device

    def _row_energy(self, weights: Tensor) -> Tensor:
        rows, columns, values = self._entries()
        return _gather_and_add(weights, columns, _squares(values, weights), rows, self.shape[0])

    def _suits_scipy(self, x: Tensor) -> bool:
        """SciPy's kernels are several times faster, but give no gradient for the matrix."""
        return self.matrix is None and x.is_cpu and self.values.is_cpu

    def _by_scipy(self, x: Tensor, adjoint: bool) -> Tensor:
        from scipy.sparse import csr_array

        dtype = working_dtype(x.dtype, self.values.dtype)
        values, positions, row_starts = self.values, self.positions, self.row_starts

        def multiply(vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
            # Only in here does `torch.func` let a tensor be read.
            stored = (values.to(dtype), positions[1], row_starts)
            by = csr_array(tuple(part.numpy(force=True) for part in stored), shape=self.shape)
            by = by.T if transposed else by
            product = by @ vectors.reshape(-1, by.shape[1]).T
            return np.ascontiguousarray(product.T).reshape(*vectors.shape[:-1], by.shape[0])

        pair = [multiply, lambda y: multiply(y.conj(), transposed=True).conj()]
        return through_numpy(x.to(dtype), *(reversed(pair) if adjoint else pair))

    def _entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row, column and value of each nonzero."""
        stored = (self.positions, self.values) if self.matrix is None else _nonzeros(self.matrix)
        return stored[0][0], stored[0][1], stored[1]


def is_sparse(value: Any) -> bool:
    """Whether `value` is a torch or SciPy sparse array."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and scipy_sparse.issparse(value)


def _nonzeros(matrix: Any) -> tuple[Tensor, Tensor]:
    """Positions `(2, count)` and values `(count,)`, with repeated positions summed."""
    if isinstance(matrix, Tensor):
        matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
        return matrix.indices(), matrix.values()
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    matrix = matrix.tocoo()
    positions = np.stack([matrix.row, matrix.col]).astype(np.int64)
    return torch.from_numpy(positions), as_tensor(matrix.data, "A")


def _squares(values: Tensor, weights: Tensor) -> Tensor:
    return squared_magnitude(values.to(working_dtype(values.dtype, weights.dtype)))


def _gather_and_add(x: Tensor, source: Tensor, values: Tensor, target: Tensor, size: int) -> Tensor:
    """`result[..., target] += values * x[..., source]`, for a result of length `size`."""
    dtype = working_dtype(x.dtype, values.dtype)
    source, values, target = source.to(x.device), values.to(x.device, dtype), target.to(x.device)
    result = x.new_zeros(*x.shape[:-1], size, dtype=dtype)
    for run in slices(len(values), x.numel() // x.shape[-1]):
        terms = x.gather(-1, source[run].expand(*x.shape[:-1], -1)) * values[run]
        result.scatter_add_(-1, target[run].expand_as(terms), terms)
    return result
