"""`recover`: DTAM, with better starts for the samples that it cannot explain."""

from .recovering import recover

__all__ = ["recover"]
