"""Long traces and images: `recover` on a `Convolution`, beside 1,000 steps of FISTA by FFT."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import torch
from numpy.random import Generator
from torch import Tensor

from dtam_torch import recover
from dtam_torch.operators import Convolution

CALCIUM_NOISE, SEISMIC_NOISE, SPOT_NOISE = 0.3, 0.026, 0.05
Trace = tuple[Convolution, Tensor, Tensor]


def measured(rng: Generator, A: Convolution, x: np.ndarray, noise: float) -> Trace:
    """`A`, `x` and `y` in float32."""
    truth, errors = (torch.tensor(v).float() for v in (x, rng.normal(0, noise, A.shape[0])))
    return A.float(), truth, A(truth) + errors


def calcium(rng: Generator, n: int) -> Trace:
    """Poisson spikes at 1 in 30, each of which decays as 0.95ᵗ."""
    A = Convolution(n, 0.95 ** np.arange(n), offset=0)
    return measured(rng, A, rng.poisson(1 / 30, n), CALCIUM_NOISE)


def ricker() -> np.ndarray:
    """Of 20 Hz, sampled every 4 ms."""
    phase = (np.pi * 20 * 0.004 * np.arange(-20, 21)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def seismic(rng: Generator, n: int, noise: float = SEISMIC_NOISE) -> Trace:
    """Reflectors of ±(0.3 to 1) at 1 in 25, at least 5 apart; by default at 20 dB."""
    x, places = np.zeros(n), np.cumsum(4 + rng.geometric(1 / 21, n))
    places = places[places < n]
    x[places] = rng.choice([-1, 1], len(places)) * rng.uniform(0.3, 1, len(places))
    return measured(rng, Convolution(n, ricker()), x, noise)


def spots(rng: Generator, side: int) -> Trace:
    """Points of 0.5 to 1.5 in 1% of the pixels, under a Gaussian blur of 1.5 with a peak of 1."""
    line = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)
    x = (rng.random(side**2) < 0.01) * rng.uniform(0.5, 1.5, side**2)
    return measured(rng, Convolution((side, side), np.outer(line, line)), x, SPOT_NOISE)


def fista(A: Convolution, y: Tensor, noise: float, nonneg: bool) -> np.ndarray:
    """The Lasso with a threshold of 2.5 times the noise. Taps under round-off cost it nothing."""
    kernel, shape = A.kernel.numpy(), A.signal_shape
    kernel = kernel[: np.nonzero(abs(kernel) > 1e-8)[0].max() + 1]
    period = [scipy.fft.next_fast_len(int(n), real=True) for n in np.add(shape, kernel.shape)]
    there, back = (partial(f, s=period) for f in (scipy.fft.rfftn, scipy.fft.irfftn))
    grid = np.pad(kernel, [(0, more) for more in np.subtract(period, kernel.shape)])
    gain = there(np.roll(grid, np.negative(A._offsets), range(len(shape))))
    step, inside = 1 / float(abs(gain).max()) ** 2, tuple(map(slice, shape))
    cut, back_gain = step * 2.5 * noise * float(np.linalg.norm(kernel)), step * gain.conj()
    target = y.numpy().reshape(shape)
    x = ahead = np.zeros_like(target)
    for done in range(1000):
        residual = back(there(ahead) * gain)[inside] - target
        new = ahead - back(there(residual) * back_gain)[inside]
        new = np.maximum(new - cut, 0) if nonneg else new - new.clip(-cut, cut)
        x, ahead = new, new + done / (done + 3) * (new - x)
    return x.ravel()


ROWS = {
    "Poisson spikes": (calcium, CALCIUM_NOISE, True, [1000, 2000, 10_000, 100_000, 10**6]),
    "Seismic spikes": (seismic, SEISMIC_NOISE, False, [10_000, 100_000]),
    "Gaussian spots": (spots, SPOT_NOISE, True, [128, 512]),
}


def table(options: Namespace, record: Any) -> Iterator[list[str]]:
    # The tests draw their traces from this file, and have no need of the peers that these load.
    from benchmarks.common.measuring import measure
    from benchmarks.recover.trials import timed

    yield ["Problem", "Samples", "`recover`: correlation", "Its peak memory", "FISTA", "Time ratio"]
    for name, (make, noise, nonneg, sizes) in ROWS.items():
        for size in sizes if options.only in name else ():
            A, x, y = make(np.random.default_rng(options.seed), size)
            ours = partial(record.recover, x[None].numpy(), A, y[None], nonneg=nonneg)
            memory = measure(partial(recover, A, y, nonneg=nonneg), 0).megabytes
            results = [timed(call) for call in (ours, partial(fista, A, y, noise, nonneg))]
            own, peer = (f"{np.corrcoef(v, x)[0, 1]:.3f} ({time:,.2f} s)" for v, time in results)
            samples = " × ".join(f"{n:,}" for n in A.signal_shape)
            ratio = results[0][1] / results[1][1]
            yield [name, samples, own, f"{memory:,.0f} MB", peer, f"{ratio:.2f}"]
