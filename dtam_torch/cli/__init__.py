"""The `dtam` command.

`--help` must not load PyTorch or NumPy. So `commands.py` declares the options, and each command's
implementation is in its own `NAME_job.py`.
"""

from collections.abc import Sequence

from .console import importing

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `dtam` and return its exit code: 1 for an error, 2 for wrong usage, 130 for Ctrl-C."""
    with importing():
        from .app import run

    return run(arguments)
