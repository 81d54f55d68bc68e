"""Steps 3 and 4, and the stopping rule of `engine.stopping`.

Each fit corrects the last one against the true residual, by conjugate gradients. A result is
written only with a check that its support is well conditioned. A sample that fails that check, or
whose QP or fit does not converge, is deferred to the CPU.
"""

import triton
import triton.language as tl

from ...engine import stopping
from ...numerics.least_squares import GRAM_ROUND_OFF
from ...steps.memory import NEARLY_THE_BEST
from .linear import (
    any_of,
    correlate,
    covering,
    largest,
    least,
    multiply,
    publish,
    ratio,
    solve,
    subtract_fit,
    total,
)
from .qp import minimise, smallest
from .ranking import strength
from .records import (
    CONVERGED,
    DEFERRED,
    EXCEPTIONS,
    LOAD,
    MAX_DEPTH,
    MIN_CHANGE,
    NOISE_PEAK,
    PENALTY,
    RUNNING,
    SETTLED,
    STOPPED,
    Atoms,
    SampleResults,
    SampleState,
    Slots,
)

_GRAM_ROUND_OFF = tl.constexpr(GRAM_ROUND_OFF)
_NEARLY_THE_BEST = tl.constexpr(NEARLY_THE_BEST)
_LEAST_GAIN = tl.constexpr(stopping.LEAST_GAIN)
_LEAST_NOISE_PEAK = tl.constexpr(stopping.LEAST_NOISE_PEAK)
_SAFE_LOAD = tl.constexpr(stopping.SAFE_LOAD)
# The last correction is itself only round-off, so two digits of it are enough. This is squared.
_REFINEMENT = tl.constexpr(1e-4)


