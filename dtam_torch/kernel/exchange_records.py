"""The data of the local search by exchanges, declared as in `records`."""

from typing import Annotated, NamedTuple

import numpy as np

from .records import Counts, Indices, Reals, Record, Users, Values

# What a call of this kernel does.
FILL_TABLE, SEARCH = range(2)

_INTEGERS = (
    # `columns` is n padded, `slots` the room for a support, and `stride` a tableau's row length.
    "m n k snapshots column_length columns slots stride start_width nonneg moves"
    " detours restarts"
    # `own` says that samples differ in their matrix or mask. `group` samples are loaded at once.
    " own masked matrix_size group"
    # The Gram table has a row for every column if `whole`; row `j` is kept at `j & table_mask`.
    " whole table_mask table_stride"
    # The running sample. `steps` counts pivots since the tableau was built.
    " sample first_row size moved steps"
)
# `measured` is the misfit when it was last taken from the data, and `wear` the largest factor by
# which a pivot has since amplified round-off.
_REALS = "eps least_pivot exact doubt margin most_wear energy misfit measured wear best_gain"
BOOK = np.dtype(
    [(name, np.int64) for name in _INTEGERS.split()]
    + [(name, np.float64) for name in _REALS.split()]
)


class Search(NamedTuple):
    """All that one thread reads and writes."""

    # The matrix. `atoms` are its columns, as rows, and row `j` of `table` is `Aᴴaⱼ`.
    atoms: Values
    counting: Indices
    table: Values
    tags: Counts
    # The call. `scales` make the columns unit: one row, or one for each sample.
    y: Users
    masks: Reals
    scales: Reals
    start: Counts
    limit: Counts
    penalty: Reals
    floor: Reals
    interrupted: Counts
    # Its results, as in `LocalOptimum`.
    support: Counts
    values: Users
    misfit: Reals
    inflation: Reals
    rival_gain: Reals
    rival: Counts
    best_gain: Reals
    moves: Counts
    # The thread's own.
    book: Annotated[Record, BOOK, "one"]
    measurements: Annotated[Values, "measurements"]
    correlations: Annotated[Values, "correlations"]
    mask: Annotated[Reals, "column"]
    residual: Annotated[Values, "column"]
    tableau: Annotated[Values, "tableau"]
    zeros: Annotated[Values, "row"]
    scale: Annotated[Reals, "row"]
    outside: Annotated[Reals, "row"]
    gains: Annotated[Reals, "row"]
    held: Annotated[Indices, "slots"]
    saved: Annotated[Indices, "slots"]
    missing: Annotated[Indices, "slots"]
    rivals: Annotated[Indices, "slots"]
    rival_gains: Annotated[Reals, "slots"]
    losses: Annotated[Reals, "slots"]
    feasible: Annotated[Reals, "slots"]
    weights: Annotated[Values, "slots"]
    step: Annotated[Values, "slots"]
