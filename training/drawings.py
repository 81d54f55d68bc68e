"""Synthetic images of overlapping shapes (the dead leaves model).

They hold far more edges, corners, lines and stripes than a few photographs do.
"""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

_SHAPES = 260
_SMALLEST, _LARGEST = 3.0, 130.0


def draw_image(random: np.random.Generator, photographs: list[Tensor], side: int) -> Tensor:
    """`(C, side, side)` in [0, 1], with colours and textures from `photographs (C, H, W)`."""
    sources = [photograph.numpy() for photograph in photographs]
    canvas = _texture(random, sources, side, side).copy()
    # Many small shapes and a few large ones, as in a scale-invariant scene.
    radii = _SMALLEST * (_LARGEST / _SMALLEST) ** (random.random(_SHAPES) ** 1.5)
    for radius in radii[np.argsort(-radii * random.uniform(0.1, 1, _SHAPES))]:
        centre = random.uniform(0, side, 2)
        rows, columns = (slice(max(int(c - radius), 0), int(c + radius) + 2) for c in centre)
        region = canvas[:, rows, columns]
        down = np.arange(region.shape[1], dtype=np.float32)[:, None] + rows.start - centre[0]
        across = np.arange(region.shape[2], dtype=np.float32) + columns.start - centre[1]
        # Man-made objects are often horizontal or vertical.
        angle = random.normal(0, 0.05) if random.random() < 0.3 else random.uniform(0, np.pi)
        angle += np.pi / 2 * random.integers(2)
        u = down * np.cos(angle) + across * np.sin(angle)
        v = across * np.cos(angle) - down * np.sin(angle)
        region += _cover(random, u, v, radius) * (_paint(random, sources, u, v, radius) - region)
    blurred = gaussian_filter(canvas.clip(0, 1), (0, *[random.uniform(0, 0.6)] * 2))
    return torch.from_numpy(blurred)


def _cover(random: np.random.Generator, u: np.ndarray, v: np.ndarray, radius: float) -> np.ndarray:
    """How much of each pixel an ellipse or a rectangle covers. Some are thin, some out of focus."""
    long = 0.7 * radius
    short = max(long * random.uniform(0.05, 1) ** random.choice([1, 3]), 0.5)
    if random.random() < 0.5:
        outside = np.maximum(abs(u) - long, abs(v) - short)
    else:
        size = np.hypot(u / long, v / short)
        outside = (size - 1) * size / (np.hypot(u / long**2, v / short**2) + 1e-9)
    softness = 1 if random.random() < 0.7 else random.uniform(1, 1 + radius / 8)
    return (0.5 - outside / softness).clip(0, 1)


def _paint(
    random: np.random.Generator, sources: list[np.ndarray], u: np.ndarray, v: np.ndarray, r: float
) -> np.ndarray:
    """A shape's colours: shaded, and then plain, striped or cut from a photograph."""
    texture = _texture(random, sources, *u.shape)
    mean = texture.mean((1, 2), keepdims=True)
    shaded = (
        mean + random.normal(0, 0.12) + (random.normal(0, 0.1) * u + random.normal(0, 0.1) * v) / r
    )
    kind = random.random()
    if kind < 0.15:
        bent = v + random.normal(0, 0.2) * u**2 / r + random.normal(0, 0.1) * v**2 / r
        wave = np.sin(2 * np.pi * bent / (3.5 * 5 ** random.random()))
        return shaded + random.uniform(0.02, 0.25) * np.tanh(random.uniform(0.5, 2) * wave)
    return shaded + (texture - mean) * (random.uniform(0, 0.2) if kind < 0.5 else random.random())


def _texture(
    random: np.random.Generator, sources: list[np.ndarray], height: int, width: int
) -> np.ndarray:
    source = sources[random.integers(len(sources))]
    missing = [(0, 0), (0, max(height - source.shape[1], 0)), (0, max(width - source.shape[2], 0))]
    source = np.pad(source, missing, mode="symmetric") if np.any(missing) else source
    top = random.integers(source.shape[1] - height + 1)
    left = random.integers(source.shape[2] - width + 1)
    return source[:, top : top + height, left : left + width]
