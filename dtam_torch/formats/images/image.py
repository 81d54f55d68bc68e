"""An image in memory, with the metadata needed to write it back unchanged."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class TiffPage:
    """How a TIFF file stored an image: its `layout`, as tifffile's options, and its other `tags`.

    `order` gives the samples' places in the file: the colours, any alpha, then other channels.
    """

    layout: dict[str, Any]
    tags: list[tuple[Any, ...]]
    byteorder: str
    is_big: bool
    bits: int
    order: list[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Metadata:
    """What a file says about an image, besides its samples.

    `notes` names the metadata that only the file's own format can keep, in `png_text` or `tiff`,
    and `unread` that which no format keeps. `is_channel` marks a further channel of the frame
    before it in a TIFF file.
    """

    icc_profile: bytes | None = None
    png_colour: dict[bytes, bytes] = field(default_factory=dict)
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    png_text: tuple[tuple[bytes, bytes], ...] = ()
    tiff: TiffPage | None = None
    notes: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()
    is_channel: bool = False


@dataclass(frozen=True, eq=False)
class ImageData(Metadata):
    """`pixels` is float32 in [0, 1], upright, `(1, H, W)` for grey or `(3, H, W)` for RGB.

    `alpha` is float32 in [0, 1], `(H, W)`, and the colours are not multiplied by it. `dtype` is
    the file's sample type. Unless that is uint8 or uint16, `value_range` holds the stored values
    that 0 and 1 stand for, and `stored` the exact samples, which float32 may not hold. These are
    written back where a pixel is unchanged or `missing` (marked in the file as having no data).
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    dtype: str = "uint8"
    value_range: tuple[float, float] | None = None
    stored: np.ndarray | None = None
    missing: np.ndarray | None = None

    @property
    def span(self) -> float:
        """The difference between white and black, in stored values."""
        low, high = self.value_range or (0, np.iinfo(self.dtype).max)
        return high - low

    def with_pixels(self, pixels: Any) -> "ImageData":
        """The same image with other `pixels`, an array or a CPU tensor of the same shape."""
        pixels = np.asarray(pixels, dtype=np.float32)
        if pixels.shape != self.pixels.shape:
            raise ValueError(f"expected pixels of shape {self.pixels.shape}, not {pixels.shape}")
        return replace(self, pixels=pixels)

    def with_filled(self, pixels: Any, holes: np.ndarray) -> "ImageData":
        """`with_pixels`, where the `holes (H, W)` now have data and are opaque."""
        alpha = None if self.alpha is None else np.where(holes, np.float32(1), self.alpha)
        missing = None if self.missing is None else self.missing & ~holes
        return replace(self.with_pixels(pixels), alpha=alpha, missing=missing)


def to_unit_range(samples: np.ndarray, value_range: tuple[float, float] | None) -> np.ndarray:
    """Samples of any type, as float32 with that range, or their type's, at 0 and 1."""
    white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    low, high = value_range or (0, white)
    values = np.array(samples, "f8" if value_range else "f4", order="C")
    values -= low
    with np.errstate(over="ignore"):  # Markers of no data lie at the ends of their type.
        values /= high - low
        return values.astype(np.float32, copy=False)
