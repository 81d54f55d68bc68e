"""Read any picture as upright grey or RGB pixels in [0, 1]."""

import warnings
from pathlib import Path

import numpy as np

from .errors import FileError, reading
from .picture import Picture
from .picture_decoders import decode
from .picture_writing import PICTURE_SUFFIXES

# EXIF orientation: whether to swap rows with columns, then the axes to reverse.
_ORIENTATIONS: dict[int, tuple[bool, tuple[int, ...]]] = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


def list_pictures(folder: str | Path, recursive: bool = False) -> list[Path]:
    """The pictures in `folder`, sorted, without hidden files. It is an error to find none."""
    folder = Path(folder)
    if not folder.is_dir():
        raise FileError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    found = sorted(
        path
        for path in (folder.rglob("*") if recursive else folder.iterdir())
        if path.suffix.lower() in PICTURE_SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    )
    if not found:
        raise FileError(f"{folder}: no pictures in this folder ({' '.join(PICTURE_SUFFIXES)})")
    return found


def read_picture(path: str | Path) -> Picture:
    """Read a picture. Palette colours become RGB or grey, and CMYK becomes sRGB."""
    path = Path(path)
    with reading(path, "a supported picture"):
        decoded = decode(path)
        swap, flips = _ORIENTATIONS.get(decoded.orientation, (False, ()))
        samples = np.flip(decoded.samples.swapaxes(0, 1) if swap else decoded.samples, flips)
        colour, extra = samples[..., : decoded.colours], samples[..., decoded.colours :]
        value_range = _value_range(path, colour)
        pixels = _to_unit_range(colour, value_range)
        alpha = _to_unit_range(extra, None)[0] if extra.size else None
        if decoded.premultiplied and alpha is not None:
            pixels = np.divide(pixels, alpha, out=pixels, where=alpha > 0).clip(0, 1)
        profile = decoded.icc_profile
        if decoded.colours == 4:
            warnings.warn(f"{path}: CMYK is converted to RGB", stacklevel=2)
            pixels, profile = _cmyk_to_rgb(pixels, profile), None
    if profile and profile[16:20] == b"RGB " and len(pixels) == 1:
        pixels = pixels.repeat(3, axis=0)  # Such a profile is not valid for a grey file.
    dpi = decoded.dpi[::-1] if swap and decoded.dpi else decoded.dpi
    return Picture(
        pixels,
        alpha,
        samples.dtype.name,
        value_range,
        profile or None,
        decoded.png_colour,
        decoded.exif,
        dpi,
    )


def _value_range(path: Path, samples: np.ndarray) -> tuple[float, float] | None:
    """Floats and wide or signed integers have no agreed white, so the data's extremes serve."""
    if samples.dtype.name in ("uint8", "uint16"):
        return None
    low, high = float(samples.min()), float(samples.max())
    if not np.isfinite([low, high]).all():
        row, column, _ = np.argwhere(~np.isfinite(samples))[0] + 1
        raise FileError(f"{path}: the pixel at row {row}, column {column} is NaN or infinite")
    return min(low, 0.0), max(high, 1.0)


def _to_unit_range(samples: np.ndarray, value_range: tuple[float, float] | None) -> np.ndarray:
    """`(H, W, C)` of any type to float32 `(C, H, W)`."""
    white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    low, high = value_range or (0, white)
    planes = np.array(samples.transpose(2, 0, 1), "f8" if value_range else "f4", order="C")
    planes -= low
    planes /= high - low
    return planes.clip(0, 1, out=planes).astype(np.float32, copy=False)


def _cmyk_to_rgb(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    if not profile or profile[16:20] != b"CMYK":
        return (1 - inks[:3]) * (1 - inks[3])
    import imagecodecs

    samples = np.ascontiguousarray(np.rint(inks.transpose(1, 2, 0) * 65535), np.uint16)
    rgb = imagecodecs.cms_transform(
        samples, profile, imagecodecs.cms_profile("srgb"), colorspace="cmyk", outcolorspace="rgb"
    )
    return _to_unit_range(rgb, None)
