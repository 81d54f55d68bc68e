"""The kernel's routines one at a time, for layers that PyTorch runs.

Each task works on the samples `start` to `stop`, every one of which has `width` slots.
"""

from typing import Annotated, NamedTuple

from ..linalg.cholesky import extend_cholesky, solve_lower, solve_upper
from ..linalg.linear import clear, subtract_rows
from ..llvm.pointers import offset
from ..llvm.references import pointers
from ..llvm.routines import inlined, routine
from ..llvm.simd import absolute, conj, fma, real
from ..llvm.vectors import lanes, load, store
from ..records import Indices, Int64s, Interleaved, Reals, Record, Scratch, Values, record
from .qp import apply_hessian, newton_move, scale_and_start, solve_qp
from .ranking import largest

RANK, SOLVE_QP, PULL_BACK_QP, FACTORISE, SOLVE, INVERT = range(6)

STEP_SETUP = record(
    # A sample's Gram matrix starts `gram_step` entries after the last one's, which is 0 if they
    # share it. `stride` is the row length of a factor. `correlated` says that `misfit` holds Aᴴy.
    "n row_length width k stride gram_stride gram_step correlated",
    "eps qp_tolerance ridge",
)


class StepCall(NamedTuple):
    """The arguments and results of a task. Those that it does not need are empty."""

    setup: Annotated[Record, STEP_SETUP]
    # Each slot's row of `gram`, negative if it is unused.
    columns: Int64s
    gram: Interleaved
    # The input and the output of the task, and those that are real in a complex problem too.
    given: Interleaved
    found: Interleaved
    given_reals: Reals
    found_reals: Reals
    # The QP: `u`, `Aᴴ(y − Au)` and the solution `s = 1 − w`.
    u: Interleaved
    misfit: Interleaved
    s: Reals
    # The factors, and which of them each sample uses.
    factors: Values
    inverse_pivots: Reals
    rows: Int64s
    # Scratch: a square matrix, the slots in use, and 0, 1, 2, …
    square: Values
    slots: Indices
    arange: Indices


def run_step(task: int, arrays: StepCall, buffers: Scratch, start: int, stop: int) -> None:
    """The entry point."""
    _run(task, arrays, buffers, start, stop)


@inlined
def _run(task: int, arrays: StepCall, buffers: Scratch, start: int, stop: int) -> None:
    step, scratch = pointers(arrays, 0), pointers(buffers, 0)
    for sample in range(start, stop):
        if task == RANK:
            _rank(sample, step, scratch)
        elif task == SOLVE_QP:
            _solve_qp(sample, step, scratch)
        elif task == PULL_BACK_QP:
            _pull_back_qp(sample, step, scratch)
        elif task == FACTORISE:
            _factorise(sample, step, scratch)
        elif task == SOLVE:
            _solve(sample, step, scratch)
        else:
            _invert(sample, step, scratch)


@routine
def _rank(sample: int, step: StepCall, scratch: Scratch) -> None:
    """The `k` largest magnitudes of `given`, into `found_reals` and `columns`."""
    setup, ranking = step.setup, scratch.ranking
    dense, magnitudes = offset(step.given, setup.n * sample), ranking.magnitudes
    whole = setup.n - setup.n % lanes(magnitudes)
    for i in range(0, whole, lanes(magnitudes)):
        store(magnitudes, i, absolute(load(dense, i)))
    for i in range(whole, setup.row_length):
        magnitudes[i] = absolute(dense[i]) if i < setup.n else 0.0
    count = largest(magnitudes, setup.row_length, setup.k, ranking)
    for i in range(setup.k):
        step.found_reals[setup.k * sample + i] = ranking.top[i] if i < count else 0.0
        step.columns[setup.k * sample + i] = ranking.columns[i] if i < count else -1


@routine
def _solve_qp(sample: int, step: StepCall, scratch: Scratch) -> None:
    """Fill `s` and `misfit`. `found_reals` gets 1 if the optimality test was missed."""
    setup, qp, first = step.setup, scratch.qp, step.setup.width * sample
    size = _load_qp(sample, step, scratch)
    if setup.correlated:
        subtract_rows(qp.misfit, qp.gram, qp.stride, step.arange, qp.u, size, qp.misfit, size)
    total = 0.0
    for i in range(size):
        step.misfit[first + step.slots[i]] = qp.misfit[i]
        total += absolute(qp.u[i] * 0.0) + absolute(qp.misfit[i] * 0.0)
    if total != 0:  # A user's step has made a NaN, which cannot be ranked.
        step.found_reals[sample] = 1.0
        return
    step.found_reals[sample] = not solve_qp(qp, size - setup.k, setup, scratch)
    for i in range(size):
        step.s[first + step.slots[i]] = qp.s[i]


