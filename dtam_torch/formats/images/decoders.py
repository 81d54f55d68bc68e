"""Get an image's samples at their full depth.

Pillow cuts 16-bit colour to 8 bits, so libpng decodes such PNG files and tifffile decodes TIFF.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ..files import FileError, warn
from ..limits import check_image_size
from . import png_chunks
from .image import Metadata

_PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_PNG_DEPTH_OFFSET = 24
_pillow_limit_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Decoded(Metadata):
    """`samples` is `(H, W, channels)` as stored: 1, 3 or 4 (CMYK) `colours`, then any alpha."""

    samples: np.ndarray
    colours: int
    orientation: int = 1
    premultiplied: bool = False
    no_data: float | None = None


@contextmanager
def _without_pillow_limit() -> Iterator[None]:
    """Pillow's own limit is below what cameras make; `check_image_size` replaces it."""
    with _pillow_limit_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def decode_with_pillow(path: Path, page: int = 0) -> Decoded:
    """Any format but TIFF, and those pages of a TIFF file that need converting."""
    # Given a file name, Pillow maps an uncompressed TIFF into memory and garbles a rotated one.
    with path.open("rb") as file, _without_pillow_limit(), _identify(path, file) as image:
        image.seek(page)
        check_image_size(path, *image.size)
        # Phones append previews and gain maps to a JPEG file; the first frame is the photograph.
        if image.format not in ("MPO", "TIFF") and (frames := getattr(image, "n_frames", 1)) > 1:
            raise FileError(f"{path}: it holds {frames} images; save them as a TIFF stack")
        if image.format == "PPM":
            _check_ppm_white(path, image)
        image.load()
        png = path.read_bytes() if image.format == "PNG" else b""
        if png and png[_PNG_DEPTH_OFFSET] == 16:
            import imagecodecs

            samples = np.atleast_3d(imagecodecs.png_decode(png))
        elif png and (clear := png_chunks.transparent_grey(png)) is not None:
            # Pillow stretches samples of under 8 bits, but not the one that is transparent.
            grey = np.asarray(image.convert("L"))
            samples = np.dstack([grey, np.where(grey == clear, np.uint8(0), np.uint8(255))])
        else:
            samples = np.atleast_3d(_pillow_samples(image))
        exif = image.getexif()
        text = png_chunks.read_text_chunks(png) if png else ()
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        kept_exif = None if image.format == "TIFF" else _serialise(exif)
        unread = {
            "XMP data": "xmp" in image.info or "XML:com.adobe.xmp" in image.info,
            "the comment": "comment" in image.info,
            "IPTC data": "photoshop" in image.info or "Raw profile type iptc" in image.info,
            "malformed EXIF data": image.format != "TIFF" and exif and kept_exif is None,
            "the further images, such as previews": image.format == "MPO",
        }
        return Decoded(
            samples,
            colours=4 if image.mode == "CMYK" else 1 if samples.shape[2] < 3 else 3,
            orientation=orientation,
            icc_profile=None if image.mode == "LAB" else image.info.get("icc_profile"),
            png_colour=png_chunks.read_colour_chunks(png) if png else {},
            exif=kept_exif,
            dpi=plausible_dpi(image.info.get("dpi")),
            png_text=text,
            notes=("the text notes",) if text else (),
            unread=tuple(name for name, is_there in unread.items() if is_there),
        )


def _identify(path: Path, file: IO[bytes]) -> Image.Image:
    try:
        return Image.open(file, formats=_PILLOW_FORMATS)
    except UnidentifiedImageError as error:
        formats = ", ".join(_PILLOW_FORMATS)
        raise FileError(f"{path}: truncated, damaged or not one of {formats}") from error


def _check_ppm_white(path: Path, image: Any) -> None:
    """Such a file states its maximum value, which Pillow rescales to 8 or 16 bits."""
    decoder, *_, arguments = image.tile[0]
    if decoder == "raw" or image.mode == "1":
        return
    white = arguments[-1]
    if image.mode == "RGB" and white > 255:
        raise FileError(f"{path}: 16-bit colour is read from PNG and TIFF only; convert it")
    if white not in (255, 65535):
        message = f"its values, 0 to {white}, are stretched to 0 to {255 if white < 255 else 65535}"
        warn(f"{path}: {message}")


def _pillow_samples(image: Image.Image) -> np.ndarray:
    if image.format == "PPM" and image.mode == "I":
        return np.asarray(image).astype(np.uint16)
    if image.mode in ("CMYK", "F", "I") or image.mode.startswith("I;16"):
        return np.asarray(image)
    alpha = "A" if image.has_transparency_data else ""
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L" + alpha))
    samples = np.asarray(image.convert("RGB" + alpha))
    if image.mode in ("P", "PA") and (samples[..., 1:3] == samples[..., :1]).all():
        return samples[..., ::3]  # A palette of greys: keep one colour, and alpha if there is any.
    return samples


def _serialise(exif: Image.Exif) -> bytes | None:
    with suppress(Exception):  # A camera's malformed tags must not stop the image from loading.
        return exif.tobytes() if exif else None
    return None


def plausible_dpi(dpi: Any) -> tuple[float, float] | None:
    if dpi and all(0 < float(dots) < 10**8 for dots in dpi):
        return float(dpi[0]), float(dpi[1])
    return None
