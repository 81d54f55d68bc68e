"""Keep some entries of a vector."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import as_size
from .base import Operator


class Subsample(Operator):
    """`x -> x[..., index]` for `x` of length `n`.

    `index` holds positions, in any order and with repeats if wanted, or is a boolean mask of `n`
    entries in any shape, True where an entry is kept.

    >>> A = Subsample(4, [3, 0])
    >>> A(torch.tensor([1.0, 2.0, 3.0, 4.0])), A.adjoint(torch.ones(2))
    (tensor([4., 1.]), tensor([1., 0., 0., 1.]))
    """

    index: Tensor
    _one_per_row = _follows_input = True

    def __init__(self, n: int, index: Any) -> None:
        positions = _as_positions(index, as_size(n, "n"))
        super().__init__(len(positions), n)
        self.register_buffer("index", positions)

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x, self.shape[1])
        return x.gather(-1, self.index.to(x.device).expand(*x.shape[:-1], -1))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._checked(y, self.shape[0])
        spread = y.new_zeros(*y.shape[:-1], self.shape[1])
        return spread.scatter_add_(-1, self.index.to(y.device).expand_as(y), y)

    def column_energy(self, weights: Tensor) -> Tensor:
        return self.adjoint(weights)

    @property
    def _row_gain(self) -> float | None:
        return 1.0 if len(self.index.unique()) == len(self.index) else None

    def _row_energy(self, weights: Tensor) -> Tensor:
        return self(weights)


def _as_positions(index: Any, n: int) -> Tensor:
    """A private int64 copy of `index`, with every position in `[0, n)`."""
    values = index.detach().cpu().numpy() if isinstance(index, Tensor) else np.asarray(index)
    if values.dtype == bool:
        if values.size != n:
            raise ValueError(f"A boolean index needs n = {n} entries, but has {values.size}")
        values = np.flatnonzero(values)
    if not values.size:
        raise ValueError("index keeps no entry")
    if values.dtype.kind not in "iu" or values.ndim != 1:
        raise ValueError(
            "index must be a vector of integers or a boolean mask, but holds "
            f"{values.dtype} in shape {values.shape}"
        )
    outside = values[(values < -n) | (values >= n)]
    if outside.size:
        raise ValueError(f"index holds {outside[0]}, which is out of range for n = {n}")
    positions = torch.from_numpy(values.astype(np.int64) % n)
    return positions.to(index.device) if isinstance(index, Tensor) else positions
