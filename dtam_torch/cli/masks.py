"""Find the holes that `dtam inpaint` fills, in a mask file or in the image itself."""

from pathlib import Path

import numpy as np

from ..formats import FileError, ImageData, read_frames, warn

_SUSPICIOUSLY_MANY_HOLES = 0.6
# At least this share of a mask's visible pixels have one of two shades; a photograph's do not.
_SHADES = 0.9
_MOST_LABELS = 100


def own_holes(image: ImageData) -> np.ndarray:
    """`(H, W)`: where an image has no data, or has been erased."""
    holes = np.zeros(image.pixels.shape[1:], bool)
    if image.missing is not None:
        holes |= image.missing.any(0)
    if image.alpha is not None:
        holes |= (image.alpha < image.alpha.max()) | (image.alpha == 0)
    return holes


def read_holes(path: Path) -> list[np.ndarray]:
    """`(H, W)` for each frame of a mask."""
    frames = [_marked(path, mask) for mask in read_frames(path)]
    share = np.mean([holes.mean() for holes in frames])
    advice = "holes must be white, and the rest black or transparent"
    if any(holes.all() for holes in frames):
        raise FileError(f"{path}: the mask marks every pixel as a hole; {advice}")
    if not share:
        warn(f"{path}: the mask marks no holes; {advice}")
    elif share > _SUSPICIOUSLY_MANY_HOLES:
        warn(f"{path}: {share:.0%} of the mask is holes; {advice}")
    return frames


def _marked(path: Path, mask: ImageData) -> np.ndarray:
    """The holes: every label except 0, or else the brighter half of the mask's range."""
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
        warn(f"{path}: {message}")
    return holes


def mask_for(image: Path, masks: list[Path]) -> Path:
    """The one of `masks` that is named like `image`."""
    named = [mask for mask in masks if mask.name == image.name]
    named = named or [mask for mask in masks if mask.stem == image.stem]
    if len(named) != 1:
        raise FileError(
            f"{image}: {masks[0].parent} should hold one mask called {image.stem}, "
            f"but holds {len(named)}"
        )
    return named[0]
