"""Photograph a face with one noisy sensor and 1,600 patterns, and save single_pixel_camera.png."""

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.cbook import get_sample_data
from PIL import Image

from dtam_torch import reconstruct

with get_sample_data("grace_hopper.jpg") as file:
    scene = np.asarray(Image.open(file).convert("L").crop((100, 30, 420, 350)).reduce(5)) / 255

# Each pattern turns half of the mirrors to the sensor, which adds up their light.
random = np.random.default_rng(0)
patterns = random.integers(2, size=(1600, scene.size)).astype(np.float32)
readings = patterns @ scene.ravel() + random.normal(0, 0.1, len(patterns))

found = reconstruct(patterns, readings.astype(np.float32), scene.shape)

least_norm = (np.linalg.solve(patterns @ patterns.T, readings) @ patterns).reshape(scene.shape)
panels = {"Scene": scene, "One pattern": patterns[0].reshape(scene.shape)}
for name, image in (("Least squares", least_norm), ("reconstruct", found)):
    panels[f"{name}: {-10 * np.log10(np.mean((image - scene) ** 2)):.1f} dB"] = image
figure, axes = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for axis, (title, image) in zip(axes, panels.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=1)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("single_pixel_camera.png")
