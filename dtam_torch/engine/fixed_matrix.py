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
from ..numerics.many_grams import Factors
from ..operators import Dense, Operator
from .outcome import Entries
from .plan import chunk_size, is_matrix_free


def suits(operator: Operator, batch: Batch, x: Tensor, width: int) -> bool:
    """Whether only `y` needs a gradient, and the supports' factors both pay and fit in memory."""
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


def attach(
    operator: Operator, y: Tensor, x: Tensor, entries: Entries, sparse: bool
) -> tuple[Tensor, Tensor]:
    """`x` with its gradient, and the samples left without one, as their support is ill-posed."""
    support, used = entries.indices, entries.values.detach().nan_to_num(nan=0.0) != 0
    with full_precision(y.device):
        atoms, norms = normalise(operator.to_dense(y.dtype).detach().mT.contiguous())
        factors = Factors(atoms, support, used)
    sound = is_well_conditioned(factors.least_pivot)
    unused = ~(used & sound[:, None])

    def pull_back(upstream: Tensor) -> Tensor:
        slopes = upstream if sparse else upstream.gather(-1, support)
        lengths = norms.index_select(0, support.flatten()).view_as(support)
        with full_precision(slopes.device):
            weights = factors.solve(divide(slopes, lengths).masked_fill(unused, 0))
            return _combine(atoms, support, weights.masked_fill(unused, 0))

    return _Known.apply(y, lambda: x, pull_back), (~sound).nonzero()[:, 0]


class _Known(torch.autograd.Function):
    """A linear map of `y` whose value is at hand. As an argument, it would have to be copied."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, value: Callable[[], Tensor], adjoint: Any) -> Tensor:
        ctx.adjoint = adjoint
        return value().detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(upstream), None, None


def _combine(atoms: Tensor, support: Tensor, weights: Tensor) -> Tensor:
    """Each sample's sum of its `atoms (n, m)` by `weights (B, w)`."""
    if is_batched(weights) or is_differentiated(weights) or not weights.is_cpu:
        return weights.new_zeros(len(weights), len(atoms)).scatter_add(-1, support, weights) @ atoms
    if not weights.is_complex():
        return embedding_bag(support, atoms, per_sample_weights=weights.contiguous(), mode="sum")
    parts = torch.view_as_real(torch.cat([atoms, 1j * atoms])).flatten(1)
    support = torch.cat([support, support + len(atoms)], -1)
    total = _combine(parts, support, torch.cat([weights.real, weights.imag], -1))
    return torch.view_as_complex(total.unflatten(-1, (-1, 2)))
