"""Read Fourier samples and their mask, and detect the layout that they were saved in."""

from pathlib import Path

import numpy as np

from ..formats import ARRAY_SUFFIXES, FileError, read_array, read_image, split_name
from ..formats.arrays.labels import read_axes
from ..formats.files import format_suffix, warn
from .options import FourierLayout

# A mask that is this much denser at its centre or its corners has its low frequencies there.
_DENSITY_RATIO = 1.5
# An image's border differs from its centre lines by at least this factor.
_BORDER_CONTRAST = 2.5
COILS_HINT = "coils need their sensitivities: use deepinv's MultiCoilMRI with dtam_torch.deepinv"


def read_spectrum(
    samples: Path, mask_path: Path, layout: FourierLayout | None
) -> tuple[np.ndarray, np.ndarray, FourierLayout]:
    """The samples `(count, m)` and mask `(H, W)` in the order of `fft2`, and the file's layout."""
    mask = _read_mask(mask_path)
    values = _as_complex(samples, read_array(samples, prefer="y"))
    mask = _as_grid(mask_path, mask, values.shape)
    grid = _on_grid(samples, values, mask)
    is_shifted = _centre_share(_magnitudes(grid)) > 0.5
    # A mask is often drawn with its low frequencies in the middle, whatever the samples' layout.
    share = _centre_share(mask)
    is_uneven = max(share, 1 - share) > _DENSITY_RATIO / (1 + _DENSITY_RATIO)
    if is_uneven and (share > 0.5) != is_shifted:
        mask = np.fft.ifftshift(mask) if share > 0.5 else np.fft.fftshift(mask)
        grid = _on_grid(samples, values, mask)
    sizes = _magnitudes(grid)
    if not np.isfinite(grid[:, mask]).all():
        raise FileError(f"{samples}: a sample that the mask keeps is NaN or infinite")
    padding = mask & _padding(sizes * mask, is_shifted)
    if padding.any():
        warn(
            f"{samples}: {padding.sum():,} samples that the mask keeps lie in lines of zeros "
            "at the highest frequencies, and are left out as padding"
        )
        mask = mask & ~padding
    if sizes.any() and (sizes[mask] == 0).mean() > 0.25 and (sizes[~mask] != 0).any():
        raise FileError(
            f"{samples}: many samples are 0 under the mask and not outside it, so {mask_path} is "
            "not their mask. A mask is white, or nonzero, where a frequency was measured"
        )

    found = layout or (FourierLayout.SHIFTED if is_shifted else FourierLayout.CORNER)
    if found is not FourierLayout.CORNER:
        grid, mask = np.fft.ifftshift(grid, (1, 2)), np.fft.ifftshift(mask)
    if layout is None and is_shifted and _has_swapped_quadrants(np.where(mask, grid, 0)):
        found = FourierLayout.CENTRED
    if found is FourierLayout.CENTRED:
        rows, columns = (np.fft.fftfreq(side) * (side // 2) for side in mask.shape)
        grid = grid * np.exp(-2j * np.pi * (rows[:, None] + columns)).astype(grid.dtype)
    return grid[:, mask], mask, found


def _padding(sizes: np.ndarray, is_shifted: bool) -> np.ndarray:
    """The rows and columns beyond the last that holds a sample."""
    sizes = sizes if is_shifted else np.fft.fftshift(sizes)
    rows, columns = (
        np.maximum.accumulate(used) & np.maximum.accumulate(used[::-1])[::-1]
        for used in (sizes.any(1), sizes.any(0))
    )
    # An image that is flat along an axis has one true line.
    rows, columns = (used | (used.sum() < 2) for used in (rows, columns))
    outside = ~np.outer(rows, columns)
    return outside if is_shifted else np.fft.ifftshift(outside)


def _has_swapped_quadrants(grid: np.ndarray) -> bool:
    """Whether the zero-filled image has its edges in the middle: as a seam, or as background."""
    image = np.abs(np.fft.ifft2(grid)).mean(0)

    def along_edges(image: np.ndarray) -> tuple[float, float]:
        sides = np.concatenate([image[[1, -2]], image.T[[1, -2]]], axis=1)
        return float(np.abs(sides[0] - sides[1]).mean()), float(sides.mean())

    if min(image.shape) < 8:
        return False
    (jump, level), (middle_jump, middle_level) = map(along_edges, (image, np.fft.fftshift(image)))
    return level > _BORDER_CONTRAST * middle_level or (
        middle_jump > _BORDER_CONTRAST * jump and middle_level < _BORDER_CONTRAST * level
    )


def as_channels(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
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
        f"{path}: a mask has the image's shape (H, W), or one entry for each column of a grid "
        f"of samples, but this has shape {mask.shape} and the samples {samples}"
    )


def _as_complex(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        return values
    if values.shape[-1:] == (2,):
        first, *_ = read_axes(path, "y").columns or [""]
        is_swapped = first.lower() in ("im", "imag", "imaginary")
        return values[..., int(is_swapped)] + 1j * values[..., int(not is_swapped)]
    raise FileError(
        f"{path}: Fourier samples are complex, but these are real, with shape {values.shape}. "
        "Save complex numbers, or real and imaginary parts as two columns"
    )


def _on_grid(path: Path, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`(count, H, W)`, from grids or from a list of the samples."""
    if values.shape[-2:] == mask.shape:
        if values.ndim > 3 and values.shape[-3] > 1:
            raise FileError(
                f"{path}: shape {values.shape} is of slices and coils, and {COILS_HINT}"
            )
        return values.reshape(-1, *mask.shape)
    if values.ndim == 3 and values.shape[:2] == mask.shape:
        return np.moveaxis(values, -1, 0)
    listed = as_channels(values, (int(mask.sum()),))
    if listed is None:
        raise FileError(
            f"{path}: the samples have shape {values.shape}, but must be a grid like the mask, "
            f"{mask.shape}, or a list of the {mask.sum()} that it keeps"
        )
    grid = np.zeros((len(listed), *mask.shape), values.dtype)
    grid[:, mask] = listed
    return grid


def _magnitudes(grid: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(grid), posinf=0).sum(0)


def _centre_share(weights: np.ndarray) -> float:
    """The weight around the middle of a grid, divided by that plus the weight at its corners."""
    middle = tuple(slice(n // 2 - n // 8, n // 2 + n // 8 + 1) for n in weights.shape)
    centre, corners = (float(grid[middle].sum()) for grid in (weights, np.fft.fftshift(weights)))
    return centre / (centre + corners) if centre + corners else 0.5
