"""The interface that every solver is written against."""

import torch
from torch import Tensor, nn


class Operator(nn.Module):
    """A linear map from length `n` to length `m`, acting on the last axis.

    A subclass gives `forward` and `adjoint`. Both compute in the precision and on the device of
    their input. The other methods have defaults that a subclass may replace with faster ones.
    """

    def __init__(self, m: int, n: int) -> None:
        super().__init__()
        self.shape = (m, n)

    @property
    def dtype(self) -> torch.dtype:
        """The narrowest dtype that holds the entries; a solver promotes it with that of `y`."""
        return torch.float32

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, where there is one matrix per sample."""
        return ()

    def forward(self, x: Tensor) -> Tensor:
        """Apply the map: `(..., n) -> (..., m)`."""
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the conjugate transpose: `(..., m) -> (..., n)`."""
        raise NotImplementedError

    def columns(self, index: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The columns at `index`: `(..., p) -> (..., m, p)`, on the device of `index`."""
        units = torch.zeros(
            *index.shape, self.shape[1], dtype=dtype or self.dtype, device=index.device
        )
        return self(units.scatter_(-1, index[..., None], 1)).mT

    def column_energy(self, weights: Tensor) -> Tensor:
        """`Σᵢ weightsᵢ |Aᵢⱼ|²` for each column `j`: real `(..., m) -> (..., n)`."""
        return weights @ self.to_dense(
            torch.promote_types(self.dtype, weights.dtype), weights.device
        ).abs().square()

    def to_dense(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> Tensor:
        """The matrix, `(*batch_shape, m, n)`."""
        return self.columns(torch.arange(self.shape[1], device=device), dtype)
