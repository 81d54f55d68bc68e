"""Get a picture's samples at their full depth.

Pillow cuts 16-bit colour to 8 bits, so libpng decodes such PNG files and tifffile decodes TIFF.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from . import png_chunks
from .errors import FileError
from .limits import check_array_size, check_picture_size

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_PNG_DEPTH_OFFSET = 24
_pillow_limit_lock = threading.Lock()


@dataclass
class Decoded:
    """`samples` is `(H, W, channels)` as stored: 1, 3 or 4 (CMYK) `colours`, then any alpha."""

    samples: np.ndarray
    colours: int
    orientation: int = 1
    premultiplied: bool = False
    icc_profile: bytes | None = None
    png_colour: dict[bytes, bytes] = field(default_factory=dict)
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None


def decode(path: Path) -> Decoded:
    """Decode a file by its content, whatever its extension says."""
    with path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_SIGNATURES
    return (_decode_tiff(path) if is_tiff else None) or _decode_with_pillow(path)


@contextmanager
def _without_pillow_limit() -> Iterator[None]:
    """Pillow's own limit is below what cameras make; `check_picture_size` stands in for it."""
    with _pillow_limit_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _decode_with_pillow(path: Path) -> Decoded:
    # Given a file name, Pillow maps an uncompressed TIFF into memory and garbles a rotated one.
    with path.open("rb") as file, _without_pillow_limit(), _identify(path, file) as image:
        check_picture_size(path, *image.size)
        # Phones append previews and gain maps to a JPEG file; the first frame is the photograph.
        if image.format not in ("MPO", "TIFF"):
            _check_single(path, getattr(image, "n_frames", 1))
        if image.format == "PPM" and image.mode == "RGB" and _is_deep_ppm(image):
            raise FileError(f"{path}: 16-bit colour is read from PNG and TIFF only; convert it")
        image.load()
        png = path.read_bytes() if image.format == "PNG" else b""
        if png and png[_PNG_DEPTH_OFFSET] == 16:
            import imagecodecs

            samples = np.atleast_3d(imagecodecs.png_decode(png))
        else:
            samples = np.atleast_3d(_pillow_samples(image))
        exif = image.getexif()
        return Decoded(
            samples,
            colours=4 if image.mode == "CMYK" else 1 if samples.shape[2] < 3 else 3,
            orientation=exif.pop(ExifTags.Base.Orientation, 1),
            icc_profile=None if image.mode == "LAB" else image.info.get("icc_profile"),
            png_colour=png_chunks.read_colour_chunks(png) if png else {},
            exif=None if image.format == "TIFF" else _serialise(exif),
            dpi=_plausible_dpi(image.info.get("dpi")),
        )


def _identify(path: Path, file: IO[bytes]) -> Image.Image:
    try:
        return Image.open(file, formats=_PILLOW_FORMATS)
    except UnidentifiedImageError as error:
        formats = ", ".join(_PILLOW_FORMATS)
        raise FileError(f"{path}: truncated, damaged or not one of {formats}") from error


def _is_deep_ppm(image: Any) -> bool:
    decoder, *_, arguments = image.tile[0]
    return decoder != "raw" and arguments[-1] > 255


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


def _decode_tiff(path: Path) -> Decoded | None:
    """None for the palette, bilevel and Lab kinds, which Pillow converts."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        pages: list[Any] = [page for page in tiff.pages if not page.aspage().is_reduced]
        if not pages:
            raise FileError(f"{path}: truncated or damaged, with no picture in it")
        page = pages[0]
        check_picture_size(path, page.imagewidth, page.imagelength)
        _check_single(path, len(pages) * page.imagedepth)
        ends = np.add(page.dataoffsets, page.databytecounts)
        if len(ends) < np.prod(page.chunked) or ends.max() > path.stat().st_size:
            raise FileError(f"{path}: truncated, with part of the picture missing")
        colours = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3, "SEPARATED": 4}.get(
            page.photometric.name
        )
        if colours is None or page.bitspersample < 8:
            return None
        extras = [int(kind) for kind in page.extrasamples]
        if page.samplesperpixel - colours not in (0, 1) or page.dtype.kind == "c":
            raise FileError(
                f"{path}: {page.samplesperpixel} channels of {page.dtype} are not grey, RGB or CMYK"
            )
        check_array_size(path, page.shape, page.dtype.itemsize)
        samples = page.asarray()
        samples = np.moveaxis(samples, 0, -1) if page.axes == "SYX" else np.atleast_3d(samples)
        if samples.dtype == np.uint16 and page.bitspersample < 16:
            samples = np.rint(samples * (65535 / (2**page.bitspersample - 1))).astype(np.uint16)
        if page.photometric.name == "MINISWHITE":
            grey = samples[..., 0]
            samples[..., 0] = 1 - grey if samples.dtype.kind == "f" else ~grey
        has_unit = page.resolutionunit != tifffile.RESUNIT.NONE and "XResolution" in page.tags
        return Decoded(
            samples,
            colours,
            orientation=int(page.tags.valueof("Orientation", 1)),
            premultiplied=extras == [tifffile.EXTRASAMPLE.ASSOCALPHA],
            icc_profile=page.tags.valueof("InterColorProfile"),
            dpi=_plausible_dpi(page.get_resolution(tifffile.RESUNIT.INCH)) if has_unit else None,
        )


def _check_single(path: Path, frames: int) -> None:
    if frames > 1:
        raise FileError(f"{path}: it holds {frames} pictures; save each in a file of its own")


def _serialise(exif: Image.Exif) -> bytes | None:
    with suppress(Exception):  # Cameras write malformed tags, which must not cost the picture.
        return exif.tobytes() if exif else None
    return None


def _plausible_dpi(dpi: Any) -> tuple[float, float] | None:
    if dpi and all(0 < float(dots) < 10**8 for dots in dpi):
        return float(dpi[0]), float(dpi[1])
    return None
