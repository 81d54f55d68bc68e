"""The files that `dtam recover` reads, checked against each other."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import FileError, read_matrix, split_name, warn
from ..formats.arrays.blocks import Table, open_table
from ..formats.arrays.labels import Index, read_axes, read_labels
from ..formats.tables.cells import is_integer
from .options import SignalLayout

_NOT_FINITE = "NaN or infinite"


@dataclass(frozen=True)
class SignalFile:
    """The `count` signals in the file `path`, which are read as they are needed.

    `order` puts the entries of each into the order of `A`'s rows.
    """

    path: Path
    table: Table
    layout: SignalLayout
    count: int
    order: np.ndarray | None = None

    def rows(self, block: range) -> np.ndarray:
        """These signals, `(len(block), m)`. A single signal is repeated for every block."""
        block = block if self.count > 1 else range(1)
        rows = self.table.read(self.layout is SignalLayout.COLUMNS, block.start, block.stop)
        return _as_floats(rows if self.order is None else rows[:, self.order])

    def check(self, block: range, valid: np.ndarray, fault: str) -> None:
        """Raise an error that names the first entry of these signals that is not `valid`."""
        if not valid.all():
            row, entry = divmod(int(valid.argmin()), valid.shape[1])
            signal = block[row] if self.count > 1 else 0
            entry = entry if self.order is None else self.order[entry]
            place = (entry, signal) if self.layout is SignalLayout.COLUMNS else (signal, entry)
            raise _faulty(self.path, place if len(self.table.shape) == 2 else [entry], fault)

    def index(self, prefer: str) -> Index | None:
        """The labels that the file gives to a signal's entries."""
        axes = read_axes(self.path, prefer)
        return axes.rows if self.layout is SignalLayout.COLUMNS else axes.columns


@dataclass(frozen=True)
class Inputs:
    """`A` is a NumPy array or a SciPy matrix of floats, and `labels` holds its groups or bands."""

    A: Any
    y: SignalFile
    weights: SignalFile | None
    labels: dict[str, np.ndarray]

    def block(self, block: range) -> tuple[np.ndarray, np.ndarray | None]:
        """These signals, with 0 where they are unmeasured, and weights that broadcast to them."""
        y = self.y.rows(block)
        if self.weights is None:
            return y, None
        weights = self.weights.rows(block)
        valid = np.isfinite(weights) & (weights >= 0)
        self.weights.check(block, valid, "negative, NaN or infinite; use 0 for an unmeasured entry")
        return np.where(weights > 0, y, 0), weights

    def check_finite(self, block: range) -> None:
        self.y.check(block, np.isfinite(self.block(block)[0]), _NOT_FINITE)


@contextmanager
def open_inputs(
    matrix: Path, measurements: Path, signals: SignalLayout | None, files: dict[str, Path]
) -> Iterator[Inputs]:
    """`files` may name those of the weights, groups and bands."""
    A = read_matrix(matrix, prefer="A")
    axes = cache(partial(read_axes, matrix, "A", is_matrix=True))
    with ExitStack() as stack:
        table = stack.enter_context(open_table(measurements, prefer="y"))
        is_one_file = split_name(matrix)[0].samefile(split_name(measurements)[0])
        if is_one_file and A.shape == table.shape and not (table.read(0, 0, A.shape[0]) != A).any():
            raise FileError(f"{matrix}: it holds one array, which cannot be both A and y")
        fits_rows = table.shape[-1:] == A.shape[:1]
        layout = signals or (SignalLayout.ROWS if fits_rows else SignalLayout.COLUMNS)
        count = _count_signals(measurements, table.shape, layout, A.shape, signals is not None)
        _check_matrix(matrix, A)
        y, weights, labels = SignalFile(measurements, table, layout, count), None, {}
        if index := y.index("y"):
            _warn_of_order(measurements, index, axes().rows)
        for name, path in files.items():
            if name == "weights":
                weights = _weights(path, stack.enter_context(open_table(path, name)), y, A.shape[0])
                if own := weights.index(name):
                    wanted = index or axes().rows
                    weights = replace(weights, order=_order(path, own, wanted, "measurements"))
            else:
                values, own = read_labels(path, name, A.shape[1])
                order = _order(path, own, axes().columns, "columns of A") if own else None
                labels[name] = values if order is None else values[order]
        yield Inputs(_as_floats(A), y, weights, labels)


