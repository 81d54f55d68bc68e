"""Recover a batch of signals and denoise a picture on a GPU, or on the CPU where there is none.

    python examples/gpu_inference.py [--compile] [--network last.ckpt] [--denoiser denoiser.pt]

Both run in their static form, which never waits for the device (docs/static.md). Neither needs
Lightning, whether or not it comes from `dtam-train`.
"""

import argparse

import torch

from dtam_torch import Denoiser, DTAMNet, Status
from dtam_torch.checkpoints import load_network
from dtam_torch.operators import Gaussian

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--network", help="a DTAMNet's checkpoint; by default an untrained network")
parser.add_argument("--denoiser", help="a Denoiser's checkpoint; by default the shipped weights")
parser.add_argument("--compile", action="store_true", help="this takes minutes, and then pays")
options = parser.parse_args()
device = torch.device(options.device)
generator = torch.Generator(device).manual_seed(0)

if options.network:
    trained = load_network(options.network)
else:
    # Every layer of the static form runs on every signal, so take no more than are needed.
    trained = DTAMNet(Gaussian(128, 256).to_dense(), k=20, depth=20)
network = trained.static().to(device)
solve, denoiser = network.solve, Denoiser.load(options.denoiser).static().to(device)
if options.compile:
    mode = "reduce-overhead" if device.type == "cuda" else None  # That mode replays a CUDA graph.
    solve, denoiser = (torch.compile(f, fullgraph=True, mode=mode) for f in (solve, denoiser))

# A GPU pays on large batches, so pass many signals in one call.
shape = (64, network.A.shape[1])
support = torch.rand(shape, generator=generator, device=device).topk(network.k).indices
values = torch.randn(support.shape, generator=generator, device=device)
signals = torch.zeros(shape, device=device).scatter(-1, support, values)

ramp = torch.linspace(-1, 1, 96, device=device)
rings = 0.5 + 0.3 * torch.cos(12 * torch.hypot(ramp[:, None], ramp))
noisy = rings + 0.1 * torch.randn(rings.shape, generator=generator, device=device)

with torch.inference_mode():
    out = solve(signals @ network.A.T)
    # A CUDA graph reuses the memory of its results, so take what is needed before the next call.
    recovered, converged = out.x.clone(), int((out.status == Status.CONVERGED).sum())
    clean = denoiser(noisy, 0.1)

error = float(((recovered - signals).norm(dim=-1) / signals.norm(dim=-1)).median())
before, after = (float(-10 * (image - rings).square().mean().log10()) for image in (noisy, clean))
print(
    f"{len(signals)} signals on {device}: {converged} converged, median relative error {error:.1e}"
)
print(f"one picture on {device}: PSNR from {before:.1f} dB to {after:.1f} dB")
