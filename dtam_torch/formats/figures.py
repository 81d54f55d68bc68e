"""Draw a matplotlib figure into a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .atomic import atomic_write


@contextmanager
def saved_figure(path: Path, width: float, height: float, dpi: int | None = None) -> Iterator[Any]:
    """Yield a figure of that size in inches, and write it atomically if the block succeeds."""
    from matplotlib.figure import Figure  # Slow to load, and `dtam --help` imports this module.

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=dpi)
