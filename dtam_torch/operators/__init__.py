"""Linear operators that serve as `A`."""

from .base import Operator
from .convert import as_operator
from .dense import Dense, Gaussian
from .subsample import Subsample
from .wavelets import Wavelet, Wavelet2D

__all__ = ["Dense", "Gaussian", "Operator", "Subsample", "Wavelet", "Wavelet2D", "as_operator"]
