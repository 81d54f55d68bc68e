"""The pages of a TIFF file, read at their full depth and written with their tags."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..files import FileError
from ..limits import check_array_size, check_image_size
from .decoders import Decoded, decode_with_pillow, plausible_dpi
from .image import ImageData, TiffPage

_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3, "SEPARATED": 4}
_PREMULTIPLIED, _ALPHA = 1, 2  # Values of ExtraSamples; 0 is any other channel.
_DESCRIPTION, _GDAL_NO_DATA = 270, 42113
# These describe how the samples were stored, or are written from the image.
_REWRITTEN = {254, 255, 274, 282, 283, 288, 289, 296, 320, 347, *range(512, 533), 34675}
# These point elsewhere into the file, so a copy would point at nothing.
_POINTERS = {34665: "EXIF data", 34853: "GPS data", 34412: "LSM data", 33628: "MetaMorph data"}
_POINTERS |= dict.fromkeys((33629, 33630, 33631), "MetaMorph data")


def decode_tiff(path: Path) -> list[Decoded]:
    """Every image in the file, except previews."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        pages: list[Any] = [page.aspage() for page in tiff.pages]
        has_previews = any(page.is_reduced or page.subifds for page in pages)
        pages = [page for page in pages if not page.is_reduced]
        if not pages:
            raise FileError(f"{path}: truncated or damaged, with no image in it")
        for page in pages:
            _check_complete(path, page)
        check_array_size(path, [sum(page.nbytes for page in pages)], 1)
        frames = [frame for page in pages for frame in _decode_page(path, tiff, page, len(pages))]
    if has_previews:
        unread = (*frames[0].unread, "the smaller copies of the image")
        frames[0] = replace(frames[0], unread=unread)
    return frames


def _check_complete(path: Path, page: Any) -> None:
    check_image_size(path, page.imagewidth, page.imagelength)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if len(ends) < np.prod(page.chunked) or ends.max() > path.stat().st_size:
        raise FileError(f"{path}: truncated, with part of the image missing")


def _decode_page(path: Path, tiff: Any, page: Any, pages: int) -> Iterator[Decoded]:
    import tifffile

    colours = _COLOURS.get(page.photometric.name)
    notes = _notes(page)
    stack = _contiguous_stack(path, tiff, page) if pages == 1 else None
    if colours is None or page.bitspersample < 8:  # Palette, bilevel and Lab.
        if stack is not None:
            raise FileError(f"{path}: a stack with a palette needs a directory for each image")
        yield replace(decode_with_pillow(path, page.index), unread=notes)
        return
    if page.samplesperpixel < colours or page.dtype.kind == "c":
        raise FileError(f"{path}: {page.samplesperpixel} channels of {page.dtype} are not an image")
    planes, _, height, width, interleaved = page.shaped
    stack = (page.asarray() if stack is None else stack).reshape(-1, *page.shaped)
    frames = np.moveaxis(stack, 1, -1).reshape(-1, height, width, planes * interleaved)
    if frames.dtype == np.uint16 and page.bitspersample < 16:
        frames = np.rint(frames * (65535 / (2**page.bitspersample - 1))).astype(np.uint16)
    if page.photometric.name == "MINISWHITE":
        frames[..., 0] = _negative(frames[..., 0])
    has_unit = page.resolutionunit != tifffile.RESUNIT.NONE and "XResolution" in page.tags
    # ExtraSamples tells alpha from other channels. Without it, a single extra sample is alpha.
    extras = range(colours, page.samplesperpixel)
    kinds = page.extrasamples or (_ALPHA,) * (len(extras) == 1)
    alpha = [place for place, kind in zip(extras, kinds, strict=False) if kind][:1]
    if frames.dtype.kind == "f" and _ALPHA in kinds and (frames[..., alpha] > 2).any():
        alpha = []  # These are counts, which some writers tag as alpha. Opacity would clip them.
    channels = [place for place in extras if place not in alpha]
    order, shown = [*range(colours), *alpha, *channels], colours + len(alpha)
    for number, samples in enumerate(frames[..., order] if channels else frames):
        frame = Decoded(
            samples[..., :shown],
            colours,
            orientation=int(page.tags.valueof("Orientation", 1)),
            premultiplied=_PREMULTIPLIED in page.extrasamples,
            icc_profile=page.tags.valueof("InterColorProfile"),
            dpi=plausible_dpi(page.get_resolution(tifffile.RESUNIT.INCH)) if has_unit else None,
            no_data=_no_data(page),
            tiff=_tiff_page(tiff, page, order, with_tags=not number),
            notes=notes,
            unread=tuple(name for code, name in _POINTERS.items() if code in page.tags),
        )
        yield frame
        for channel in np.moveaxis(samples[..., shown:, None], 2, 0):
            yield Decoded(channel, 1, frame.orientation, no_data=frame.no_data, is_channel=True)


