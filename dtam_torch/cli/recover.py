"""`dtam recover`: solve `y = Ax` for a sparse `x`, from files to a file."""

import math
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
import typer

from .. import baselines
from ..core.scaling import normalise
from ..engine.solver import Solver
from ..formats import ARRAY_SUFFIXES, FileError, read_array, read_matrix, write_array
from ..formats.limits import check_array_size
from ..network import DTAMNet
from ..recovery import Status
from .checks import DeviceOption, check_device, check_output
from .console import progress_bar

# Without --tol, a residual above this share of ‖y‖ is a poor fit.
POOR_FIT = 0.05
_PROGRESS_STEPS = 20
_SMALLEST_BATCH = 256
_MOST_SIGNALS_LISTED = 10


class Method(StrEnum):
    """Each name is that of the solver's class."""

    DTAMNet = "dtam"
    PGROTP = "pgrotp"
    NTP = "ntp"
    StOMP = "stomp"
    SP = "sp"
    OMP = "omp"
    ROTP = "rotp"


class Signals(StrEnum):
    ROWS = "rows"
    COLUMNS = "columns"


class _Result(NamedTuple):
    """`x` is `(B, n)`; the rest are `(B,)`."""

    x: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray
    status: np.ndarray


def recover(
    matrix: Annotated[
        Path,
        typer.Argument(
            metavar="A",
            help=f"The m x n matrix: {' '.join(ARRAY_SUFFIXES)}. "
            "Name one of several arrays in a file as data.mat:Phi.",
        ),
    ],
    measurements: Annotated[
        Path, typer.Argument(metavar="Y", help="m measurements, or a table of several signals.")
    ],
    k: Annotated[int, typer.Option("-k", help="The most nonzeros that x may have.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Where to write x, in any of A's formats.")
    ],
    method: Annotated[Method, typer.Option(case_sensitive=False, help="The solver.")] = (
        Method.DTAMNet
    ),
    tol: Annotated[
        float | None,
        typer.Option(help="Stop once the norm of y - Ax is at most this (absolute, not squared)."),
    ] = None,
    signals: Annotated[
        Signals | None,
        typer.Option(help="How Y holds several signals. Needed only when Y is square."),
    ] = None,
    device: DeviceOption = "cpu",
) -> None:
    """Find the sparse x that best explains y = Ax."""
    check_output(output, ARRAY_SUFFIXES, [matrix, measurements])
    target = check_device(device)
    A, stored = read_matrix(matrix, prefer="A"), read_array(measurements, prefer="y")
    layout = signals or _find_layout(stored, A.shape[0])
    y = _as_rows(measurements, stored, layout, A.shape, signals is not None)
    if not np.isfinite(A if isinstance(A, np.ndarray) else A.data).all():
        raise _not_finite(matrix, A)
    if not np.isfinite(y).all(axis=1).any():
        raise _not_finite(measurements, stored)
    check_array_size(output, (len(y), A.shape[1]), y.itemsize)

    solver = _solver_class(method)(_as_floats(A), k, tol=tol).to(target)
    rows = torch.from_numpy(np.ascontiguousarray(_as_floats(y)))
    result = _solve(solver, rows, target)

    if len(y) == 1 and signals is None:
        written = result.x[0]
    else:
        written = result.x.T if layout is Signals.COLUMNS else result.x
    write_array(output, written)
    norms = normalise(rows)[1].numpy().ravel()
    relative = result.residual / np.where(norms > 0, norms, 1)
    _print_report(result, relative)
    each = "" if written.ndim == 1 else f", with signals as {layout}"
    print(f"Wrote {output}: shape {written.shape}{each}")
    _warn_of_failures(result, relative, tol)


def _find_layout(y: np.ndarray, m: int) -> Signals:
    return Signals.ROWS if y.shape[-1:] == (m,) else Signals.COLUMNS


def _as_rows(
    path: Path, y: np.ndarray, layout: Signals, shape: tuple[int, int], is_stated: bool
) -> np.ndarray:
    """`y` as `(B, m)`, or an error that says why it does not go with a matrix of `shape`."""
    m, n = shape
    if y.ndim > 2:
        raise FileError(f"{path}: expected a vector or a table, but found shape {y.shape}")
    if y.shape == (m, m) and m > 1 and not is_stated:
        raise FileError(
            f"{path}: y is {m} x {m}, so its signals may be rows or columns; "
            "say which with --signals rows or --signals columns"
        )
    rows = np.atleast_2d(y.T if layout is Signals.COLUMNS else y)
    if rows.shape[1] == m:
        return rows
    hint = ""
    if m in y.shape:
        hint = f"; it does not fit --signals {layout}"
    elif y.shape == (m + 1, 1) and y[0, 0] == 0:
        hint = "; if its first line, 0, is a header from pandas, save it with header=False"
    elif n in y.shape:
        hint = "; A may be transposed, or its header or index may have been read as numbers"
    raise FileError(
        f"{path}: y has shape {y.shape} and A has shape {shape}, "
        f"but each signal needs {m} measurements, one per row of A{hint}"
    )


