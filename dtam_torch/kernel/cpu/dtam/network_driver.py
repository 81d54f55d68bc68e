"""Run the compiled network: lay out its arguments, and divide the samples among threads."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ....core import supports
from ....core.batch import Batch
from ....core.checks import check_finite
from ....core.dictionary import penalty_of
from ....core.scaling import round_off
from ....engine.outcome import Entries, Outcome
from ....engine.plan import TYPICAL_ITERATIONS, Plan
from ....engine.stopping import StoppingRule, correlation_peak, needed_rows
from ....numerics.least_squares import dependence_threshold
from ....numerics.qp import tolerance, warn_unsolved
from ....recovery import History, Status
from ....steps.top_q import share_for
from ...schedule import Schedule
from .. import records
from ..linalg.panels import PANEL_WIDTH
from ..records import COUNTERS, NOT_FINITE, SETUP, Call, Shared
from ..runtime.loader import Entry
from ..runtime.threads import assisted, share, thread_count
from ..workspace import Workspace, aligned_empty, as_array, make_workspace, round_up
from .network import run_network
from .ranking import BLOCK

__all__ = ["run_network", "solve"]

# Up to this many entries in each of A, x and the Gram matrix, a call can be repeated.
_SMALL = 2**18
# The smallest batch that pays for a packed copy of A.
_FEWEST_PACKED = 12
_NO_MASK, _FROM_THE_START = np.zeros(0, np.uint8), np.zeros(1, np.int64)
_INVALID_INPUT = int(Status.INVALID_INPUT)


def solve(
    run: Entry, plan: Plan, batch: Batch, schedule: Schedule, rule: StoppingRule, history: bool
) -> Outcome:
    """Solve a batch on a stored matrix, or on one for each sample, on the CPU."""
    matrix = plan.operator.to_dense()
    A, samples = as_array(matrix, batch.y.dtype), len(batch)
    m, n = A.shape[-2:]
    work = TYPICAL_ITERATIONS * n * (m + 100) * (4 if A.dtype.kind == "c" else 1)
    alone = samples == 1 and not plan.with_gram
    assistants = thread_count(n, work / n) - 1 if alone and A.ndim == 2 else 0
    # Whether each sample prepares its own matrix. For a single small one that saves a call.
    own = batch.matrix_index is not None or (alone and not assistants and batch.x0 is None)
    sizes = (m, n, plan.k, A.dtype, 1 if own else samples, plan.with_gram)
    spaces = [make_workspace(*sizes) for _ in range(thread_count(samples, work))]
    first = spaces[0]

    packed = _packs(plan, batch)
    flags = {"own_matrices": own, "assisted": assistants > 0, "packed": packed, "history": history}
    setup = _make_setup(A, plan, batch, schedule, rule, first.lengths | flags)
    gram_rows = first.lengths["row_length"] if plan.with_gram else 0
    gram = aligned_empty((gram_rows * first.lengths["gram_stride"],), A.dtype)
    panels = aligned_empty((first.atoms.size * packed,), A.dtype)
    shared = Shared(setup, _span(A), first.atoms, panels, first.norms, gram, first.arange)
    call = _make_call(A, plan, batch, schedule, history)
    if not own:
        _prepare(run, shared, call, first, matrix)
    if batch.x0 is not None:
        call.warm_support[:] = _warm_support(plan, batch, None if own else shared.norms).ravel()

    def solve_some(thread: int, start: int, stop: int) -> None:
        space = spaces[thread]
        mine = shared._replace(atoms=space.atoms, norms=space.norms) if own and thread else shared
        run(records.SOLVE, mine, call, space.slots, space.scratch, start, stop)

    if assistants:
        assist = partial(run, records.ASSIST, shared, call, first.slots, first.scratch, 0)
        dismiss = partial(call.counters.put, records.DISMISSED, 1)
        assisted(partial(solve_some, 0, 0, 1), assistants, assist, dismiss)
    else:
        share(solve_some, samples, work)
    _refuse_bad_matrices(call, matrix)
    if unsolved := int(call.counters[records.UNSOLVED_QPS]):
        warn_unsolved(unsolved)
    outcome = _outcome(call, history)
    if len(spaces) > 1 or assistants or A.ndim > 2 or max(A.size, samples * n, gram.size) > _SMALL:
        return outcome
    nothing = np.empty(0, A.dtype)
    kept = shared._replace(A=nothing), call._replace(y=nothing, x=nothing)
    return replace(outcome, again=partial(_again, run, *kept, first))


def _again(
    run: Entry, shared: Shared, call: Call, space: Workspace, A: Tensor, y: Tensor | np.ndarray
) -> Outcome | None:
    """Repeat a call of one thread. Returns None if a warning or an error is due."""
    setup = shared.setup[0]
    shared = Shared(shared.setup, _span(A.numpy(force=True)), *shared[2:])
    call = _renewed(call, y, int(setup["n"] * setup["dense"]))
    if not setup["own_matrices"]:
        _prepare(run, shared, call, space, A)
    run(records.SOLVE, shared, call, space.slots, space.scratch, 0, len(call.status))
    return None if any(call.counters.tolist()) else _outcome(call, history=False)


def _packs(plan: Plan, batch: Batch) -> bool:
    """Whether a packed copy of `A` pays. Threads play no part, so they cannot change round-off."""
    m, n = plan.operator.shape
    # With a Gram matrix each sample needs only one product with A.
    enough = max(m, _FEWEST_PACKED) if plan.with_gram else _FEWEST_PACKED
    large = len(batch) >= enough and n >= 2 * PANEL_WIDTH
    return plan.may_pack and large and batch.matrix_index is None


def _prepare(run: Entry, shared: Shared, call: Call, space: Workspace, A: Tensor) -> None:
    """Compute the unit columns and, if the plan has one, their Gram matrix."""
    (m, n), rest = A.shape, (call, space.slots, space.scratch)

    def prepare(_: int, start: int, stop: int) -> None:
        run(records.PREPARE, shared, *rest, PANEL_WIDTH * start, min(PANEL_WIDTH * stop, n))

    def fill_gram(_: int, start: int, stop: int) -> None:
        own = shared
        if not len(shared.panels):
            room = PANEL_WIDTH * space.lengths["column_length"]
            own = shared._replace(panels=aligned_empty((room,), shared.gram.dtype))
        run(records.FILL_GRAM, own, *rest, start, stop)

    share(prepare, math.ceil(n / PANEL_WIDTH), work=40 * m * PANEL_WIDTH)
    _refuse_bad_matrices(call, A)
    if len(shared.gram):
        share(fill_gram, math.ceil(n / (2 * PANEL_WIDTH)), work=PANEL_WIDTH * shared.atoms.size)


def _refuse_bad_matrices(call: Call, matrix: Tensor) -> None:
    if call.counters[records.BAD_MATRICES]:
        check_finite("A", matrix)
        raise AssertionError("the kernel found NaN in a finite matrix")


def _warm_support(plan: Plan, batch: Batch, norms: np.ndarray | None) -> np.ndarray:
    """`(B, k)`, given the norms of the columns if all samples have the same ones."""
    assert batch.x0 is not None
    if norms is not None and batch.mask is None:
        return supports.strongest(batch.x0, torch.from_numpy(norms).to(batch.tol), plan.k).numpy()
    chunks = ((chunk.x0, problem.column_norms) for chunk, problem in plan.problems(batch))
    return torch.cat(
        [supports.strongest(x0, own, plan.k) for x0, own in chunks if x0 is not None]
    ).numpy()


def _span(A: np.ndarray) -> np.ndarray:
    """All the memory from the first entry to the last, so that one kernel serves every layout."""
    if A.flags.c_contiguous:
        return A.ravel()
    reach = sum((size - 1) * stride for size, stride in zip(A.shape, A.strides, strict=True))
    return np.lib.stride_tricks.as_strided(A, [reach // A.itemsize + 1], [A.itemsize])


def _make_setup(
    A: np.ndarray, plan: Plan, batch: Batch, schedule: Schedule, rule: StoppingRule, given: dict
) -> np.ndarray:
    """A `SETUP` record, of which some fields are already `given`."""
    (m, n), k = A.shape[-2:], plan.k
    values = {
        **_thresholds(batch.y.dtype),
        **given,
        "m": m,
        "n": n,
        "k": k,
        "down": A.strides[-2] // A.itemsize,
        "across": A.strides[-1] // A.itemsize,
        "samples": batch.y.shape[0],
        "depth": len(schedule.gammas),
        "patience": rule.patience,
        "mean": schedule.mean,
        "has_gram": plan.with_gram,
        "masked": batch.mask is not None,
        "warm": batch.x0 is not None,
        "early_stop": rule.early_stop,
        "dense": not plan.sparse,
        "sigma": schedule.sigma,
        "power": schedule.power,
        "theta_sum": sum(schedule.theta) if schedule.theta else k,
        "least_share": schedule.least_share,
        "min_change": -1 if rule.min_change is None else rule.min_change,
        "noise_peak": correlation_peak(n, A.dtype.kind == "c"),
        "needed_rows": needed_rows(k, n),
        "nonneg": plan.nonneg,
        "stretch": math.sqrt(1 + plan.ridge),
        "penalty": penalty_of(plan.ridge),
    }
    return np.array([tuple(map(values.__getitem__, SETUP.names or ()))], SETUP)


@cache
def _thresholds(dtype: torch.dtype) -> dict[str, float]:
    return {
        "eps": torch.finfo(dtype).eps,
        "round_off": round_off(dtype),
        "dependence": dependence_threshold(dtype),
        "qp_tolerance": tolerance(dtype),
    }


def _make_call(A: np.ndarray, plan: Plan, batch: Batch, schedule: Schedule, history: bool) -> Call:
    """The arguments and results of the call. The caller fills `warm_support`."""
    samples, n, k, dtype = batch.y.shape[0], A.shape[-1], plan.k, A.dtype
    tol = _flat(batch.tol)
    theta = np.zeros(round_up(k, BLOCK), tol.dtype)
    theta[:k] = schedule.theta or 1
    iterates = samples * (len(schedule.gammas) + 1) if history else 0
    return Call(
        gammas=np.array([share_for(gamma, plan.nonneg) for gamma in schedule.gammas], np.float64),
        betas=np.array(schedule.betas, np.float64),
        theta=theta,
        mask=_NO_MASK if batch.mask is None else _flat(batch.mask).view(np.uint8),
        tol=tol,
        warm_support=np.empty(0 if batch.x0 is None else samples * k, np.int32),
        matrix_starts=_matrix_starts(A, batch),
        history_x=np.zeros(iterates * n, dtype),
        history_norm=np.zeros(iterates, tol.dtype),
        **_fresh(_flat(batch.y), tol, k, 0 if plan.sparse else n),
    )


def _renewed(call: Call, y: Tensor | np.ndarray, width: int) -> Call:
    """The same call on another `y`. Its `x` has `width` entries a sample."""
    given = _flat(y) if isinstance(y, Tensor) else y.flatten()
    return call._replace(**_fresh(given, call.tol, len(call.values) // len(call.tol), width))


def _fresh(y: np.ndarray, tol: np.ndarray, k: int, width: int) -> dict[str, np.ndarray]:
    """The fields that no two calls share."""
    samples = len(tol)
    return {
        "y": y,
        "x": np.empty(samples * width, y.dtype),
        "indices": np.empty(samples * k, np.int64),
        "values": np.empty(samples * k, y.dtype),
        "residual_norm": np.empty(samples, tol.dtype),
        "iterations": np.empty(samples, np.int64),
        "status": np.empty(samples, np.int64),
        "counters": np.zeros(len(COUNTERS), np.int64),
    }


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).ravel()


def _matrix_starts(A: np.ndarray, batch: Batch) -> np.ndarray:
    if batch.matrix_index is None:
        return _FROM_THE_START
    places = np.unravel_index(_flat(batch.matrix_index), A.shape[:-2])
    return np.array(A.strides[:-2], np.int64) // A.itemsize @ np.array(places, np.int64)


def _outcome(call: Call, history: bool) -> Outcome:
    """The results of a call that has run."""
    tensor, samples = torch.from_numpy, len(call.status)
    values = call.values.reshape(samples, -1)
    entries = Entries(tensor(call.indices.reshape(samples, -1)), tensor(values))
    x = tensor(call.x.reshape(samples, -1)) if len(call.x) else entries.values
    trace = None
    if history:
        # A sample that has stopped repeats its last iterate.
        steps = np.minimum(np.arange(call.iterations.max() + 1)[:, None], call.iterations)
        held = steps * samples + np.arange(samples)
        trace = History(
            tensor(call.history_x.reshape(-1, x.shape[1])[held]), tensor(call.history_norm[held])
        )
    found = Outcome(
        x,
        tensor(call.residual_norm),
        tensor(call.iterations),
        tensor(call.status),
        trace,
        entries,
        sound=not call.counters[NOT_FINITE],
    )
    if not call.counters[NOT_FINITE]:
        return found
    invalid = call.status == _INVALID_INPUT
    values[invalid] = np.nan
    return found.invalidated(tensor(invalid))
