"""Recover the patches of a photograph and denoise it, on a GPU or else on the CPU.

    python examples/gpu_inference.py [--way onnx] [--network last.ckpt] [--denoiser denoiser.pt]

By default the plain network runs on the kernel of its device (docs/guides/inference.md). The ways
"export", "aoti" and "onnx" write static forms to files, which run without this package. Nothing
here needs Lightning, even for a checkpoint of `dtam-train`.
"""

import argparse
import math
import time

import torch
from matplotlib.cbook import get_sample_data
from matplotlib.image import imread

from dtam_torch import Denoiser, DTAMNet
from dtam_torch.checkpoints import load_network
from dtam_torch.operators import DCT, Gaussian

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--network", help="a DTAMNet's checkpoint; by default an untrained network")
parser.add_argument("--denoiser", help="a Denoiser's checkpoint; by default the shipped weights")
parser.add_argument(
    "--way", choices=["eager", "compile", "export", "aoti", "onnx"], default="eager"
)
parser.add_argument("--compile", dest="way", action="store_const", const="compile")
options = parser.parse_args()
device = torch.device(options.device)


def exported(module, name, *example):
    """`module` from a file, for any size of batch. An example needs two samples or more."""
    shapes = [{0: torch.export.Dim("batch")}] * len(example)
    if options.way == "onnx":  # It needs the [onnx] extra, whose runtime uses the CPU.
        import onnxruntime

        torch.onnx.export(module, example, f"{name}.onnx", dynamic_shapes=shapes)
        session = onnxruntime.InferenceSession(f"{name}.onnx")

        def run(*inputs):
            pairs = zip(session.get_inputs(), inputs, strict=True)
            (result,) = session.run(None, {slot.name: t.cpu().numpy() for slot, t in pairs})
            return torch.from_numpy(result).to(device)

        return run

    program = torch.export.export(module, example, dynamic_shapes=shapes)
    if options.way == "export":
        torch.export.save(program, f"{name}.pt2")
        return torch.export.load(f"{name}.pt2").module()
    package = torch._inductor.aoti_compile_and_package(program, package_path=f"{name}_aoti.pt2")
    return torch._inductor.aoti_load_package(package)


@torch.no_grad()
def timed(function, *inputs):
    """The result, and the seconds of a call after one that has compiled whatever it needs."""
    function(*inputs).cpu()
    start = time.perf_counter()
    result = function(*inputs)
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return result, time.perf_counter() - start


def psnr(estimate, truth):
    return float(-10 * (estimate - truth).square().mean().log10())


if options.network:
    network = load_network(options.network).to(device)
else:
    # The backend is named so that a CPU does not start on the slower layers.
    backend = "compiled" if device.type == "cpu" else "auto"
    network = DTAMNet(Gaussian(32, 64).to_dense(), k=8, depth=12, backend=backend).to(device)
denoiser = Denoiser.load(options.denoiser).to(device)

with get_sample_data("grace_hopper.jpg") as file:
    photograph = torch.tensor(imread(file)[64:320, 128:384], device=device).float().mean(-1) / 255

# A patch has as many pixels as A has columns, and is nearly sparse in the DCT.
m, n = network.A.shape
height = max(side for side in range(1, math.isqrt(n) + 1) if n % side == 0)
patches = photograph.unfold(0, height, 1).unfold(1, n // height, 1).reshape(-1, n)
means, transform = patches.mean(-1, keepdim=True), DCT((height, n // height))
y = transform(patches - means) @ network.A.detach().T

sigma = torch.full((2,), 0.1, device=device)
noise = torch.randn(2, 1, *photograph.shape, generator=torch.Generator().manual_seed(0))
noisy = photograph + 0.1 * noise.to(device)

if options.way == "compile":
    network = torch.compile(network, fullgraph=True)
elif options.way != "eager":
    network = exported(network.static(), "network", y[:2])
    denoiser = exported(denoiser.static(), "denoiser", noisy, sigma)

# A GPU pays on large batches, so all patches go in one call.
codes, seconds = timed(network, y)
recovered, flat = psnr(transform.adjoint(codes) + means, patches), psnr(means, patches)
print(
    f"{len(y):,} patches on {device}, from {m} measurements each: {len(y) / seconds:,.0f} a second,"
    f" PSNR {recovered:.1f} dB ({flat:.1f} dB from their means alone)"
)
clean, seconds = timed(denoiser, noisy, sigma)
before, after = psnr(noisy, photograph), psnr(clean, photograph)
print(
    f"{len(noisy)} images on {device}: {noisy.numel() / seconds / 1e6:.2f} megapixels a second,"
    f" PSNR from {before:.1f} dB to {after:.1f} dB"
)
