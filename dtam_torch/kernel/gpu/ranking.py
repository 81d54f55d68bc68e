"""Steps 1 and 2: the memory, and its `q` largest entries under the default mean.

A row of any width is read in tiles, once for each pass.
"""

import triton
import triton.language as tl

from .linear import any_of, largest, least, ratio, total
from .records import PENALTY, RUNNING, SCHEDULE, Atoms, SampleState

_NO_COLUMN = tl.constexpr(2**31 - 1)


@triton.jit
def strength(values: tl.tensor, nonneg: int) -> tl.tensor:
    """What is ranked: the magnitude, or under `nonneg` the positive part."""
    return tl.maximum(values, tl.where(nonneg != 0, 0.0, -1.0) * values)


@triton.jit
def _strengths(
    memory: tl.tensor, start: int, width: int, nonneg: int, V: tl.constexpr
) -> tl.tensor:
    places = start + tl.arange(0, V.length)[None, :]
    return strength(tl.load(memory + places, places < width, 0.0), nonneg)


@triton.jit
def _needed_growth(
    memory: tl.tensor,
    peak: tl.tensor,
    gamma: tl.tensor,
    k: int,
    width: int,
    nonneg: int,
    V: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The `Σ (exp(zᵢ) − 1)` that the proposal must reach, and the factor that gives `z`.

    Only sums over the `k` largest are needed, so bisection finds a cut below them, with no sort.
    Entries that tie at the cut are `missing` from those above it.
    """
    low, cut, missing = tl.zeros_like(peak), peak, tl.full(peak.shape, 0, tl.int32) + k
    active = peak > 0
    rounds = 64
    while any_of(active) & (rounds > 0):
        middle = (low + cut) / 2
        counts = tl.full((V.samples, V.length), 0, tl.int32)
        for start in range(0, width, V.length):
            counts += (_strengths(memory, start, width, nonneg, V) > middle).to(tl.int32)
        short = k - total(counts)
        lower = active & (short >= 0)
        low, cut = tl.where(lower, low, middle), tl.where(lower, middle, cut)
        missing = tl.where(lower, short, missing)
        active &= (missing > 0) & (cut - low > V.eps * peak)
        rounds -= 1

    factor = ratio(1.0, peak)
    sums = tl.full((V.samples, V.length), 0, peak.dtype)
    for start in range(0, width, V.length):
        sizes = _strengths(memory, start, width, nonneg, V)
        sums += tl.where(sizes > cut, (sizes * factor) * (sizes * factor), 0.0)
    factor = ratio(factor, tl.sqrt(total(sums) + missing * (cut * factor) * (cut * factor)))
    sums = tl.zeros_like(sums)
    for start in range(0, width, V.length):
        sizes = _strengths(memory, start, width, nonneg, V)
        sums += tl.where(sizes > cut, tl.exp(sizes * factor) - 1, 0.0)
    growth = total(sums) + missing * (tl.exp(cut * factor) - 1)
    return k * (tl.exp(gamma * tl.log(1 + growth / k)) - 1), factor


@triton.jit
def _next_largest(
    memory: tl.tensor, size: tl.tensor, column: tl.tensor, width: int, nonneg: int, V: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The entry that ranks next after the one of `size` at `column`. Ties go to the lowest."""
    best = tl.full((V.samples, V.length), 0, size.dtype)
    first = tl.full((V.samples, V.length), 0, tl.int32)
    offsets = tl.arange(0, V.length)[None, :]
    for start in range(0, width, V.length):
        sizes = _strengths(memory, start, width, nonneg, V)
        later = (sizes < size) | ((sizes == size) & (offsets > column - start))
        taken = later & (sizes > best)
        best, first = tl.where(taken, sizes, best), tl.where(taken, start, first)
    size = largest(best)
    return size, least(tl.where(best == size, first + offsets, _NO_COLUMN))


@triton.jit(do_not_specialize=["layer", "k", "most", "nonneg"])
def propose(
    atoms: Atoms,
    state: SampleState,
    status: tl.tensor,
    samples: tl.tensor,
    gradients: tl.tensor,
    layer: int,
    k: int,
    most: int,
    nonneg: int,
    V: tl.constexpr,
) -> None:
    """Update the memory of the `samples` by their `gradients`, and propose up to `most` columns."""
    row = tl.program_id(0) * V.samples + tl.arange(0, V.samples)[:, None]
    sample = tl.load(samples + row)
    running = tl.load(status + sample) == RUNNING
    if any_of(running):
        gradient = gradients + row.to(tl.int64) * atoms.width
        memory, slots = state.memory + sample * atoms.width, tl.arange(0, V.slots)[None, :]
        penalty = tl.load(state.settings + PENALTY)
        if penalty > 0:
            support = tl.load(state.support + sample * V.slots + slots)
            pull = penalty * tl.load(state.x + sample * V.slots + slots)
            tl.store(
                gradient + support, tl.load(gradient + support, support >= 0) - pull, support >= 0
            )
            tl.debug_barrier()

        gamma = tl.load(state.settings + SCHEDULE + 2 * layer)
        beta = tl.load(state.settings + SCHEDULE + 2 * layer + 1)
        steepest, peaks = (
            tl.full((V.samples, V.length), 0, beta.dtype),
            tl.full((V.samples, V.length), 0, beta.dtype),
        )
        for start in range(0, atoms.width, V.length):
            places = start + tl.arange(0, V.length)[None, :]
            inside = running & (places < atoms.width)
            slope = tl.load(gradient + places, inside, 0.0)
            direction = slope + beta * tl.load(memory + places, inside & (layer > 0), 0.0)
            tl.store(memory + places, direction, inside)
            steepest = tl.maximum(steepest, strength(slope, nonneg))
            peaks = tl.maximum(peaks, strength(direction, nonneg))
        tl.store(state.steepest + sample, largest(steepest))
        tl.debug_barrier()

        size = largest(peaks)
        needed, factor = tl.zeros_like(size) + 1, tl.zeros_like(size)
        if (most > 1) & (gamma < 1):  # At 1, round-off could hide the last small entries.
            needed, factor = _needed_growth(memory, size, gamma, k, atoms.width, nonneg, V)
        column, active, count = tl.full((V.samples, 1), 0, tl.int32) - 1, running, 0
        proposed = state.proposed + sample * V.slots
        while any_of(active) & (count < most):
            size, column = _next_largest(memory, size, column, atoms.width, nonneg, V)
            tl.store(proposed + count, tl.where(size > 0, column, -1), active)
            needed -= tl.exp(size * factor) - 1
            count += 1
            goes_on = (size > 0) & (needed > 0)
            tl.store(proposed + count, -1, active & ~goes_on & (count < most))
            active &= goes_on
