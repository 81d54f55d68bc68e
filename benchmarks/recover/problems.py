"""Seeded families of typical problems, as float64 or complex128 NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
from numpy.random import Generator

Matrix = Callable[[Generator, int, int], np.ndarray]
Values = Callable[[Generator, int], np.ndarray]


def gaussian(rng: Generator, m: int, n: int) -> np.ndarray:
    return rng.standard_normal((m, n))


def conditioned(ratio: float) -> Matrix:
    def matrix(rng: Generator, m: int, n: int) -> np.ndarray:
        left, _, right = np.linalg.svd(gaussian(rng, m, n), full_matrices=False)
        return left * np.geomspace(1, 1 / ratio, m) @ right

    return matrix


def correlated(rho: float) -> Matrix:
    def matrix(rng: Generator, m: int, n: int) -> np.ndarray:
        A = gaussian(rng, m, n)
        for j in range(1, n):
            A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
        return A

    return matrix


def cosines(rng: Generator, m: int, n: int) -> np.ndarray:
    return np.cos(2 * np.pi * np.outer(rng.random(m), np.arange(n)) / 10)


def spikes(rng: Generator, count: int, n: int, k: int, values: Values, gap: int = 1) -> np.ndarray:
    """`(count, n)`, each with `k` nonzeros that lie at least `gap` apart."""
    x = np.zeros((count, n))
    for row in x:
        places = np.sort(rng.choice(n - (k - 1) * (gap - 1), k, replace=False))
        row[places + np.arange(k) * (gap - 1)] = values(rng, k)
    return x


def with_noise(rng: Generator, y: np.ndarray, decibels: float) -> np.ndarray:
    noise = rng.standard_normal(y.shape)
    if np.iscomplexobj(y):
        noise = (noise + 1j * rng.standard_normal(y.shape)) / np.sqrt(2)
    level = np.sqrt((abs(y) ** 2).reshape(len(y), -1).mean(1)) * 10 ** (-decibels / 20)
    return y + noise * level.reshape(-1, *[1] * (y.ndim - 1))


def normal(rng: Generator, k: int) -> np.ndarray:
    return rng.standard_normal(k)


def signs(rng: Generator, k: int) -> np.ndarray:
    return rng.choice([-1.0, 1.0], k)


def ones(rng: Generator, k: int) -> np.ndarray:
    return np.ones(k)


@dataclass(frozen=True)
class Family:
    """Noiseless problems. `target` is the `k` at which half of them should still be recovered."""

    target: int
    matrix: Matrix = gaussian
    values: Values = normal
    shape: tuple[int, int] = (200, 1000)
    gap: int = 1
    nonneg: bool = False
    dtype: str = "float32"

    def draw(self, k: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`A`, `x` and `y`; the matrix holds numbers of the family's precision."""
        rng = np.random.default_rng([seed, k])
        A = self.matrix(rng, *self.shape).astype(self.dtype).astype(float)
        x = spikes(rng, count, self.shape[1], k, self.values, self.gap)
        return A, x, x @ A.T

    @property
    def most(self) -> int:
        """The largest `k` that fits."""
        return min(self.shape[0], (self.shape[1] - 1) // self.gap + 1)


EXACT = {
    "Gaussian, 800 × 4000": Family(350, shape=(800, 4000)),
    "Gaussian": Family(84),
    "Nonzeros ±1": Family(52, values=signs),
    "Nonzeros all 1": Family(60, values=ones),
    "Entries 0 or 1, nonzeros all 1, non-negative": Family(
        64, lambda rng, m, n: rng.integers(0, 2, (m, n)), ones, nonneg=True
    ),
    "Condition 100": Family(78, conditioned(100)),
    "Condition 10⁴, float64": Family(75, conditioned(1e4), dtype="float64"),
    "Neighbouring columns correlated by 0.9": Family(62, correlated(0.9)),
    "Oversampled cosines": Family(40, cosines, gap=20),
}
OFFSET = Family(8, lambda rng, m, n: 10 + gaussian(rng, m, n), shape=(64, 256))


def seismic(
    rng: Generator, count: int, n: int = 500, k: int = 20
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spike trains under a 20 Hz Ricker wavelet, sampled every 4 ms, at 20 dB."""
    phase = (np.pi * 20 * 0.004 * np.arange(n)) ** 2
    A = scipy.linalg.toeplitz(((1 - 2 * phase) * np.exp(-phase)).round(12))
    x = spikes(rng, count, n, k, lambda rng, k: signs(rng, k) * rng.uniform(0.3, 1, k), gap=5)
    return A, x, with_noise(rng, x @ A.T, 20)


def regression(rng: Generator) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], float]]:
    """`X`, `y`, and the expected test error of given coefficients over the noise's variance."""
    X, truth = correlated(0.7)(rng, 100, 1000), (np.arange(1000) < 5) * 1.0
    covariance = scipy.linalg.toeplitz(0.7 ** np.arange(1000))
    variance = truth @ covariance @ truth / 6
    y = X @ truth + np.sqrt(variance) * rng.standard_normal(100)
    return X, y, lambda x: 1 + (x - truth) @ covariance @ (x - truth) / variance


def directions(rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steering matrix of 16 sensors on a 1° grid, three sources' columns, and 20 snapshots."""
    A = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.radians(np.arange(-90, 91)))))
    first = rng.integers(60, 116, count)
    third = first + 2 + rng.choice([-1, 1], count) * rng.integers(18, 35, count)
    sources = np.sort(np.stack([first, first + 5, third], axis=1))
    signals = rng.standard_normal((count, 20, 3)) + 1j * rng.standard_normal((count, 20, 3))
    return A, sources, with_noise(rng, signals @ A.T[sources], 20)


