"""`denoise(image)`, with no options, on the noise that people have.

    python -m benchmarks.imaging.real_noise camera CC15    photographs at high ISO, with their truth
    python -m benchmarks.imaging.real_noise kinds SET12    each kind of noise, beside the best peer
    python -m benchmarks.imaging.real_noise harm SET12     images and text that have no noise
    python -m benchmarks.imaging.real_noise speed
        each kind, against white noise of a known level
    python -m benchmarks.imaging.real_noise memory [KIND]  3 megapixels of each kind, or of one

CC15 holds pairs `*_real.png` and `*_mean.png`. A peer gets the best of its settings for each
image, chosen by looking at the truth.
"""

import argparse
import math
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pywt.data
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage.restoration import denoise_wavelet

from benchmarks.imaging import noise_kinds as kinds
from benchmarks.imaging.images import read_set, warm_up
from benchmarks.imaging.noise_kinds import KINDS, brightness
from benchmarks.imaging.peers import median, non_local_means, photograph, psnr, total_variation
from dtam_torch import Denoiser, denoise, estimate_noise
from dtam_torch.formats import read_image

Peer = Callable[[np.ndarray, float], Iterable[np.ndarray]]


def as_white(noisy: np.ndarray, sigma: float, factors=(0.8, 1, 1.25)) -> Iterable[np.ndarray]:
    return (denoise(noisy, "gaussian", factor * sigma) for factor in factors)


def anscombe(noisy: np.ndarray, _: float) -> Iterable[np.ndarray]:
    read = (kinds.READ_NOISE / kinds.GAIN) ** 2
    stable = 2 * np.sqrt((kinds.PHOTONS * noisy + 3 / 8 + read).clip(min=0))
    clean = Denoiser.load()(torch.from_numpy(stable), 1.0).numpy()
    yield ((clean / 2) ** 2 - 1 / 8 - read) / kinds.PHOTONS


def filters(noisy: np.ndarray, sigma: float) -> Iterable[np.ndarray]:
    yield from (total_variation(noisy, sigma, weight) for weight in (0.7, 1, 1.4, 2, 2.8))
    yield from (non_local_means(noisy, sigma, 5, 7, h) for h in (0.6, 0.9, 1.2))


WHITE = "ours for white noise, at the best sigma", as_white
FILTERS = "scikit-image's total variation or non-local means", filters
MEDIAN = "3 x 3 median", lambda noisy, _: [median(noisy)]
CASES: dict[str, tuple[kinds.Spoil, tuple[str, Peer]]] = {
    "photons, 12 bits": (kinds.photons, ("ours behind Anscombe, with the true gain", anscombe)),
    "blurred by 1 pixel": (kinds.blurred, FILTERS),
    "speckle": (kinds.speckle, WHITE),
    "10% impulses of any value": (kinds.any_impulses, MEDIAN),
    "5% salt and pepper, JPEG": (kinds.compressed_impulses, MEDIAN),
    "blurred, JPEG": (kinds.then_jpeg(kinds.blurred), FILTERS),
    "speckle, JPEG": (kinds.then_jpeg(kinds.speckle), WHITE),
    "10% impulses, JPEG": (kinds.then_jpeg(kinds.any_impulses), MEDIAN),
    "camera-like, JPEG": (kinds.camera_like, FILTERS),
}


def report(name: str, scores: list[float]) -> None:
    each = " ".join(f"{score:.1f}" for score in scores)
    print(f"{np.mean(scores):6.2f} dB  {name:<52} {each}", flush=True)


