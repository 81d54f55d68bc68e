"""Denoising and inpainting, beside scikit-image.

    python -m benchmarks.imaging.images gaussian SET12    PSNR at three noise levels
    python -m benchmarks.imaging.images impulse SET12     PSNR under 8% salt and pepper
    python -m benchmarks.imaging.images speed
        a 512 x 512 grey image, and non-local means
    python -m benchmarks.imaging.images scale             time, memory and seams up to 12 megapixels

SET12 is a folder of grey images. Nothing is tuned on it: the peers' settings are searched on
photographs from scikit-image, as ours were.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch

from benchmarks.common.measuring import measure
from benchmarks.imaging.peers import (
    PEERS,
    biharmonic,
    median,
    non_local_means,
    photograph,
    psnr,
    tune,
)
from dtam_torch import Denoiser, DTAMNet, denoise
from dtam_torch.formats import list_images, read_image

SIGMAS = (15, 25, 50)
DENSITY = 0.08
SIZES = ((750, 1000), (1500, 2000), (3000, 4000))
Method = Callable[[np.ndarray], np.ndarray]


def add_noise(clean: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    """Neither clipped nor rounded, as is usual for published figures."""
    return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape, np.float32)


def add_impulses(clean: np.ndarray, seed: int) -> np.ndarray:
    draw = np.random.default_rng(seed).random(clean.shape)
    return np.where(draw < DENSITY, draw < DENSITY / 2, clean).astype(np.float32)


def read_set(folder: Path) -> list[np.ndarray]:
    return [read_image(path).pixels.mean(0) for path in list_images(folder)]


def compare(methods: dict[str, Method], clean: list[np.ndarray], noisy: list[np.ndarray]) -> None:
    for name, method in methods.items():
        scores = [psnr(method(y), x) for x, y in zip(clean, noisy, strict=True)]
        each = " ".join(f"{score:.1f}" for score in scores)
        print(f"{np.mean(scores):6.2f} dB  {name:<62} {each}", flush=True)


def gaussian(folder: Path) -> None:
    clean = read_set(folder)
    untrained = Denoiser().requires_grad_(False)
    print("no noise added")
    compare({"ours, noise estimated": denoise}, clean, clean)
    for level in SIGMAS:
        sigma = level / 255
        ours = partial(denoise, noise="gaussian", sigma=sigma)
        methods: dict[str, Method] = {
            "ours, trained": ours,
            "ours, trained, noise estimated": denoise,
            "ours, untrained": partial(ours, model=untrained),
        }
        methods |= dict(tune(peer, sigma) for peer in PEERS)
        print(f"\nsigma = {level}/255")
        compare(methods, clean, [add_noise(x, sigma, seed) for seed, x in enumerate(clean)])


def detected(noisy: np.ndarray) -> np.ndarray:
    """The pixels that `denoise` replaces."""
    return denoise(noisy, "impulse") != noisy


def impulse(folder: Path) -> None:
    clean = read_set(folder)
    methods: dict[str, Method] = {
        "ours": partial(denoise, noise="impulse"),
        "ours, noise estimated": denoise,
        "biharmonic, on the pixels that we detect": lambda y: biharmonic(y, detected(y)),
        "biharmonic, on all black and white pixels": lambda y: biharmonic(y, (y == 0) | (y == 1)),
        "3 x 3 median, on the pixels that we detect": lambda y: np.where(detected(y), median(y), y),
        "3 x 3 median": median,
    }
    compare(methods, clean, [add_impulses(x, seed) for seed, x in enumerate(clean)])


def warm_up() -> None:
    """Compile or load the kernel, and load the weights."""
    DTAMNet(torch.eye(2), 1, backend="compiled")(torch.ones(2))
    denoise(add_noise(np.full((64, 64), 0.5, np.float32), 0.1, 0))


def speed() -> None:
    sigma = 25 / 255
    clean = photograph("astronaut")
    noisy = add_noise(clean, sigma, 0)
    name, tuned = tune(non_local_means, sigma)
    methods: dict[str, Method] = {
        "ours": partial(denoise, noise="gaussian", sigma=sigma),
        "ours, noise estimated": denoise,
        name: tuned,
        "non_local_means, scikit-image's default sizes": partial(non_local_means, sigma=sigma),
    }
    warm_up()
    print(f"{torch.get_num_threads()} threads; non-local means uses one")
    for name, method in methods.items():
        run = measure(partial(method, noisy), budget=5)
        print(f"{run.seconds:6.2f} s  {psnr(run.result, clean):.2f} dB  {name}", flush=True)


def measure_size(height: int, width: int, threads: int) -> tuple[float, float, float]:
    """Seconds; the process's peak bytes; and the largest seam, in 8-bit steps."""
    torch.set_num_threads(threads)
    sigma = 25 / 255
    noisy = np.pad(photograph("astronaut", colour=True), ((0, 0), (0, height), (0, width)), "wrap")
    noisy = add_noise(noisy[:, :height, :width], sigma, 0)
    warm_up()
    start = time.perf_counter()
    result = denoise(noisy, "gaussian", sigma)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # A strip along the top crosses every upright seam, and is small enough to do in one piece.
    whole = Denoiser.load()(torch.from_numpy(noisy[:, :96]), sigma).clamp(0, 1).numpy()
    seam = 255 * np.abs(whole - result[:, :96])[:, : -Denoiser.reach].mean((0, 1)).max()
    return seconds, peak * (1 if sys.platform == "darwin" else 1024), seam


def scale() -> None:
    print("megapixels  seconds  seconds/MP  peak GB  worst column's mean change by tiling, /255")
    for height, width in SIZES:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            work = process.submit(measure_size, height, width, torch.get_num_threads())
            seconds, peak, seam = work.result()
        size = height * width / 1e6
        print(
            f"{size:10.2f}  {seconds:7.1f}  {seconds / size:10.2f}  {peak / 1e9:7.2f}  {seam:.4f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True, dest="part")
    for part in (gaussian, impulse, speed, scale):
        options = parts.add_parser(part.__name__)
        options.set_defaults(run=part)
        if part in (gaussian, impulse):
            options.add_argument("folder", type=Path)
    chosen = parser.parse_args()
    chosen.run(*([chosen.folder] if "folder" in chosen else []))


if __name__ == "__main__":
    main()
