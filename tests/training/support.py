"""What the training tests share."""

import numpy as np
import torch
from lightning.pytorch import Callback
from PIL import Image
from scipy.ndimage import gaussian_filter

QUIET = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]


def write_images(folder, count, size=(40, 48), noise=0.0):
    """Smooth random grey images, as `0.png` and so on. Returns them without the noise."""
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    clean = 0.5 + gaussian_filter(random.standard_normal((count, *size)), (0, 3, 3))
    for number, pixels in enumerate(clean + noise * random.standard_normal(clean.shape)):
        Image.fromarray(np.uint8(np.rint(255 * pixels.clip(0, 1)))).save(folder / f"{number}.png")
    return clean


def write_problem(path, count=40):
    """A 10 × 24 matrix `A`, rows `x` with three nonzeros among the first six, and their `y`."""
    random = np.random.default_rng(0)
    A, x = random.standard_normal((10, 24)), np.zeros((count, 24))
    for row in x:
        row[random.choice(6, 3, replace=False)] = random.standard_normal(3)
    np.savez(path, A=A, x=x, y=x @ A.T)
    return A, x, x @ A.T


def checkpoint_in(root, version=0):
    return root / "lightning_logs" / f"version_{version}" / "checkpoints" / "last.ckpt"


def weights_in(path):
    return torch.load(path, weights_only=True)["dtam"]["weights"]


class CtrlC(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise KeyboardInterrupt
