"""Ways to spoil an image `(H, W)` or `(C, H, W)` of floats in [0, 1], as users' are spoiled."""

import io
from collections.abc import Callable

import numpy as np
import scipy.ndimage
from PIL import Image

# A 12-bit sensor: photons at white, counts for a photon and for darkness, and read noise.
PHOTONS, GAIN, OFFSET, READ_NOISE, WHITE = 200, 16.0, 100.0, 30.0, 4095
Spoil = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def as_saved(pixels: np.ndarray) -> np.ndarray:
    return np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)


def as_jpeg(pixels: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(pixels if pixels.ndim == 2 else pixels.transpose(1, 2, 0)).save(
        file, "JPEG", quality=quality
    )
    decoded = np.array(Image.open(file))
    return decoded if pixels.ndim == 2 else decoded.transpose(2, 0, 1)


def white(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return as_saved(clean + 25 / 255 * random.standard_normal(clean.shape, np.float32))


def photons(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    counts = GAIN * random.poisson(PHOTONS * clean) + random.normal(OFFSET, READ_NOISE, clean.shape)
    return np.rint(counts.clip(0, WHITE)).astype(np.uint16)


def blurred(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    grain = random.standard_normal(clean.shape, np.float32)
    grain = scipy.ndimage.gaussian_filter(grain, 1, axes=(-2, -1))
    return as_saved(clean + 14 / 255 * grain / grain.std())


def speckle(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return as_saved(clean * (1 + 0.2 * random.standard_normal(clean.shape, np.float32)))


def any_impulses(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    hit, values = random.random((2, *clean.shape), np.float32)
    return as_saved(np.where(hit < 0.1, values, clean))


def salt_and_pepper(
    clean: np.ndarray, random: np.random.Generator, share: float = 0.08
) -> np.ndarray:
    draw = random.random(clean.shape, np.float32)
    return as_saved(np.where(draw < share, draw < share / 2, clean))


def compressed_impulses(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return as_jpeg(salt_and_pepper(clean, random, 0.05), 90)


def then_jpeg(spoil: Spoil) -> Spoil:
    return lambda clean, random: as_jpeg(spoil(clean, random), 90)


def camera_like(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Blurred noise that grows with brightness, and then JPEG."""
    grain = np.sqrt(0.002 + 0.02 * clean) * random.standard_normal(clean.shape, np.float32)
    return as_jpeg(as_saved(clean + scipy.ndimage.gaussian_filter(grain, 0.7, axes=(-2, -1))), 92)


def brightness(pixels: np.ndarray) -> np.ndarray:
    """Counts or 8-bit steps, on the clean image's scale."""
    if pixels.dtype == np.uint8:
        return pixels / np.float32(255)
    return ((pixels - OFFSET) / (GAIN * PHOTONS)).astype(np.float32)


KINDS: dict[str, Spoil] = {
    "white Gaussian": white,
    "photons, 12 bits": photons,
    "blurred by 1 pixel": blurred,
    "speckle": speckle,
    "10% impulses of any value": any_impulses,
    "5% salt and pepper, JPEG": compressed_impulses,
    "8% salt and pepper": salt_and_pepper,
    "camera-like, JPEG": camera_like,
}
