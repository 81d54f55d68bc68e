"""Tasks that train a `DTAMNet` to recover signals from their measurements."""

import warnings
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dtam_torch.core.checks import check_integer, check_real
from dtam_torch.core.scaling import normalise
from dtam_torch.operators import Wavelet2D

from .arrays import ArrayData
from .noise_correction import noise_correction
from .recovery_task import RecoveryTask
from .samples import Samples, SampleStream
from .task import Restored

# As in the paper, the impulses are white in this fraction of the rows, and black below.
_SALTED_ROWS = 0.8
# Heavy noise puts some measurements far from their signal. A larger fraction suggests a mistake.
_MAX_MISMATCHED = 0.1


class PictureRecovery(RecoveryTask):
    """The paper's image set-up: each column of a crop's wavelet coefficients is measured by A."""

    def __init__(
        self,
        wavelet: str = "sym16",
        levels: int = 5,
        noise: Literal["none", "salt_and_pepper", "gaussian"] = "none",
        density: float = 0.08,
        sigma: float = 25 / 255,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            wavelet: A PyWavelets name.
            levels: The levels of the transform; n must be a multiple of 2 ** levels.
            noise: Added to a crop before it is measured. The loss is against the clean crop.
            density: The fraction of the pixels that salt and pepper replaces.
            sigma: The Gaussian noise's standard deviation, for pixels from 0 to 1.
        """
        super().__init__(**kwargs)
        self.noise = noise
        self.density = check_real("density", density, 0, 1, "[]")
        self.sigma = check_real("sigma", sigma, 0, 1, "[]")
        if self.network.A.is_complex():
            raise ValueError("images need a real matrix, but this one is complex")
        if self.network.nonneg:
            raise ValueError("wavelet coefficients have both signs, so pass --model.nonneg false")
        n = self.network.A.shape[1]
        self.wavelet = Wavelet2D((n, n), wavelet, levels)
        if n % 2**levels:
            raise ValueError(f"{levels} levels need an n that {2**levels} divides, but n is {n}")

    def restore(self, samples: Samples) -> Restored:
        shape = self.wavelet.signal_shape
        if samples.clean.shape[2:] != shape:
            raise ValueError(
                f"this model needs PictureData with data.crop = model.n = {shape[0]}, "
                f"but a sample has shape {tuple(samples.clean.shape[1:])}"
            )
        noisy = self._add_noise(samples)
        coefficients = self.wavelet.analyze(torch.stack([noisy, samples.clean]).flatten(-2))
        columns, truth = coefficients.unflatten(-1, shape).mT
        y = columns @ self.network.A.mT.to(columns.dtype)
        recovered, penalty = self.recover(y, truth)
        if self.noise != "none":
            penalty = penalty + noise_correction(self.network.A, y, recovered, truth, self.uses_mse)
        estimate = self.wavelet(recovered.mT.flatten(-2)).unflatten(-1, shape)
        return Restored(estimate, None if self.noise == "none" else noisy, penalty)

    def _add_noise(self, samples: Samples) -> Tensor:
        clean = samples.clean
        if self.noise == "none":
            return clean
        if self.noise == "gaussian":
            return clean + self.sigma * samples.noise
        rows = torch.arange(clean.shape[2], device=clean.device)[:, None]
        impulses = (rows < int(_SALTED_ROWS * len(rows))).to(clean.dtype)
        # One draw serves a pixel's three channels.
        return torch.where(samples.noise[:, :1].erf() < 2 * self.density - 1, impulses, clean)


class SyntheticRecovery(RecoveryTask):
    """A vector, measured by A in Gaussian noise unless the data has its measurements.

    >>> task = SyntheticRecovery(m=20, n=40, k=3)
    >>> tuple(task.network.A.shape), task.network.k
    ((20, 40), 3)
    """

    metric = "snr"

    def __init__(self, snr: float = 40.0, **kwargs: Any) -> None:
        """
        Args:
            snr: The signal-to-noise ratio of the measurements that the task makes, in dB.
        """
        super().__init__(**kwargs)
        self.relative_noise = 10 ** (-check_real("snr", snr, -100, 300, "[]") / 20)

    def on_train_start(self) -> None:
        self._check_pairs()

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "validate":
            self._check_pairs()

    def _check_pairs(self) -> None:
        """Warn if many `yᵢ` have `‖yᵢ − Axᵢ‖² > ½ meanⱼ ‖yᵢ − Axⱼ‖²`, as shuffled pairs do."""
        data, A = getattr(self.trainer, "datamodule", None), self.network.A.detach().cpu()
        if not isinstance(data, ArrayData) or (data.y.shape[1], data.x.shape[1]) != A.shape:
            return
        dtype = torch.promote_types(torch.promote_types(A.dtype, data.x.dtype), torch.float64)
        made = data.x.to(dtype) @ A.mT.to(dtype)
        own = (data.y - made).norm(dim=-1).square()
        others = (data.y - made.mean(0)).norm(dim=-1).square() + made.var(0, correction=0).sum()
        mismatched = (own > others / 2).nonzero()[:, 0]
        if len(mismatched) > _MAX_MISMATCHED * len(own) and self.trainer.is_global_zero:
            warnings.warn(
                f"y is far from Ax for {len(mismatched)} of {len(own)} signals (the first is "
                f"signal {int(mismatched[0]) + 1}); check that data.y is in the order of data.x, "
                "and was measured by model.matrix",
                stacklevel=1,
            )

    def restore(self, samples: Samples) -> Restored:
        m, n = self.network.A.shape
        x, y = samples.clean, samples.measured
        if x.shape[1:] != (n,):
            raise ValueError(
                f"A is {m} × {n}, so a signal needs {n} entries, but one has shape "
                f"{tuple(x.shape[1:])}; check data.n, or for files data.signals"
            )
        if self.network.nonneg and (x.real < 0).any():
            warnings.warn(
                "model.nonneg is true, but the signals have negative entries, which cannot be "
                "recovered; for SyntheticData, pass --data.nonneg true",
                stacklevel=1,
            )
        if y.numel() and y.shape[1] != m:
            raise ValueError(f"A is {m} × {n}, but a signal has {y.shape[1]} measurements")
        estimate, penalty = self.recover(y if y.numel() else self._measure(samples), x)
        return Restored(estimate, penalty=penalty)

    def quality(self, estimate: Tensor, clean: Tensor) -> Tensor:
        error = (estimate - clean).norm(dim=-1) / clean.norm(dim=-1)
        return -10 * (error.square() + 1e-12).log10()

    def _measure(self, samples: Samples) -> Tensor:
        A = self.network.A
        dtype = torch.promote_types(A.dtype, samples.clean.dtype)
        y, noise = samples.clean.to(dtype) @ A.mT.to(dtype), samples.noise[:, : len(A)]
        if y.is_complex() or noise.shape != y.shape:
            # The batch has too few random numbers, so each sample's `level` seeds more.
            seeds = (samples.level.cpu().double() * 2**24).long().tolist()
            generators = (torch.Generator().manual_seed(seed) for seed in seeds)
            noise = torch.stack([torch.randn(len(A), dtype=dtype, generator=g) for g in generators])
        deviation = self.relative_noise * normalise(y)[1][:, None] / len(A) ** 0.5
        return y + deviation * noise.to(y.device)


class ArrayRecovery(SyntheticRecovery):
    """`SyntheticRecovery` with a matrix from a file."""

    def __init__(self, matrix: str, k: int, **kwargs: Any) -> None:
        """
        Args:
            matrix: An array file with A. Name one of several arrays in a file as data.mat:Phi.
            k: The maximum number of nonzeros in a recovered vector.
        """
        super().__init__(m=0, n=0, matrix_seed=0, matrix=matrix, k=k, **kwargs)


class SyntheticData(SampleStream):
    """Vectors of length `n` with `k` standard normal entries at random positions.

    >>> x = SyntheticData(n=16, k=4, run=2).sample(0, held_out=False).clean
    >>> len(x), int(x.count_nonzero())
    (16, 4)
    """

    def __init__(
        self, n: int = 128, k: int = 20, run: int = 1, nonneg: bool = False, **kwargs: Any
    ) -> None:
        """
        Args:
            n: The length of a vector.
            k: The number of nonzeros.
            run: The nonzeros form runs of this many adjacent entries. Runs never overlap.
            nonneg: Whether the nonzeros are positive.
        """
        super().__init__(**kwargs)
        self.n = check_integer("n", n, 1)
        self.k = check_integer("k", k, 1, n)
        self.run = check_integer("run", run, 1, k)
        self.nonneg = nonneg
        if k % run:
            raise ValueError(f"run must divide k, but run is {run} and k is {k}")

    def draw(self, random: np.random.Generator, number: int, held_out: bool) -> Tensor:
        values, runs = random.standard_normal(self.k), self.k // self.run
        # Each run is placed as one entry, and then shifts the later runs.
        starts = random.choice(self.n - self.k + runs, runs, replace=False)
        starts += (self.run - 1) * starts.argsort().argsort()
        x = np.zeros(self.n, dtype=np.float32)
        x[(starts[:, None] + np.arange(self.run)).ravel()] = abs(values) if self.nonneg else values
        return torch.from_numpy(x)
