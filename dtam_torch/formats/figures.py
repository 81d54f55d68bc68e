"""Matplotlib figures as files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .files import write_bytes

FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


@contextmanager
def saved_figure(path: Path, width: float, height: float, dpi: int | None = None) -> Iterator[Any]:
    """Yield a figure of that size in inches, and write it atomically if the block succeeds."""
    from matplotlib.figure import Figure  # Slow to load, and most commands draw nothing.

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    encoded = io.BytesIO()
    figure.savefig(encoded, format=path.suffix[1:].lower(), dpi=dpi)
    write_bytes(path, encoded.getbuffer())
