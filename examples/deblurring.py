"""Sharpen a photograph that was out of focus, and save deblurring.png."""

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.cbook import get_sample_data
from PIL import Image
from scipy.signal import convolve

from dtam_torch import reconstruct
from dtam_torch.operators import Convolution

with get_sample_data("grace_hopper.jpg") as file:
    scene = np.asarray(Image.open(file).convert("L").reduce(3), np.float32)[36:140, 36:140] / 255

# A lens that is out of focus spreads each point over a disc, also from beyond the frame.
psf = np.float32(np.hypot(*np.mgrid[-4:5, -4:5]) < 3.5)
psf /= psf.sum()
blurred, sharp = convolve(scene, psf, "valid"), scene[4:-4, 4:-4]
blurred += 0.005 * np.random.default_rng(0).standard_normal(blurred.shape, np.float32)

found = reconstruct(Convolution(blurred.shape, psf), blurred.ravel(), blurred.shape)

panels = {"Original": sharp}
for name, image in (("Blurred", blurred), ("reconstruct", found)):
    panels[f"{name}: {-10 * np.log10(np.mean((image - sharp) ** 2)):.1f} dB"] = image
figure, axes = plt.subplots(1, 3, figsize=(7, 2.6), layout="constrained")
for axis, (title, image) in zip(axes, panels.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=1)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("deblurring.png")
