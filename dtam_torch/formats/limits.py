"""Size limits. Readers check them against a file's header, before they allocate memory."""

import math
from collections.abc import Sequence
from pathlib import Path

from .files import FileError

_GIB = 2**30
MAX_ARRAY_BYTES = 16 * _GIB
MAX_TEXT_BYTES = 2 * _GIB
MAX_PIXELS = 300_000_000
MAX_AUDIO_SAMPLES = 2_000_000_000


def check_array_size(path: Path, shape: Sequence[int], itemsize: int) -> None:
    size = math.prod(int(length) for length in shape) * itemsize
    _check(path, size, MAX_ARRAY_BYTES, "an array", "GiB", _GIB)


def check_text_size(path: Path, size: int) -> None:
    _check(path, size, MAX_TEXT_BYTES, "a text table", "GiB", _GIB)


def check_image_size(path: Path, width: int, height: int) -> None:
    _check(path, width * height, MAX_PIXELS, "an image", "megapixels", 10**6)


def check_audio_size(path: Path, samples: int) -> None:
    _check(path, samples, MAX_AUDIO_SAMPLES, "a recording", "million samples", 10**6)


def _check(path: Path, size: int, limit: int, what: str, unit: str, per_unit: int) -> None:
    if size > limit:
        raise FileError(
            f"{path}: {size / per_unit:,.1f} {unit} is over the limit of "
            f"{limit / per_unit:,g} {unit} for {what}"
        )
