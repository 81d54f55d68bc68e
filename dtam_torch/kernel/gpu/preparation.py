"""Scaling `A` and `y` to unit norm, and the state before the first layer."""

import triton
import triton.language as tl

from .linear import largest, ratio, total
from .records import (
    CONVERGED,
    EXCEPTIONS,
    INVALID_INPUT,
    RUNNING,
    STOPPED,
    STRETCH,
    Atoms,
    SampleResults,
    SampleState,
)

_INFINITY = tl.constexpr(float("inf"))


@triton.jit
def _normalise(
    source: tl.tensor,
    step: int,
    size: tl.tensor,
    target: tl.tensor,
    length: int,
    stretch: tl.tensor,
    M: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Store `size (T, 1)` entries at the norm `1 / stretch`, padded to `length`.

    Returns what they were divided by, and whether they are finite. If not, zeros are stored.
    """
    offsets = tl.arange(0, M)[None, :].to(tl.int64)
    peaks = tl.full((source.shape[0], M), 0, source.dtype.element_ty)
    for start in range(0, length, M):
        part = tl.load(source + (start + offsets) * step, start + offsets < size, 0.0)
        peaks = tl.maximum(peaks, tl.where(part == part, tl.abs(part), _INFINITY))
    finite = largest(peaks) < _INFINITY
    # Dividing by the peak first keeps the squares in range.
    peak, size = tl.where(finite, largest(peaks), 0.0), tl.where(finite, size, 0)
    squares = tl.zeros_like(peaks)
    for start in range(0, length, M):
        part = tl.load(source + (start + offsets) * step, start + offsets < size, 0.0)
        squares += ratio(part, peak) * ratio(part, peak)
    norm = tl.sqrt(total(squares)) * stretch
    for start in range(0, length, M):
        part = tl.load(source + (start + offsets) * step, start + offsets < size, 0.0)
        tl.store(target + start + offsets, ratio(ratio(part, peak), norm), start + offsets < length)
    return peak * norm, finite


@triton.jit(do_not_specialize=["m", "n", "down", "across"], do_not_specialize_on_alignment=["A"])
def scale_columns(
    A: tl.tensor,
    atoms: Atoms,
    counters: tl.tensor,
    settings: tl.tensor,
    m: int,
    n: int,
    down: int,
    across: int,
    T: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """Fill `atoms.rows` and `atoms.norms` from `A`, whose strides are `down` and `across`."""
    column = (tl.program_id(0) * T + tl.arange(0, T)[:, None]).to(tl.int64)
    target, size = atoms.rows + column * atoms.length, tl.where(column < n, m, 0)
    # The ridge's own row holds the rest of a unit column.
    stretch = tl.load(settings + STRETCH)
    norm, finite = _normalise(A + column * across, down, size, target, atoms.length, stretch, M)
    tl.store(atoms.norms + column, norm)
    tl.atomic_add(counters + EXCEPTIONS + 0 * column, 1, ~finite, sem="relaxed")


@triton.jit(
    do_not_specialize=["count", "m", "k", "down", "across", "tol_step", "early_stop"],
    do_not_specialize_on_alignment=["Y", "tol"],
)
def start(
    Y: tl.tensor,
    tol: tl.tensor,
    state: SampleState,
    results: SampleResults,
    length: int,
    count: int,
    m: int,
    k: int,
    down: int,
    across: int,
    tol_step: int,
    early_stop: int,
    V: tl.constexpr,
) -> None:
    """Set `x = 0` for the `count` rows of `Y`. Samples past those only pad the last program."""
    sample = (tl.program_id(0) * V.samples + tl.arange(0, V.samples)[:, None]).to(tl.int64)
    real, slots = sample < count, tl.arange(0, V.slots)[None, :]
    target, size = state.y + sample * length, tl.where(real, m, 0)
    y_norm, finite = _normalise(Y + sample * down, across, size, target, length, 1.0, V.length)
    allowed = tl.load(tol + sample * tol_step, real, 0.0)
    norm = (y_norm > 0).to(y_norm.dtype)
    tl.store(state.y_norm + sample, y_norm)
    tl.store(state.target + sample, tl.maximum(ratio(allowed, y_norm), V.round_off))
    tl.store(state.norm + sample, norm)
    tl.store(state.best_norm + sample, norm)
    tl.store(state.best_is_current + sample, 1)
    tl.store(state.failures + sample, 0)
    tl.store(state.support + sample * V.slots + slots, -1)
    tl.store(state.x + sample * V.slots + slots, 0.0)

    solved = ~real | ((y_norm <= allowed) & (early_stop != 0))
    status = tl.where(finite, tl.where(solved, CONVERGED, RUNNING), INVALID_INPUT)
    tl.store(results.indices + sample * k + slots, slots, slots < k)
    tl.store(results.x + sample * k + slots, tl.where(finite, 0.0, _INFINITY * 0), slots < k)
    tl.store(results.residual_norm + sample, y_norm)
    tl.store(results.iterations + sample, 0)
    tl.store(results.status + sample, status)
    stopped = tl.sum((status != RUNNING).to(tl.int32))
    tl.atomic_add(state.counters + STOPPED, stopped, stopped > 0, sem="relaxed")
    tl.atomic_add(state.counters + EXCEPTIONS + 0 * sample, 1, ~finite, sem="relaxed")
