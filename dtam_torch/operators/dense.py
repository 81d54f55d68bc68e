"""A stored matrix."""

from typing import Any

import torch
from torch import Tensor, nn

from .arrays import as_tensor, working_dtype
from .base import Operator


class Dense(Operator):
    """A matrix `(m, n)` that the batch shares, or one matrix per sample, `(..., m, n)`."""

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        matrix = as_tensor(matrix, "A")
        if matrix.ndim < 2:
            raise ValueError(f"A must have shape (m, n), but has shape {tuple(matrix.shape)}")
        super().__init__(*matrix.shape[-2:])
        if isinstance(matrix, nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix)

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self.matrix.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape[:-2])

    def forward(self, x: Tensor) -> Tensor:
        return _multiply(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return _multiply(y.conj(), self.matrix).conj().resolve_conj()

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        atoms = self.matrix.mT
        if self.batch_shape:
            picked = torch.take_along_dim(atoms, index[..., None], dim=-2)
        else:
            picked = atoms.index_select(0, index.flatten()).view(*index.shape, self.shape[0])
        return picked.mT.to(dtype or self.dtype)

    def column_energy(self, weights: Tensor) -> Tensor:
        return _multiply(weights, self.matrix.abs().square())

    def to_dense(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        return self.matrix.to(dtype=dtype or self.dtype, device=device)


def _multiply(rows: Tensor, matrix: Tensor) -> Tensor:
    dtype = working_dtype(rows.dtype, matrix.dtype)
    rows, matrix = rows.to(dtype), matrix.to(dtype)
    return rows @ matrix if matrix.ndim == 2 else (rows[..., None, :] @ matrix)[..., 0, :]
