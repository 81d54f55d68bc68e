"""Run `dtam reconstruct`: an image from Fourier samples, or from any measurements."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from .. import formats
from ..formats import ARRAY_SUFFIXES, IMAGE_SUFFIXES, FileError, ImageData
from ..imaging.reconstruction.api import find_image_and_noise
from ..imaging.reconstruction.data_term import DataTerm
from ..imaging.reconstruction.inputs import as_measurements
from ..operators import FFT, Operator, Subsample, as_operator
from ..operators.algebra import BlockDiagonal
from ..operators.arrays import as_tensor
from .checks import check_device, check_outputs
from .console import say
from .figures import save_comparison
from .options import FourierLayout
from .progress import ProgressBar
from .spectrum import COILS_HINT, as_channels, read_spectrum

# The brightest value of an image lies between these fractions of the white level.
_DIMMEST, _BRIGHTEST = 0.25, 1.25


class _Measurements(NamedTuple):
    """`A` measures one channel of `sides`, and `y` is `(count, m)`: three colours, or slices."""

    A: Operator
    y: np.ndarray
    sides: tuple[int, ...]
    description: str


def run(
    samples: Path,
    output: Path,
    fourier_mask: Path | None,
    layout: FourierLayout | None,
    matrix: Path | None,
    sides: tuple[int, ...] | None,
    noise: float | None,
    is_complex: bool,
    figure: Path | None,
    device: str,
) -> None:
    inputs = [samples, *filter(None, (fourier_mask, matrix))]
    check_outputs(output, (*IMAGE_SUFFIXES, *ARRAY_SUFFIXES), figure, inputs)
    target = check_device(device)
    if fourier_mask:
        problem = _fourier_problem(samples, fourier_mask, layout)
    else:
        assert matrix is not None
        problem = _matrix_problem(samples, matrix, sides)

    channels = 3 if len(problem.y) == 3 else 1
    size, slices = (channels, *problem.sides), len(problem.y) // channels
    is_array = formats.format_suffix(output) in ARRAY_SUFFIXES
    if is_array:
        shape = (slices,) * (slices > 1) + size[channels == 1 :]
        formats.arrays.check_array_fits(output, shape, problem.y.real.itemsize * (1 + is_complex))
    else:
        formats.check_image_fits(output, slices, size)
    A = BlockDiagonal(problem.A, channels).to(target)
    y = as_tensor(problem.y.reshape(slices, -1), "y", target).squeeze(0)
    if y.is_complex() and not (is_complex or A.dtype.is_complex) and y.imag.any():
        raise FileError(f"{samples}: complex samples from a real matrix need --complex")
    with ProgressBar("Reconstructing") as progress:
        image, levels = find_image_and_noise(A, y, size, noise, is_complex, None, progress)

    shown, level = _displayable(image).reshape(slices, *size), np.median(levels)
    fft_gain = math.sqrt(math.prod(problem.sides)) if fourier_mask else 1
    black, white = _black_and_white(shown, fft_gain)
    if is_array:
        formats.write_array(output, image.squeeze(-3).numpy(force=True))
        scale = ""
    else:
        frames = (shown - black) / (white - black)
        formats.write_frames(output, list(map(ImageData, frames)))
        scale = f", with {black:.4g} as black and {white:.4g} as white"
    say(f"{samples}: {problem.description}; noise {level:.3g}. Wrote {output}{scale}")
    if figure:
        middle = as_measurements(y.view(slices, -1)[slices // 2], A, is_complex)[0]
        measured = DataTerm(A, middle, (1 + is_complex, *size))
        linear = _displayable(measured.as_given(measured.linear_estimate(measured.y)))
        panels = {"Linear estimate": linear, "Reconstruction": shown[slices // 2]}
        save_comparison(figure, {name: (p - black) / (white - black) for name, p in panels.items()})


def _fourier_problem(samples: Path, mask_path: Path, layout: FourierLayout | None) -> _Measurements:
    y, mask, found = read_spectrum(samples, mask_path, layout)
    description = f"{mask.mean():.1%} of the frequencies, in the {found} layout"
    if layout is None and found is not FourierLayout.CORNER:
        other = FourierLayout.CENTRED if found is FourierLayout.SHIFTED else FourierLayout.SHIFTED
        description += f" (if the quadrants are swapped, pass --layout {other})"
    if len(y) not in (1, 3):
        description += f", as {len(y)} slices ({COILS_HINT})"
    return _Measurements(Subsample(mask.size, mask) @ FFT(mask.shape), y, mask.shape, description)


def _matrix_problem(samples: Path, matrix: Path, sides: tuple[int, ...] | None) -> _Measurements:
    A = as_operator(formats.read_matrix(matrix, prefer="A"))
    stored = formats.read_array(samples, prefer="y")
    m, n = A.shape
    y = as_channels(stored, (m,))
    if y is None:
        hint = "; the matrix may be transposed" if n in stored.shape else ""
        raise FileError(
            f"{samples}: the samples have shape {stored.shape}, but the matrix has shape "
            f"{A.shape}, so an image needs {m} of them, or {m} for each of three colours{hint}"
        )
    sides = sides or (math.isqrt(n),) * 2
    if math.prod(sides) != n:
        raise FileError(
            f"{matrix}: its {n} columns are not the pixels of a {sides[0]} x {sides[1]} image; "
            "pass the size as --shape ROWSxCOLUMNS"
        )
    return _Measurements(A, y, sides, f"{m:,} measurements of {n:,} pixels")


def _displayable(image: torch.Tensor) -> np.ndarray:
    return (image.abs() if image.is_complex() else image).numpy(force=True)


def _black_and_white(pixels: np.ndarray, fft_gain: float) -> tuple[float, float]:
    """The display range: 0 to 1 or 255 if the values fit, allowing for a non-unitary FFT."""
    low, peak = float(pixels.min()), float(pixels.max())
    if low < (1 - _BRIGHTEST) * peak or peak <= 0:
        return low, peak if peak > low else low + 1
    usual = sorted(white * gain for white in (1, 255) for gain in (1, fft_gain))
    return 0, next((white for white in usual if _DIMMEST < peak / white < _BRIGHTEST), peak)
