"""Write an image with its depth, alpha and colours, and warn of what a format cannot hold."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..files import FileError, check_suffix, warn, write_bytes
from . import png_chunks
from .image import ImageData, to_unit_range
from .tiff import encode_tiff


class _Format(NamedTuple):
    name: str
    deepest: str | None = "uint8"  # None: any sample type.
    has_alpha: bool = False
    has_profile: bool = False
    longest_side: int = 2**31 - 1


_JPEG = _Format("JPEG", has_profile=True, longest_side=65500)
_TIFF = _Format("TIFF", None, has_alpha=True, has_profile=True)
_FORMATS = {
    ".png": _Format("PNG", "uint16", has_alpha=True, has_profile=True),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".webp": _Format("WEBP", has_alpha=True, has_profile=True, longest_side=16383),
    ".bmp": _Format("BMP"),
    ".gif": _Format("GIF", longest_side=65535),
    ".pgm": _Format("PPM"),
    ".ppm": _Format("PPM"),
}
IMAGE_SUFFIXES = tuple(_FORMATS)
_PILLOW_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_LARGEST_JPEG_EXIF = 65533


def write_image(path: str | Path, image: ImageData) -> None:
    """Write `image` atomically in the format of the extension. Pixels are clipped to [0, 1]."""
    write_frames(path, [image])


def check_image_fits(path: Path, frames: int, shape: tuple[int, ...]) -> None:
    """Raise `FileError` if the format of `path` cannot hold `frames` images of this `shape`."""
    target = _FORMATS[check_suffix(path, IMAGE_SUFFIXES)]
    if frames > 1 and target is not _TIFF:
        raise FileError(f"{path}: only a .tif file holds {frames} images or channels")
    if max(shape) > target.longest_side:
        raise FileError(f"{path}: {target.name} holds at most {target.longest_side} pixels a side")


def write_frames(path: str | Path, frames: list[ImageData]) -> None:
    """`write_image`, for one image or a TIFF stack."""
    path = Path(path)
    target = _FORMATS[check_suffix(path, IMAGE_SUFFIXES)]
    check_image_fits(path, len(frames), frames[0].pixels.shape)
    stored = [(_stored_samples(path, image, target), image) for image in frames]
    encoded = encode_tiff(stored) if target is _TIFF else _encode(*stored[0], target.name)
    write_bytes(path, encoded)
    samples, image = stored[0]
    if lost := _losses(image, target, samples.dtype.name):
        warn(f"{path}: {target.name} does not keep {' or '.join(lost)}; write .tif to lose nothing")
    if lost := _lost_metadata(image, target):
        warn(f"{path}: written without {' or '.join(lost)}")


def _stored_samples(path: Path, image: ImageData, target: _Format) -> np.ndarray:
    """`(H, W, channels)`, built a plane at a time so that a large image is not copied whole."""
    shape = image.pixels.shape
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise FileError(f"{path}: pixels must have shape (1, H, W) or (3, H, W), not {shape}")
    is_deep_grey = (target.name, image.dtype, shape[0]) == ("PPM", "uint16", 1)
    fits = target.deepest in (None, image.dtype) or image.dtype == "uint8" or is_deep_grey
    dtype = np.dtype(image.dtype if fits else target.deepest)
    full_range = (0, 1 if dtype.kind == "f" else np.iinfo(dtype.name).max)
    colour_range = image.value_range if fits and image.value_range else full_range
    planes = [(plane, colour_range) for plane in np.asarray(image.pixels)]
    if image.alpha is not None and target.has_alpha:
        planes.append((image.alpha, full_range))
    samples = np.empty((*image.pixels.shape[1:], len(planes)), dtype)
    for channel, (plane, (low, high)) in enumerate(planes):
        if np.isnan(plane).any():
            raise FileError(f"{path}: the image to write has NaN pixels")
        values = plane.astype("f8" if dtype.itemsize > 2 else "f4").clip(0, 1)
        values *= high - low
        values += low
        samples[..., channel] = values if dtype.kind == "f" else np.rint(values, out=values)
        if fits and image.stored is not None and channel < shape[0]:
            kept = to_unit_range(image.stored[channel], image.value_range) == plane
            kept |= image.missing is not None and image.missing[channel]
            np.copyto(samples[..., channel], image.stored[channel], where=kept)
    return samples


def _losses(image: ImageData, target: _Format, dtype: str) -> list[str]:
    transparent = image.alpha is not None and bool((image.alpha < 1).any())
    lost = {
        f"{image.dtype} samples": dtype != image.dtype,
        "transparency": transparent and not target.has_alpha,
        "the colour profile": bool(image.icc_profile) and not target.has_profile,
        "more than 256 colours": target.name == "GIF" and len(image.pixels) == 3,
        "pixels with no data": image.missing is not None and target is not _TIFF,
    }
    return [what for what, is_lost in lost.items() if is_lost]


def _lost_metadata(image: ImageData, target: _Format) -> list[str]:
    keeps_notes = target.name == ("PNG" if image.png_text else "TIFF")
    lost = [*image.unread, *(() if keeps_notes else image.notes)]
    if image.exif and target.name not in ("PNG", "JPEG", "WEBP"):
        lost.append("EXIF data")
    if image.dpi and target.name in ("WEBP", "GIF", "PPM"):
        lost.append("the resolution")
    return list(dict.fromkeys(lost))


def _encode(samples: np.ndarray, image: ImageData, name: str) -> bytes:
    channels = samples.shape[2]
    samples = samples[..., 0] if channels == 1 else samples
    if name == "PNG":
        import imagecodecs

        return png_chunks.add_metadata(bytes(imagecodecs.png_encode(samples)), image)
    exif = image.exif if len(image.exif or b"") <= _LARGEST_JPEG_EXIF else None
    metadata = {"icc_profile": image.icc_profile, "exif": exif, "dpi": image.dpi}
    options = {key: value for key, value in metadata.items() if value}
    # Pillow writes 16-bit grey from 32-bit integers.
    pillow = Image.fromarray(samples if samples.dtype == np.uint8 else samples.astype(np.int32))
    encoded = io.BytesIO()
    pillow.save(encoded, name, **options, **_PILLOW_OPTIONS.get(name, {}))
    return encoded.getvalue()
