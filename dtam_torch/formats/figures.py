"""Matplotlib figures as files."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .files import write_bytes

FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_LONGEST_SIDE = 600
_DETAIL = 160
_DOTS_PER_INCH = 100


@contextmanager
def saved_figure(path: Path, width: float, height: float, dpi: int | None = None) -> Iterator[Any]:
    """Yield a figure of that size in inches, and write it atomically if the block succeeds."""
    from matplotlib.figure import Figure  # Slow to load, and most commands draw nothing.

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    encoded = io.BytesIO()
    figure.savefig(encoded, format=path.suffix[1:].lower(), dpi=dpi)
    write_bytes(path, encoded.getbuffer())


def save_comparison(path: Path, panels: dict[str, np.ndarray]) -> None:
    """Set pictures `(C, H, W)` side by side under their titles, each with its centre enlarged."""
    height, width = next(iter(panels.values())).shape[1:]
    # Averaging would hide the noise of a large picture, so pixels are skipped instead.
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
