"""The compression QP for one sample, by the method of `numerics.qp`.

The unknown is `s = 1 − w`, and the Hessian `Re(diag(u)ᴴ G diag(u))` is never formed. A gradient
step costs far less than a factorisation, so the larger the problem, the more of them come before a
Newton step; a well-conditioned problem needs no Newton step at all.
"""

import math

from ..linalg.cholesky import extend_cholesky, solve_lower, solve_upper
from ..linalg.linear import clear, dot, subtract_rows
from ..llvm.pointers import offset
from ..llvm.routines import inlined, routine
from ..llvm.simd import absolute, conj, fma, lane_max, lane_sum, maximum, real
from ..llvm.vectors import lanes, load, splat, store
from ..records import Pointer, QPScratch, Record, Scratch
from .ranking import drop_smallest
from .simplex import project_to_simplex

_LONGEST_STEP = 1e3


@routine
def solve_qp(qp: QPScratch, total: int, setup: Record, scratch: Scratch) -> bool:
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
            total_slope = fma(conj(load(qp.u, i)), load(qp.misfit, i), load(qp.gradient, i))
            store(qp.gradient, i, real(total_slope))
        step, decrease = 1.0, 0.0
        for _ in range(3 + size // 4 if at_face_minimum else 0):
            _set_gradient_step(qp, step)
            multiplier = project_to_simplex(qp, multiplier, setup.eps)
            longest_move = extent = squared_move = splat(s, 0.0)
            for i in range(0, size, lanes(s)):
                move = load(qp.point, i) - load(s, i)
                store(qp.move, i, move)
                length = move * load(qp.unit, i)
                longest_move = maximum(absolute(length), longest_move)
                squared_move = fma(length, length, squared_move)
                extent = maximum(load(s, i) * load(qp.unit, i), extent)
            if lane_max(longest_move) <= tolerance * min(step, 1.0) * max(scale, lane_max(extent)):
                return True
            slope, curvature = _slope_and_curvature(qp, multiplier)
            # A Barzilai–Borwein step may rise, but stays below the objective of the last face.
            share = 1.0
            if slope + curvature / 2 > decrease / 2 + 1e-4 * slope:
                share = min(-slope / curvature, 1.0) if slope < 0 < curvature else 0.0
            decrease -= share * (slope + share * curvature / 2)
            for i in range(0, size, lanes(s)):
                partway = fma(load(qp.move, i), share, load(s, i))
                store(s, i, load(qp.point, i) if share == 1 else partway)
                store(qp.gradient, i, fma(load(qp.image, i), share, load(qp.gradient, i)))
            step = lane_sum(squared_move) / curvature if curvature > 0 else 1.0
            step = min(max(step, 1 / size), _LONGEST_STEP)
        at_face_minimum = _newton_step(qp, setup, scratch)
    return False


@routine
def scale_and_start(qp: QPScratch, total: int, setup: Record) -> tuple[float, float]:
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


@routine
def _newton_step(qp: QPScratch, setup: Record, scratch: Scratch) -> bool:
    """Go towards the minimum of the current face, and say whether it was reached."""
    size, s, move = qp.size, qp.s, qp.move
    newton_move(qp, setup, scratch)
    length, blocker = 1.0, -1
    for i in range(size):
        distance = 1 - s[i] if move[i] > 0 else s[i]
        if length * abs(move[i]) > distance:
            length, blocker = distance / abs(move[i]), i
    for i in range(size):
        s[i] = min(max(s[i] + length * move[i], 0.0), 1.0)
    if blocker >= 0:
        s[blocker] = move[blocker] > 0
    return blocker < 0


@routine
def newton_move(qp: QPScratch, setup: Record, scratch: Scratch) -> None:
    """Put in `qp.move` the step to the minimum over the free variables that keeps their sum."""
    stride, newton, free = qp.stride, scratch.newton, scratch.newton.free
    count = 0
    for i in range(qp.size):
        free[count] = i
        count += (qp.s[i] > 0) & (qp.s[i] < 1)
    clear(qp.move, qp.size)
    if count < 2:
        return
    smallest = free[0]
    for a in range(count):
        if qp.unit[free[a]] < qp.unit[smallest]:
            smallest = free[a]
    multiplier = -qp.gradient[smallest]
    sign, face_gradient, normal = newton.sign, newton.face_gradient, newton.normal
    for a in range(count):
        inverse_unit = 1 / qp.unit[free[a]]
        sign[a] = qp.u[free[a]] * inverse_unit
        face_gradient[a] = (qp.gradient[free[a]] + multiplier) * inverse_unit
        normal[a] = qp.unit[smallest] * inverse_unit
    store(face_gradient, count, 0.0)
    store(normal, count, 0.0)
    scaled, factor, inverse_pivots = newton.scaled, newton.factor, newton.inverse_pivots
    for a in range(count):
        source, target = offset(qp.gram, stride * free[a]), offset(scaled, stride * a)
        for b in range(a):
            target[b] = real(source[free[b]] * sign[a] * conj(sign[b]))
    damping = setup.qp_tolerance
    while True:
        for a in range(count):
            scaled[(stride + 1) * a] = 1 + damping
        if extend_cholesky(
            scaled, factor, stride, inverse_pivots, 0, count, damping / 4, newton.tile
        ):
            break
        if damping > 1:
            return
        damping *= 10
    solve_lower(factor, stride, inverse_pivots, face_gradient, 0, count)
    solve_lower(factor, stride, inverse_pivots, normal, 0, count)
    ratio = dot(normal, face_gradient, count) / dot(normal, normal, count)
    for a in range(0, count, lanes(normal)):
        store(normal, a, load(normal, a) * ratio - load(face_gradient, a))
    solve_upper(factor, stride, inverse_pivots, normal, count)
    # The variable with the smallest unit has the most round-off, so it is taken from the sum.
    total = 0.0
    for a in range(count):
        if free[a] != smallest:
            qp.move[free[a]] = normal[a] / qp.unit[free[a]]
            total += qp.move[free[a]]
    qp.move[smallest] = -total


@routine
def apply_hessian(qp: QPScratch, vector: Pointer, out: Pointer) -> None:
    """`out = Q vector`, skipping the rows of zero entries."""
    count = 0
    for i in range(qp.size):
        qp.rows[count], qp.weights[count] = i, -qp.u[i] * vector[i]
        count += vector[i] != 0
    subtract_rows(qp.zeros, qp.gram, qp.stride, qp.rows, qp.weights, count, qp.product, qp.size)
    for i in range(0, qp.size, lanes(out)):
        store(out, i, real(load(qp.product, i) * conj(load(qp.u, i))))


@inlined
def _set_gradient_step(qp: QPScratch, step: float) -> None:
    """Store the scaled gradient step from `qp.s` as `qp.pull / qp.ramp`, ready for projection."""
    for i in range(0, qp.size, lanes(qp.s)):
        ramp = load(qp.unit, i) * load(qp.unit, i) * (1 / step)
        store(qp.ramp, i, ramp)
        store(qp.pull, i, ramp * load(qp.s, i) - load(qp.gradient, i))


@inlined
def _slope_and_curvature(qp: QPScratch, multiplier: float) -> tuple[float, float]:
    """The objective along `qp.move`, whose product with `Q` is left in `qp.image`."""
    apply_hessian(qp, qp.move, qp.image)
    slope = splat(qp.s, 0.0)
    for i in range(0, qp.size, lanes(qp.s)):
        slope = fma(load(qp.gradient, i) + multiplier, load(qp.move, i), slope)
    return float(lane_sum(slope)), float(dot(qp.move, qp.image, qp.size))
