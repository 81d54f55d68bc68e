"""The `dtam` command.

`--help` must not load PyTorch or NumPy. So `NAME.py` declares a command's options, and imports its
implementation from `NAME_job.py` only when the command runs.
"""

from collections.abc import Sequence

from .console import importing

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `dtam` and return its exit code: 1 for an error, 2 for wrong usage, 130 for Ctrl-C."""
    with importing():
        from .app import run

    return run(arguments)
