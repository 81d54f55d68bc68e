"""The QP's buffers, and the operations that its gradient and Newton steps share."""

from typing import NamedTuple

from .linear import dot, subtract_rows
from .llvm.routines import inlined, routine
from .llvm.simd import Pointer, fma, lane_sum, lanes, load, offset, splat, store
from .records import Record, Scratch
from .simplex import project_to_simplex


class QP(NamedTuple):
    """`misfit` is `Aᵀ(y − Au)`; `unit` is the root of the diagonal of the Hessian."""

    size: int
    stride: int
    gram: Pointer
    zeros: Pointer
    u: Pointer
    misfit: Pointer
    s: Pointer
    upper: Pointer
    unit: Pointer
    gradient: Pointer
    point: Pointer
    move: Pointer
    image: Pointer
    pull: Pointer
    ramp: Pointer
    spare: Pointer
    rows: Pointer


@inlined
def make_qp(size: int, gram: Pointer, zeros: Pointer, setup: Record, scratch: Scratch) -> QP:
    """A QP on the first fifteen rows of `scratch.narrow`. The caller fills `u` and `misfit`."""
    base, row = scratch.narrow, setup.stride
    return QP(
        size,
        row,
        gram,
        zeros,
        base,
        offset(base, row),
        offset(base, 2 * row),
        offset(base, 3 * row),
        offset(base, 4 * row),
        offset(base, 5 * row),
        offset(base, 6 * row),
        offset(base, 7 * row),
        offset(base, 8 * row),
        offset(base, 9 * row),
        offset(base, 10 * row),
        offset(base, 11 * row),
        offset(scratch.indices, setup.row_length),
    )


@routine
def apply_hessian(qp: QP, vector: Pointer, out: Pointer) -> None:
    """`out = Q vector`, skipping the rows of zero entries."""
    count = 0
    for i in range(qp.size):
        qp.rows[count], qp.spare[count] = i, -qp.u[i] * vector[i]
        count += vector[i] != 0
    subtract_rows(qp.zeros, qp.gram, qp.stride, qp.rows, qp.spare, count, out, qp.size)
    for i in range(0, qp.size, lanes(out)):
        store(out, i, load(out, i) * load(qp.u, i))


@inlined
def descend(
    qp: QP,
    gradient: Pointer,
    step: float,
    upper: Pointer,
    anchor: Pointer,
    multiplier: float,
    eps: float,
) -> float:
    """Put the projected gradient step from `qp.s` in `qp.point`, and return its multiplier."""
    for i in range(0, qp.size, lanes(anchor)):
        ramp = load(qp.unit, i) * load(qp.unit, i) * (1 / step)
        store(qp.ramp, i, ramp)
        store(qp.pull, i, ramp * load(qp.s, i) - load(gradient, i))
    return project_to_simplex(
        qp.pull, qp.ramp, upper, anchor, qp.size, multiplier, eps, qp.spare, qp.point
    )


@inlined
def slope_and_curvature(qp: QP, multiplier: float) -> tuple[float, float]:
    """The objective along `qp.move`, whose product with `Q` is left in `qp.image`."""
    apply_hessian(qp, qp.move, qp.image)
    slope = splat(qp.s, 0.0)
    for i in range(0, qp.size, lanes(qp.s)):
        slope = fma(load(qp.gradient, i) + multiplier, load(qp.move, i), slope)
    return float(lane_sum(slope)), float(dot(qp.move, qp.image, qp.size))
