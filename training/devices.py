"""The device that a run takes when none is asked for."""

from typing import Any

from lightning.pytorch.accelerators import MPSAccelerator


def chosen_accelerator(asked: Any) -> Any:
    """The Trainer's `accelerator`. On a Mac "auto" is the CPU, as MPS runs each of the layers'
    small triangular solves as a command of its own."""
    return "cpu" if asked == "auto" and MPSAccelerator.is_available() else asked