def _not_finite(path: Path, array: Any) -> FileError:
    if isinstance(array, np.ndarray):
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
    else:
        entries = array.tocoo()
        place = np.array([entries.row, entries.col])[:, np.isfinite(entries.data).argmin()]
    where = ", ".join(f"{axis} {i + 1}" for axis, i in zip(("row", "column"), place, strict=False))
    return FileError(f"{path}: the number in {where} is NaN or infinite")


def _as_floats(array: Any) -> Any:
    """Integers become float64, floats stay as they are, and half precision becomes float32."""
    if array.dtype.kind not in "fc" or array.dtype == np.longdouble:
        return array.astype(np.float64)
    if array.dtype == np.clongdouble:
        return array.astype(np.complex128)
    return array.astype(np.promote_types(array.dtype, np.float32), copy=False)


def _solver_class(method: Method) -> Any:
    return DTAMNet if method is Method.DTAMNet else getattr(baselines, method.name)


def _solve(solver: Solver, y: torch.Tensor, device: torch.device) -> _Result:
    """Solve `(B, m)` in few enough batches to stay fast, and enough to show progress."""
    parts, done = [], 0
    with progress_bar("Recovering", len(y) if len(y) > _SMALLEST_BATCH else None) as update:
        for batch in y.split(max(_SMALLEST_BATCH, math.ceil(len(y) / _PROGRESS_STEPS))):
            with warnings.catch_warnings():  # Reported once at the end, not once per batch.
                warnings.filterwarnings("ignore", ".*INVALID_INPUT")
                out = solver.solve(batch.to(device))
            fields = (out.x, out.residual_norm, out.iterations, out.status)
            parts.append([field.numpy(force=True) for field in fields])
            done += len(batch)
            update(done)
    return _Result(*map(np.concatenate, zip(*parts, strict=True)))


def _print_report(result: _Result, relative: np.ndarray) -> None:
    nonzeros = np.count_nonzero(np.nan_to_num(result.x), axis=1)
    columns = np.stack([result.residual, relative, nonzeros, result.iterations], axis=1)
    if len(columns) <= _MOST_SIGNALS_LISTED:
        rows = [
            (str(number), values, _status_name(status))
            for number, (values, status) in enumerate(zip(columns, result.status, strict=True), 1)
        ]
    else:
        valid = columns[result.status != Status.INVALID_INPUT]
        counts = zip(*np.unique(result.status, return_counts=True), strict=True)
        statuses = ", ".join(f"{count} {_status_name(status)}" for status, count in counts)
        rows = [("median", np.median(valid, axis=0), statuses), ("max", valid.max(axis=0), "")]
    print("signal   residual   relative  nonzeros  iterations  status")
    for name, (residual, share, size, steps), text in rows:
        print(f"{name:>6}  {residual:9.3g}  {share:9.3g}  {size:8g}  {steps:10g}  {text}".rstrip())


def _status_name(status: int) -> str:
    return Status(status).name.lower().replace("_", " ")


def _warn_of_failures(result: _Result, relative: np.ndarray, tol: float | None) -> None:
    def which(marked: np.ndarray) -> str:
        if len(marked) == 1:
            return "y"
        return f"{marked.sum()} of {len(marked)} signals (the first is {marked.argmax() + 1})"

    invalid = result.status == Status.INVALID_INPUT
    if invalid.any():
        warnings.warn(f"NaN or infinity in {which(invalid)}; their x is NaN", stacklevel=1)
    poor = ~invalid & (result.status != Status.CONVERGED)
    if tol is None:
        poor &= relative > POOR_FIT
    if poor.any():
        extent = f"{relative[poor].max():.0%} of the norm of y"
        if tol is not None:
            extent = f"{result.residual[poor].max():.3g}, above --tol {tol:g}"
        warnings.warn(
            f"poor fit to {which(poor)}: the residual reaches {extent}. Either y is noisy, k is "
            "too small, there are too few measurements, or A and y do not belong together",
            stacklevel=1,
        )
