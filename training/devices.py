"""The device that a run uses by default."""

from typing import Any

from lightning.pytorch.accelerators import MPSAccelerator


def resolve_accelerator(requested: Any) -> Any:
    """The Trainer's `accelerator`. On a Mac "auto" is the CPU, as MPS runs each of the layers'
    small triangular solves as a separate command."""
    return "cpu" if requested == "auto" and MPSAccelerator.is_available() else requested
