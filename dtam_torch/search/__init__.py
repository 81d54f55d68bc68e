"""`recover`: DTAM, with other initialisations for the samples that it cannot explain.

Read `recover.py`, then the list in `stages.py`, then `assessment.py`.
"""

from .recover import recover

__all__ = ["recover"]
