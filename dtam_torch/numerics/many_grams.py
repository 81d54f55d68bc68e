"""Cholesky factors of the Gram matrices of many supports in one dictionary."""

import torch
from torch import Tensor

from .least_squares import CholeskyFactor

# LAPACK takes a batch one matrix at a time, which for small ones is nearly all overhead.
_WIDEST_ACROSS_BATCH = 32
_FEWEST_SAMPLES_PER_SLOT = 32
_GATHERED_ENTRIES = 2**21


class Factors:
    """A factor for each `support (B, w)`. A slot that is not `used` stands apart from the rest."""

    def __init__(self, atoms: Tensor, support: Tensor, used: Tensor) -> None:
        """`atoms (n, m)` have unit norm."""
        (count, width), n = support.shape, len(atoms)
        self._whole: CholeskyFactor | None = None
        if count * width**2 < n * n:
            grams = _from_atoms(atoms, support, used)
        else:
            spare = torch.eye(width, dtype=atoms.dtype, device=atoms.device)
            gram = torch.block_diag(atoms.conj() @ atoms.mT, spare)
            support = torch.where(used, support, torch.arange(n, n + width, device=atoms.device))
            if width <= min(_WIDEST_ACROSS_BATCH, count // _FEWEST_SAMPLES_PER_SLOT):
                self._columns, self._pivots = _across_batch(gram, support.mT.contiguous())
                self.least_pivot = self._pivots.amin(0)
                return
            grams = gram[support[..., None], support[:, None]]
        self._whole = CholeskyFactor.of(grams)
        self.least_pivot = self._whole.least_pivot

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve each system for `rhs (B, w)`. It can be differentiated in `rhs`."""
        if self._whole is not None:
            return self._whole.solve(rhs)
        rest, halves = rhs.mT.contiguous(), []
        for column, pivot in zip(self._columns, self._pivots, strict=True):
            halves.append(rest[0] / pivot)
            rest = torch.addcmul(rest[1:], column, halves[-1], value=-1)
        for slot in reversed(range(len(halves))):
            known = (self._columns[slot].conj() * rest).sum(0)
            rest = torch.cat([((halves[slot] - known) / self._pivots[slot])[None], rest])
        return rest.mT


def _from_atoms(atoms: Tensor, support: Tensor, used: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(atoms, (0, 0, 0, 1))
    run = max(_GATHERED_ENTRIES // (support.shape[1] * atoms.shape[1]), 1)
    parts = support.masked_fill(~used, len(atoms)).split(run)
    chosen = (torch.nn.functional.embedding(part, padded) for part in parts)
    grams = torch.cat([block.conj() @ block.mT for block in chosen])
    grams.diagonal(dim1=-2, dim2=-1).add_(~used)
    return grams


def _across_batch(gram: Tensor, support: Tensor) -> tuple[list[Tensor], Tensor]:
    """For `support (w, B)`: each column of the factors below its diagonal, and the diagonals."""
    columns: list[Tensor] = []
    pivots = gram.real.new_empty(support.shape)
    starts = support * len(gram)
    for slot in range(len(support)):
        places = starts[slot:] + support[slot]
        column = gram.flatten().index_select(0, places.flatten()).view_as(places)
        for earlier in columns:
            below = earlier[-len(column) :]
            column.addcmul_(below, below[0].conj(), value=-1)
        pivots[slot] = column[0].real.sqrt()
        columns.append(column[1:].mul_(pivots[slot].reciprocal()))
    return columns, pivots
