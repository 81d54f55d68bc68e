"""Learn 8 × 8 atoms from half of a photograph, and code the other half with them and with a DCT."""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

from dtam_torch import learn_dictionary, recover
from dtam_torch.operators import DCT

with get_sample_data("grace_hopper.jpg") as file:
    image = torch.tensor(plt.imread(file)).float().mean(-1) / 255


def patches(image: torch.Tensor, step: int) -> torch.Tensor:
    cut = image.unfold(0, 8, step).unfold(1, 8, step).reshape(-1, 64)
    return cut - cut.mean(-1, keepdim=True)


left, right = image.chunk(2, dim=1)
A = learn_dictionary(patches(left, 2), n=128, k=4)

held_out = patches(right, 16)
snr = {}
for name, atoms in (("learned atoms", A), ("a DCT", DCT((8, 8)).H.to_dense(torch.float32))):
    residual = recover(atoms, held_out, 4, quick=True).residual_norm
    snr[name] = 20 * torch.log10(held_out.norm() / residual.norm())
summary = "4 atoms a patch: " + ", ".join(f"{v:.1f} dB with {name}" for name, v in snr.items())
print(summary)

roughness = A.reshape(8, 8, -1).diff(dim=0).square().sum((0, 1))
roughness += A.reshape(8, 8, -1).diff(dim=1).square().sum((0, 1))
tiles = (A / A.abs().amax(0)).T[roughness.argsort()].view(8, 16, 8, 8)
sheet = torch.nn.functional.pad(tiles, (1, 1, 1, 1), value=1.0).transpose(1, 2).reshape(80, 160)
figure, axes = plt.subplots(figsize=(7, 3.9), layout="constrained")
axes.imshow(sheet, cmap="gray", interpolation="nearest")
axes.set_title(summary)
axes.set_axis_off()
figure.savefig("learned-dictionary.png", dpi=100)
