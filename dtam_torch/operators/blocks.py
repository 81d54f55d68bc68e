"""Work on a large operator in bounded memory: blocks of it, and estimates of its column norms."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .arrays import squared_magnitude

_BLOCK_ENTRIES = 2**19
PROBES = 64


def slices(count: int, entries_each: int) -> Iterator[slice]:
    """Split `count` items into runs that fit a block."""
    step = max(1, _BLOCK_ENTRIES // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def multiply(rows: Tensor, matrix: Tensor) -> Tensor:
    """`(..., p)` times `(p, q)`, or times one matrix per sample, `(..., p, q)`."""
    # Unlike matmul, einsum does not copy the matrices along the axes they are broadcast over.
    return rows @ matrix if matrix.ndim == 2 else torch.einsum("...p,...pq->...q", rows, matrix)


@torch.no_grad()
def estimate_energy(adjoint: Callable[[Tensor], Tensor], amplitude: Tensor, n: int) -> Tensor:
    """The mean of `|Aᴴ(amplitude ∘ s)|²` over seeded random signs `s`, with its noise reduced."""
    *batch, m = amplitude.shape
    generator = torch.Generator().manual_seed(0)
    halves = amplitude.real.new_zeros(2, *batch, n)
    for probe in range(PROBES):
        signs = 2 * torch.randint(2, (m,), generator=generator, device="cpu") - 1
        halves[probe % 2] += squared_magnitude(adjoint(amplitude * signs.to(amplitude.device)))
    return _shrink_to_mean(halves * (2 / PROBES))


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
