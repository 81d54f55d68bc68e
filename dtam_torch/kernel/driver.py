"""Run the kernel on a batch: lay out the arrays, and share the samples among threads."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core.batch import Batch
from ..core.checks import check_finite
from ..core.scaling import round_off
from ..engine.outcome import Outcome
from ..engine.plan import TYPICAL_ITERATIONS, Plan
from ..engine.stopping import StoppingRule
from ..numerics.least_squares import dependence_threshold
from ..numerics.qp import tolerance, warn_unsolved
from ..recovery import History, Status
from .loader import entry_point
from .preparation import GRAM_BAND
from .records import SETUP
from .schedule import Schedule
from .selection import BLOCK
from .workspace import ALIGNMENT, aligned_empty, aligned_zeros, make_workspace

# In multiply-adds: what pays for a thread, and the most between two chances for Ctrl-C.
_LEAST_THREAD_WORK = 2e7
_MOST_TASK_WORK = 1e10


def solve(
    A: Tensor, batch: Batch, plan: Plan, schedule: Schedule, rule: StoppingRule, history: bool
) -> Outcome:
    """Solve a batch on one real `(m, n)` matrix, on the CPU."""
    y = _array(batch.y)
    dtype, (m, n), samples, k = y.dtype, A.shape, len(batch), plan.k
    setup = _make_setup(batch, plan, schedule, rule, history)
    sizes = setup[0]
    row_length, rows = int(sizes["row_length"]), (len(schedule.gammas) + 1) * history
    atoms, norms = _unit_columns(A.detach().to(batch.y.dtype), sizes)
    nothing = np.zeros(0, dtype)
    counting = np.arange(max(m, row_length), dtype=np.int32)
    gram = _gram_matrix(atoms, counting, wanted=sizes["has_gram"])
    squares = nothing
    if batch.mask is not None:
        squares = aligned_zeros((m, row_length), dtype)
        np.square(atoms[:, :m].T, out=squares)
    theta = aligned_zeros((row_length,), dtype)
    theta[:k] = schedule.theta or 1
    x, residual_norm = np.zeros((samples, n), dtype), np.empty(samples, dtype)
    iterations, status = np.empty(samples, np.int64), np.empty(samples, np.int64)
    history_x, history_norm = (
        np.zeros((rows, samples, n), dtype),
        np.zeros((rows, samples), dtype),
    )

    zeros = aligned_zeros((row_length,), dtype)
    shared = (setup, atoms.ravel(), gram.ravel(), counting, zeros)
    mask = np.zeros(0, np.uint8) if batch.mask is None else _array(batch.mask).view(np.uint8)
    x0 = nothing if batch.x0 is None else _array(batch.x0.abs().to(batch.y.dtype))
    inputs = (
        norms,
        squares,
        schedule.gammas,
        schedule.betas,
        theta,
        y,
        mask,
        _array(batch.tol),
        x0,
    )
    outputs = (x, residual_norm, iterations, status, history_x, history_norm)
    call = tuple(np.ravel(array) for array in (*inputs, *outputs))

    work = TYPICAL_ITERATIONS * n * (m + 100)
    spaces = [make_workspace(sizes, dtype, samples) for _ in range(_thread_count(samples, work))]
    run = entry_point("solve", dtype.name, shared, call, spaces[0], 0, 0)
    _share(lambda thread, *span: run(shared, call, spaces[thread], *span), samples, work)
    if unsolved := sum(int(space.books["unsolved_qps"].sum()) for space in spaces):
        warn_unsolved(unsolved)

    tensor = torch.from_numpy
    outcome = Outcome(tensor(x), tensor(residual_norm), tensor(iterations), tensor(status))
    if history:
        # A sample that has stopped repeats its last iterate.
        held = (
            np.minimum(np.arange(iterations.max() + 1)[:, None], iterations),
            np.arange(samples),
        )
        trace = History(tensor(history_x[held]), tensor(history_norm[held]))
        outcome = replace(outcome, history=trace)
    invalid = status == Status.INVALID_INPUT
    return outcome.invalidated(tensor(invalid)) if invalid.any() else outcome


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def _make_setup(
    batch: Batch, plan: Plan, schedule: Schedule, rule: StoppingRule, history: bool
) -> np.ndarray:
    (samples, m), dtype, item = batch.y.shape, batch.y.dtype, batch.y.element_size()
    n, k, line = plan.operator.shape[1], plan.k, ALIGNMENT // item
    # Routines clear one whole vector past the last candidate. An odd count of cache lines keeps
    # the rows of a matrix from evicting each other.
    stride = (_round_up(min(2 * k, n) + line, line) // line | 1) * line
    values = {
        "m": m,
        "n": n,
        "k": k,
        "column_length": _round_up(m, line),
        "row_length": _round_up(n, BLOCK),
        "stride": stride,
        "samples": samples,
        "depth": len(schedule.gammas),
        "patience": rule.patience,
        "mean": schedule.mean,
        "has_gram": plan.with_gram,
        "masked": batch.mask is not None,
        "warm": batch.x0 is not None,
        "early_stop": rule.early_stop,
        "history": history,
        "sigma": schedule.sigma,
        "power": schedule.power,
        "theta_sum": sum(schedule.theta) if schedule.theta else k,
        "least_share": schedule.least_share,
        "min_change": -1 if rule.min_change is None else rule.min_change,
        "eps": torch.finfo(dtype).eps,
        "round_off": round_off(dtype),
        "dependence": dependence_threshold(dtype),
        "qp_tolerance": tolerance(dtype),
    }
    return np.array([tuple(values[name] for name in SETUP.names or ())], SETUP)


def _unit_columns(A: Tensor, sizes: np.void) -> tuple[np.ndarray, np.ndarray]:
    matrix = A.resolve_neg().numpy()
    m, n = matrix.shape
    atoms = aligned_empty((int(sizes["row_length"]), int(sizes["column_length"])), matrix.dtype)
    atoms[n:] = 0
    norms = np.empty(n)
    run = entry_point("prepare", matrix.dtype.name, matrix, atoms, norms, 0, 0)
    _share(lambda _, *span: run(matrix, atoms, norms, *span), n, work=10 * m)
    if np.isnan(norms).any():
        check_finite("A", A)
    return atoms, norms


def _gram_matrix(atoms: np.ndarray, counting: np.ndarray, wanted: bool) -> np.ndarray:
    gram = aligned_empty((len(atoms) if wanted else 0, len(atoms)), atoms.dtype)
    # Loaded even when it is not wanted, so that no later call waits for the compiler.
    run = entry_point("fill_gram", atoms.dtype.name, atoms, counting, gram, atoms[0], 0, 0)
    if wanted:
        _share(
            lambda _, *span: run(atoms, counting, gram, np.empty(16, gram.dtype), *span),
            len(atoms) // (2 * GRAM_BAND),
            GRAM_BAND * atoms.size,
        )
    return gram


def _thread_count(items: int, work: float) -> int:
    return max(min(torch.get_num_threads(), items, int(items * work / _LEAST_THREAD_WORK)), 1)


def _share(task: Callable[[int, int, int], object], items: int, work: float) -> None:
    """Call `task(thread, start, stop)` over `items`, each of which costs about `work`.

    These are plain threads, as the kernel holds no lock. Numba's own pool is not safe across a
    fork or from several threads, and it spins beside torch's.
    """
    threads = _thread_count(items, work)
    rounds = math.ceil(items * work / _MOST_TASK_WORK / threads)
    size = max(math.ceil(items / (threads * rounds)), min(16, math.ceil(items / threads)))
    starts = list(range(0, items, size))[::-1]
    errors: list[BaseException] = []

    def serve(thread: int) -> None:
        try:
            while not errors:
                try:
                    start = starts.pop()
                except IndexError:
                    return
                task(thread, start, min(start + size, items))
        except BaseException as error:
            errors.append(error)

    others = [threading.Thread(target=serve, args=(number,)) for number in range(1, threads)]
    for other in others:
        other.start()
    serve(0)
    for other in others:
        other.join()
    if errors:
        raise errors[0]
