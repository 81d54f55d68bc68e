"""The tables and figures that the experiments write."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..formats import atomic_write
from ..formats.figures import saved_figure
from .methods import SOLVERS

Row = dict[str, Any]

_LABELS = {
    "k": "Nonzeros, k",
    "rate": "Sampling rate, m / n",
    "success_percent": "Recovered (%)",
    "seconds_per_trial": "Seconds per trial",
    "snr_db": "SNR (dB)",
}
_MARKERS = "os^vDxP"
_DOTS_PER_INCH = 120
_PREVIEW_SIDE = 512
_WAVEFORM_POINTS = 4096


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write a CSV file with a header."""
    with atomic_write(path) as draft, draft.open("w", newline="") as file:
        csv.writer(file).writerows([rows[0].keys(), *(map(as_text, row.values()) for row in rows)])


def as_text(value: Any, digits: int = 6) -> str:
    """One cell of a table."""
    if value is None:
        return ""
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def plot_curves(path: Path, rows: Sequence[Row], x: str, y: str, title: str) -> None:
    """Column `y` against column `x`, with a curve for each method."""
    with saved_figure(path, 7, 4.2, _DOTS_PER_INCH) as figure:
        scale = "log" if y.startswith("seconds") else "linear"
        axes = figure.add_subplot(xlabel=_LABELS[x], ylabel=_LABELS[y], title=title, yscale=scale)
        for number, method in enumerate(SOLVERS):
            if points := sorted((row[x], row[y]) for row in rows if row["method"] == method):
                style = f"C{number}{_MARKERS[number]}-"
                axes.plot(*zip(*points, strict=True), style, label=method, markersize=4)
        axes.grid(alpha=0.3)
        axes.legend()


def plot_waveforms(path: Path, original: np.ndarray, rebuilt: np.ndarray, title: str) -> None:
    """A signal above its reconstruction and their difference, on one scale."""
    starts = np.arange(0, len(original), math.ceil(len(original) / _WAVEFORM_POINTS))
    signals = {"Original": original, "Rebuilt": rebuilt, "Error": rebuilt - original}
    with saved_figure(path, 9, 5.5, _DOTS_PER_INCH) as figure:
        panels = figure.subplots(3, sharex=True, sharey=True)
        for axes, (name, signal) in zip(panels, signals.items(), strict=True):
            # Each block's minimum and maximum give the same plot as millions of samples.
            extremes = [np.minimum.reduceat(signal, starts), np.maximum.reduceat(signal, starts)]
            axes.plot(starts.repeat(2), np.stack(extremes, -1).ravel(), linewidth=0.5)
            axes.set_ylabel(name)
        panels[0].set_title(title)
        panels[-1].set_xlabel("Sample")


def preview(pixels: np.ndarray) -> np.ndarray:
    """`(C, H, W)`, shrunk to the size of a panel, as `(h, w, 3)`."""
    factor = math.ceil(max(pixels.shape) / _PREVIEW_SIDE)
    size = (math.ceil(pixels.shape[1] / factor), math.ceil(pixels.shape[2] / factor))
    small = torch.nn.functional.adaptive_avg_pool2d(torch.tensor(pixels), size)
    return small.expand(3, -1, -1).movedim(0, -1).clamp(0, 1).numpy()


def plot_images(path: Path, previews: Mapping[str, np.ndarray]) -> None:
    """A grid of images, each under its title."""
    across = min(len(previews), 4)
    down = math.ceil(len(previews) / across)
    with saved_figure(path, 3.2 * across, 3.4 * down, _DOTS_PER_INCH) as figure:
        for place, (title, pixels) in enumerate(previews.items(), start=1):
            axes = figure.add_subplot(down, across, place, title=title)
            axes.imshow(pixels)
            axes.set_axis_off()