def _contiguous_stack(path: Path, tiff: Any, page: Any) -> np.ndarray | None:
    """ImageJ and others may describe the first image only, and let the rest follow it."""
    declared = (tiff.imagej_metadata or {}).get("images", 1) * page.imagelength * page.imagewidth
    series = tiff.series[0]
    check_array_size(path, series.shape, series.dtype.itemsize)
    if declared > math.prod(series.shape):
        raise FileError(f"{path}: truncated, with part of the stack missing")
    return series.asarray() if series.is_truncated else None


def _no_data(page: Any) -> float | None:
    with suppress(TypeError, ValueError):
        return float(page.tags.valueof(_GDAL_NO_DATA))
    return None


def _notes(page: Any) -> tuple[str, ...]:
    """The metadata whose loss deserves a warning."""
    is_shape = page.description.startswith('{"shape"') and page.description.count(":") == 1
    found = {
        "the description and pixel size": page.description and not is_shape,
        "the georeferencing": page.is_geotiff or 33550 in page.tags,
    }
    return tuple(name for name, is_found in found.items() if is_found)


def _tiff_page(tiff: Any, page: Any, order: list[int], with_tags: bool) -> TiffPage:
    import tifffile

    layout = {"photometric": page.photometric, "extrasamples": page.extrasamples or None}
    if page.samplesperpixel > 1:
        layout["planarconfig"] = page.planarconfig
    sizes = [page.tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution")]
    if all(np.shape(size) == (2,) and all(size) for size in sizes):
        layout |= {"resolution": sizes, "resolutionunit": page.resolutionunit}
    skipped = {*tifffile.TIFF.TAG_FILTERED, *_REWRITTEN, *_POINTERS}
    tags = [tag.astuple() for tag in page.tags if with_tags and tag.code not in skipped]
    for number, (code, kind, _, value, once) in enumerate(tags):
        if code == _DESCRIPTION:  # Every image is about to get a directory.
            tags[number] = (code, kind, 0, value.replace(b', "truncated": true', b""), once)
    return TiffPage(layout, tags, tiff.byteorder, tiff.is_bigtiff, page.bitspersample, order)


def encode_tiff(frames: Sequence[tuple[np.ndarray, ImageData]]) -> bytes:
    """Each image with its samples `(H, W, channels)`, as a page."""
    import tifffile

    encoded, first = io.BytesIO(), frames[0][1].tiff
    is_big = sum(samples.nbytes for samples, _ in frames) > 2**31 or bool(first and first.is_big)
    byteorder: Any = first and first.byteorder
    with tifffile.TiffWriter(encoded, bigtiff=is_big, byteorder=byteorder) as writer:
        starts = [number for number, (_, image) in enumerate(frames) if not image.is_channel]
        for start, stop in pairwise([*starts, len(frames)]):
            samples, image = np.dstack([part for part, _ in frames[start:stop]]), frames[start][1]
            channels, colours = samples.shape[2], len(image.pixels)
            extras = [_ALPHA] * (image.alpha is not None) + [0] * (stop - start - 1)
            options: dict[str, Any] = {
                "photometric": "rgb" if colours > 1 else "minisblack",
                "planarconfig": "contig" if channels > 1 else None,
                "extrasamples": extras or None,
                "compression": "zlib",
                "resolution": image.dpi,
            }
            if image.tiff:
                options |= image.tiff.layout | {"extratags": image.tiff.tags, "software": False}
                samples = _as_stored(samples, colours, image.tiff)
            samples = samples[..., 0] if channels == 1 else samples
            writer.write(samples, iccprofile=image.icc_profile, metadata=None, **options)
    return encoded.getvalue()


def _as_stored(samples: np.ndarray, colours: int, page: TiffPage) -> np.ndarray:
    """Undo the conversions made by reading."""
    layout, is_float = page.layout, samples.dtype.kind == "f"
    if layout["photometric"].name == "MINISWHITE":
        samples[..., 0] = _negative(samples[..., 0])
    if _PREMULTIPLIED in (layout["extrasamples"] or ()):
        opacity = samples[..., [colours]] / (1 if is_float else np.iinfo(samples.dtype).max)
        multiplied = samples[..., :colours] * opacity
        samples[..., :colours] = multiplied if is_float else np.rint(multiplied)
    samples = samples[..., np.argsort(page.order)]
    if samples.dtype == np.uint16 and page.bits < 16:  # The same counts, but not packed.
        samples = np.rint(samples * ((2**page.bits - 1) / 65535)).astype(np.uint16)
    return np.moveaxis(samples, -1, 0) if layout.get("planarconfig") == 2 else samples


def _negative(grey: np.ndarray) -> np.ndarray:
    return 1 - grey if grey.dtype.kind == "f" else ~grey
