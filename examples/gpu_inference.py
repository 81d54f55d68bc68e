"""Recover a batch of signals and denoise a picture on a GPU, or on the CPU where there is none.

    python examples/gpu_inference.py [--network last.ckpt] [--denoiser denoiser.pt]

Neither needs Lightning, whether or not it comes from `dtam-train`.
"""

import argparse

import torch

from dtam_torch import Denoiser, DTAMNet, denoise
from dtam_torch.checkpoints import load_network
from dtam_torch.operators import Gaussian

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--network", help="a DTAMNet's checkpoint; by default an untrained network")
parser.add_argument("--denoiser", help="a Denoiser's checkpoint; by default the shipped weights")
options = parser.parse_args()
device = torch.device(options.device)
generator = torch.Generator(device).manual_seed(0)

if options.network:
    network = load_network(options.network).to(device)
else:
    network = DTAMNet(Gaussian(128, 256).to_dense(), k=20).to(device)
denoiser = Denoiser.load(options.denoiser).to(device)

# A GPU pays on large batches, so pass all the signals in one call; it works through them in chunks.
shape = (64, network.A.shape[1])
support = torch.rand(shape, generator=generator, device=device).topk(network.k).indices
values = torch.randn(support.shape, generator=generator, device=device)
signals = torch.zeros(shape, device=device).scatter(-1, support, values)

ramp = torch.linspace(-1, 1, 96, device=device)
rings = 0.5 + 0.3 * torch.cos(12 * torch.hypot(ramp[:, None], ramp))
noisy = rings + 0.1 * torch.randn(rings.shape, generator=generator, device=device)

with torch.inference_mode():
    recovered = network(signals @ network.A.T)
    clean = denoise(noisy, noise="gaussian", sigma=0.1, model=denoiser)

error = float(((recovered - signals).norm(dim=-1) / signals.norm(dim=-1)).median())
before, after = (float(-10 * (image - rings).square().mean().log10()) for image in (noisy, clean))
print(f"{len(signals)} signals on {device}: median relative error {error:.1e}")
print(f"one picture on {device}: PSNR from {before:.1f} dB to {after:.1f} dB")
