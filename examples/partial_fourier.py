"""Recover a piecewise-constant signal from an eighth of its Fourier coefficients."""

import torch

from dtam_torch import DTAMNet
from dtam_torch.operators import FFT, Subsample, Wavelet

n, m = 8192, 1024
generator = torch.Generator().manual_seed(0)

# Ten jumps make at most about ten Haar coefficients per level.
jumps = torch.zeros(n)
jumps[torch.randperm(n, generator=generator)[:10]] = torch.randn(10, generator=generator)
signal = jumps.cumsum(0)

# Coarse wavelets live at low frequencies, so those are sampled more densely.
chance = 1 / (1 + torch.fft.fftfreq(n, 1 / n).abs())
sensing = Subsample(n, torch.multinomial(chance, m, generator=generator)) @ FFT(n)
y = sensing @ signal

basis = Wavelet(n, "haar")
found = DTAMNet(sensing @ basis, k=150).solve(y)
recovered = (basis @ found.x).real

error = float((recovered - signal).norm() / signal.norm())
print(f"{m} of {n} frequencies, {int(found.iterations)} iterations, relative error {error:.1e}")
