"""Reconstruct an MRI slice from a fifth of its frequencies, and save mri.png."""

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.cbook import get_sample_data

from dtam_torch import reconstruct
from dtam_torch.operators import FFT, Subsample

with get_sample_data("s1045.ima.gz") as file:
    scan = np.frombuffer(file.read(), ">u2").reshape(128, 2, 128, 2).mean((1, 3))

# A radial scan measures lines through the origin of the spectrum.
lines = np.outer(np.exp(1j * np.pi * np.arange(26) / 26), np.arange(-63, 63.1, 0.5))
mask = np.zeros(scan.shape, bool)
mask[lines.real.round().astype(int), lines.imag.round().astype(int)] = True
A = Subsample(mask.size, mask) @ FFT(mask.shape)
y = np.fft.fft2(scan, norm="ortho")[mask]

found = reconstruct(A, y, scan.shape)

zero_filled = A.adjoint(y).real.numpy().reshape(scan.shape)
panels = {"Original": scan, f"{mask.mean():.0%} measured": np.fft.fftshift(mask) * scan.max()}
for name, image in (("Zero filling", zero_filled), ("reconstruct", found)):
    panels[f"{name}: {20 * np.log10(scan.max() / np.mean((image - scan) ** 2) ** 0.5):.1f} dB"] = (
        image
    )
figure, axes = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for axis, (title, image) in zip(axes, panels.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=scan.max())
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("mri.png")
