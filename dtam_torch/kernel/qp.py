"""The compression QP for one sample, by the method of `numerics.qp`.

The unknown is `s = 1 − w`, and the Hessian `Re(diag(u)ᴴ G diag(u))` is never formed. A gradient
step costs far less than a factorisation, so the larger the problem, the more of them come before a
Newton step; a well-conditioned problem needs no Newton step at all.
"""

import math

from .llvm.routines import routine
from .llvm.simd import (
    absolute,
    conj,
    fma,
    lane_max,
    lane_sum,
    maximum,
    real,
)
from .llvm.vectors import lanes, load, splat, store
from .newton import newton_step
from .quadratic import apply_hessian, descend, slope_and_curvature
from .records import (
    QP,
    Record,
    Scratch,
)
from .selection import drop_smallest

_LONGEST_STEP = 1e3


@routine
def solve_qp(qp: QP, total: int, setup: Record, scratch: Scratch) -> bool:
    """Leave the solution in `qp.s`, and say whether it passed the optimality test."""
    size, s, tolerance = qp.size, qp.s, setup.qp_tolerance
    scale = scale_and_start(qp, total, setup)[1]
    multiplier = 0.0
    at_face_minimum = True
    for attempt in range(100 + 10 * size):
        if attempt == 20 + size:
            tolerance = math.sqrt(setup.eps)
        apply_hessian(qp, s, qp.gradient)
        for i in range(0, size, lanes(s)):
            store(
                qp.gradient,
                i,
                real(fma(conj(load(qp.u, i)), load(qp.misfit, i), load(qp.gradient, i))),
            )
        step, fall = 1.0, 0.0
        for _ in range(3 + size // 4 if at_face_minimum else 0):
            multiplier = descend(qp, qp.gradient, step, qp.upper, s, multiplier, setup.eps)
            farthest = extent = travelled = splat(s, 0.0)
            for i in range(0, size, lanes(s)):
                move = load(qp.point, i) - load(s, i)
                store(qp.move, i, move)
                length = move * load(qp.unit, i)
                farthest, travelled = (
                    maximum(absolute(length), farthest),
                    fma(length, length, travelled),
                )
                extent = maximum(load(s, i) * load(qp.unit, i), extent)
            if lane_max(farthest) <= tolerance * min(step, 1.0) * max(scale, lane_max(extent)):
                return True
            slope, curvature = slope_and_curvature(qp, multiplier)
            # A Barzilai–Borwein step may rise, but stays below the objective of the last face.
            share = 1.0
            if slope + curvature / 2 > fall / 2 + 1e-4 * slope:
                share = min(-slope / curvature, 1.0) if slope < 0 < curvature else 0.0
            fall -= share * (slope + share * curvature / 2)
            for i in range(0, size, lanes(s)):
                store(
                    s,
                    i,
                    load(qp.point, i) if share == 1 else fma(load(qp.move, i), share, load(s, i)),
                )
                store(qp.gradient, i, fma(load(qp.image, i), share, load(qp.gradient, i)))
            step = lane_sum(travelled) / curvature if curvature > 0 else 1.0
            step = min(max(step, 1 / size), _LONGEST_STEP)
        at_face_minimum = newton_step(qp, multiplier, setup, scratch)
    return False


@routine
def scale_and_start(qp: QP, total: int, setup: Record) -> tuple[float, float]:
    """Scale `u` and drop its `total` smallest entries.

    Returns the factor, and the size of the solution.
    """
    size, u = qp.size, qp.u
    largest = 0.0
    for i in range(size):
        largest = max(largest, absolute(u[i]))
    inverse = 1 / largest if largest > 1e-30 else 1.0
    scale = setup.eps
    for i in range(size):
        u[i] *= inverse
        qp.misfit[i] *= inverse
        qp.upper[i], qp.unit[i] = 1.0, absolute(u[i])
        scale = max(scale, absolute(qp.misfit[i]))
    # The padding is fixed at zero by its bounds.
    for values, reals in ((u, qp.upper), (qp.misfit, qp.unit)):
        store(values, size, 0.0)
        store(reals, size, 0.0)
    drop_smallest(qp.unit, size, total, qp.ranks, qp.s)
    for i in range(size):
        scale = max(scale, qp.s[i] * qp.unit[i])
    for i in range(0, size, lanes(u)):
        store(qp.unit, i, maximum(load(qp.unit, i), setup.qp_tolerance * scale))
    return inverse, scale
