"""What each part of the denoiser gives, and what its learned β and γ give.

    python -m benchmarks.imaging.denoiser parts SET12       PSNR with parts left out or untrained
    python -m benchmarks.imaging.denoiser schedule SET12    the DTAM pass under other β and γ

SET12 is a folder of grey images. The best constant pair is picked on those very images, at
σ = 25, which favours it.
"""

import argparse
import copy
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dtam_torch import Denoiser, DTAMNet
from dtam_torch.formats import list_images, read_image

SIGMAS = (15, 25, 50)
GAMMAS, BETAS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.8), (0.0, 0.4, 0.8)
Method = Callable[[Tensor, float], Tensor]


def score(method: Method, images: list[Tensor], level: int) -> tuple[float, float]:
    """The mean PSNR under noise that is neither clipped nor rounded, and the CPU's seconds."""
    sigma, psnr, seconds = level / 255, [], 0.0
    for seed, clean in enumerate(images):
        noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
        start = time.process_time()
        estimate = method(clean + sigma * torch.from_numpy(noise), sigma).clamp(0, 1)
        seconds += time.process_time() - start
        psnr.append(-10 * float((estimate - clean).square().mean().log10()))
    return float(np.mean(psnr)), seconds


def report(methods: dict[str, Method], images: list[Tensor]) -> None:
    print("".join(f"{f'σ = {level}':>8}" for level in SIGMAS), " CPU seconds")
    for name, method in methods.items():
        psnr, seconds = zip(*(score(method, images, level) for level in SIGMAS), strict=True)
        print(
            "".join(f"{value:8.2f}" for value in psnr), f"{sum(seconds):12.1f}  {name}", flush=True
        )


def dtam_pass(model: Denoiser) -> Method:
    return lambda noisy, sigma: sigma * model.sparse(noisy / sigma)


def with_constants(model: Denoiser, depth: int, gamma: float, beta: float) -> Denoiser:
    model, old = copy.deepcopy(model), model.sparse.coder
    model.sparse.coder = DTAMNet(
        old.A, old.k, depth=depth, gamma=gamma, beta=beta, tol=old.tol, backend=old.backend
    )
    return model


def parts(model: Denoiser, images: list[Tensor]) -> None:
    uncoded, untrained = copy.deepcopy(model), Denoiser()
    uncoded.sparse.coder.register_forward_hook(lambda _, __, code: torch.zeros_like(code))
    methods = {
        "the denoiser": model,
        "with every code set to zero": uncoded,
        "untrained": untrained,
        "the DTAM pass alone": dtam_pass(model),
        "the DTAM pass alone, with every code set to zero": dtam_pass(uncoded),
        "the DTAM pass alone, untrained": dtam_pass(untrained),
    }
    report(methods, images)


def schedule(model: Denoiser, images: list[Tensor]) -> None:
    coder = model.sparse.coder
    print(coder.layers)
    constant = partial(with_constants, model, len(coder.layers))
    best = max(
        product(GAMMAS, BETAS), key=lambda pair: score(dtam_pass(constant(*pair)), images, 25)[0]
    )
    methods = {
        "learned": model,
        f"the best constants, γ = {best[0]} and β = {best[1]}": constant(*best),
        "the paper's": constant(0.1, 0.4),
        f"the paper's, in {coder.k} layers": with_constants(model, coder.k, 0.1, 0.4),
    }
    report({name: dtam_pass(each) for name, each in methods.items()}, images)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["parts", "schedule"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checkpoint", type=Path, help="by default, the shipped weights")
    options = parser.parse_args()
    paths = list_images(options.folder)
    images = [torch.from_numpy(read_image(path).pixels).mean(0)[None, None] for path in paths]
    model = Denoiser.load(options.checkpoint)
    model.sparse.coder.backend = "compiled"
    with torch.no_grad():
        model(images[0], 0.1)  # Loads the kernel.
        (parts if options.part == "parts" else schedule)(model, images)


if __name__ == "__main__":
    main()