def channel(rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """48 pilots of 256 subcarriers, under six paths whose delays lie off a grid of 256, at 30 dB.

    Returns `A`, `y`, the grid's response on all the subcarriers, and the channels there.
    """

    def response(delays: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.arange(256)[:, None] * delays[..., None, :] / 256)

    gains = rng.standard_normal((count, 6, 1)) + 1j * rng.standard_normal((count, 6, 1))
    channels = (response(rng.uniform(0, 64, (count, 6))) @ gains)[..., 0]
    grid, pilots = response(np.arange(256) / 4), np.sort(rng.choice(256, 48, replace=False))
    return grid[pilots], with_noise(rng, channels[:, pilots], 30), grid, channels


def tones(rng: Generator, count: int, n: int = 1024) -> np.ndarray:
    """Pairs of tones whose frequencies lie off the grid of any transform."""
    cycles, phases = rng.uniform(20, 200, (count, 2, 1)), rng.uniform(0, 2 * np.pi, (count, 2, 1))
    return np.cos(2 * np.pi * cycles * np.arange(n) / n + phases).sum(1)


def noisy_patches(
    rng: Generator, count: int, sigma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A 64 × 256 DCT, and centred 8 × 8 patches of a photograph, clean and noisy."""
    from skimage.data import camera

    windows = np.lib.stride_tricks.sliding_window_view(camera() / 255, (8, 8))
    clean = windows[tuple(rng.integers(0, len(windows), (2, 4 * count)))].reshape(-1, 64)
    clean = clean[np.argsort(-clean.std(1))[:count]]
    clean = clean - clean.mean(1, keepdims=True)
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves), clean, clean + sigma * rng.standard_normal(clean.shape)


def minerals(path: Path, degrees: float = 4.44) -> np.ndarray:
    """The spectra of the USGS library, less each that lies within `degrees` of an earlier one."""
    spectra = scipy.io.loadmat(path)["datalib"][:, 3:]
    unit = spectra / np.linalg.norm(spectra, axis=0)
    kept: list[int] = []
    for column in range(unit.shape[1]):
        if (unit[:, kept].T @ unit[:, column] < np.cos(np.radians(degrees))).all():
            kept.append(column)
    return spectra[:, kept]
