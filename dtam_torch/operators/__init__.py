"""Linear operators that serve as `A`."""

from . import expressions as _expressions
from .base import Operator
from .convert import adjoint_test, as_operator
from .convolution import Convolution
from .dense import Dense, Gaussian
from .diagonal import Diagonal, Identity
from .sparse import Sparse
from .stacks import HStack, VStack
from .subsample import Subsample
from .transforms import DCT, FFT, Hadamard
from .wavelets import Wavelet, Wavelet2D

Operator._expressions = _expressions

__all__ = [
    "DCT",
    "FFT",
    "Convolution",
    "Dense",
    "Diagonal",
    "Gaussian",
    "HStack",
    "Hadamard",
    "Identity",
    "Operator",
    "Sparse",
    "Subsample",
    "VStack",
    "Wavelet",
    "Wavelet2D",
    "adjoint_test",
    "as_operator",
]