def _weights(path: Path, table: Table, y: SignalFile, m: int) -> SignalFile:
    """One for each measurement, one for each signal, or a table of both."""
    shape, size = table.shape, math.prod(table.shape)
    if table.dtype.kind == "c":
        raise FileError(f"{path}: weights must be real, but these are complex")
    if path == y.path and np.array_equal(table.read(0, 0, 1), y.table.read(0, 0, 1), True):
        raise FileError(f"{path}: it holds one array, which cannot be both y and its weights")
    is_vector = len(shape) <= 2 and max(shape, default=1) == size
    if is_vector and size in (m, 1):
        layout = SignalLayout.COLUMNS if shape == (m, 1) else SignalLayout.ROWS
        weights = SignalFile(path, table, layout, 1)
        if not weights.rows(range(1)).any():
            raise FileError(f"{path}: every weight is 0, so nothing is measured")
        return weights
    if is_vector and size == y.count:
        column = table.read(0, 0, size).reshape(size, 1)
        table = Table(column.shape, table.dtype, lambda _, start, stop: column[start:stop])
        return SignalFile(path, table, SignalLayout.ROWS, size)
    if shape != y.table.shape:
        raise FileError(
            f"{path}: the weights have shape {shape}, but need one for each of the {m} "
            f"measurements, or y's shape {y.table.shape}"
        )
    return replace(y, path=path, table=table)


def _order(path: Path, index: Index, wanted: Index | None, things: str) -> np.ndarray | None:
    """The position in a file's `index` of each label in `wanted`. `things` is for messages."""
    if index == wanted or len(index) == 1:
        return None
    if wanted and len(set(index)) == len(index) and sorted(index) == sorted(wanted):
        places = {label: place for place, label in enumerate(index)}
        return np.array([places[label] for label in wanted])
    if all(map(is_integer, index)):
        numbers = np.array(index, int)
        order = np.argsort(numbers)
        if (np.diff(numbers) > 0).all():
            return None
        if numbers.min() in (0, 1) and (np.diff(numbers[order]) == 1).all():
            warn(f"{path}: its index is out of order, and is assumed to number the {things}")
            return order
    else:
        known = set(wanted or ()) | set(filter(is_integer, index))
        if 0 < len(odd := [label for label in index if label not in known]) < len(index) / 2:
            raise FileError(f"{path}: {odd[0]!r} in its index is none of the {things}")
    why = f"as the {things} have no such labels"
    warn(f"{path}: its index, like {index[0]!r}, is ignored, {why}; the file's own order is used")
    return None


def _warn_of_order(path: Path, index: Index, rows: Index | None) -> None:
    """`A` and `y` may have been shuffled together, so `y` is never put in another order."""
    if rows is not None:
        differs = index != rows and sorted(index) == sorted(rows)
    else:
        differs = all(map(is_integer, index)) and index != sorted(index, key=int)
    if differs:
        why = "is in another order than A's" if rows else "is out of order"
        warn(f"{path}: its index {why}, and is ignored; its values are taken in file order")


def _count_signals(
    path: Path, y: tuple[int, ...], layout: SignalLayout, A: tuple[int, int], is_stated: bool
) -> int:
    """The number of signals in `y`, or an error that says why they do not match."""
    m, n = A
    if len(y) > 2:
        raise FileError(f"{path}: expected a vector or a table, but found shape {y}")
    if y == (m, m) and m > 1 and not is_stated:
        raise FileError(
            f"{path}: y is {m} x {m}, so its signals may be rows or columns; "
            "say which with --signals rows or --signals columns"
        )
    count, length = (1, 1, *(y[::-1] if layout is SignalLayout.COLUMNS else y))[-2:]
    if length == m:
        return count
    hint = ""
    if m in y:
        hint = f"; it does not fit --signals {layout}"
    elif y == (m + 1, 1):
        hint = "; if its first line is a header from pandas, such as 0, save it with header=False"
    elif n in y:
        hint = "; A may be transposed, or its header or index may have been read as numbers"
    raise FileError(
        f"{path}: y has shape {y} and A has shape {A}, "
        f"but each signal needs {m} measurements, one per row of A{hint}"
    )


def _check_matrix(path: Path, A: Any) -> None:
    if isinstance(A, np.ndarray):
        if not np.isfinite(A).all():
            raise _faulty(path, np.argwhere(~np.isfinite(A))[0], _NOT_FINITE)
    elif not np.isfinite(A.data).all():
        entries = A.tocoo()
        first = np.isfinite(entries.data).argmin()
        raise _faulty(path, (entries.row[first], entries.col[first]), _NOT_FINITE)


def _faulty(path: Path, place: Any, fault: str) -> FileError:
    where = ", ".join(f"{axis} {i + 1}" for axis, i in zip(("row", "column"), place, strict=False))
    return FileError(f"{path}: the number in {where} is {fault}")


def _as_floats(array: Any) -> Any:
    """Integers become float64, floats stay as they are, and half precision becomes float32."""
    if array.dtype.kind not in "fc" or array.dtype == np.longdouble:
        return array.astype(np.float64)
    if array.dtype == np.clongdouble:
        return array.astype(np.complex128)
    return array.astype(np.promote_types(array.dtype, np.float32), copy=False)
