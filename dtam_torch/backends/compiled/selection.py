"""Choosing columns: a top-k that seldom branches, and the generalized mean's cut."""

import math

import numpy as np

from .linear import clear, dot
from .records import (
    DELTA_11,
    DELTA_12,
    GENTLE_LOG_SUM_EXP,
    LOG_SUM_EXP,
    Record,
    Scratch,
)
from .routines import inlined, routine
from .simd import (
    Pointer,
    absolute,
    bits_at_least,
    fma,
    if_above,
    lane_max,
    lanes,
    load,
    lowest_bit,
    maximum,
    minimum,
    offset,
    splat,
    store,
)

# Rows of A are padded to a multiple of this, so that one integer flags a whole block.
BLOCK = 64
_NEGLIGIBLE = 1e-37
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
def largest(values: Pointer, length: int, k: int, scratch: Scratch) -> int:
    """Sort the `k` largest nonzero magnitudes into `scratch.wide`, and return their count.

    Their columns go to `scratch.indices`. Ties go to the lowest column.
    """
    width = lanes(values)
    top, pool, ranks = (
        scratch.wide,
        offset(scratch.wide, length),
        offset(scratch.wide, 2 * length),
    )
    ranked, columns = scratch.indices, offset(scratch.indices, length)

    # Among the maxima of 2k groups, the k-th largest is a close lower bound for the cut.
    groups = min((2 * k + width - 1) // width * width, length)
    for group in range(0, groups, width):
        best = splat(values, 0.0)
        i = group
        while i < length:
            best = maximum(absolute(load(values, i)), best)
            i += groups
        store(pool, group, best)
    count_larger(pool, groups, ranks)
    lowest = splat(values, math.inf)
    for i in range(0, groups, width):
        lowest = minimum(if_above(float(k), load(ranks, i), load(pool, i), lowest), lowest)
    bound = splat(values, max(-lane_max(lowest * -1.0), _NEGLIGIBLE))

    count = 0
    for block in range(0, length, BLOCK):
        bits = 0
        for i in range(0, BLOCK, width):
            bits |= bits_at_least(absolute(load(values, block + i)), bound) << i
        while bits:
            column = block + lowest_bit(bits)
            pool[count], columns[count] = abs(values[column]), column
            count += 1
            bits &= bits - 1
    count_larger(pool, count, ranks)
    for i in range(0, k, width):
        store(top, i, 0.0)
    for i in range(count):
        rank = int(ranks[i])
        while rank < k and top[rank] > 0:
            rank += 1
        if rank < k:
            top[rank], ranked[rank] = pool[i], columns[i]
    return min(count, k)


@routine
def drop_smallest(scores: Pointer, size: int, count: int, ranks: Pointer, dropped: Pointer) -> None:
    """Mark the `count` smallest scores with 1 and the rest with 0. A tie drops the later one."""
    count_larger(scores, size, ranks)
    clear(dropped, size)
    # Equal scores share a rank. Those at the cut are the worst that the first pass keeps.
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
    """The least count of `top` whose mean reaches the share `gamma`. Overwrites `top`."""
    if gamma == 1 or count <= 1:
        return count
    width = lanes(top)
    if top[0] < 1e-15:  # Its square would underflow.
        first = top[0]
        for i in range(0, count, width):
            store(top, i, load(top, i) / first)
    inverse_norm = 1 / math.sqrt(dot(top, top, count))
    if setup.mean != GENTLE_LOG_SUM_EXP:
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
    top: Pointer,
    count: int,
    inverse_norm: float,
    gamma: float,
    theta: Pointer,
    setup: Record,
) -> int:
    at_zero = _phi(0.0, setup)
    base = total = setup.theta_sum * at_zero
    for i in range(count):
        total += theta[i] * (_phi(top[i] * inverse_norm, setup) - at_zero)
    # The sum at which Ψ⁻¹ has come the share gamma of its way from `base` to `total`.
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
