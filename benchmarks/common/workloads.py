"""The problems that the speed benchmark solves."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from dtam_torch.formats import read_audio
from dtam_torch.operators import Gaussian, Wavelet

# m, n, k and the batch size.
GAUSSIAN = {
    "S1": (800, 4000, 160, 1),
    "S2": (800, 4000, 160, 256),
    "S3": (800, 4000, 240, 256),
    "S4": (256, 1024, 32, 5000),
    "S5": (64, 256, 8, 20000),
}
NAMES = [*GAUSSIAN, "S6"]


@dataclass(frozen=True)
class Workload:
    """`A (m, n)` with unit columns, `y (B, m)`, and the true `x (B, n)`."""

    A: np.ndarray
    y: np.ndarray
    x: np.ndarray
    k: int
    exactly_sparse: bool = True

    def errors(self, estimate: np.ndarray) -> np.ndarray:
        return np.linalg.norm(estimate - self.x, axis=-1) / np.linalg.norm(self.x, axis=-1)

    def mean_error(self, estimate: np.ndarray) -> float:
        return float(self.errors(estimate).mean())

    def quality(self, estimate: np.ndarray) -> str:
        """The share recovered to a relative error of 1e-3, or the SNR of a real signal."""
        error = self.errors(estimate)
        if self.exactly_sparse:
            return f"{100 * np.mean(error <= 1e-3):.2f}%"
        return f"{-20 * np.log10(error).mean():.2f} dB"


def gaussian(m: int, n: int, k: int, batch: int, dtype: str, seed: int = 0) -> Workload:
    """Noiseless measurements of `k` standard normal entries at random places."""
    rng = np.random.default_rng(seed)

    def draw(*shape: int) -> np.ndarray:
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if "complex" in dtype else real

    A = draw(m, n)
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros((batch, n), A.dtype)
    for row in x:
        row[rng.choice(n, k, replace=False)] = draw(k)
    return Workload(A.astype(dtype), (x @ A.T).astype(dtype), x.astype(dtype), k)


def with_noise(work: Workload, decibels: float) -> Workload:
    """Add white noise at that signal-to-noise ratio to each sample."""
    noise = np.random.default_rng(1).standard_normal(work.y.shape, work.y.dtype)
    level = np.linalg.norm(work.y, axis=-1) / np.linalg.norm(noise, axis=-1) / 10 ** (decibels / 20)
    return replace(work, y=work.y + level[:, None] * noise)


def recording(path: Path, dtype: str, rate: float = 0.35) -> Workload:
    """The paper's audio problem: Gaussian measurements of a signal that is sparse in sym16."""
    signal = torch.from_numpy(read_audio(path).samples[0].astype(dtype))
    # On a quiet signal scikit-learn stops early in float32, at an absolute threshold.
    signal /= signal.std()
    m = math.ceil(rate * len(signal))
    synthesis = Wavelet(len(signal), "sym16", 9)
    sensing = Gaussian(m, len(signal), seed=0).to_dense(signal.dtype)
    A = torch.cat([synthesis.adjoint(rows) for rows in sensing.split(64)])
    # The peers assume unit columns. These are within a few percent, so the SNR barely moves.
    norms = A.norm(dim=0)
    x = (synthesis.adjoint(signal) * norms)[None]
    A /= norms
    return Workload(A.numpy(), (x @ A.T).numpy(), x.numpy(), math.ceil(0.3 * m), False)