@routine
def _pull_back_qp(sample: int, step: StepCall, scratch: Scratch) -> None:
    """From the gradient in `w`, `given_reals`, to that in `u`, `found`.

    On the optimal face `w` follows the objective's gradient `Re(ū ∘ Aᴴ(y − A(u∘w)))` by one Newton
    step, which is a symmetric map.
    """
    setup, qp, first = step.setup, scratch.qp, step.setup.width * sample
    size = _load_qp(sample, step, scratch)
    shrink = scale_and_start(qp, size - setup.k, setup)[0]
    for i in range(size):
        qp.s[i] = step.s[first + step.slots[i]]
        qp.gradient[i] = step.given_reals[first + step.slots[i]]
    apply_hessian(qp, qp.s, qp.image)
    for i in range(size):
        qp.misfit[i] += qp.product[i]
    newton_move(qp, setup, scratch)
    apply_hessian(qp, qp.move, qp.image)
    for i in range(size):
        pulled = (1 - qp.s[i]) * qp.product[i] - qp.move[i] * qp.misfit[i]
        step.found[first + step.slots[i]] = pulled * shrink


@routine
def _load_qp(sample: int, step: StepCall, scratch: Scratch) -> int:
    """Put the sample's used slots in `scratch.qp`, and return their count."""
    setup, qp, first = step.setup, scratch.qp, step.setup.width * sample
    size = 0
    for slot in range(setup.width):
        step.slots[size], qp.rows[size] = slot, step.columns[first + slot]
        qp.u[size], qp.misfit[size] = step.u[first + slot], step.misfit[first + slot]
        size += step.columns[first + slot] >= 0
    qp.size, qp.gram = size, step.square  # type: ignore[misc]
    store(qp.misfit, size, 0.0)
    for i in range(size):
        source = offset(step.gram, setup.gram_step * sample + setup.gram_stride * qp.rows[i])
        target = offset(step.square, qp.stride * i)
        for j in range(size):
            target[j] = conj(source[qp.rows[j]])
    return size


@routine
def _factorise(sample: int, step: StepCall, scratch: Scratch) -> None:
    """Fill `factors` and `inverse_pivots`, with zeros where that fails."""
    setup = step.setup
    width, stride, columns = setup.width, setup.stride, offset(step.columns, setup.width * sample)
    for i in range(width):
        target = offset(step.square, stride * i)
        clear(target, i + 1)
        if columns[i] < 0:
            target[i] = 1.0
            continue
        source = offset(step.gram, setup.gram_step * sample + setup.gram_stride * columns[i])
        for j in range(i + 1):
            if columns[j] >= 0:
                target[j] = conj(source[columns[j]])
        target[i] += setup.ridge
    factor = offset(step.factors, stride * width * sample)
    inverse_pivots = offset(step.inverse_pivots, stride * sample)
    clear(inverse_pivots, width)
    if not extend_cholesky(
        step.square, factor, stride, inverse_pivots, 0, width, 0.0, scratch.tile
    ):
        clear(factor, stride * width)
        clear(inverse_pivots, width)


@routine
def _solve(sample: int, step: StepCall, scratch: Scratch) -> None:
    """`found = G⁻¹ given`."""
    width, stride, values = step.setup.width, step.setup.stride, scratch.correction
    factor = offset(step.factors, stride * width * step.rows[sample])
    inverse_pivots = offset(step.inverse_pivots, stride * step.rows[sample])
    store(values, width, 0.0)
    for i in range(width):
        values[i] = step.given[width * sample + i]
    solve_lower(factor, stride, inverse_pivots, values, 0, width)
    solve_upper(factor, stride, inverse_pivots, values, width)
    for i in range(width):
        step.found[width * sample + i] = values[i]


@routine
def _invert(sample: int, step: StepCall, scratch: Scratch) -> None:
    """The diagonal of `G⁻¹` into `found_reals`: the squared norms of the columns of `L⁻¹`."""
    width, stride, total = step.setup.width, step.setup.stride, scratch.scores
    factor = offset(step.factors, stride * width * step.rows[sample])
    inverse_pivots = offset(step.inverse_pivots, stride * step.rows[sample])
    clear(total, width)
    for i in range(width):
        row = offset(step.square, stride * i)
        clear(row, width)
        row[i] = 1.0
        subtract_rows(row, step.square, stride, step.arange, offset(factor, stride * i), i, row, i)
        for j in range(0, i + 1, lanes(row)):
            entries = load(row, j) * inverse_pivots[i]
            store(row, j, entries)
            store(total, j, real(fma(entries, conj(entries), load(total, j))))
    for i in range(width):
        step.found_reals[width * sample + i] = total[i]
