"""The kernel's data. Scalars live in NumPy records, and buffers in named tuples.

A tuple holds arrays in Python, and pointers in the kernel. A field's annotation gives its dtype
and, where `workspace` allocates it, the name of its length.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

Pointer = Any
Record = Any

# What a call of the kernel does.
PREPARE, FILL_GRAM, SOLVE, ASSIST = range(4)

# Kinds of mean. The first is log-sum-exp with σ ≥ 1, where a Taylor series gives the exponential.
LOG_SUM_EXP_SERIES, LOG_SUM_EXP, SHIFTED_POWER, DELTA_11, DELTA_12 = range(5)


def record(integers: str, reals: str) -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()]
    return np.dtype(fields + [(name, np.float64) for name in reals.split()], align=True)


SETUP = record(
    # Sizes: a padded column, a padded row of A, and the row length of a slot's small matrices.
    # `gram_stride` is the row length of the shared Gram matrix and of the slots' gradients, padded
    # so that rows whose length is a power of two do not evict each other from the cache.
    # `down` and `across` are the row and column strides of the user's A.
    # A ridge lengthens each column by the factor `stretch`, and `penalty` is as in `Problem`.
    "m n k column_length row_length stride gram_stride down across samples depth patience mean"
    " has_gram own_matrices packed assisted masked warm early_stop history dense nonneg",
    "sigma power theta_sum least_share min_change eps round_off dependence qp_tolerance noise_peak"
    " needed_rows stretch penalty",
)

SLOT_STATE = record(
    # `factored` rows of the factor are valid. Cholesky is not trusted once `ill_conditioned`.
    # `grows` holds until the first compression. `mirrored` rows of the Gram matrix are symmetric.
    # `matrix` is where the prepared matrix starts in A, and `rows` counts the measured rows.
    # `norm` is that of the residual, and `objective` and `best_objective` include the penalty.
    "sample matrix rows size factored mirrored iteration failures status started refined"
    " ill_conditioned grows best_size best_is_current",
    "y_norm target norm objective best_objective",
)

# The entries of `Call.counters`, which all threads share. The last four divide a pass over A.
# `NOT_FINITE` counts invalid samples and entries of x that overflow.
UNSOLVED_QPS, BAD_MATRICES, NOT_FINITE, RELEASED, CLAIMED, FINISHED, DISMISSED = COUNTERS = range(7)

# These stand for the dtype of the call, and for that of its real part.
WORKING, REAL = "working", "real"
# The complex entries of the user's arrays are pairs. Those of the kernel's own are two planes.
INTERLEAVED = "interleaved"

Values = Annotated[Pointer, WORKING]
Reals = Annotated[Pointer, REAL]
Interleaved = Annotated[Values, INTERLEAVED]
Doubles = Annotated[Pointer, np.float64]
Indices = Annotated[Pointer, np.int32]
Int64s = Annotated[Pointer, np.int64]
ByMeasurement = Annotated[Values, "measurements"]
ByColumn = Annotated[Values, "columns"]
RealByColumn = Annotated[Reals, "columns"]
IndexByColumn = Annotated[Indices, "columns"]
ByCandidate = Annotated[Values, "candidates"]
RealByCandidate = Annotated[Reals, "candidates"]
IndexByCandidate = Annotated[Indices, "candidates"]
Square = Annotated[Values, "square"]


class Shared(NamedTuple):
    """What every sample reads. `atoms` are the unit columns, as rows; `arange` is 0, 1, 2, …

    `panels` is a packed copy of the atoms, where that pays.
    Row `i` of a Gram matrix, here and in a slot, is `Aᴴaᵢ`.
    """

    setup: Annotated[Record, SETUP]
    A: Interleaved
    atoms: Values
    panels: Values
    norms: Doubles
    gram: Values
    arange: Indices


class Call(NamedTuple):
    """The arguments and results of the call.

    `warm_support`, `indices` and `values` have `k` entries a sample. Where samples have their own
    matrices, `matrix_starts` says where each begins in A.
    """

    gammas: Doubles
    betas: Doubles
    theta: Reals
    y: Interleaved
    mask: Annotated[Pointer, np.uint8]
    tol: Reals
    warm_support: Indices
    matrix_starts: Int64s
    x: Interleaved
    indices: Int64s
    values: Interleaved
    residual_norm: Reals
    iterations: Int64s
    status: Int64s
    history_x: Interleaved
    history_norm: Reals
    counters: Int64s


class Slot(NamedTuple):
    """One running sample. In Python each field has a row for each slot."""

    state: Annotated[Record, SLOT_STATE, "one"]
    y: ByMeasurement
    mask: Annotated[Reals, "measurements"]
    residual: ByMeasurement
    # `scale` makes a masked column unit; `place` is its index in `support`, or -1.
    correlation: ByColumn
    gradient: Annotated[Values, "gradient"]
    memory: ByColumn
    scale: RealByColumn
    place: IndexByColumn
    # `z` is the forward solve, which is kept as the factor grows.
    support: IndexByCandidate
    best_support: IndexByCandidate
    x: ByCandidate
    z: ByCandidate
    inverse_pivots: RealByCandidate
    gram: Square
    factor: Square


class Ranking(NamedTuple):
    """`top` and `columns` hold the largest `magnitudes` in order, and where they are."""

    magnitudes: RealByColumn
    top: Annotated[Reals, "columns_and_a_vector"]
    columns: IndexByColumn
    maxima: RealByColumn
    pool: RealByColumn
    pool_columns: IndexByColumn
    ranks: RealByColumn


class QPScratch(NamedTuple):
    """`misfit` is `Aᴴ(y − Au)`; `unit` is the root of the diagonal of the Hessian."""

    stride: int
    # Each compression sets these two to those of its slot.
    size: int
    gram: Annotated[Values, "one"]
    zeros: ByCandidate
    u: ByCandidate
    misfit: ByCandidate
    s: RealByCandidate
    upper: RealByCandidate
    unit: RealByCandidate
    gradient: RealByCandidate
    ranks: RealByCandidate
    # A step goes by `move` to `point`; `image` is its product with the Hessian.
    point: RealByCandidate
    move: RealByCandidate
    image: RealByCandidate
    # The projection onto the simplex is `clip((pull − λ) / ramp)`, and `rate` is `1 / ramp`.
    pull: RealByCandidate
    ramp: RealByCandidate
    rate: RealByCandidate
    # The rows of `gram` that a `product` sums.
    rows: IndexByCandidate
    weights: ByCandidate
    product: ByCandidate


class Newton(NamedTuple):
    """The linear system over a QP's `free` variables."""

    free: IndexByCandidate
    sign: ByCandidate
    face_gradient: RealByCandidate
    normal: RealByCandidate
    inverse_pivots: RealByCandidate
    scaled: Annotated[Reals, "square"]
    factor: Annotated[Reals, "square"]
    tile: Annotated[Reals, "tile"]


class Scratch(NamedTuple):
    """Buffers that hold nothing from one iteration to the next, so that the slots share them."""

    waiting: Annotated[Indices, "slots"]
    tile: Annotated[Values, "tile"]
    ranking: Ranking
    qp: QPScratch
    newton: Newton
    # The choice of columns to remove.
    scores: RealByCandidate
    dropped: RealByCandidate
    # The fit. `basis` has room for `k` columns, each with a ridge's rows.
    weights: ByCandidate
    correction: ByCandidate
    basis: Annotated[Values, "basis"]
    # The support in reverse order, for the gradient of odd iterations.
    reversed_support: IndexByCandidate
    # The last iterate, for `min_change`.
    old_support: IndexByCandidate
    old_x: ByCandidate
    change: ByCandidate


def field_dtype(annotation: Any, working: np.dtype) -> np.dtype:
    """The dtype of a buffer in a call of the dtype `working`."""
    dtype = annotation.__metadata__[0]
    if dtype is REAL:
        return np.finfo(working).dtype
    return working if dtype is WORKING else np.dtype(dtype)