def best(peer: Peer, pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[float]:
    return [max(psnr(each, x) for each in peer(y, float((y - x).std()))) for y, x in pairs]


def camera(folder: Path) -> None:
    pairs = [
        tuple(read_image(str(path).replace("_real.", end)).pixels for end in ("_real.", "_mean."))
        for path in sorted(folder.glob("*_real.png"))
    ]
    report("noisy", [psnr(y, x) for y, x in pairs])
    report("ours", [psnr(denoise(y), x) for y, x in pairs])
    blind = partial(denoise_wavelet, channel_axis=0)
    report("scikit-image's wavelets, blind", [psnr(blind(y), x) for y, x in pairs])
    report(WHITE[0], best(partial(as_white, factors=(1.8, 2.6, 3.8)), pairs))


def each_kind(folder: Path) -> None:
    # The middle of each image, so that all weigh the same and the peers can be searched.
    clean = [x[len(x) // 2 - 128 :, len(x) // 2 - 128 :][:256, :256] for x in read_set(folder)]
    for name, (spoil, (peer_name, peer)) in CASES.items():
        noisy = [spoil(x, np.random.default_rng(seed)) for seed, x in enumerate(clean)]
        pairs = [(brightness(y), x) for y, x in zip(noisy, clean, strict=True)]
        print(f"\n{name}; in the first image: {estimate_noise(noisy[0])}")
        report("noisy", [psnr(y, x) for y, x in pairs])
        report("ours", [psnr(brightness(denoise(y)), x) for y, x in zip(noisy, clean, strict=True)])
        report(peer_name, best(peer, pairs))


def harm(folder: Path) -> None:
    results = [(denoise(x), x) for x in read_set(folder)]
    scores = [psnr(y, x) for y, x in results if (y != x).any()]
    report(f"no noise added; {len(results) - len(scores)} more are unchanged", scores)
    for name, mode in (("hard-edged", "1"), ("anti-aliased", "L")):
        page = Image.new("L", (400, 300), 255)
        draw = ImageDraw.Draw(page)
        draw.fontmode = mode
        lines = "The quick brown fox, i.e. no. 1, jumps over the lazy dog; it is fit.\n" * 20
        draw.text((4, 4), lines, fill=0, font=ImageFont.load_default(12))
        changed = np.count_nonzero(np.asarray(denoise(page)) != np.asarray(page))
        print(f"{changed:6d} pixels of {name} 12-pixel text change")
    aero = pywt.data.aero() / np.float32(255)
    noisy = brightness(kinds.salt_and_pepper(aero, np.random.default_rng(0)))
    report("PyWavelets' aero under 8% salt and pepper: ours", [psnr(denoise(noisy), aero)])
    report(MEDIAN[0], [psnr(median(noisy), aero)])


def speed() -> None:
    def seconds(*arguments: object) -> float:
        # On one thread, CPU time is the same measure and ignores other processes.
        clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
        start = clock()
        denoise(*arguments)
        return clock() - start

    warm_up()
    print("512 x 512: the time over that for white noise of a known level, in grey and in colour")
    images = [photograph("astronaut", colour) for colour in (False, True)]
    random = np.random.default_rng(0)
    known = [
        min(seconds(kinds.white(x, random), "gaussian", 0.1) for _ in range(3)) for x in images
    ]
    print(f"{known[0]:5.2f} {known[1]:5.2f}  seconds for that")
    for name, spoil in KINDS.items():
        grey, colour = (min(seconds(y), seconds(y)) for y in (spoil(x, random) for x in images))
        print(f"{grey / known[0]:5.2f} {colour / known[1]:5.2f}  {name}", flush=True)


def peak_for(name: str, threads: int) -> tuple[float, float, str]:
    torch.set_num_threads(threads)
    tile = KINDS[name](photograph("astronaut", colour=True), np.random.default_rng(0))
    noisy = np.pad(tile, ((0, 0), (0, 1500 - 512), (0, 2000 - 512)), "symmetric")
    warm_up()
    start = time.perf_counter()
    denoise(noisy)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024), str(estimate_noise(noisy))


def memory(only: str = "") -> None:
    print("3 megapixels in colour: seconds, and the process's peak GB")
    for name in (name for name in KINDS if only in name):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, peak, found = process.submit(peak_for, name, torch.get_num_threads()).result()
        print(f"{math.ceil(seconds):5d} {peak / 1e9:5.2f}  {name}: {found}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True, dest="part")
    for name in ("camera", "kinds", "harm"):
        parts.add_parser(name).add_argument("given", type=Path, metavar="folder")
    parts.add_parser("speed")
    parts.add_parser("memory").add_argument("given", nargs="?", default="", metavar="kind")
    chosen = parser.parse_args()
    run = {"camera": camera, "kinds": each_kind, "harm": harm, "speed": speed, "memory": memory}
    run[chosen.part](*([chosen.given] if "given" in chosen else []))


if __name__ == "__main__":
    main()
