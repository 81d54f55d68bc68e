"""Rebuild a recording from random measurements, as a sparse vector of wavelet coefficients."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_real
from ..formats import Audio, write_audio
from ..operators import Gaussian, Wavelet
from .journal import Arrays, Jobs, Journal, Run, fingerprint
from .methods import MIN_CHANGE, costs, decibels, seed_of, solve
from .results import Row, plot_curves, plot_waveforms, write_table

PAPER_FRAME = 16384
_WAVELET, _LEVELS = "sym16", 9
_SPARSITY = Fraction(3, 10)
_SAMPLES_PER_JOB = 2**17
_ROWS_PER_BLOCK = 64


def measure(
    run: Run, audio: Audio, rates: Sequence[float], longest_frame: int, suffix: str
) -> list[Row]:
    """Run the experiment, write its results into the run's folder, and return the table."""
    for rate in rates:
        check_real("a sampling rate", rate, 0, 1, "(]")
    peak = np.abs(audio.samples).max()
    if peak == 0:
        raise ValueError("the recording is silent, so it has no signal-to-noise ratio")
    signal = audio.samples / peak  # Any scale then fits float32.
    frames, synthesis = _split_into_frames(signal, longest_frame)
    n = frames.shape[-1]
    journal = Journal(run, experiment="audio", input=fingerprint(signal), frame=n)

    @lru_cache(maxsize=1)
    def matrix(m: int) -> Tensor:
        """`A = BΦᵀ`, computed in place of `B`."""
        A = Gaussian(m, n, seed=seed_of(run.seed, m)).matrix
        for block in A.split(_ROWS_PER_BLOCK):
            block.copy_(synthesis.adjoint(block))
        return A

    def compute(m: int, batch: Tensor, method: str) -> Arrays:
        A = matrix(m)
        # Φ is orthogonal, so these are the measurements Bd.
        y = synthesis.adjoint(batch) @ A.T
        return solve(method, A, y, math.ceil(_SPARSITY * m), run.device, MIN_CHANGE)

    def jobs(m: int, method: str) -> Jobs:
        batches = enumerate(frames.split(max(_SAMPLES_PER_JOB // n, 1)))
        return {f"m{m}-{method}-{i}": partial(compute, m, batch, method) for i, batch in batches}

    # In binary, 0.55 × 100 is a little over 55.
    counts = {rate: math.ceil(Fraction(str(rate)) * n) for rate in rates}
    journal.complete(*(jobs(m, method) for m in counts.values() for method in run.methods))

    rows = []
    for method in run.methods:
        for rate, m in counts.items():
            saved = journal.joined(jobs(m, method))
            rebuilt = synthesis(torch.from_numpy(saved["x"])).double().numpy()
            rebuilt = rebuilt.reshape(len(signal), -1)[:, : signal.shape[-1]]
            result = replace(audio, samples=rebuilt * peak)
            write_audio(run.folder / f"{method}-{rate}{suffix}", result)
            if (method, rate) == (run.methods[0], max(rates)):
                title = f"{method} at sampling rate {rate}"
                plot_waveforms(
                    run.folder / "waveform.png", audio.samples[0], rebuilt[0] * peak, title
                )
            snr = decibels(np.square(signal).sum(), np.square(rebuilt - signal).sum())
            row = {"method": method, "rate": rate, "m": m, "k": math.ceil(_SPARSITY * m)}
            rows.append({**row, "snr_db": snr, **costs(saved)})
    write_table(run.folder / "results.csv", rows)
    plot_curves(run.folder / "snr.png", rows, "rate", "snr_db", f"Frames of {n:,} samples")
    return rows


def _split_into_frames(signal: np.ndarray, longest: int) -> tuple[Tensor, Wavelet]:
    """Equal frames `(channels × count, n)`, padded with zeros, and an orthogonal basis for them."""
    count = math.ceil(signal.shape[-1] / longest)
    needed = math.ceil(signal.shape[-1] / count)
    # Keeping 32 coarse coefficients, as the paper does, limits the padding to a few percent.
    levels = min(max((needed - 1).bit_length() - 5, 1), _LEVELS)
    n = math.ceil(needed / 2**levels) * 2**levels
    padded = np.pad(signal.astype(np.float32), [(0, 0), (0, -signal.shape[-1] % n)])
    return torch.from_numpy(padded).reshape(-1, n), Wavelet(n, _WAVELET, levels)
