"""The plots that `--figure` saves."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.figures import saved_figure
from ..recovery import Status

_MOST_SIGNALS_DRAWN, _MOST_STEMS = 4, 500
# In pixels: the longest side that is drawn in full, and the side of the enlarged centre.
_LONGEST_SIDE, _DETAIL = 600, 160
_DOTS_PER_INCH = 100


def save_comparison(path: Path, panels: dict[str, np.ndarray]) -> None:
    """Plot images `(C, H, W)` side by side under their titles, each with its centre enlarged."""
    height, width = next(iter(panels.values())).shape[1:]
    # Averaging would hide the noise of a large image, so it is subsampled instead.
    step = math.ceil(max(height, width) / _LONGEST_SIDE)
    side = min(_DETAIL, height, width)
    rows, columns = side // 2 + 1, side
    top, left = (height - rows) // 2, (width - columns) // 2
    heights = [min(max(height / width, 0.1), 1.5), rows / columns]

    inches = 4.2 * len(panels), 4.1 * sum(heights) + 0.4
    with saved_figure(path, *inches, _DOTS_PER_INCH) as figure:
        axes = figure.subplots(2, len(panels), height_ratios=heights, squeeze=False)
        for column, (title, pixels) in zip(axes.T, panels.items(), strict=True):
            views = pixels[:, ::step, ::step], pixels[:, top : top + rows, left : left + columns]
            for axis, view in zip(column, views, strict=True):
                colours = np.broadcast_to(view, (3, *view.shape[1:])).transpose(1, 2, 0)
                axis.imshow(colours.clip(0, 1), interpolation="nearest")
                axis.set_axis_off()
            column[0].set_title(title, fontsize=11, parse_math=False)


class SignalPlot:
    """The first few valid signals: real values, or magnitudes over all that share a support."""

    def __init__(self, count: int, joint: bool) -> None:
        self._count, self._pooled = count, joint and count > 1
        self._signals: dict[int, np.ndarray] = {}
        self._errors: dict[int, float] = {}

    def add(self, x: Any, stats: dict[str, np.ndarray], start: int) -> None:
        """Keep what is needed of a block whose first signal is number `start`."""
        valid = np.flatnonzero(stats.get("status", np.empty(0)) != Status.INVALID_INPUT)
        for row in valid[: _MOST_SIGNALS_DRAWN - len(self._signals)]:
            if "error" in stats:
                self._errors[start + row] = stats["error"][row]
            if not self._pooled:
                self._signals[start + row] = x[[row]].toarray()[0]
        if self._pooled:
            power = abs(x.astype(complex)).power(2).sum(0) / self._count
            self._signals[0] = np.hypot(self._signals.get(0, 0), np.sqrt(power))

    def save(self, path: Path) -> None:
        with saved_figure(path, 9, 0.6 + 2 * len(self._signals), _DOTS_PER_INCH) as figure:
            axes = figure.subplots(len(self._signals), sharex=True, squeeze=False)[:, 0]
            for axis, (number, x) in zip(axes, self._signals.items(), strict=True):
                signed = not (self._pooled or np.iscomplexobj(x))
                heights = x if signed else abs(x)
                places = np.flatnonzero(heights)
                axis.axhline(0, color="0.7", linewidth=0.8)
                if 0 < len(places) <= _MOST_STEMS:
                    axis.stem(places, heights[places], markerfmt=".", basefmt=" ")
                else:
                    axis.plot(heights, linewidth=0.6)
                count = 1 if self._pooled else self._count
                title = f"Signal {number + 1} of {count}: {len(places):,} nonzeros"
                if number in self._errors:
                    title += f", estimated error {self._errors[number]:.2g}"
                axis.set(title=title, ylabel="x" if signed else "|x|", xlim=(-1, len(heights)))
            axes[-1].set_xlabel("Column of A, from 0")
