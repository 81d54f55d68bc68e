"""Supports of different sizes, packed as `(B, w)` column indices with `EMPTY` in unused slots."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

EMPTY = -1


def gather(dense: Tensor, support: Tensor) -> Tensor:
    """The entries of `dense (B, n)` on the support, `(B, w)`, with zero in unused slots."""
    return dense.gather(-1, support.clamp(min=0)).masked_fill(support == EMPTY, 0)


def scatter(values: Tensor, support: Tensor, n: int) -> Tensor:
    """The `(B, n)` vectors that hold `values (B, w)` on the support and zero elsewhere."""
    return add_(values.new_zeros(support.shape[0], n), support, values)


def add_(dense: Tensor, support: Tensor, values: Tensor) -> Tensor:
    """`dense (B, n)` plus `values (B, w)` on the support, in place unless it needs gradients."""
    scatter_add = dense.scatter_add if dense.requires_grad else dense.scatter_add_
    return scatter_add(-1, support.clamp(min=0), values.masked_fill(support == EMPTY, 0))


def combine_rows(table: Tensor, support: Tensor, values: Tensor) -> Tensor:
    """`Σᵢ values[:, i] · table[support[:, i]]` for a real `table (n, d)`, without copying rows."""
    weights = values.masked_fill(support == EMPTY, 0)
    try:
        return embedding_bag(support.clamp(min=0), table, mode="sum", per_sample_weights=weights)
    except NotImplementedError:  # As on Apple's MPS in torch 2.9.
        return scatter(values, support, len(table)) @ table


def worth_combining(dtype: torch.dtype, support: Tensor, length: int) -> bool:
    """Whether `combine_rows` is faster than a matrix product with inner size `length`."""
    # Summing rows is limited by memory bandwidth. Only float32 has an optimised routine.
    slowdown = 6 if dtype == torch.float32 else 20
    return not dtype.is_complex and slowdown * support.shape[-1] <= length


def size(support: Tensor) -> Tensor:
    """How many columns each sample holds, `(B,)`."""
    return (support != EMPTY).sum(-1)


def contains(support: Tensor, index: Tensor, n: int) -> Tensor:
    """Whether each entry of `index (B, p)` is in its sample's support."""
    return gather(scatter(support != EMPTY, support, n), index)


def compact(support: Tensor) -> Tensor:
    """Move unused slots to the end, keeping the order, and cut those that no sample needs."""
    used = support != EMPTY
    places = used.cumsum(-1)
    width = max(int(places[:, -1].max()), 1)
    # Unused slots all go to place 0, which is then cut off.
    packed = support.new_full((len(support), width + 1), EMPTY)
    return packed.scatter_(-1, places * used, support)[:, 1:].contiguous()


def widen(support: Tensor, width: int) -> Tensor:
    """`support` with unused slots added, up to `width`."""
    return pad(support, (0, width - support.shape[-1]), value=EMPTY)


def union(support: Tensor, extra: Tensor, n: int) -> Tensor:
    """`support`, followed by the columns of `extra` that it lacks."""
    fresh = extra.masked_fill(contains(support, extra, n), EMPTY)
    return compact(torch.cat([support, fresh], dim=-1))


def largest(dense: Tensor, k: int, located: int | None = None) -> tuple[Tensor, Tensor]:
    """The `k` largest magnitudes in `dense (B, n)`, descending, and the support of the nonzeros.

    Ties go to the lowest index, so that every backend and device picks the same column.
    With `located`, the support holds only that many of them.
    """
    located = located or k
    magnitudes, index = _top(dense, min(max(k, located + 1), dense.shape[-1]), located + 1)
    values = magnitudes[:, : located + 1]
    tied = ((values[:, 1:] == values[:, :-1]) & (values[:, 1:] > 0)).any(-1).nonzero()[:, 0]
    if len(tied):
        # Only entries that reach the cutoff can be chosen, and sorting all the others is slow.
        magnitude = dense[tied].abs()
        # A complex magnitude can round differently from one call to the next.
        cut = values[tied, -1:] * (1 - 4 * torch.finfo(values.dtype).eps)
        reach = (magnitude >= cut).any(0).nonzero()[:, 0]
        order = magnitude[:, reach].argsort(dim=-1, descending=True, stable=True)
        index = index.index_copy(0, tied, reach[order[:, : index.shape[-1]]])
    return magnitudes[:, :k], index.masked_fill(values == 0, EMPTY)[:, :located]


def strongest(x0: Tensor, column_norms: Tensor, k: int) -> Tensor:
    """The support of a warm start: the `k` columns with the largest `|x0ⱼ| ‖aⱼ‖`, `(B, k)`."""
    return largest(x0.abs() * column_norms, k)[1]


def peak(dense: Tensor, dim: int) -> Tensor:
    """The largest magnitude along `dim`, without a copy of real data."""
    if dense.is_complex():
        return dense.abs().amax(dim)
    return torch.maximum(dense.amax(dim), -dense.amin(dim))


def _top(dense: Tensor, count: int, located: int) -> tuple[Tensor, Tensor]:
    """`topk`, with the first `located` indices.

    On a CPU its time grows with the row, so it first selects groups by their maxima.
    """
    n = dense.shape[-1]
    members = next((g for g in (8, 5, 4) if n % g == 0 and g * g * count <= n), 0)
    if not members or dense.device.type != "cpu":
        values, index = dense.abs().topk(count)
        return values, index[:, :located]
    grouped = dense.unflatten(-1, (members, -1))
    groups = peak(grouped, 1).topk(count, sorted=False).indices
    pool = grouped.gather(-1, groups[:, None].expand(-1, members, -1))
    values, places = pool.flatten(1).abs().topk(count)
    places = places[:, :located]
    member = places // count
    return values, groups.gather(-1, places - member * count) + member * (n // members)


def of_nonzeros(x: Tensor) -> Tensor:
    """The support of `x (B, n)`."""
    nonzero = x != 0
    found, index = nonzero.to(torch.uint8).topk(max(int(nonzero.sum(-1).max()), 1), sorted=False)
    return index.masked_fill(found == 0, EMPTY)