@triton.jit
def _add_proposed(
    atoms: Atoms,
    state: SampleState,
    slots: Slots,
    sample: tl.tensor,
    support: tl.tensor,
    running: tl.tensor,
    most: int,
    has_gram: int,
    V: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Give each new column a free slot and its Gram row. Also returns the proposed slots."""
    places, proposals = tl.arange(0, V.slots)[None, :], state.proposed + sample * V.slots
    proposed = tl.full(support.shape, 0, tl.int1)
    column, count = tl.load(proposals, running, -1), 0
    while any_of(column >= 0):
        # The first free slot, or -1 if a slot holds the column already.
        slot = least(tl.where(support == column, -1, tl.where(support < 0, places, V.slots)))
        fresh = (column >= 0) & (slot >= 0)
        support = tl.where(fresh & (places == slot), column, support)
        proposed |= (support == column) & (column >= 0)
        filled, own = fresh & (support >= 0), tl.maximum(column, 0).to(tl.int64)
        if has_gram:
            row = tl.load(atoms.gram + own * atoms.width + support, filled, 0.0)
        else:
            publish(slots.support, support)
            row = correlate(atoms, covering(slots, filled, V), atoms.rows + own * atoms.length, V)
        row = tl.where(places == slot, 1.0, row)
        tl.store(slots.gram + slot * V.slots + places, row, filled)
        tl.store(slots.gram + places * V.slots + slot, row, filled)
        count += 1
        column = tl.load(proposals + count, (column >= 0) & (count < most), -1)
    return support, proposed


@triton.jit
def _compress(
    slots: Slots,
    candidates: tl.tensor,
    values: tl.tensor,
    step: tl.tensor,
    slope: tl.tensor,
    k: int,
    V: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The `candidates` cut to `k`, and whether the QP passed its optimality test."""
    surplus = total(candidates.to(tl.int32)) - k
    kept, solved = candidates, surplus <= 0
    if any_of(surplus > 0):
        pool = candidates & (surplus > 0)
        u = tl.where(pool, values + step, 0.0)
        peak = largest(tl.abs(u))
        u, misfit = ratio(u, peak), ratio(slope - multiply(slots, step, V), peak)
        s, solved = minimise(slots, u, tl.abs(u), u * misfit, pool, surplus, V)
        kept &= ~smallest(tl.abs(u - u * s), pool, surplus)
    return kept, solved


@triton.jit
def _project(
    slots: Slots, kept: tl.tensor, values: tl.tensor, slope: tl.tensor, nonneg: int, V: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Least squares on `kept`, from `values` and the gradient there.

    Returns the slots that stay, their values, and whether the solve converged.
    """
    fitted = tl.zeros_like(values)
    pending = tl.full((values.shape[0], 1), True, tl.int1)
    converged = pending
    while any_of(pending):  # Each further round has dropped a column.
        lost = tl.where(kept, 0.0, values)
        rhs = slope
        if any_of(largest(tl.abs(lost)) > 0):
            rhs += multiply(slots, lost, V)
        correction, reached = solve(slots, kept & pending, rhs, V.eps * V.eps, V)
        fitted = tl.where(pending, values - lost + correction, fitted)
        converged &= reached
        negative = (fitted < 0) & (nonneg != 0)
        kept &= ~negative
        pending = total(negative.to(tl.int32)) > 0
    return kept, fitted, converged


@triton.jit
def _only_noise_is_left(state: SampleState, steepest: tl.tensor, norm: tl.tensor) -> tl.tensor:
    of_noise, found = tl.load(state.settings + NOISE_PEAK) * norm * norm, steepest * steepest
    white = (of_noise * _LEAST_NOISE_PEAK < found) & (found < of_noise)
    return white & (tl.load(state.settings + LOAD) + norm < _SAFE_LOAD)


@triton.jit
def _barely_moved(
    atoms: Atoms, support: tl.tensor, old: tl.tensor, new: tl.tensor, min_change: tl.tensor
) -> tl.tensor:
    weights = ratio((support >= 0).to(new.dtype), tl.load(atoms.norms + support, support >= 0, 0.0))
    weights = ratio(weights, largest(weights))
    change, new = (new - old) * weights, new * weights
    return tl.sqrt(total(change * change)) <= min_change * tl.sqrt(total(new * new))


@triton.jit
def _refine(
    atoms: Atoms,
    state: SampleState,
    slots: Slots,
    sample: tl.tensor,
    used: tl.tensor,
    values: tl.tensor,
    V: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The values corrected once more, the residual's norm, and whether they can be trusted."""
    y, spare = state.y + sample * atoms.length, state.spare + sample * atoms.length
    subtract_fit(atoms, slots, values, y, spare, V)
    slope = correlate(atoms, slots, spare, V)
    slope = tl.where(used, slope - tl.load(state.settings + PENALTY) * values, 0.0)
    values += solve(slots, used, slope, total(slope * slope) * _REFINEMENT, V)[0]
    norm = tl.sqrt(subtract_fit(atoms, slots, values, y, spare, V))

    # Solving for a pseudo-random vector shows how much the Gram matrix amplifies round-off.
    places = tl.arange(0, values.shape[1])[None, :] + 1
    probe = tl.where(used, (places * places * 7919 % 1021).to(values.dtype) / 510 - 1, 0.0)
    image, reached = solve(slots, used, probe, V.eps * total(probe * probe), V)
    return values, norm, reached & (total(probe * image) * (_GRAM_ROUND_OFF * V.eps) < 1)


@triton.jit
def _write(
    results: SampleResults,
    slots: Slots,
    sample: tl.tensor,
    support: tl.tensor,
    x: tl.tensor,
    chosen: tl.tensor,
    k: int,
) -> None:
    """Store the nonzeros of `x`. The lowest other columns fill a row up to `k`, with zeros."""
    places, used = tl.arange(0, x.shape[1])[None, :], chosen & (x != 0)
    place = sample * k + tl.cumsum(used.to(tl.int32), 1) - 1
    tl.store(results.indices + place, support, used)
    tl.store(results.x + place, x, used)
    size = total(used.to(tl.int32))
    if any_of(chosen & (size < k)):
        publish(slots.scratch, tl.zeros_like(x))
        tl.store(slots.scratch + support, 1.0, used & (support < k))
        tl.debug_barrier()
        free = tl.load(slots.scratch + places) == 0
        rank = size + tl.cumsum(free.to(tl.int32), 1) - 1
        tl.store(results.indices + sample * k + rank, places, chosen & free & (rank < k))
        tl.store(results.x + sample * k + rank, 0.0, chosen & free & (rank < k))


@triton.jit(
    do_not_specialize=[
        "layer",
        "depth",
        "k",
        "most",
        "patience",
        "early_stop",
        "nonneg",
        "has_gram",
    ]
)
def refit(
    atoms: Atoms,
    state: SampleState,
    results: SampleResults,
    samples: tl.tensor,
    gradients: tl.tensor,
    residuals: tl.tensor,
    layer: int,
    depth: int,
    k: int,
    most: int,
    patience: int,
    early_stop: int,
    nonneg: int,
    has_gram: int,
    V: tl.constexpr,
) -> None:
    """Finish a layer for the `samples`, whose order `gradients` and the new `residuals` have."""
    row = (tl.program_id(0) * V.samples + tl.arange(0, V.samples)[:, None]).to(tl.int64)
    sample = tl.load(samples + row)
    running = tl.load(results.status + sample) == RUNNING
    if any_of(running):
        own = sample * V.slots + tl.arange(0, V.slots)[None, :]
        support = tl.load(state.support + own, running, -1)
        old, held = tl.load(state.x + own, running, 0.0), support >= 0
        gram, scratch = (
            state.gram + sample * state.height * V.slots,
            state.scratch + sample * V.slots,
        )
        empty = Slots(gram, scratch, state.support + sample * V.slots, 0)
        support, proposed = _add_proposed(
            atoms, state, empty, sample, support, running, most, has_gram, V
        )
        candidates = support >= 0
        slots = covering(empty, candidates, V)
        tl.debug_barrier()
        tl.store(state.support + own, support, running)
        slope = tl.load(gradients + row * atoms.width + support, candidates, 0.0)
        step = tl.load(state.memory + sample * atoms.width + support, proposed, 0.0)
        steepest = tl.load(state.steepest + sample)
        followed = largest(tl.where(proposed, strength(slope, nonneg), 0.0))
        searched = (followed >= steepest * _NEARLY_THE_BEST) | (steepest <= V.round_off / 4)

        kept, solved = _compress(slots, candidates, old, step, slope, k, V)
        kept, new, converged = _project(slots, kept, old, slope, nonneg, V)
        y, residual = state.y + sample * atoms.length, residuals + row * atoms.length
        energy = subtract_fit(atoms, slots, new, y, residual, V)
        norm = tl.sqrt(energy + tl.load(state.settings + PENALTY) * total(new * new))

        best_norm, target = tl.load(state.best_norm + sample), tl.load(state.target + sample)
        best_is_old, early = tl.load(state.best_is_current + sample) != 0, early_stop != 0
        before, size = total(held.to(tl.int32)), total(kept.to(tl.int32))
        reached = early & (tl.sqrt(energy) <= target)
        # Adding columns cannot worsen a fit, even if round-off raises its residual.
        better = best_is_old & (total((held & ~kept).to(tl.int32)) == 0)
        better |= (norm <= best_norm + V.round_off * best_norm) | reached | ~early
        gained = (norm < best_norm * (1 - _LEAST_GAIN)) | (better & (size > before))
        failures = tl.where(gained, 0, tl.load(state.failures + sample) + searched.to(tl.int32))
        stuck = ~gained & (before == k) & (size == k)
        settled = (failures >= patience) | (stuck & _only_noise_is_left(state, steepest, best_norm))
        min_change = tl.load(state.settings + MIN_CHANGE)
        if min_change >= 0:
            settled |= searched & _barely_moved(atoms, support, old, new, min_change)
        status = tl.where(
            early & settled, SETTLED, tl.where(layer + 1 == depth, MAX_DEPTH, RUNNING)
        )
        status = tl.where(reached, CONVERGED, status)

        # The best iterate is written while its Gram matrix is still stored: at the end, or when a
        # worse one replaces it. Refinement may make a nearly exact iterate exact.
        final = (status != RUNNING) | (early & (norm < _GRAM_ROUND_OFF * V.eps))
        chosen = running & tl.where(better, final, best_is_old)
        sound = solved & converged
        if any_of(chosen):
            used, x = chosen & tl.where(better, kept, held), tl.where(better, new, old)
            x, left, trusted = _refine(atoms, state, slots, sample, used, x, V)
            sound &= trusted
            status = tl.where(chosen & final & (left <= target), CONVERGED, status)
            noise = tl.where(early & (left <= V.round_off), V.round_off / 2, 0.0)
            used &= strength(x, nonneg) > noise
            y_norm = tl.load(state.y_norm + sample)
            x = tl.where(used, x * y_norm / tl.load(atoms.norms + support, used, 1.0), 0.0)
            _write(results, slots, sample, support, x, chosen, k)
            tl.store(results.residual_norm + sample, left * y_norm, chosen)
            overflowed = total(x - x) != 0
            tl.atomic_add(state.counters + EXCEPTIONS + 0 * sample, 1, overflowed, sem="relaxed")

        status = tl.where(sound, status, DEFERRED)
        tl.debug_barrier()
        tl.store(state.support + own, tl.where(kept, support, -1), running)
        tl.store(state.x + own, new, running)
        tl.store(state.norm + sample, tl.sqrt(energy), running)
        tl.store(state.best_norm + sample, norm, running & better)
        tl.store(state.best_is_current + sample, better.to(tl.int32), running)
        tl.store(state.failures + sample, failures, running)
        tl.store(results.iterations + sample, layer + 1, running)
        tl.store(results.status + sample, status, running)
        stopped = tl.sum((running & (status != RUNNING)).to(tl.int32))
        tl.atomic_add(state.counters + STOPPED, stopped, stopped > 0, sem="relaxed")
        tl.atomic_add(state.counters + EXCEPTIONS + 0 * sample, 1, running & ~sound, sem="relaxed")
