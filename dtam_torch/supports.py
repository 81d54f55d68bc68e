"""Supports of different sizes, packed as `(B, w)` column indices with `EMPTY` in unused slots."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

EMPTY = -1


def gather(dense: Tensor, support: Tensor) -> Tensor:
    """The entries of `dense (B, n)` on the support, `(B, w)`, with zero in unused slots."""
    return dense.gather(-1, support.clamp(min=0)).masked_fill(support == EMPTY, 0)


def scatter(values: Tensor, support: Tensor, n: int) -> Tensor:
    """The `(B, n)` vectors that hold `values (B, w)` on the support and zero elsewhere."""
    dense = values.new_zeros(len(support), n)
    return dense.scatter_add_(-1, support.clamp(min=0), values.masked_fill(support == EMPTY, 0))


def combine_rows(table: Tensor, support: Tensor, values: Tensor) -> Tensor:
    """`Σᵢ values[:, i] · table[support[:, i]]` for a real `table (n, d)`, without copying rows."""
    weights = values.masked_fill(support == EMPTY, 0)
    return embedding_bag(support.clamp(min=0), table, mode="sum", per_sample_weights=weights)


def size(support: Tensor) -> Tensor:
    """How many columns each sample holds, `(B,)`."""
    return (support != EMPTY).sum(-1)


def contains(support: Tensor, index: Tensor, n: int) -> Tensor:
    """Whether each entry of `index (B, p)` is in its sample's support."""
    return gather(scatter(support != EMPTY, support, n), index)


def compact(support: Tensor) -> Tensor:
    """Move unused slots to the end, keeping the order, and cut those that no sample needs."""
    order = (support == EMPTY).argsort(dim=-1, stable=True)
    return support.gather(-1, order[:, : max(int(size(support).max()), 1)])


def union(support: Tensor, extra: Tensor, n: int) -> Tensor:
    """`support`, followed by the columns of `extra` that it lacks."""
    fresh = extra.masked_fill(contains(support, extra, n), EMPTY)
    return compact(torch.cat([support, fresh], dim=-1))


def largest(magnitude: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The `k` largest of `magnitude (B, n)`, descending, and their support. Zeros are left out.

    Ties go to the lowest index, so that every backend and device picks the same column.
    """
    values, index = _top(magnitude, min(k + 1, magnitude.shape[-1]))
    tied = ((values[:, 1:] == values[:, :-1]) & (values[:, 1:] > 0)).any(-1).nonzero()[:, 0]
    if len(tied):
        # Only entries that reach the cut can be chosen, and sorting all the others is slow.
        reach = (magnitude[tied] >= values[tied, -1:]).any(0).nonzero()[:, 0]
        order = magnitude[tied][:, reach].argsort(dim=-1, descending=True, stable=True)
        index = index.index_copy(0, tied, reach[order[:, : index.shape[-1]]])
    return values[:, :k], index.masked_fill(values == 0, EMPTY)[:, :k]


def _top(magnitude: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk`. On a CPU its time grows with the row, so first keep the groups that can matter."""
    n = magnitude.shape[-1]
    members = next((g for g in (8, 5, 4) if n % g == 0 and g * g * count <= n), 0)
    if not members or magnitude.device.type != "cpu":
        return magnitude.topk(count)
    groups = magnitude.unflatten(-1, (members, -1)).amax(1).topk(count, sorted=False).indices
    starts = torch.arange(0, n, n // members, device=groups.device)
    index = (groups[:, None] + starts[:, None]).flatten(1)
    values, places = magnitude.gather(-1, index).topk(count)
    return values, index.gather(-1, places)


def of_nonzeros(x: Tensor) -> Tensor:
    """The support of `x (B, n)`."""
    nonzero = x != 0
    found, index = nonzero.to(torch.uint8).topk(max(int(nonzero.sum(-1).max()), 1), sorted=False)
    return index.masked_fill(found == 0, EMPTY)
