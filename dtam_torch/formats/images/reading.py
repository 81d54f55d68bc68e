"""Read any image as upright grey or RGB pixels in [0, 1]."""

import gzip
import io
from dataclasses import fields
from pathlib import Path

import numpy as np

from ..files import FileError, reading, warn
from ..no_data import marks_no_data
from .decoders import Decoded, decode_with_pillow
from .image import ImageData, Metadata, to_unit_range
from .tiff import decode_tiff
from .writing import IMAGE_SUFFIXES

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Each format, a library that reads it, and its signature's offset and bytes.
_OTHER_FORMATS = (
    ("DICOM", "pydicom", 128, b"DICM"),
    ("NIfTI", "nibabel", 344, (b"n+1\0", b"ni1\0")),
    ("NIfTI", "nibabel", 4, (b"n+2\0", b"ni2\0")),
    ("FITS", "astropy", 0, b"SIMPLE  ="),
)
_FULL_SCALE_TYPES = ("uint8", "uint16")
_LARGE_OFFSET = 8  # Times the range of the values.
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


def list_images(folder: str | Path, recursive: bool = False) -> list[Path]:
    """The images in `folder`, sorted, without hidden files. It is an error to find none."""
    folder = Path(folder)
    if not folder.is_dir():
        raise FileError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    found = sorted(
        path
        for path in (folder.rglob("*") if recursive else folder.iterdir())
        if path.suffix.lower() in IMAGE_SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    )
    if not found:
        raise FileError(f"{folder}: no images in this folder ({' '.join(IMAGE_SUFFIXES)})")
    return found


def read_image(path: str | Path) -> ImageData:
    """Read a file of one image. Palette colours become RGB or grey, and CMYK becomes sRGB."""
    first, *rest = read_frames(path)
    if not all(frame.is_channel for frame in rest):
        raise FileError(f"{path}: it holds {len(rest) + 1} images; save each in its own file")
    if rest:
        warn(f"{path}: only its first channel, or its RGB channels, are read")
    return first


def read_frames(path: str | Path) -> list[ImageData]:
    """`read_image` for each image of a TIFF stack. The frames share one scale."""
    path = Path(path)
    with reading(path, "a supported image"):
        with path.open("rb") as file:  # The content decides, not the extension.
            start = file.read(348)
        _refuse_other_formats(path, start)
        is_tiff = start[:4] in _TIFF_SIGNATURES
        frames = decode_tiff(path) if is_tiff else [decode_with_pillow(path)]
        if any(frame.colours == 4 for frame in frames):
            warn(f"{path}: CMYK is converted to RGB")
        gaps = [_missing(frame) for frame in frames]
        return list(map(_upright, frames, gaps, _value_ranges(frames, gaps)))


def _refuse_other_formats(path: Path, start: bytes) -> None:
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            start = file.read(len(start) + 348)
    if start[:4] in _TIFF_SIGNATURES:  # Some DICOM files are valid TIFF files too.
        return
    for name, library, place, signature in _OTHER_FORMATS:
        if start.startswith(signature, place):
            raise FileError(
                f"{path}: this is a {name} file, which is not read. Load it in Python, with "
                f"{library}, and pass the array to dtam_torch"
            )


def _missing(frame: Decoded) -> np.ndarray | None:
    """Where the colours are marked as having no data, if they are anywhere."""
    colour = frame.samples[..., : frame.colours]
    marked = False if colour.dtype.kind == "u" else marks_no_data(colour)
    if frame.no_data is not None:
        marked = marked | (colour == frame.no_data).all(2, keepdims=True)
    return np.broadcast_to(marked, colour.shape) if np.any(marked) else None


def _value_ranges(
    frames: list[Decoded], gaps: list[np.ndarray | None]
) -> list[tuple[float, float]]:
    """Floats and wide or signed integers have no standard white, so their extremes are used.

    A frame's large offset is subtracted first, as it would use up the digits of float32.
    """
    low, high, offsets = 0.0, 1.0, [0.0] * len(frames)
    for number, (frame, missing) in enumerate(zip(frames, gaps, strict=True)):
        colour = frame.samples[..., : frame.colours]
        known = colour if missing is None else colour[~missing]
        if colour.dtype.name not in _FULL_SCALE_TYPES and known.size:
            least, most = float(known.min()), float(known.max())
            if abs(least) > max(_LARGE_OFFSET * (most - least), 1) and most > least:
                offsets[number] = least
            low, high = min(low, least - offsets[number]), max(high, most - offsets[number])
    return [(low + offset, high + offset) for offset in offsets]


def _upright(
    frame: Decoded, missing: np.ndarray | None, extremes: tuple[float, float]
) -> ImageData:
    swap, flips = _ORIENTATIONS.get(frame.orientation, (False, ()))

    def planes(samples: np.ndarray) -> np.ndarray:
        return np.flip(samples.swapaxes(0, 1) if swap else samples, flips).transpose(2, 0, 1)

    colour, extra = np.split(planes(frame.samples), [frame.colours])
    value_range = None if colour.dtype.name in _FULL_SCALE_TYPES else extremes
    pixels = to_unit_range(colour, value_range)
    if missing is not None:
        missing = planes(missing).copy()
        pixels[missing] = 0
    alpha = to_unit_range(extra[0], None).clip(0, 1) if extra.size else None
    if frame.premultiplied and alpha is not None:
        pixels = np.divide(pixels, alpha, out=pixels, where=alpha > 0).clip(0, 1)
    profile = frame.icc_profile
    if frame.colours == 4:
        pixels, profile, missing = _cmyk_to_rgb(pixels, profile), None, None
    if profile and profile[16:20] == b"RGB " and len(pixels) == 1:
        pixels = pixels.repeat(3, axis=0)  # Such a profile is not valid for a grey file.
        missing = None if missing is None else missing.repeat(3, axis=0)
    is_exact = value_range is None and missing is None
    stored = None if is_exact or frame.colours == 4 else np.broadcast_to(colour, pixels.shape)
    metadata = {field.name: getattr(frame, field.name) for field in fields(Metadata)}
    metadata |= {
        "icc_profile": profile or None,
        "dpi": frame.dpi and frame.dpi[:: -1 if swap else 1],
    }
    if frame.tiff and (len(pixels) != frame.colours or swap or flips):  # The tags no longer hold.
        metadata |= {"tiff": None, "notes": (), "unread": frame.unread + frame.notes}
    return ImageData(pixels, alpha, colour.dtype.name, value_range, stored, missing, **metadata)


def _cmyk_to_rgb(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    if not profile or profile[16:20] != b"CMYK":
        return (1 - inks[:3]) * (1 - inks[3])
    import imagecodecs
    from PIL import Image, ImageCms

    samples = np.ascontiguousarray(np.rint(inks.transpose(1, 2, 0) * 65535), np.uint16)
    # Releases of imagecodecs differ in the colours they give, so it is used only for 16 bits.
    if not (samples % 257).any():
        size = inks.shape[2], inks.shape[1]
        image = Image.frombytes("CMYK", size, (samples // 257).astype("u1").tobytes())
        profiles = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(image, *profiles, outputMode="RGB")
        return to_unit_range(np.asarray(shown).transpose(2, 0, 1), None)
    rgb = imagecodecs.cms_transform(
        samples, profile, imagecodecs.cms_profile("srgb"), colorspace="cmyk", outcolorspace="rgb"
    )
    return to_unit_range(rgb.transpose(2, 0, 1), None)
