"""An operator's matrix and column norms, computed from its products one block at a time."""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from .arrays import squared_magnitude, working_dtype

_BLOCK_ENTRIES = 2**19
_EXACT_ENTRIES = 2**24
_PROBES = 64


class LinearMap(Protocol):
    """What this module needs of an operator."""

    shape: tuple[int, int]

    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...
    @property
    def stored_entries(self) -> int: ...
    def adjoint(self, y: Tensor) -> Tensor: ...
    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor: ...
    def _adjoint_columns(self, index: Tensor, dtype: torch.dtype) -> Tensor: ...


def slices(count: int, entries_each: int) -> Iterator[slice]:
    """Split `count` items into runs that fit a block."""
    step = max(1, _BLOCK_ENTRIES // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def to_dense(A: LinearMap, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix of `A`, `(*batch_shape, m, n)`."""
    m, n = A.shape
    matrix = None
    for rows, columns, block in _blocks(A, dtype, device):
        if matrix is None:
            matrix = block.new_empty(*A.batch_shape, m, n, dtype=dtype)
        matrix[..., rows, columns] = block
    assert matrix is not None
    return matrix


def column_energy(A: LinearMap, weights: Tensor) -> Tensor:
    """`Σᵢ weightsᵢ |Aᵢⱼ|²`, `(..., m) -> (..., n)`: exact if affordable, else estimated."""
    m, n = A.shape
    dtype = working_dtype(A.dtype, weights.dtype)
    weights = weights.to(dtype.to_real())
    weights = weights.expand(*torch.broadcast_shapes(weights.shape[:-1], A.batch_shape), m)
    if min(m, n) > _PROBES and m * n > max(_EXACT_ENTRIES, 4 * A.stored_entries):
        return _estimated_energy(A, weights, dtype)
    energy = weights.new_zeros(*weights.shape[:-1], n)
    for rows, columns, block in _blocks(A, dtype, weights.device):
        energy[..., columns] += multiply(weights[..., rows], squared_magnitude(block))
    return energy


def multiply(rows: Tensor, matrix: Tensor) -> Tensor:
    """`(..., p)` times `(p, q)`, or times one matrix per sample, `(..., p, q)`."""
    # Unlike matmul, einsum does not copy the matrices along the axes they are broadcast over.
    return rows @ matrix if matrix.ndim == 2 else torch.einsum("...p,...pq->...q", rows, matrix)


def _blocks(
    A: LinearMap, dtype: torch.dtype, device: torch.device
) -> Iterator[tuple[slice, slice, Tensor]]:
    """Blocks of rows or of columns, whichever takes fewer products, each with its position."""
    m, n = A.shape
    for run in slices(min(m, n), max(m, n) * math.prod(A.batch_shape)):
        index = torch.arange(run.start, run.stop, device=device)
        if m <= n:
            yield run, slice(None), A._adjoint_columns(index, dtype).mH
        else:
            yield slice(None), run, A.columns(index, dtype)


@torch.no_grad()
def _estimated_energy(A: LinearMap, weights: Tensor, dtype: torch.dtype) -> Tensor:
    """The mean of `|Aᴴ(√weights ∘ s)|²` over seeded random signs `s`, with its noise reduced."""
    m, n = A.shape
    generator = torch.Generator().manual_seed(0)
    amplitude = weights.sqrt().to(dtype)
    halves = weights.new_zeros(2, *weights.shape[:-1], n)
    for probe in range(_PROBES):
        signs = 2 * torch.randint(2, (m,), generator=generator, device="cpu") - 1
        halves[probe % 2] += squared_magnitude(A.adjoint(amplitude * signs.to(weights.device)))
    return _shrink_to_mean(halves * (2 / _PROBES))


def _shrink_to_mean(halves: Tensor) -> Tensor:
    """Join two independent estimates, `(2, ..., n)`, and shrink them towards their common level.

    Sensing operators often have columns of nearly one norm, and sampling noise would then bias
    the solver's choice among them. Only the spread that noise explains is removed, and no
    estimate moves by more than three standard errors, so a column that stands out still does.
    """
    energy = halves.mean(0)
    live = (halves > 0).all(0)

    def mean(values: Tensor) -> Tensor:
        return values.where(live, 0).sum(-1, keepdim=True) / live.sum(-1, keepdim=True).clamp(min=1)

    deviation = energy.log() - mean(energy.log())
    noise = mean((halves[0].log() - halves[1].log()).square()) / 4
    spread = mean(deviation.square()).clamp(min=torch.finfo(energy.dtype).tiny)
    limit = 3 * noise.sqrt()
    shift = (deviation * (noise / spread).clamp(max=1)).clamp(-limit, limit)
    return energy * (-shift).exp().where(live, 1)
