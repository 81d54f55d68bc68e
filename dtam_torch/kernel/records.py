"""The kernel's data. Scalars live in NumPy records; buffers are tuples of pointers."""

from typing import Any, NamedTuple

import numpy as np

Pointer = Any
Record = Any

# Kinds of mean. The first is log-sum-exp where a short series gives its exponential.
GENTLE_LOG_SUM_EXP, LOG_SUM_EXP, SHIFTED_POWER, DELTA_11, DELTA_12 = range(5)


def _record(integers: str, reals: str) -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()]
    return np.dtype(fields + [(name, np.float64) for name in reals.split()], align=True)


SETUP = _record(
    # Sizes: a padded column, a padded row of A, and the row length of a slot's small matrices.
    "m n k column_length row_length stride samples depth patience mean"
    " has_gram masked warm early_stop history",
    "sigma power theta_sum least_share min_change eps round_off dependence qp_tolerance",
)

BOOK = _record(
    # `factored` rows of the factor are valid. `careful` says that Cholesky is not to be trusted.
    # `grows` holds until the first compression. `mirrored` rows of the Gram matrix are symmetric.
    "sample size factored mirrored iteration failures status started careful refined grows"
    " best_size best_is_current unsolved_qps",
    "y_norm target norm best_norm",
)


class Shared(NamedTuple):
    """What every sample reads. `atoms` are the unit columns, as rows; `counting` is 0, 1, 2, …"""

    setup: Record
    atoms: Pointer
    gram: Pointer
    counting: Pointer
    zeros: Pointer


class Slot(NamedTuple):
    """One running sample."""

    book: Record
    # By measurement.
    y: Pointer
    mask: Pointer
    residual: Pointer
    # By column. `scale` makes a masked column unit; `place` is its index in `support`, or -1.
    correlation: Pointer
    gradient: Pointer
    memory: Pointer
    scale: Pointer
    place: Pointer
    # By candidate. `z` is the forward solve, which is kept as the factor grows.
    support: Pointer
    best_support: Pointer
    x: Pointer
    z: Pointer
    inverse_pivots: Pointer
    gram: Pointer
    factor: Pointer


class Scratch(NamedTuple):
    """Buffers that hold nothing between steps.

    `wide` has `WIDE_ROWS` rows of `row_length`, `narrow` has `NARROW_ROWS` of `stride`, `indices`
    has `INDEX_ROWS` of `row_length`, `squares` two matrices, and `basis` a column per candidate.
    """

    tile: Pointer
    wide: Pointer
    narrow: Pointer
    indices: Pointer
    squares: Pointer
    basis: Pointer


WIDE_ROWS, NARROW_ROWS, INDEX_ROWS = 3, 16, 3


class Call(NamedTuple):
    """The arguments and results of the call. `squares` is `atoms²`, transposed, under a mask."""

    norms: Pointer
    squares: Pointer
    gammas: Pointer
    betas: Pointer
    theta: Pointer
    y: Pointer
    mask: Pointer
    tol: Pointer
    x0: Pointer
    x: Pointer
    residual_norm: Pointer
    iterations: Pointer
    status: Pointer
    history_x: Pointer
    history_norm: Pointer
