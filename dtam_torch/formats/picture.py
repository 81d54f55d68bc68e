"""A picture in memory, with what it takes to write it back unchanged."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Picture:
    """`pixels` is float32 in [0, 1], upright, `(1, H, W)` for grey or `(3, H, W)` for RGB.

    `alpha` is float32 in [0, 1], `(H, W)`, and the colours are not multiplied by it. `dtype` is
    the file's sample type. `value_range` holds the stored values that 0 and 1 stand for, where
    that type is neither uint8 nor uint16. `png_colour` holds PNG's own colour chunks.
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    dtype: str = "uint8"
    value_range: tuple[float, float] | None = None
    icc_profile: bytes | None = None
    png_colour: dict[bytes, bytes] = field(default_factory=dict)
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None

    def with_pixels(self, pixels: Any) -> "Picture":
        """The same picture with other `pixels`, an array or a CPU tensor of the same shape."""
        pixels = np.asarray(pixels, dtype=np.float32)
        if pixels.shape != self.pixels.shape:
            raise ValueError(f"expected pixels of shape {self.pixels.shape}, not {pixels.shape}")
        return replace(self, pixels=pixels)
