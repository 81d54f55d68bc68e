"""scikit-image's denoisers, and the search for their best settings."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage
from skimage import color, data, restoration

# Each is a photograph and a corner. Our own settings were chosen on the same crops.
TUNING_CROPS = (
    ("astronaut", 60, 160),
    ("astronaut", 330, 130),
    ("coffee", 180, 250),
    ("chelsea", 80, 130),
    ("stereo_motorcycle", 170, 330),
    ("rocket", 200, 250),
    ("brick", 100, 100),
    ("coins", 100, 100),
)
TUNING_SIDE = 120


def photograph(name: str, colour: bool = False) -> np.ndarray:
    """`(H, W)`, or `(3, H, W)` in colour."""
    stored = getattr(data, name)()
    pixels = (stored[0] if isinstance(stored, tuple) else stored).astype(np.float32) / 255
    if colour:
        return pixels.transpose(2, 0, 1)
    return color.rgb2gray(pixels) if pixels.ndim == 3 else pixels


def psnr(estimate: np.ndarray, clean: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((estimate.clip(0, 1) - clean) ** 2, dtype=np.float64)))


def non_local_means(
    noisy: np.ndarray, sigma: float, size: int = 7, distance: int = 11, h: float = 0.6
) -> np.ndarray:
    return restoration.denoise_nl_means(noisy, size, distance, h * sigma, sigma=sigma)


def total_variation(noisy: np.ndarray, sigma: float, weight: float) -> np.ndarray:
    return restoration.denoise_tv_chambolle(noisy, weight * sigma)


def wavelets(noisy: np.ndarray, sigma: float, wavelet: str, level: float) -> np.ndarray:
    settings = {"sigma": level * sigma, "wavelet": wavelet}
    return restoration.cycle_spin(
        noisy, restoration.denoise_wavelet, 3, func_kw=settings, workers=1
    )


def biharmonic(noisy: np.ndarray, holes: np.ndarray) -> np.ndarray:
    return restoration.inpaint_biharmonic(noisy, holes)


def median(noisy: np.ndarray) -> np.ndarray:
    return scipy.ndimage.median_filter(noisy, 3)


PEERS: dict[Callable[..., np.ndarray], dict[str, tuple[Any, ...]]] = {
    non_local_means: {"size": (3, 5, 7, 9), "distance": (3, 5, 7, 11), "h": (0.4, 0.5, 0.6, 0.8)},
    total_variation: {"weight": (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4)},
    wavelets: {"wavelet": ("db1", "db2", "sym4"), "level": (0.9, 1.0, 1.1, 1.25, 1.4)},
}


def tune(peer: Callable[..., np.ndarray], sigma: float) -> tuple[str, Callable[..., np.ndarray]]:
    """The peer with the best settings of its grid, and its name with those settings."""
    clean = [
        photograph(name)[top : top + TUNING_SIDE, left : left + TUNING_SIDE]
        for name, top, left in TUNING_CROPS
    ]
    random = np.random.default_rng(0)
    pairs = [(x, x + sigma * random.standard_normal(x.shape, np.float32)) for x in clean]
    grid = PEERS[peer]
    best = max(
        (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())),
        key=lambda settings: np.mean([psnr(peer(y, sigma, **settings), x) for x, y in pairs]),
    )
    name = ", ".join([peer.__name__, *(f"{key}={value}" for key, value in best.items())])
    return name, partial(peer, sigma=sigma, **best)
