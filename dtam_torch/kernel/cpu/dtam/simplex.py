"""Projection onto a capped simplex, by a safeguarded Newton search for its multiplier."""

import math

import numpy as np

from ..llvm.routines import inlined, routine
from ..llvm.simd import absolute, fma, if_above, lane_sum, maximum, minimum
from ..llvm.vectors import lanes, load, splat, store
from ..records import QPScratch


@routine
def project_to_simplex(qp: QPScratch, multiplier: float, eps: float) -> float:
    """Set `qp.point = clip((qp.pull − λ) / qp.ramp, 0, qp.upper)` with the sum of `qp.s`.

    Returns λ, of which `multiplier` is a guess.
    """
    size, pull, ramp, rate, point = qp.size, qp.pull, qp.ramp, qp.rate, qp.point
    upper, anchor, width = qp.upper, qp.s, lanes(pull)
    for i in range(0, size, width):
        store(rate, i, splat(pull, 1.0) / load(ramp, i))
    low, high = -math.inf, math.inf
    # A short ramp needs λ to more digits than a float has, so λ is `multiplier + remainder`.
    remainder = 0.0
    linear_between = False
    for attempt in range(4 * size + 16):
        leading = splat(pull, multiplier)
        trailing = splat(pull, multiplier - _rounded(multiplier, eps) + remainder)
        excess = slope = noise = splat(pull, 0.0)
        for i in range(0, size, width):
            limit = load(upper, i)
            raw = (load(pull, i) - leading - trailing) * load(rate, i)
            value = minimum(maximum(raw, 0.0), limit)
            store(point, i, value)
            free = if_above(raw, 0.0, if_above(limit, raw, 1.0, 0.0), 0.0)
            move = value - load(anchor, i)
            excess = excess + move
            slope = fma(free, load(rate, i), slope)
            noise = fma(free, value, noise + absolute(move))
        error, steepness = float(lane_sum(excess)), float(lane_sum(slope))
        if abs(error) <= 2 * eps * lane_sum(noise):
            break
        if error > 0:
            low = multiplier
        else:
            high = multiplier
        step = remainder + error / steepness
        newton = multiplier + step
        if low < newton < high or newton == multiplier:
            multiplier, remainder = newton, step - (newton - multiplier)
        elif linear_between:
            break
        else:
            multiplier, remainder = _breakpoint(qp, low, high, attempt), 0.0
            if math.isnan(multiplier):
                linear_between = True
                multiplier = _inside(low, high)
    return multiplier


@inlined
def _rounded(value: float, eps: float) -> float:
    """`value` in the working precision."""
    return float(np.float32(value)) if eps > 1e-10 else value


@inlined
def _inside(low: float, high: float) -> float:
    if math.isinf(low):
        return high - abs(high) / 2
    return low + abs(low) / 2 if math.isinf(high) else (low + high) / 2


@routine
def _breakpoint(qp: QPScratch, low: float, high: float, attempt: int) -> float:
    """The middle of some ramp between `low` and `high`, or an end of one; NaN if there is none."""
    size, pull, ramp = qp.size, qp.pull, qp.ramp
    i = attempt * 7919 % size  # Each attempt starts somewhere else.
    for _ in range(size):
        i = i + 1 if i + 1 < size else 0
        if qp.upper[i] > 0:
            for share in (0.5, 0.0, 1.0):
                place = pull[i] - share * ramp[i]
                if low < place < high:
                    return place
    return math.nan
