"""A Newton step of the QP, over the variables that are not on a bound."""

from .cholesky import extend_cholesky, solve_lower, solve_upper
from .linear import clear, copy, dot
from .llvm.pointers import offset
from .llvm.routines import routine
from .llvm.simd import conj, if_above, real
from .llvm.vectors import lanes, load, store
from .quadratic import descend, slope_and_curvature
from .records import (
    QP,
    Record,
    Scratch,
)


@routine
def newton_step(qp: QP, multiplier: float, setup: Record, scratch: Scratch) -> bool:
    """Go towards the minimum of the current face, and say whether it was reached."""
    size, s, move = qp.size, qp.s, qp.move
    newton_move(qp, setup, scratch)
    length, blocker = 1.0, -1
    for i in range(size):
        room = 1 - s[i] if move[i] > 0 else s[i]
        if length * abs(move[i]) > room:
            length, blocker = room / abs(move[i]), i
    blocked = scratch.newton.blocked
    for i in range(size):
        blocked[i] = min(max(s[i] + length * move[i], 0.0), 1.0)
    store(blocked, size, 0.0)
    if blocker < 0:
        copy(blocked, s, size)
        return True
    blocked[blocker] = move[blocker] > 0
    slope, curvature = slope_and_curvature(qp, multiplier)
    blocked_change = length * (slope + length * curvature / 2)

    # Bending the whole step back onto the face often adds many bounds at once.
    free, anchor = scratch.newton.inside, scratch.newton.anchor
    for i in range(0, size, lanes(s)):
        inside = if_above(load(s, i), 0.0, if_above(1.0, load(s, i), 1.0, 0.0), 0.0)
        store(free, i, inside)
        store(anchor, i, inside * load(s, i))
        store(scratch.newton.bend, i, load(move, i) * load(qp.unit, i) * load(qp.unit, i) * -1.0)
    descend(qp, scratch.newton.bend, 1.0, free, anchor, 0.0, setup.eps)
    for i in range(0, size, lanes(s)):
        store(move, i, load(qp.point, i) - load(anchor, i))
        store(qp.point, i, if_above(load(free, i), 0.0, load(qp.point, i), load(s, i)))
    slope, curvature = slope_and_curvature(qp, multiplier)
    copy(qp.point if slope + curvature / 2 < blocked_change else blocked, s, size)
    return False


@routine
def newton_move(qp: QP, setup: Record, scratch: Scratch) -> None:
    """Put in `qp.move` the step to the minimum over the free variables that keeps their sum."""
    stride, newton, free = qp.stride, scratch.newton, scratch.newton.free
    count = 0
    for i in range(qp.size):
        free[count] = i
        count += (qp.s[i] > 0) & (qp.s[i] < 1)
    clear(qp.move, qp.size)
    if count < 2:
        return
    softest = free[0]
    for a in range(count):
        if qp.unit[free[a]] < qp.unit[softest]:
            softest = free[a]
    multiplier = -qp.gradient[softest]
    sign, uphill, across = newton.sign, newton.uphill, newton.across
    for a in range(count):
        inverse_unit = 1 / qp.unit[free[a]]
        sign[a] = qp.u[free[a]] * inverse_unit
        uphill[a] = (qp.gradient[free[a]] + multiplier) * inverse_unit
        across[a] = qp.unit[softest] * inverse_unit
    store(uphill, count, 0.0)
    store(across, count, 0.0)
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
    solve_lower(factor, stride, inverse_pivots, uphill, 0, count)
    solve_lower(factor, stride, inverse_pivots, across, 0, count)
    ratio = dot(across, uphill, count) / dot(across, across, count)
    for a in range(0, count, lanes(across)):
        store(across, a, load(across, a) * ratio - load(uphill, a))
    solve_upper(factor, stride, inverse_pivots, across, count)
    # Round-off gathers in the variable with the shortest unit, so the sum decides that one.
    total = 0.0
    for a in range(count):
        if free[a] != softest:
            qp.move[free[a]] = across[a] / qp.unit[free[a]]
            total += qp.move[free[a]]
    qp.move[softest] = -total
