"""Run `dtam recover`: read, solve and write the signals one block at a time."""

import math
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse

from .. import baselines, search
from ..core.scaling import normalise
from ..formats.arrays import ARRAY_SUFFIXES, check_array_fits
from ..formats.arrays.blocks import write_blocks
from ..formats.limits import check_array_size
from ..network import DTAMNet
from ..operators import as_operator
from ..recovery import Recovery, SparseRecovery, Status
from .checks import check_device, check_outputs
from .console import say
from .figures import SignalPlot
from .options import Method, SignalLayout
from .process_group import ProcessGroup, join_group
from .progress import ProgressBar
from .recover_inputs import Inputs, open_inputs
from .recover_report import Report
from .worker import run_in_thread

# The approximate maximum size of a block's signals and their dense x.
BLOCK_BYTES = 2**26
_PROGRESS_STEPS = 20
# Smaller blocks would repeat the work that their signals share.
_SMALLEST_BLOCK = 256


@dataclass(frozen=True)
class Settings:
    """How to solve. The `switches` that are on, and the `files`, are named as in `recover`."""

    method: Method
    k: int | None
    noise: float | None
    tol: float | None
    switches: dict[str, bool]
    files: dict[str, Path]
    signals: SignalLayout | None


class Outputs(NamedTuple):
    x: Path
    sparse: bool
    figure: Path | None


class Solved(NamedTuple):
    """`x` is a SciPy CSR matrix with a row for each signal. `stats` are the report's columns,
    with an entry for each signal, or one for all that share a support."""

    x: Any
    stats: dict[str, np.ndarray]

    def to_arrays(self) -> dict[str, np.ndarray]:
        parts = ("data", "indices", "indptr", "shape")
        return {name: np.asarray(getattr(self.x, name)) for name in parts} | self.stats

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Solved":
        entries = tuple(arrays.pop(name) for name in ("data", "indices", "indptr"))
        return cls(sparse.csr_array(entries, tuple(arrays.pop("shape"))), arrays)


# Takes signals and their weights, if any.
Solve = Callable[[np.ndarray, np.ndarray | None], Solved]


def run(
    matrix: Path, measurements: Path, settings: Settings, outputs: Outputs, device: str
) -> None:
    with join_group() as group, ProgressBar("Reading", group.is_leader) as progress:
        if group.is_leader:
            paths = [matrix, measurements, *settings.files.values()]
            check_outputs(outputs.x, ARRAY_SUFFIXES, outputs.figure, paths)
        target = check_device(group.own_device(device))
        with open_inputs(matrix, measurements, settings.signals, settings.files) as inputs:
            progress(None, "Recovering")
            solve = partial(solve_block, _solver(inputs, settings, target), target, progress)
            results = _results(inputs, solve, settings, group, progress)
            if group.is_leader:
                _write(results, inputs, settings, outputs, progress)
            else:
                for _ in results:  # They go to the leader.
                    pass


def _solver(inputs: Inputs, settings: Settings, device: torch.device) -> Callable[..., Any]:
    method, k = settings.method, settings.k
    if method is Method.AUTO:
        options: dict[str, Any] = settings.switches | inputs.labels
        operator = as_operator(inputs.A).to(device)
        return partial(search.recover, operator, k=k, noise=settings.noise, **options)
    kind: Any = DTAMNet if method is Method.DTAMNet else getattr(baselines, method.name)
    return partial(kind(inputs.A, k, tol=settings.tol).to(device).solve, sparse=True)


