"""Linear operators that serve as `A`."""

from . import expressions as _expressions
from .base import Operator
from .convert import adjoint_test, as_operator
from .dense import Dense, Gaussian
from .sparse import Sparse
from .subsample import Subsample
from .transforms import DCT, FFT, Hadamard
from .wavelets import Wavelet, Wavelet2D

Operator._expressions = _expressions

__all__ = [
    "DCT",
    "FFT",
    "Dense",
    "Gaussian",
    "Hadamard",
    "Operator",
    "Sparse",
    "Subsample",
    "Wavelet",
    "Wavelet2D",
    "adjoint_test",
    "as_operator",
]
