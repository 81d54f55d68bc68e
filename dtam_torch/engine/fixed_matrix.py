"""The gradient in `y` alone, for a large batch that shares a stored matrix.

`x` is then a constant linear map of `y`, and its adjoint needs just each support's Gram matrix.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..core.batch import Batch
from ..core.internals import in_transform, is_batched
from ..core.precision import full_precision
from ..core.scaling import divide, normalise
from ..numerics.implicit import has_tangent, is_differentiated, is_learned, is_well_conditioned
from ..numerics.least_squares import CholeskyFactor
from ..operators import Dense, Operator
from .outcome import Entries
from .plan import Plan, chunk_size, is_matrix_free

# LAPACK takes a batch one matrix at a time, which for small ones is nearly all overhead.
_MAX_VECTORISED_WIDTH = 32
_MIN_SAMPLES_PER_SLOT = 32
_GATHERED_ENTRIES = 2**21


def applies(operator: Operator, batch: Batch, x: Tensor, width: int) -> bool:
    """Whether only `y` needs a gradient, and this method is faster and fits in memory."""
    return (
        isinstance(operator, Dense)
        and not operator.batch_shape
        and batch.mask is None
        and operator.shape[1] <= len(batch) * width
        and len(batch) <= chunk_size(batch.y, width * width)
        and not is_matrix_free(operator, width)
        and not (is_learned(operator) or is_differentiated(x) or has_tangent([batch.y]))
        and not in_transform()
    )


def attach(plan: Plan, y: Tensor, x: Tensor, entries: Entries) -> tuple[Tensor, Tensor]:
    """`x` with its gradient, and the samples that get none as they are ill-conditioned."""
    support, used = entries.indices, entries.values.detach().nan_to_num(nan=0.0) != 0
    with full_precision(y.device):
        atoms, norms = normalise(plan.operator.to_dense(y.dtype).detach().mT.contiguous())
        factors = _Factors(atoms, support, used, plan.ridge)
    stable = is_well_conditioned(factors.least_pivot)
    unused = ~(used & stable[:, None])

    def adjoint(upstream: Tensor) -> Tensor:
        gradient = upstream if plan.sparse else upstream.gather(-1, support)
        lengths = norms.index_select(0, support.flatten()).view_as(support)
        with full_precision(gradient.device):
            weights = factors.solve(divide(gradient, lengths).masked_fill(unused, 0))
            return _combine(atoms, support, weights.masked_fill(unused, 0))

    return _KnownLinearMap.apply(y, lambda: x, adjoint), (~stable).nonzero()[:, 0]


class _KnownLinearMap(torch.autograd.Function):
    """A linear map of `y` with a known value. A tensor argument would have to be copied."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, value: Callable[[], Tensor], adjoint: Any) -> Tensor:
        ctx.adjoint = adjoint
        return value().detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(upstream), None, None


def _combine(atoms: Tensor, support: Tensor, weights: Tensor) -> Tensor:
    """`Σᵢ weights[:, i] · atoms[support[:, i]]`, `(B, m)`, for `atoms (n, m)`."""
    if is_batched(weights) or is_differentiated(weights) or not weights.is_cpu:
        return weights.new_zeros(len(weights), len(atoms)).scatter_add(-1, support, weights) @ atoms
    if not weights.is_complex():
        return embedding_bag(support, atoms, per_sample_weights=weights.contiguous(), mode="sum")
    parts = torch.view_as_real(torch.cat([atoms, 1j * atoms])).flatten(1)
    support = torch.cat([support, support + len(atoms)], -1)
    total = _combine(parts, support, torch.cat([weights.real, weights.imag], -1))
    return torch.view_as_complex(total.unflatten(-1, (-1, 2)))


class _Factors:
    """Cholesky factors for `support (B, w)`, with the identity in slots that are not `used`."""

    def __init__(self, atoms: Tensor, support: Tensor, used: Tensor, ridge: float) -> None:
        """`atoms (n, m)` have unit norm."""
        (count, width), n = support.shape, len(atoms)
        self._lapack: CholeskyFactor | None = None
        if count * width**2 < n * n:
            grams = _grams_of(atoms, support, used)
            grams.diagonal(dim1=-2, dim2=-1).add_(ridge)
        else:
            identity = torch.eye(width, dtype=atoms.dtype, device=atoms.device)
            gram = torch.block_diag(atoms.conj() @ atoms.mT, identity)
            gram.diagonal().add_(ridge)
            support = torch.where(used, support, torch.arange(n, n + width, device=atoms.device))
            if width <= min(_MAX_VECTORISED_WIDTH, count // _MIN_SAMPLES_PER_SLOT):
                self._columns, self._pivots = _vectorised_cholesky(gram, support.mT.contiguous())
                self.least_pivot = self._pivots.amin(0)
                return
            grams = gram[support[..., None], support[:, None]]
        self._lapack = CholeskyFactor.of(grams)
        self.least_pivot = self._lapack.least_pivot

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve each system for `rhs (B, w)`. It can be differentiated in `rhs`."""
        if self._lapack is not None:
            return self._lapack.solve(rhs)
        rest, halves = rhs.mT.contiguous(), []
        for column, pivot in zip(self._columns, self._pivots, strict=True):
            halves.append(rest[0] / pivot)
            rest = torch.addcmul(rest[1:], column, halves[-1], value=-1)
        for slot in reversed(range(len(halves))):
            known = (self._columns[slot].conj() * rest).sum(0)
            rest = torch.cat([((halves[slot] - known) / self._pivots[slot])[None], rest])
        return rest.mT


def _grams_of(atoms: Tensor, support: Tensor, used: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(atoms, (0, 0, 0, 1))
    run = max(_GATHERED_ENTRIES // (support.shape[1] * atoms.shape[1]), 1)
    parts = support.masked_fill(~used, len(atoms)).split(run)
    chosen = (torch.nn.functional.embedding(part, padded) for part in parts)
    grams = torch.cat([block.conj() @ block.mT for block in chosen])
    grams.diagonal(dim1=-2, dim2=-1).add_(~used)
    return grams


def _vectorised_cholesky(gram: Tensor, support: Tensor) -> tuple[list[Tensor], Tensor]:
    """Cholesky, vectorised over `support (w, B)`: the columns below the diagonal, and pivots."""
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
