"""Ranking columns: a top-k with few branches, and the choice of q by the generalized mean."""

import math

import numpy as np

from ..linalg.linear import clear, dot
from ..llvm.routines import inlined, routine
from ..llvm.simd import bits_at_least, count_bits, fma, if_above, lane_max, lowest_bit, maximum
from ..llvm.vectors import LONGEST_RUN, lanes, load, load_run, run_length, splat, store
from ..records import DELTA_11, DELTA_12, LOG_SUM_EXP, LOG_SUM_EXP_SERIES, Pointer, Ranking, Record

# Rows of A are padded to a multiple of this, so that one integer flags a whole block.
BLOCK = LONGEST_RUN
_NEGLIGIBLE = 1e-37
_GROUPS_PER_ENTRY = 3
_MOST_HALVINGS, _CLOSE_ENOUGH = 64, 0.03
# The Taylor series of expm1, exact to float64 on [0, 1]; ten terms serve float32.
_SERIES = np.array([1 / math.factorial(order) for order in range(1, 19)])


@inlined
def count_larger(values: Pointer, count: int, ranks: Pointer) -> None:
    """For each value, how many of the others are larger. Quadratic, but it never branches."""
    for i in range(0, count, lanes(values)):
        own = load(values, i)
        even = odd = splat(values, 0.0)
        for j in range(0, count - 1, 2):
            even = if_above(values[j], own, even + 1.0, even)
            odd = if_above(values[j + 1], own, odd + 1.0, odd)
        if count % 2:
            even = if_above(values[count - 1], own, even + 1.0, even)
        store(ranks, i, even + odd)


@routine
def largest(values: Pointer, length: int, k: int, ranking: Ranking) -> int:
    """Sort the `k` largest positive `values` into `ranking.top`, and return their count.

    Ties go to the lowest column.
    """
    top, pool, ranks, columns = ranking.top, ranking.pool, ranking.ranks, ranking.pool_columns
    bound = _bound_for_cut(values, length, k, ranking.maxima)
    count = _list_at_least(values, length, bound, columns)
    for i in range(count):
        pool[i] = values[columns[i]]
    clear(top, count)
    count_larger(pool, count, ranks)
    for i in range(count):
        rank = int(ranks[i])
        while top[rank] > 0:
            rank += 1
        top[rank], ranking.columns[rank] = pool[i], columns[i]
    store(top, min(count, k), 0.0)
    return min(count, k)


