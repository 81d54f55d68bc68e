"""Where `dtam inpaint` finds its holes."""

import warnings
from pathlib import Path

import numpy as np

from ..formats import FileError, Picture, read_frames

_SUSPICIOUSLY_MANY_HOLES = 0.6
# The visible part of a mask is nearly all of one or two shades, and that of a picture is not.
_SHADES = 0.9
_MOST_LABELS = 100


def own_holes(picture: Picture) -> np.ndarray:
    """`(H, W)`: where a picture has no data, or has been erased."""
    holes = np.zeros(picture.pixels.shape[1:], bool)
    if picture.missing is not None:
        holes |= picture.missing.any(0)
    if picture.alpha is not None:
        holes |= (picture.alpha < picture.alpha.max()) | (picture.alpha == 0)
    return holes


def read_holes(path: Path) -> list[np.ndarray]:
    """`(H, W)` for each frame of a mask."""
    frames = [_marked(path, mask) for mask in read_frames(path)]
    share = np.mean([holes.mean() for holes in frames])
    advice = "holes must be white, and the rest black or transparent"
    if any(holes.all() for holes in frames):
        raise FileError(f"{path}: the mask marks every pixel as a hole; {advice}")
    if not share:
        warnings.warn(f"{path}: the mask marks no holes; {advice}", stacklevel=1)
    elif share > _SUSPICIOUSLY_MANY_HOLES:
        warnings.warn(f"{path}: {share:.0%} of the mask is holes; {advice}", stacklevel=1)
    return frames


def _marked(path: Path, mask: Picture) -> np.ndarray:
    """Every label but 0, or else the brighter half of the mask's range."""
    brightness = mask.pixels.max(0)
    if (erased := own_holes(mask)).any() and not erased.all():
        shades, counts = np.unique(brightness[~erased], return_counts=True)
        if not shades[-1] or np.sort(counts)[-2:].sum() < _SHADES * counts.sum():
            return erased
    if mask.alpha is not None:
        brightness = brightness * mask.alpha
    counts = brightness * mask.span
    if counts.max() <= _MOST_LABELS and np.allclose(counts, counts.round(), atol=1e-3):
        return brightness > 0
    holes = brightness > brightness.max() / 2
    dim = brightness[~holes & (brightness > brightness.min() + brightness.max() / 10)]
    if dim.size and np.unique(dim, return_counts=True)[1].max() > holes.sum() / 10:
        message = "areas that are darker than half of its brightest are not filled; make them white"
        warnings.warn(f"{path}: {message}", stacklevel=1)
    return holes


def mask_for(picture: Path, masks: list[Path]) -> Path:
    """The one of `masks` that is named like `picture`."""
    named = [mask for mask in masks if mask.name == picture.name]
    named = named or [mask for mask in masks if mask.stem == picture.stem]
    if len(named) != 1:
        raise FileError(
            f"{picture}: {masks[0].parent} should hold one mask called {picture.stem}, "
            f"but holds {len(named)}"
        )
    return named[0]
