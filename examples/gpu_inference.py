"""Recover a batch of signals and denoise a picture on a GPU, or on the CPU where there is none.

    python examples/gpu_inference.py [--way onnx] [--network last.ckpt] [--denoiser denoiser.pt]

Both run in their static form, which never waits for the device (docs/static.md). Neither needs
Lightning, whether or not it comes from `dtam-train`. Every way but "eager" first takes minutes.
The last three write files, which run without this package.
"""

import argparse

import torch

from dtam_torch import Denoiser, DTAMNet
from dtam_torch.checkpoints import load_network
from dtam_torch.operators import Gaussian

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
generator = torch.Generator(device).manual_seed(0)


def deployed(module, name, *example):
    """`module` by the chosen way, for any size of batch. An example needs two samples or more."""
    if options.way == "eager":
        return module
    if options.way == "compile":
        mode = "reduce-overhead" if device.type == "cuda" else None  # That replays a CUDA graph.
        return torch.compile(module, fullgraph=True, mode=mode)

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


if options.network:
    trained = load_network(options.network)
else:
    # Every layer of the static form runs on every signal, so take no more than are needed.
    trained = DTAMNet(Gaussian(64, 128).to_dense(), k=6, depth=6, gamma=0.5)
network = trained.static().to(device)
denoiser = Denoiser.load(options.denoiser).static().to(device)

# A GPU pays on large batches, so pass many signals in one call.
shape = (64, network.A.shape[1])
support = torch.rand(shape, generator=generator, device=device).topk(network.k).indices
values = torch.randn(support.shape, generator=generator, device=device)
signals = torch.zeros(shape, device=device).scatter(-1, support, values)
y = signals @ network.A.T

ramp = torch.linspace(-1, 1, 96, device=device)
rings = 0.5 + 0.3 * torch.cos(12 * torch.hypot(ramp[:, None], ramp))
noisy = rings + 0.1 * torch.randn((2, 1, *rings.shape), generator=generator, device=device)
sigma = torch.full((2,), 0.1, device=device)

recover, denoise = deployed(network, "network", y), deployed(denoiser, "denoiser", noisy, sigma)
with torch.inference_mode():
    # A CUDA graph reuses the memory of its results, so copy them before the next call.
    recovered = recover(y).clone()
    clean = denoise(noisy, sigma)

errors = (recovered - signals).norm(dim=-1) / signals.norm(dim=-1)
exact, error = int((errors < 1e-3).sum()), float(errors.median())
before, after = (float(-10 * (image - rings).square().mean().log10()) for image in (noisy, clean))
print(f"{len(y)} signals on {device}: {exact} recovered, median relative error {error:.1e}")
print(f"{len(noisy)} pictures on {device}: PSNR from {before:.1f} dB to {after:.1f} dB")