@inlined
def _bound_for_cut(values: Pointer, length: int, k: int, maxima: Pointer) -> float:
    """A tight lower bound on the `k`-th largest value, by bisection on the maxima of groups."""
    groups = min((_GROUPS_PER_ENTRY * k + BLOCK - 1) // BLOCK * BLOCK, length)
    highest = 0.0
    for group in range(0, groups, run_length(values)):
        run = load_run(values, group)
        for i in range(group + groups, length, groups):
            run = maximum(load_run(values, i), run)
        store(maxima, group, run)
        highest = max(highest, lane_max(run))
    low, high = _NEGLIGIBLE, highest
    for _ in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        count = 0
        for block in range(0, groups, BLOCK):
            count += count_bits(_flags(maxima, block, middle))
        low, high = (middle, high) if count >= k else (low, middle)
        if high - low < _CLOSE_ENOUGH * low:
            break
    return low


@inlined
def _list_at_least(values: Pointer, length: int, bound: float, columns: Pointer) -> int:
    """List the columns whose magnitude reaches `bound`, in order, and return their count."""
    count = 0
    for block in range(0, length, BLOCK):
        bits = _flags(values, block, bound)
        # Four steps that may find nothing cost less than a mispredicted branch.
        for _ in range(4):
            columns[count] = block + lowest_bit(bits)
            count += bits != 0
            bits &= bits - 1
        while bits:
            columns[count] = block + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    return count


@inlined
def _flags(values: Pointer, block: int, level: float) -> int:
    """One bit for each entry of a block: whether it reaches `level`."""
    bits = 0
    for i in range(0, BLOCK, run_length(values)):
        bits |= bits_at_least(load_run(values, block + i), level) << i
    return bits


@inlined
def argmax(values: Pointer, length: int, peak: float, ranking: Ranking) -> int:
    """As `largest` for `k = 1`, given the largest magnitude, and without storing it."""
    column = 0
    for block in range(length - BLOCK, -1, -BLOCK):
        bits = _flags(values, block, peak)
        column = block + lowest_bit(bits) if bits else column
    ranking.columns[0] = column
    return int(peak >= _NEGLIGIBLE)


@routine
def drop_smallest(scores: Pointer, size: int, count: int, ranks: Pointer, dropped: Pointer) -> None:
    """Mark the `count` smallest scores with 1 and the rest with 0. A tie drops the later one."""
    count_larger(scores, size, ranks)
    clear(dropped, size)
    # Equal scores share a rank. The second pass drops those that tie at the cut.
    cut = 0.0
    kept = size - count
    for i in range(size):
        if ranks[i] >= kept:
            dropped[i] = 1.0
            count -= 1
        else:
            cut = max(cut, ranks[i])
    i = size - 1
    while count > 0:
        if ranks[i] == cut:
            dropped[i] = 1.0
            count -= 1
        i -= 1


@routine
def choose_q(top: Pointer, count: int, gamma: float, theta: Pointer, setup: Record) -> int:
    """The least `q` with `mean(top[:q]) ≥ gamma · mean(top)`. Overwrites `top`."""
    if gamma == 1 or count <= 1:
        return count
    width = lanes(top)
    if top[0] < 1e-15:  # Its square would underflow.
        first = top[0]
        for i in range(0, count, width):
            store(top, i, load(top, i) / first)
    inverse_norm = 1 / math.sqrt(dot(top, top, count))
    if setup.mean != LOG_SUM_EXP_SERIES:
        return _choose_q_for_any_mean(top, count, inverse_norm, gamma, theta, setup)

    terms = 10 if setup.eps > 1e-10 else len(_SERIES)
    for i in range(0, count, width):
        t = load(top, i) * (inverse_norm / setup.sigma)
        series = splat(top, 0.0)
        for order in range(terms - 1, -1, -1):
            series = fma(series, t, _SERIES[order])
        store(top, i, series * t)
    total = dot(top, theta, count)
    needed = setup.theta_sum * math.expm1(gamma * math.log1p(total / setup.theta_sum))
    q = 1
    reached = top[0] * theta[0]
    while reached < needed and q < count:
        reached += top[q] * theta[q]
        q += 1
    return q


@inlined
def _phi(t: float, setup: Record) -> float:
    if setup.mean == LOG_SUM_EXP:
        return math.exp(t / setup.sigma)
    s = t + setup.sigma
    if setup.mean == DELTA_11:
        return s * s / 2 - s + math.log1p(s)
    if setup.mean == DELTA_12:
        return s * s * s / (2 * (1 + s))
    return s**setup.power


@routine
def _choose_q_for_any_mean(
    top: Pointer, count: int, inverse_norm: float, gamma: float, theta: Pointer, setup: Record
) -> int:
    at_zero = _phi(0.0, setup)
    base = total = setup.theta_sum * at_zero
    for i in range(count):
        total += theta[i] * (_phi(top[i] * inverse_norm, setup) - at_zero)
    # The sum at which Ψ⁻¹ is (1 − γ) Ψ⁻¹(base) + γ Ψ⁻¹(total).
    if setup.mean == LOG_SUM_EXP:
        needed = base * (total / base) ** gamma
    else:
        root = 1 / setup.power
        needed = ((1 - gamma) * base**root + gamma * total**root) ** setup.power
    for i in range(count):
        base += theta[i] * (_phi(top[i] * inverse_norm, setup) - at_zero)
        if base >= needed:
            return i + 1
    return count
