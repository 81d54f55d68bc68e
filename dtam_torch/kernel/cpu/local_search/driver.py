"""Run the compiled local search: lay out its matrix, and divide the samples among threads."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.problem import Problem
from ....core.supports import EMPTY
from ....engine.plan import LARGEST_GRAM_BYTES
from ....numerics.tableau import Tolerances
from ..runtime.loader import Entry
from ..runtime.threads import interruptibly, share
from ..workspace import ALIGNMENT, aligned_empty, aligned_zeros, allocate, as_array, round_up
from .search import search_exchanges
from .tableau import FILL_TABLE, SEARCH, SEARCH_STATE, Search

__all__ = ["search", "search_exchanges"]

# The rows of y that share one pass over A.
_GROUP_ROWS = 16
# A Gram row on its own costs about as much as this many in one pass.
_SINGLE_ROW_COST = 4
# In multiply-adds: a task this long runs in another thread, so that this one can handle Ctrl-C.
_LONG_TASK = 2e9
_BLANK = dict.fromkeys(SEARCH_STATE.names or (), 0)
_IN_ORDER = itemgetter(*_BLANK)


class _Matrix(NamedTuple):
    """The fields of `Search` that outlast a call. The `table` is filled as rows are needed."""

    atoms: np.ndarray
    arange: np.ndarray
    table: np.ndarray
    tags: np.ndarray


def search(
    run: Entry,
    problem: Problem,
    k: int,
    start: Tensor,
    working_sets: Tensor | None,
    limit: Tensor,
    penalty: Tensor,
    snapshots: int,
    nonneg: bool,
    moves: bool,
    detours: int,
    restarts: int,
) -> dict[str, Tensor]:
    """The fields of the `LocalOptimum`, for a stored matrix on the CPU."""
    y, count = problem.y.numpy(force=True), len(start)
    state = _first_state(problem, k, start.shape[-1], working_sets, snapshots, detours)
    state["nonneg"], state["moves"], state["restarts"] = nonneg, moves, restarts
    matrix, results = _matrix_of(problem, y.dtype, state), _results(count, snapshots, k, y.dtype)
    given = {
        **matrix._asdict(),
        **{name: array.ravel() for name, array in results.items()},
        **_columns(problem, snapshots, working_sets, y.real.dtype),
        "y": y.ravel(),
        "start": as_array(start, torch.int64).ravel(),
        "limit": as_array(limit, torch.int64).ravel(),
        "penalty": penalty.numpy().ravel(),
        "interrupted": np.zeros(1, np.int64),
    }
    m, n, parts = state["m"], state["n"], 4 if y.dtype.kind == "c" else 1
    fetched = (2 * k * moves + min(start.shape[-1], m)) * (1 + detours) * (1 + restarts)
    stored = state["stored"]
    lacking = stored - np.count_nonzero(matrix.tags[:stored])
    fills = lacking and _SINGLE_ROW_COST * count * fetched * stored > 2 * lacking * n
    single_rows = _SINGLE_ROW_COST * fetched * (n - stored + (0 if fills else lacking)) / n
    work = parts * n * (m * (snapshots + single_rows) + 10 * fetched * (k + snapshots + 10))
    searches: dict[int, Search] = {}

    def serve(task: int, cost: float, thread: int, first: int, stop: int) -> None:
        if thread not in searches:
            searches[thread] = _allocate(state, given, y.dtype)
        job = partial(run, task, searches[thread], first, stop)
        if thread == 0 and cost * (stop - first) > _LONG_TASK:
            interruptibly(job, partial(given["interrupted"].fill, 1))
        else:
            job()

    try:
        if fills:
            share(partial(serve, FILL_TABLE, parts * m * n), stored, parts * m * n)
        share(partial(serve, SEARCH, work), count, work)
    finally:
        given["interrupted"][0] = 1
    return {name: torch.from_numpy(array) for name, array in results.items()}


def _first_state(
    problem: Problem, k: int, width: int, working_sets: Tensor | None, snapshots: int, detours: int
) -> dict[str, Any]:
    """The sizes and settings that `SEARCH_STATE` names."""
    (m, n), size = problem.dictionary.operator.shape, problem.y.element_size()
    line = ALIGNMENT // problem.y.real.element_size()
    batched = bool(problem.dictionary.operator.batch_shape)
    restricted = working_sets is not None
    n, own = n if working_sets is None else working_sets.shape[-1], _differ(problem) or restricted
    columns, length = round_up(n, line), round_up(m, line)
    slots = round_up(max(k + detours, width) + 1, line)
    # Enough rows to rebuild a tableau without many passes over A, and a power of two.
    cached = min(4 * slots, 2 * n, LARGEST_GRAM_BYTES // (max(columns, length) * size))
    return {
        **Tolerances.of(problem.y.dtype)._asdict(),
        "m": m,
        "n": n,
        "k": k,
        "snapshots": snapshots,
        "detours": detours,
        "start_width": width,
        "column_length": length,
        "columns": columns,
        "slots": slots,
        # An odd count of cache lines keeps the rows of a matrix from evicting each other.
        "stride": ((columns + slots) // line | 1) * line,
        "table_stride": (columns // line | 1) * line,
        "stored": 0 if own else min(n, LARGEST_GRAM_BYTES // (columns * size)),
        "cache_mask": (1 << max(cached.bit_length() - 1, 0)) - 1,
        "restricted": restricted,
        "own": own,
        "masked": problem.mask is not None,
        "matrix_size": columns * length * batched,
        "group": 1 if own else max(_GROUP_ROWS // snapshots, 1),
    }


def _differ(problem: Problem) -> bool:
    """Whether the samples differ in their matrix or mask."""
    return bool(problem.dictionary.operator.batch_shape) or problem.mask is not None


def _matrix_of(problem: Problem, dtype: np.dtype, state: dict[str, Any]) -> _Matrix:
    """The matrix as the kernel reads it. It is kept on the dictionary, for the calls to come."""
    kept, key = vars(problem.dictionary), f"_laid_out_{dtype.char}_{_differ(problem)}"
    if key not in kept:
        whole = _first_state(problem, 1, 1, None, 1, 0) if state["restricted"] else state
        given = problem.dictionary.operator.to_dense(problem.y.dtype).mT.resolve_conj()
        shape = (*given.shape[:-2], whole["columns"], whole["column_length"])
        atoms = aligned_zeros(shape, dtype).ravel()
        planes = torch.from_numpy(atoms.view(atoms.real.dtype)).view(-1, *shape)
        planes = planes[..., : whole["n"], : whole["m"]]
        planes.copy_(torch.view_as_real(given).movedim(-1, 0) if given.is_complex() else given)
        if not whole["own"] and problem.column_scale is not None:
            planes *= problem.column_scale[0, :, None]
        table = aligned_empty((whole["stored"] * whole["table_stride"],), dtype)
        arange = np.arange(whole["columns"], dtype=np.int32)
        kept[key] = _Matrix(atoms, arange, table, np.zeros(whole["stored"], np.int64))
    # Slots and snapshots are counted too, and may outnumber the columns.
    longest, matrix = max(state["slots"], state["snapshots"], _GROUP_ROWS), kept[key]
    if longest > len(matrix.arange):
        return matrix._replace(arange=np.arange(longest, dtype=np.int32))
    return matrix


def _columns(
    problem: Problem, snapshots: int, working_sets: Tensor | None, real: np.dtype
) -> dict[str, np.ndarray]:
    """The masks, the working sets, and what makes each column unit: 0 for a column of zeros."""
    rows = slice(None, None, snapshots) if _differ(problem) else slice(1)
    if _differ(problem) and problem.column_scale is not None:
        scales = problem.column_scale.numpy(force=True)[rows]
    else:
        scales = problem.column_norms.numpy(force=True)[rows] > 0
    masks = () if problem.mask is None else problem.mask.numpy(force=True)[rows]
    sets = np.empty(0, np.int64) if working_sets is None else working_sets.numpy()
    if working_sets is not None:  # An unused place gets the scale 0, so it is never chosen.
        scales = np.take_along_axis(scales, sets, -1) * (sets != EMPTY)
    return {
        "scales": np.asarray(scales, real).ravel(),
        "masks": np.asarray(masks, real).ravel(),
        "working_sets": sets.clip(min=0).ravel(),
    }


def _results(count: int, snapshots: int, k: int, dtype: np.dtype) -> dict[str, np.ndarray]:
    real = np.finfo(dtype).dtype
    return {
        "support": np.empty((count, k), np.int64),
        "values": np.empty((count * snapshots, k), dtype),
        "misfit": np.empty(count, real),
        "inflation": np.empty((count, k), real),
        "exchange_gain": np.empty((count, k), real),
        "competitor": np.empty((count, k), np.int64),
        "best_gain": np.empty(count, real),
        "moves": np.empty(count, np.int64),
    }


def _allocate(state: dict[str, Any], given: dict[str, np.ndarray], dtype: np.dtype) -> Search:
    """The fields that are `given`, and one thread's own."""
    rows = state["group"] * state["snapshots"]
    lengths = {
        "measurements": rows * state["column_length"],
        "correlations": rows * state["columns"],
        "column": state["column_length"],
        "tableau": (state["snapshots"] + state["slots"]) * state["stride"],
        "row": state["stride"],
        "slots": state["slots"],
    }
    own = {"state": np.array([_IN_ORDER(_BLANK | state)], SEARCH_STATE)}
    cached, length = (state["cache_mask"] + 1) * (state["stored"] < state["n"]), lengths["column"]
    own["cache_tags"] = np.zeros(cached, np.int64)
    own["cache"] = aligned_empty((cached * state["table_stride"],), dtype)
    own["cached_atoms"] = aligned_empty((cached * length,), dtype)
    own["working_atoms"] = aligned_zeros((state["restricted"] * state["columns"] * length,), dtype)
    shapes = tuple((name, (size,)) for name, size in lengths.items())
    return allocate(Search, dtype, shapes, **given | own)
