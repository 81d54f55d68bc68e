"""The work of `dtam reconstruct`: a picture from Fourier samples, or from any measurements."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ..formats import (
    ARRAY_SUFFIXES,
    IMAGE_SUFFIXES,
    FileError,
    ImageData,
    check_array_fits,
    check_image_fits,
    format_suffix,
    read_array,
    read_image,
    read_matrix,
    split_name,
    write_array,
    write_frames,
)
from ..imaging.reconstruction.api import find_image_and_noise
from ..imaging.reconstruction.data_term import DataTerm
from ..imaging.reconstruction.inputs import as_measurements
from ..operators import FFT, Operator, Subsample, as_operator
from ..operators.algebra import BlockDiagonal
from ..operators.arrays import as_tensor
from .checks import check_device, check_outputs
from .console import say
from .figures import save_comparison
from .options import Layout
from .progress import ProgressBar

# The brightest value of a picture lies between these shares of white.
_DIMMEST, _BRIGHTEST = 0.25, 1.25
# Masks are densest at the low frequencies: by this factor, one shows where it has them.
_DENSER = 1.5
# A picture's true edges differ from a line through it by this factor, at least.
_CLEARLY = 2.5
_COILS = "coils need their sensitivities: use deepinv's MultiCoilMRI with dtam_torch.deepinv"


class _Problem(NamedTuple):
    """`A` measures one channel of `sides`, and `y` is `(count, m)`: three colours, or slices."""

    A: Operator
    y: np.ndarray
    sides: tuple[int, ...]
    description: str


def run(
    samples: Path,
    output: Path,
    *,
    fourier_mask: Path | None,
    layout: Layout | None,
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
    is_array = format_suffix(output) in ARRAY_SUFFIXES
    if is_array:
        shape = (slices,) * (slices > 1) + size[channels == 1 :]
        check_array_fits(output, shape, problem.y.real.itemsize * (1 + is_complex))
    else:
        check_image_fits(output, slices, size)
    A = BlockDiagonal(problem.A, channels).to(target)
    y = as_tensor(problem.y.reshape(slices, -1), "y", target).squeeze(0)
    if y.is_complex() and not (is_complex or A.dtype.is_complex) and y.imag.any():
        raise FileError(f"{samples}: complex samples from a real matrix need --complex")
    with ProgressBar("Reconstructing") as progress:
        image, levels = find_image_and_noise(A, y, size, noise, is_complex, None, progress)

    shown, level = _visible(image).reshape(slices, *size), np.median(levels)
    black, white = _black_and_white(
        shown, math.sqrt(math.prod(problem.sides)) if fourier_mask else 1
    )
    if is_array:
        write_array(output, image.squeeze(-3).numpy(force=True))
        scale = ""
    else:
        write_frames(output, [ImageData((each - black) / (white - black)) for each in shown])
        scale = f", with {black:.4g} as black and {white:.4g} as white"
    say(f"{samples}: {problem.description}; noise {level:.3g}. Wrote {output}{scale}")
    if figure:
        middle = as_measurements(y.view(slices, -1)[slices // 2], A, is_complex)[0]
        measured = DataTerm(A, middle, (1 + is_complex, *size))
        linear = _visible(measured.as_given(measured.linear_estimate(measured.y)))
        panels = {"Linear estimate": linear, "Reconstruction": shown[slices // 2]}
        save_comparison(figure, {name: (p - black) / (white - black) for name, p in panels.items()})


def _fourier_problem(samples: Path, mask_path: Path, layout: Layout | None) -> _Problem:
    y, mask, found = read_spectrum(samples, mask_path, layout)
    description = f"{mask.mean():.1%} of the frequencies, in the {found} layout"
    if layout is None and found is not Layout.CORNER:
        other = Layout.CENTRED if found is Layout.SHIFTED else Layout.SHIFTED
        description += f" (if the quadrants are swapped, give --layout {other})"
    if len(y) not in (1, 3):
        description += f", as {len(y)} slices ({_COILS})"
    return _Problem(Subsample(mask.size, mask) @ FFT(mask.shape), y, mask.shape, description)


def _matrix_problem(samples: Path, matrix: Path, sides: tuple[int, ...] | None) -> _Problem:
    A, stored = as_operator(read_matrix(matrix, prefer="A")), read_array(samples, prefer="y")
    m, n = A.shape
    y = _as_channels(stored, (m,))
    if y is None:
        hint = "; the matrix may be transposed" if n in stored.shape else ""
        raise FileError(
            f"{samples}: the samples have shape {stored.shape}, but the matrix has shape "
            f"{A.shape}, so a picture needs {m} of them, or {m} for each of three colours{hint}"
        )
    sides = sides or (math.isqrt(n),) * 2
    if math.prod(sides) != n:
        raise FileError(
            f"{matrix}: its {n} columns are not the pixels of a {sides[0]} x {sides[1]} picture; "
            "give the size as --shape ROWSxCOLUMNS"
        )
    return _Problem(A, y, sides, f"{m:,} measurements of {n:,} pixels")


def _visible(image: torch.Tensor) -> np.ndarray:
    return (image.abs() if image.is_complex() else image).numpy(force=True)


def _black_and_white(pixels: np.ndarray, fft_gain: float) -> tuple[float, float]:
    """0 to 1 or 255 where the values fit that, perhaps through an FFT that was not unitary."""
    low, peak = float(pixels.min()), float(pixels.max())
    if low < (1 - _BRIGHTEST) * peak or peak <= 0:
        return low, peak if peak > low else low + 1
    usual = sorted(white * gain for white in (1, 255) for gain in (1, fft_gain))
    return 0, next((white for white in usual if _DIMMEST < peak / white < _BRIGHTEST), peak)


def read_spectrum(
    samples: Path, mask_path: Path, layout: Layout | None
) -> tuple[np.ndarray, np.ndarray, Layout]:
    """The samples `(count, m)` and mask `(H, W)` in the order of `fft2`, and the file's layout."""
    mask = _read_mask(mask_path)
    values = _as_complex(samples, read_array(samples, prefer="y"))
    mask = _as_grid(mask_path, mask, values.shape)
    grid = _on_grid(samples, values, mask)
    found = Layout.SHIFTED if _centre_share(_sizes(grid)) > 0.5 else Layout.CORNER
    # A mask is often drawn with its low frequencies in the middle, whatever the samples' layout.
    share = _centre_share(mask)
    if max(share, 1 - share) > _DENSER / (1 + _DENSER) and (share > 0.5) == (
        found is Layout.CORNER
    ):
        mask = np.fft.ifftshift(mask) if share > 0.5 else np.fft.fftshift(mask)
        grid = _on_grid(samples, values, mask)
    sizes = _sizes(grid)
    if not np.isfinite(grid[:, mask]).all():
        raise FileError(f"{samples}: a sample that the mask keeps is NaN or infinite")
    padding = mask & _padding(sizes * mask, is_shifted=found is Layout.SHIFTED)
    if padding.any():
        warnings.warn(
            f"{samples}: {padding.sum():,} samples that the mask keeps lie in lines of zeros "
            "at the highest frequencies, and are left out as padding",
            stacklevel=1,
        )
        mask = mask & ~padding
    if sizes.any() and (sizes[mask] == 0).mean() > 0.25 and (sizes[~mask] != 0).any():
        raise FileError(
            f"{samples}: many samples are 0 under the mask and not outside it, so {mask_path} is "
            "not their mask. A mask is white, or nonzero, where a frequency was measured"
        )

    if (layout or found) is not Layout.CORNER:
        grid, mask = np.fft.ifftshift(grid, (1, 2)), np.fft.ifftshift(mask)
    if (
        layout is None
        and found is Layout.SHIFTED
        and _has_swapped_quadrants(np.where(mask, grid, 0))
    ):
        found = Layout.CENTRED
    if (layout or found) is Layout.CENTRED:
        rows, columns = (np.fft.fftfreq(side) * (side // 2) for side in mask.shape)
        grid = grid * np.exp(-2j * np.pi * (rows[:, None] + columns)).astype(grid.dtype)
    return grid[:, mask], mask, layout or found


def _padding(sizes: np.ndarray, is_shifted: bool) -> np.ndarray:
    """The rows and columns beyond the last that holds a sample."""
    sizes = sizes if is_shifted else np.fft.fftshift(sizes)
    rows, columns = (
        np.maximum.accumulate(used) & np.maximum.accumulate(used[::-1])[::-1]
        for used in (sizes.any(1), sizes.any(0))
    )
    # A picture that is flat along an axis has one true line.
    rows, columns = (used | (used.sum() < 2) for used in (rows, columns))
    outside = ~np.outer(rows, columns)
    return outside if is_shifted else np.fft.ifftshift(outside)


def _has_swapped_quadrants(grid: np.ndarray) -> bool:
    """Whether the zero-filled picture has its edges in the middle: as a seam, or as background."""
    image = np.abs(np.fft.ifft2(grid)).mean(0)

    def along_edges(image: np.ndarray) -> tuple[float, float]:
        sides = np.concatenate([image[[1, -2]], image.T[[1, -2]]], axis=1)
        return float(np.abs(sides[0] - sides[1]).mean()), float(sides.mean())

    if min(image.shape) < 8:
        return False
    (jump, level), (middle_jump, middle_level) = map(along_edges, (image, np.fft.fftshift(image)))
    return level > _CLEARLY * middle_level or (
        middle_jump > _CLEARLY * jump and middle_level < _CLEARLY * level
    )


def _as_channels(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """`values` as `(C, *shape)`, if they are one channel or three, stored first or last."""
    for channels in (1, 3):
        if values.shape in (shape, (channels, *shape)):
            return values.reshape(-1, *shape)
        if values.shape == (*shape, channels):
            return np.moveaxis(values, -1, 0)
    return None


def _read_mask(path: Path) -> np.ndarray:
    if format_suffix(split_name(path)[0]) in ARRAY_SUFFIXES:
        levels = np.abs(read_array(path, prefer="mask").astype(complex))
        mask = levels > 0
    else:
        levels = read_image(path).pixels.max(0)
        mask = levels > levels.max() / 2
    if not mask.any() or not np.isfinite(levels).all():
        raise FileError(f"{path}: a mask is white or 1 where a frequency was measured, else 0")
    return mask


def _as_grid(path: Path, mask: np.ndarray, samples: tuple[int, ...]) -> np.ndarray:
    """`(H, W)`, also from one entry for each column or, failing that, for each row."""
    long = [side for side in mask.shape if side > 1]
    if len(long) == 2:
        return mask.reshape(long)
    if len(long) == 1 and len(samples) > 1 and mask.size in samples[-2:]:
        is_of_rows = mask.size != samples[-1] or mask.shape == (samples[-2], 1)
        return np.broadcast_to(mask.reshape((-1, 1) if is_of_rows else -1), samples[-2:])
    raise FileError(
        f"{path}: a mask has the picture's shape (H, W), or one entry for each column of a grid "
        f"of samples, but this has shape {mask.shape} and the samples {samples}"
    )


def _as_complex(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        return values
    if values.shape[-1:] == (2,):
        return values[..., 0] + 1j * values[..., 1]
    raise FileError(
        f"{path}: Fourier samples are complex, but these are real, with shape {values.shape}. "
        "Save complex numbers, or real and imaginary parts as two columns"
    )


def _on_grid(path: Path, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`(count, H, W)`, from grids or from a list of the samples."""
    if values.shape[-2:] == mask.shape:
        if values.ndim > 3 and values.shape[-3] > 1:
            raise FileError(f"{path}: shape {values.shape} is of slices and coils, and {_COILS}")
        return values.reshape(-1, *mask.shape)
    if values.ndim == 3 and values.shape[:2] == mask.shape:
        return np.moveaxis(values, -1, 0)
    listed = _as_channels(values, (int(mask.sum()),))
    if listed is None:
        raise FileError(
            f"{path}: the samples have shape {values.shape}, but must be a grid like the mask, "
            f"{mask.shape}, or a list of the {mask.sum()} that it keeps"
        )
    grid = np.zeros((len(listed), *mask.shape), values.dtype)
    grid[:, mask] = listed
    return grid


def _sizes(grid: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(grid), posinf=0).sum(0)


def _centre_share(weights: np.ndarray) -> float:
    """The weight around the middle of a grid, as a share of that and the weight at its corners."""
    middle = tuple(
        slice(side // 2 - side // 8, side // 2 + side // 8 + 1) for side in weights.shape
    )
    centre, corners = (float(grid[middle].sum()) for grid in (weights, np.fft.fftshift(weights)))
    return centre / (centre + corners) if centre + corners else 0.5
