"""What adding, dropping or exchanging one column would do to a tableau's misfit."""

import math

from ....core.supports import EMPTY
from ..llvm.pointers import offset
from ..llvm.routines import inlined, routine
from ..llvm.simd import bits_at_least, conj, fma, if_above, lane_max, lowest_bit, maximum, real
from ..llvm.vectors import lanes, load, splat, store
from .tableau import Search, dual, row_of


@routine
def best_addition(s: Search) -> int:
    """The column whose addition gains most, which is then `state.best_gain`."""
    state, slopes, outside, gains = s.state, s.tableau, s.outside, s.gains
    snapshots, stride, nonneg = state.snapshots, state.stride, state.nonneg
    least, best = splat(gains, 2 * state.least_pivot), splat(gains, 0.0)
    for j in range(0, state.columns, lanes(gains)):
        slope, own = load(slopes, j), load(outside, j)
        decrease = real(slope * conj(slope))
        if nonneg:
            decrease = if_above(real(slope), 0.0, decrease, 0.0)
        for snapshot in range(1, snapshots):
            slope = load(slopes, stride * snapshot + j)
            decrease = real(fma(slope, conj(slope), decrease))
        gain = if_above(own, least, decrease / own, 0.0)
        store(gains, j, gain)
        best = maximum(gain, best)
    top = lane_max(best)
    state.best_gain = top
    return _first_with(s, top)


@routine
def weakest(s: Search) -> int:
    """Fill in the `losses` from dropping each column, and return the slot of the least."""
    state, found = s.state, 0
    for slot in range(state.size):
        place, total = state.columns + slot, 0.0
        for snapshot in range(state.snapshots):
            value = row_of(s, snapshot)[place]
            total += real(value * conj(value))
        s.losses[slot] = total / real(dual(s, slot)[place])
        found = slot if s.losses[slot] < s.losses[found] else found
    return found


@routine
def best_exchange(s: Search) -> int:
    """Given the `losses`, fill in each slot's best competitor and gain; return the best slot."""
    found = 0
    for slot in range(s.state.size):
        gain = _exchange_gains(s, slot)
        competitor = _first_with(s, gain)
        while s.state.nonneg and gain > 0 and not _stays_positive(s, slot, competitor):
            s.gains[competitor], best = -math.inf, splat(s.gains, -math.inf)
            for j in range(0, s.state.columns, lanes(s.gains)):
                best = maximum(load(s.gains, j), best)
            gain = lane_max(best)
            competitor = _first_with(s, gain)
        s.competitors[slot] = competitor if gain > -math.inf else EMPTY
        s.exchange_gains[slot] = gain
        found = slot if gain > s.exchange_gains[found] else found
    return found


@inlined
def _exchange_gains(s: Search, slot: int) -> float:
    """The gain of every column in place of the one in `slot`, and the largest.

    With `h = 1/Hᵢᵢ` it is `|c + xhw|² / (d + h|w|²)` less the loss `h|x|²`. The two nearly cancel,
    so they are subtracted algebraically.
    """
    state, slopes, outside, gains, row = s.state, s.tableau, s.outside, s.gains, dual(s, slot)
    snapshots, stride, nonneg = state.snapshots, state.stride, state.nonneg
    values = offset(slopes, state.columns + slot)
    share = splat(gains, 1 / real(row[state.columns + slot]))
    twice, loss = share * -2.0, splat(gains, -s.losses[slot])
    pull = splat(row, values[0]) * twice
    least, best = splat(gains, 2 * state.least_pivot), splat(gains, -math.inf)
    for j in range(0, state.columns, lanes(gains)):
        part, slope, own = load(row, j), load(slopes, j), load(outside, j)
        moved = fma(part, pull, slope)
        decrease = real(fma(moved, conj(slope), own * loss))
        freed = fma(real(part * conj(part)), share, own)
        if nonneg:
            freed = if_above(real(moved + slope), 0.0, freed, 0.0)
        for snapshot in range(1, snapshots):
            slope = load(slopes, stride * snapshot + j)
            moved = fma(part * twice, values[stride * snapshot], slope)
            decrease = real(fma(moved, conj(slope), decrease))
        # A column within the span changes nothing, whatever its round-off.
        gain = if_above(freed, least, if_above(own, least, decrease, 0.0) / freed, -math.inf)
        store(gains, j, gain)
        best = maximum(gain, best)
    return lane_max(best)


@inlined
def _first_with(s: Search, gain: float) -> int:
    gains, found = s.gains, 0
    bound, width = splat(gains, gain), lanes(gains)
    for j in range(s.state.columns - width, -1, -width):
        found = j if bits_at_least(load(gains, j), bound) else found
    return found + lowest_bit(bits_at_least(load(gains, found), bound) | 1 << width - 1)


@inlined
def _stays_positive(s: Search, slot: int, competitor: int) -> bool:
    """Whether the other values stay positive if `competitor` takes the `slot`."""
    columns, residual, row = s.state.columns, s.tableau, dual(s, slot)
    share, value = 1 / real(row[columns + slot]), -real(residual[columns + slot])
    part = real(row[competitor])
    distance = s.outside[competitor] + share * part * part
    entering = (real(residual[competitor]) + value * share * part) / distance
    for other in range(s.state.size):
        shift = real(row[columns + other]) * share * (value - part * entering)
        now = -real(residual[columns + other])
        if other != slot and now - shift - real(dual(s, other)[competitor]) * entering <= 0:
            return False
    return True
