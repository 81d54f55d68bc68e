"""What `dtam recover` says and draws of its result."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..formats.figures import saved_figure
from ..recovery import Status

# Above these a result gets a warning: the estimated error, or else the residual's share of ‖y‖.
LARGE_ERROR = 0.1
POOR_FIT = 0.05
_MOST_SIGNALS_LISTED = 10
_MOST_SIGNALS_DRAWN = 4
_MOST_STEMS = 500


class Result(NamedTuple):
    """`x` is `(B, snapshots, n)`; the rest are `(B,)`. A plain solver estimates nothing."""

    x: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    noise: np.ndarray | None = None
    error: np.ndarray | None = None


def print_report(result: Result, relative: np.ndarray) -> None:
    """A line for each signal, or a summary of many. `relative` is the residual over `‖y‖`."""
    nonzeros = np.count_nonzero(np.nan_to_num(result.x).any(axis=1), axis=1)
    columns = [
        ("residual", result.residual, "9.3g"),
        ("relative", relative, "9.3g"),
        ("nonzeros", nonzeros, "8g"),
        ("iterations", result.iterations, "10g"),
    ]
    if result.noise is not None and result.error is not None:
        columns += [("noise", result.noise, "9.3g"), ("error", result.error, "9.2g")]
    table = np.stack([values for _, values, _ in columns], axis=1)
    if len(table) <= _MOST_SIGNALS_LISTED:
        rows = [
            (str(number), values, _status_name(status))
            for number, (values, status) in enumerate(zip(table, result.status, strict=True), 1)
        ]
    else:
        valid = table[result.status != Status.INVALID_INPUT]
        counts = zip(*np.unique(result.status, return_counts=True), strict=True)
        statuses = ", ".join(f"{count} {_status_name(status)}" for status, count in counts)
        rows = [("median", np.median(valid, axis=0), statuses), ("max", valid.max(axis=0), "")]
    print(
        "signal",
        *(name.rjust(len(format(0, spec))) for name, _, spec in columns),
        "status",
        sep="  ",
    )
    for name, values, text in rows:
        cells = (format(value, spec) for value, (*_, spec) in zip(values, columns, strict=True))
        print("  ".join([name.rjust(6), *cells, text]).rstrip())


def save_figure(path: Path, result: Result) -> None:
    """Draw the first few signals: real values, or magnitudes over all snapshots."""
    drawn = np.flatnonzero(result.status != Status.INVALID_INPUT)[:_MOST_SIGNALS_DRAWN]
    with saved_figure(path, 9, 0.6 + 2 * len(drawn), 100) as figure:
        axes = figure.subplots(len(drawn), sharex=True, squeeze=False)[:, 0]
        for axis, number in zip(axes, drawn, strict=True):
            x = result.x[number]
            signed = len(x) == 1 and not np.iscomplexobj(x)
            heights = x[0] if signed else np.sqrt((abs(x.astype(complex)) ** 2).mean(0))
            places = np.flatnonzero(heights)
            axis.axhline(0, color="0.7", linewidth=0.8)
            if 0 < len(places) <= _MOST_STEMS:
                axis.stem(places, heights[places], markerfmt=".", basefmt=" ")
            else:
                axis.plot(heights, linewidth=0.6)
            title = f"Signal {number + 1} of {len(result.x)}: {len(places):,} nonzeros"
            if result.error is not None:
                title += f", estimated error {result.error[number]:.2g}"
            axis.set(title=title, ylabel="x" if signed else "|x|", xlim=(-1, len(heights)))
        axes[-1].set_xlabel("Column of A, from 0")


def _status_name(status: int) -> str:
    return Status(status).name.lower().replace("_", " ")


def warn_of_failures(result: Result, relative: np.ndarray, tol: float | None) -> None:
    """Warn of invalid signals, and of results that should not be trusted."""

    def which(marked: np.ndarray) -> str:
        if len(marked) == 1:
            return "y"
        return f"{marked.sum()} of {len(marked)} signals (the first is {marked.argmax() + 1})"

    invalid = result.status == Status.INVALID_INPUT
    if invalid.any():
        warnings.warn(f"NaN or infinity in {which(invalid)}; their x is NaN", stacklevel=1)
    if result.error is not None:
        if (large := ~invalid & (result.error > LARGE_ERROR)).any():
            warnings.warn(
                f"the estimated error of x reaches {result.error[large].max():.0%} for "
                f"{which(large)}. Either y is very noisy, there are too few measurements, -k is "
                "wrong, x is not sparse (try --compressible), or A and y do not belong together",
                stacklevel=1,
            )
        return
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
