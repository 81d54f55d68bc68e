"""The PNG chunks around the pixels, which libpng's wrapper neither reads nor writes."""

import struct
import zlib
from collections.abc import Iterator

from .image import ImageData

_HEADER_END = 33
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_INCHES_PER_METRE = 1 / 0.0254


def read_colour_chunks(png: bytes) -> dict[bytes, bytes]:
    """The chunks, other than an ICC profile, that say which colours the samples stand for."""
    return {kind: data for kind, data in _chunks(png) if kind in _COLOUR_CHUNKS}


def read_text_chunks(png: bytes) -> tuple[tuple[bytes, bytes], ...]:
    """Titles, comments and the like. XMP and EXIF are skipped, as they may rotate the image."""
    return tuple(
        (kind, data)
        for kind, data in _chunks(png)
        if kind in _TEXT_CHUNKS and not data.startswith((b"XML:", b"Raw profile type"))
    )


def transparent_grey(png: bytes) -> int | None:
    """In a grey image of up to 8 bits, the transparent value in 8-bit steps, if there is one."""
    depth, colour_type = png[24:26]
    given = next((data for kind, data in _chunks(png) if kind == b"tRNS"), None)
    if colour_type or given is None:
        return None
    return int.from_bytes(given[:2]) * 255 // (2**depth - 1)


def _chunks(png: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = _HEADER_END
    while position + 12 <= len(png):
        length, kind = struct.unpack_from(">I4s", png, position)
        yield kind, png[position + 8 : position + 8 + length]
        position += length + 12


def add_metadata(png: bytes, image: ImageData) -> bytes:
    """Return `png` with the colour description, EXIF data, resolution and text of `image`."""
    chunks = dict(image.png_colour)
    if image.icc_profile:
        chunks.pop(b"sRGB", None)  # The format allows only one of the two.
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(image.icc_profile)
    if image.exif:
        chunks[b"eXIf"] = image.exif.removeprefix(b"Exif\0\0")
    if image.dpi:
        density = (round(dots * _INCHES_PER_METRE) for dots in image.dpi)
        chunks[b"pHYs"] = struct.pack(">IIB", *density, 1)
    packed = (
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in (*chunks.items(), *image.png_text)
    )
    return b"".join([png[:_HEADER_END], *packed, png[_HEADER_END:]])
