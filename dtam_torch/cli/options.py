"""The options that commands share, and the allowed values of options."""

from enum import StrEnum
from typing import Annotated

import typer

DeviceOption = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, ...")]
ARRAY_FORMATS = ".npy .npz .pt .pth .mat .h5 .hdf5 .csv .tsv .txt .dat .mtx .xlsx"


class Method(StrEnum):
    """Each name is the solver's class name, except `AUTO`, which is `recover`."""

    AUTO = "auto"
    DTAMNet = "dtam"
    PGROTP = "pgrotp"
    NTP = "ntp"
    StOMP = "stomp"
    SP = "sp"
    OMP = "omp"
    ROTP = "rotp"


class NoiseKind(StrEnum):
    AUTO = "auto"
    GAUSSIAN = "gaussian"
    POISSON = "poisson"
    SPECKLE = "speckle"
    CORRELATED = "correlated"
    IMPULSE = "impulse"


class SignalLayout(StrEnum):
    ROWS = "rows"
    COLUMNS = "columns"


class FourierLayout(StrEnum):
    """`fft2(x)`, `fftshift(fft2(x))` or `fftshift(fft2(ifftshift(x)))`."""

    CORNER = "corner"
    SHIFTED = "shifted"
    CENTRED = "centred"