def _results(
    inputs: Inputs, solve: Solve, settings: Settings, group: ProcessGroup, progress: ProgressBar
) -> Iterator[Solved]:
    """For the group's leader, the result of each block in order."""
    A, y, (first, weights) = inputs.A, inputs.y, inputs.block(range(1))
    most = max(BLOCK_BYTES // (sum(A.shape) * np.result_type(A.dtype, first.dtype).itemsize), 1)
    # The blocks depend on the problem alone, never on the number of processes or on free memory.
    size = min(max(_SMALLEST_BLOCK, math.ceil(y.count / _PROGRESS_STEPS)), most)
    blocks = [range(start, min(start + size, y.count)) for start in range(0, y.count, size)]
    if "joint" not in settings.switches:
        data = [A if isinstance(A, np.ndarray) else A.data, first, weights, *inputs.labels.values()]
        sums = [zlib.crc32(np.ascontiguousarray(each).data) for each in data if each is not None]
        job = repr((settings, A.shape, y.table.shape, sums))
        shared = group.share(blocks, lambda block: solve(*inputs.block(block)).to_arrays(), job)
        yield from map(Solved.from_arrays, shared)
    elif not group.is_leader:  # A joint support is a single problem.
        return
    elif y.count > max(most, A.shape[0]) and _may_combine(inputs, settings):
        yield from _solve_jointly(inputs, solve, blocks, progress)
    else:
        check_array_size(y.path, (y.count, max(A.shape)), first.itemsize)
        inputs.check_finite(range(y.count))
        rows, weights = inputs.block(range(y.count))
        yield solve(rows[None], weights)


def _may_combine(inputs: Inputs, settings: Settings) -> bool:
    """Combining signals loses their signs, their outliers and their individual weights."""
    has_one_weighting = inputs.weights is None or inputs.weights.count == 1
    return has_one_weighting and not settings.switches.keys() & {"nonneg", "robust"}


def _solve_jointly(
    inputs: Inputs, solve: Solve, blocks: list[range], progress: ProgressBar
) -> Iterator[Solved]:
    """Find the support in one pass over `y`, and fit each block on it in a second.

    If `Y = QR`, the `m` rows of `R` leave the same residual on any support as all the rows of `Y`.
    """
    A, count, (first, weights) = inputs.A, inputs.y.count, inputs.block(range(1))
    (m, n), dtype = A.shape, np.result_type(A.dtype, first.dtype)
    wide = np.promote_types(dtype, np.float64)
    R: Any = np.empty((0, m), wide)
    for block in blocks:
        progress(block.start / count, "Combining the signals")
        rows = inputs.block(block)[0]
        if not np.isfinite(rows).all():
            inputs.check_finite(block)
        R = run_in_thread(progress, partial(np.linalg.qr, np.concatenate([R, rows]), mode="r"))
    progress(None, "Recovering")
    # At this scale an entry of R is as noisy as a measurement.
    scale = math.sqrt(len(R) / count)
    found = solve((R * scale).astype(dtype)[None], weights)
    stats = found.stats | {"residual": found.stats["residual"] / scale}

    support, root = np.unique(found.x.indices), np.sqrt(1 if weights is None else weights.T)
    columns = (A[:, support].toarray() if sparse.issparse(A) else A[:, support]).astype(wide) * root
    norms = np.linalg.norm(columns, axis=0)
    fit = np.linalg.pinv(columns / norms).T / norms * root
    for block in blocks:
        values = (inputs.block(block)[0] @ fit).astype(dtype).ravel()
        starts = np.arange(len(block) + 1) * len(support)
        x = sparse.csr_array((values, np.tile(support, len(block)), starts), (len(block), n))
        x.eliminate_zeros()
        yield Solved(x, {} if block.start else stats)


def solve_block(
    solver: Callable[..., Recovery | SparseRecovery],
    device: torch.device,
    progress: ProgressBar,
    y: np.ndarray,
    weights: np.ndarray | None,
) -> Solved:
    """`y` is `(B, m)`, or `(1, snapshots, m)` for signals that share a support."""
    rows = torch.from_numpy(y)
    given = {} if weights is None else {"weights": torch.from_numpy(weights).to(device)}
    with warnings.catch_warnings():  # Reported once at the end, not once a block.
        warnings.filterwarnings("ignore", ".*INVALID_INPUT")
        out = run_in_thread(progress, partial(solver, rows.to(device), **given))
    rows = rows if weights is None else rows * torch.from_numpy(weights).sqrt()
    status, residual = out.status.numpy(force=True), out.residual_norm.numpy(force=True)
    invalid = status == Status.INVALID_INPUT
    x = _compressed(out, invalid.any())
    norms = normalise(rows.flatten(1))[1].numpy()
    nonzeros = np.diff(x.indptr) if y.ndim == 2 else np.array([len(np.unique(x.indices))])
    stats = {
        "status": status,
        "residual": residual,
        "relative": residual / np.where(norms > 0, norms, 1),
        "nonzeros": np.where(invalid, 0, nonzeros),
        "iterations": out.iterations.numpy(force=True),
    }
    if isinstance(out, Recovery) and out.noise is not None and out.error is not None:
        stats |= {"noise": out.noise.numpy(force=True), "error": out.error.numpy(force=True)}
    return Solved(x, stats)


def _compressed(out: Recovery | SparseRecovery, any_invalid: bool) -> Any:
    if isinstance(out, SparseRecovery) and not any_invalid:
        (count, k), n = out.values.shape, out.n
        entries = (part.numpy(force=True).ravel() for part in (out.values, out.indices))
        x = sparse.csr_array((*entries, np.arange(count + 1) * k), (count, n))
        x.eliminate_zeros()
        return x
    # An invalid signal is NaN in every column, and stays so.
    dense = (out.to_dense() if isinstance(out, SparseRecovery) else out.x).numpy(force=True)
    count, n = dense.size // dense.shape[-1], dense.shape[-1]
    places = np.flatnonzero(dense != 0)  # Several times faster than SciPy's own conversion.
    starts = np.searchsorted(places, np.arange(count + 1) * n)
    return sparse.csr_array((dense.ravel()[places], places % n, starts), (count, n))


def _write(
    results: Iterator[Solved],
    inputs: Inputs,
    settings: Settings,
    outputs: Outputs,
    progress: ProgressBar,
) -> None:
    y, n = inputs.y, inputs.A.shape[1]
    as_columns = y.layout is SignalLayout.COLUMNS
    shape: tuple[int, ...] = (n, y.count) if as_columns else (y.count, n)
    if y.count == 1 and settings.signals is None and not outputs.sparse:
        shape = (n,)
    check_array_fits(outputs.x, shape, np.result_type(inputs.A.dtype, y.rows(range(1))).itemsize)
    report = Report(settings.tol)
    plot = SignalPlot(y.count, "joint" in settings.switches)

    def watched() -> Generator[Any, None, None]:
        done = 0
        for solved in results:
            report.add(solved.stats)
            if outputs.figure is not None:
                plot.add(*solved, done)
            yield solved.x
            done += solved.x.shape[0]
            progress(done / y.count, "Recovering")
        if report.all_invalid:
            inputs.check_finite(range(1))
        progress(None, "Writing")

    with closing(watched()) as blocks:
        write_blocks(outputs.x, blocks, shape, as_columns, outputs.sparse)
    progress.close()
    report.print()
    each = "" if len(shape) == 1 else f", with signals as {y.layout}"
    say(f"Wrote {outputs.x}: {'sparse, ' * outputs.sparse}shape {shape}{each}")
    report.warn()
    if outputs.figure is not None:
        plot.save(outputs.figure)
        say(f"Wrote {outputs.figure}")
