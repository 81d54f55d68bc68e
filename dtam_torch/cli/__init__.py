"""The `dtam` command.

Its help needs neither PyTorch nor NumPy, so `NAME.py` holds a command's options, and imports the
work from `NAME_job.py` only when it runs.
"""

from collections.abc import Sequence

from .console import importing

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `dtam` and return its exit code: 1 for an error, 2 for wrong usage, 130 for Ctrl-C."""
    with importing():
        from .app import run

    return run(arguments)
