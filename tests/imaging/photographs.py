"""Small crops of a photograph that the shipped denoiser never saw, and ways to spoil them."""

import io
from functools import cache

import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image


@cache
def _portrait():
    with get_sample_data("grace_hopper.jpg") as file:
        # Halving it takes out the traces of JPEG.
        return np.asarray(Image.open(file).reduce(2), np.float32).transpose(2, 0, 1) / 255


def colour(side=64):
    return _portrait()[:, 70 : 70 + side, 90 : 90 + side].copy()


def grey(side=64):
    return colour(side).mean(0)


def with_noise(clean, sigma, seed=0):
    return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape, np.float32)


def as_saved(pixels):
    """As an 8-bit file holds it."""
    return np.rint(255 * pixels.clip(0, 1)) / 255


def with_impulses(clean, density, seed=0):
    draw = np.random.default_rng(seed).random(clean.shape)
    return np.where(draw < density, draw < density / 2, clean).astype(np.float32)


def as_jpeg(pixels, quality):
    file = io.BytesIO()
    samples = np.uint8(255 * as_saved(pixels) + 0.5)
    Image.fromarray(samples if pixels.ndim == 2 else samples.transpose(1, 2, 0)).save(
        file, "JPEG", quality=quality
    )
    decoded = np.float32(Image.open(file)) / 255
    return decoded if pixels.ndim == 2 else decoded.transpose(2, 0, 1)


def psnr(estimate, clean):
    return -10 * np.log10(np.mean((np.asarray(estimate) - clean) ** 2) + 1e-20)
