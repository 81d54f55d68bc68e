"""Train a network on small crops, recover a whole image with it, and save whole_image.png.

Training needs the [train] extra. To skip it, pass a network that `dtam-train` exported from the
recipe beta_gamma, noisy, wavelet_matrix or noisy_matrix as --network, and its noise as --noise.
"""

import argparse
import sys

import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.cbook import get_sample_data
from PIL import Image

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import load_network
from dtam_torch.operators import Gaussian, Wavelet2D
from dtam_torch.training.cli import main as dtam_train

parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to dtam-train.")
parser.add_argument("--network", help="a trained network; by default one is trained now")
parser.add_argument("--noise", choices=["none", "gaussian", "salt_and_pepper"], default="none")
parser.add_argument("--image", default=get_sample_data("grace_hopper.jpg", asfileobj=False))
options, keys = parser.parse_known_args()
if options.network and keys:
    parser.error(f"unrecognized arguments: {' '.join(keys)}")
image = np.asarray(Image.open(options.image).convert("L"), np.float32) / 255

# 1. Train β, γ and the matrix. Under noise, also train a score that ranks the columns.
if options.network is None:
    options.network = "whole_image.pt"
    recipe = ["--config=wavelet_matrix"]
    if options.noise != "none":
        recipe = ["--config=noisy_matrix", f"--model.noise={options.noise}"]
    if failed := dtam_train(["fit", *recipe, f"--export={options.network}", *keys]):
        sys.exit(failed)

# 2. Load it. From here on Lightning is not needed.
trained = load_network(options.network)
m, n = trained.A.shape
wavelet = Wavelet2D((n, n), "sym16", 5)  # As in the recipes; a checkpoint holds only the network.

random, noisy = np.random.default_rng(0), image
if options.noise == "gaussian":
    noisy = image + 25 / 255 * random.standard_normal(image.shape, np.float32)
elif options.noise == "salt_and_pepper":  # As in the paper: white above, black in the last rows.
    impulses = np.arange(len(image))[:, None] < 0.8 * len(image)
    noisy = np.where(random.random(image.shape) < 0.08, impulses, image)

# 3. Cut the image into n × n tiles. Each column of a tile's wavelet transform is one signal.
height, width = image.shape
padded = torch.from_numpy(np.pad(noisy, [(0, -height % n), (0, -width % n)], "symmetric"))
tiles = padded.unfold(0, n, n).unfold(1, n, n)
signals = wavelet.analyze(tiles.flatten(-2)).unflatten(-1, (n, n)).mT


# 4. Recover all the signals in one call, and put the tiles together again.
def measure_and_recover(net: DTAMNet) -> np.ndarray:
    y = signals @ net.A.T  # A trained network needs measurements by its own matrix.
    tiles = wavelet(net(y).mT.flatten(-2)).unflatten(-1, (n, n))
    return tiles.transpose(1, 2).reshape(padded.shape)[:height, :width].clamp(0, 1).numpy()


untrained = measure_and_recover(DTAMNet(Gaussian(m, n, seed=0).to_dense(), trained.k))
found = measure_and_recover(trained)

panels = {f"Input, measured at {m / n:.0%}": noisy}
for name, result in (
    ("Untrained, 50 layers", untrained),
    (f"Trained, {len(trained.layers)} layers", found),
):
    panels[f"{name}: {-10 * np.log10(np.mean((result - image) ** 2)):.1f} dB"] = result
print(*list(panels)[1:], sep="\n")
figure, axes = plt.subplots(1, 3, figsize=(8, 3.4), layout="constrained")
for axis, (title, result) in zip(axes, panels.items(), strict=True):
    axis.imshow(result, "gray", vmin=0, vmax=1)
    axis.set_title(title, fontsize=10)
    axis.set_axis_off()
figure.savefig("whole_image.png")
