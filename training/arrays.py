"""Your own matrix, signals and measurements, from the array files that `dtam recover` reads."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dtam_torch.core.scaling import divide
from dtam_torch.formats import FileError, read_array

from .samples import Samples, SampleStream, held_out_indices


class ArrayData(SampleStream):
    """Signals `x`, or pairs `(y, x)`. No signal is in both training and validation."""

    def __init__(
        self,
        x: str,
        y: str | None = None,
        signals: Literal["rows", "columns"] | None = None,
        validation: float = 0.2,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            x: A table of true signals. Name one of several arrays in a file as data.mat:X.
            y: Their measurements, in the same order. By default the task makes them with A.
            signals: Whether each signal is a row or a column. By default a row.
            validation: The fraction of the signals to hold out.
        """
        super().__init__(**kwargs)
        self.x = _read_signals(x, "x", signals)
        self.y = self.x[:, :0] if y is None else _read_signals(y, "y", signals or "rows")
        if len(self.y) != len(self.x):
            raise FileError(
                f"{x} has {len(self.x)} signals and {y} has {len(self.y)}, as {signals or 'rows'}; "
                "the counts must be equal, so check --data.signals (rows or columns)"
            )
        if len(self.x) < 2:
            raise FileError(f"{x}: training needs two signals or more, so that one is held out")
        if len(empty := (self.x == 0).all(1).nonzero()):
            raise FileError(
                f"{x}: signal {int(empty[0]) + 1} is all zeros, so it has no relative error; "
                "leave it out, or check data.signals"
            )
        self.validation_rows = held_out_indices(len(self.x), validation, self.seed)
        self.training_rows = np.setdiff1d(np.arange(len(self.x)), self.validation_rows)
        self.validation_samples = min(self.validation_samples, len(self.validation_rows))

    def draw(self, random: np.random.Generator, number: int, held_out: bool) -> Tensor:
        return self.x[self._row(number, held_out)]

    def sample(self, number: int, held_out: bool) -> Samples:
        measured = self.y[self._row(number, held_out)]
        return super().sample(number, held_out)._replace(measured=measured)

    def on_before_batch_transfer(self, samples: Samples, _: int) -> Samples:
        """Scale each signal to a peak near 1, to avoid overflow. Relative errors do not change."""
        peak = samples.clean.abs().amax(-1, keepdim=True)
        scale = (peak.frexp().exponent - 1).to(peak.dtype).exp2()  # Scaling by 2ᵖ is exact.
        clean, measured = divide(samples.clean, scale), divide(samples.measured, scale)
        return samples._replace(clean=clean, measured=measured)

    def _row(self, number: int, held_out: bool) -> int:
        if held_out:
            return int(self.validation_rows[number % len(self.validation_rows)])
        return int(np.random.default_rng([self.seed, 2, number]).choice(self.training_rows))


def _read_signals(path: str, name: str, layout: str | None) -> Tensor:
    table = read_table(path, name)
    if layout is None and len(table) == table.shape[1]:
        raise FileError(
            f"{path}: the table is square, so its signals may be rows or columns; "
            "pass --data.signals rows or --data.signals columns"
        )
    return table.mT.contiguous() if layout == "columns" else table


def read_table(path: str, name: str) -> Tensor:
    """A dense table in single precision. From a file of several arrays, the one called `name`."""
    array = read_array(Path(path).expanduser(), prefer=name)
    if array.ndim != 2:
        raise FileError(f"{path}: expected a table, but found shape {array.shape}")
    with np.errstate(over="ignore"):
        table = array.astype(np.complex64 if np.iscomplexobj(array) else np.float32, order="C")
    if len(bad := np.argwhere(~np.isfinite(table))):
        row, column = bad[0] + 1
        raise FileError(
            f"{path}: the number in row {row}, column {column} is NaN, infinite, or too large "
            "for single precision"
        )
    if 0 < abs(array).max(initial=0) < np.finfo(np.float32).tiny:
        raise FileError(f"{path}: the numbers of {name} are too small for single precision")
    return torch.from_numpy(table)
