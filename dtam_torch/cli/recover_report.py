"""The summary and warnings of `dtam recover`, in memory that does not grow with `y`."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..formats import warn
from ..recovery import Status

# Above these a result gets a warning: the estimated error, or else ‖y − Ax‖ / ‖y‖.
LARGE_ERROR = 0.1
POOR_FIT = 0.05
_MOST_SIGNALS_LISTED = 10
_FORMATS = {
    "residual": "9.3g",
    "relative": "9.3g",
    "nonzeros": "8g",
    "iterations": "10g",
    "noise": "9.3g",
    "error": "9.2g",
}
# Above this many distinct values, a median is computed from values rounded to `_BITS` bits.
_MOST_EXACT, _BITS = 50_000, 13


class _Histogram:
    """The count of each distinct value."""

    def __init__(self) -> None:
        self._values, self._counts = np.empty(0), np.empty(0)
        self._rounds = False
        self.largest = -np.inf

    def add(self, values: np.ndarray) -> None:
        self.largest = values.astype(float).max(initial=self.largest)
        self._rounds |= values.dtype.kind == "f" and len(self._values) > _MOST_EXACT
        counts = np.concatenate([self._counts, np.ones(len(values))])
        values = np.concatenate([self._values, values])
        if self._rounds:
            fraction, exponent = np.frexp(values)
            values = np.ldexp(np.rint(fraction * 2**_BITS), exponent - _BITS)
        self._values, which = np.unique(values, return_inverse=True)
        self._counts = np.bincount(which, counts).astype(float)

    @property
    def median(self) -> float:
        ends = self._counts.cumsum()
        middle = [(ends[-1] - 1) // 2, ends[-1] // 2]
        return self._values[np.searchsorted(ends, middle, side="right")].mean()


@dataclass
class _Flagged:
    """The signals that a warning is about: their count, the first one, and the worst value."""

    count: int = 0
    first: int = 0
    worst: float = 0

    def add(self, flagged: np.ndarray, values: np.ndarray, start: int) -> None:
        if flagged.any():
            self.first = self.first or start + int(flagged.argmax()) + 1
            self.count += int(flagged.sum())
            self.worst = max(self.worst, float(values[flagged].max()))

    def among(self, total: int) -> str:
        return "y" if total == 1 else f"{self.count} of {total} signals (the first is {self.first})"


class Report:
    """A line for each signal or a summary of many, and warnings about unreliable results."""

    def __init__(self, tol: float | None) -> None:
        self._tol, self._count = tol, 0
        self._lines: list[tuple[str, list[float], str]] = []
        self._histograms: dict[str, _Histogram] = defaultdict(_Histogram)
        self._statuses = np.zeros(len(Status), int)
        self._invalid, self._unreliable = _Flagged(), _Flagged()

    @property
    def all_invalid(self) -> bool:
        return self._invalid.count == self._count

    def add(self, stats: dict[str, np.ndarray]) -> None:
        """Add the statistics of the next block, if it has any."""
        if not stats:
            return
        status, names = stats["status"], [name for name in _FORMATS if name in stats]
        for row, code in enumerate(status[: _MOST_SIGNALS_LISTED - len(self._lines)]):
            values = [stats[name][row] for name in names]
            self._lines.append((str(self._count + row + 1), values, _status_name(code)))
        valid = status != Status.INVALID_INPUT
        for name in names:
            self._histograms[name].add(stats[name][valid])
        self._statuses += np.bincount(status, minlength=len(Status))
        self._invalid.add(~valid, status, self._count)
        if "error" in stats:
            measure = stats["error"]
            is_poor = measure > LARGE_ERROR
        else:
            measure = stats["relative" if self._tol is None else "residual"]
            is_poor = (status != Status.CONVERGED) & (self._tol is not None or measure > POOR_FIT)
        self._unreliable.add(valid & is_poor, measure, self._count)
        self._count += len(status)

    def print(self) -> None:
        lines, histograms = self._lines, self._histograms.values()
        if self._count > _MOST_SIGNALS_LISTED:
            counts = enumerate(self._statuses)
            statuses = ", ".join(f"{count} {_status_name(code)}" for code, count in counts if count)
            lines = [
                ("median", [each.median for each in histograms], statuses),
                ("max", [each.largest for each in histograms], ""),
            ]
        specs = {name: _FORMATS[name] for name in self._histograms}
        heads = (name.rjust(len(format(0, spec))) for name, spec in specs.items())
        print("signal", *heads, "status", sep="  ")
        for name, values, text in lines:
            cells = map(format, map(float, values), specs.values())
            print("  ".join([name.rjust(6), *cells, text]).rstrip())

    def warn(self) -> None:
        if self._invalid.count:
            which = self._invalid.among(self._count)
            warn(f"NaN or infinity in {which}; their x is NaN")
        if not self._unreliable.count:
            return
        which, worst = self._unreliable.among(self._count), self._unreliable.worst
        if "error" in self._histograms:
            warn(
                f"the estimated error of x reaches {worst:.0%} for {which}. Either y is very "
                "noisy, there are too few measurements, -k is wrong, x is not sparse (try "
                "--compressible), or A and y do not belong together"
            )
            return
        extent = f"{worst:.0%} of the norm of y"
        if self._tol is not None:
            extent = f"{worst:.3g}, above --tol {self._tol:g}"
        warn(
            f"poor fit to {which}: the residual reaches {extent}. Either y is noisy, k is "
            "too small, there are too few measurements, or A and y do not belong together"
        )


def _status_name(status: int) -> str:
    return Status(status).name.lower().replace("_", " ")
