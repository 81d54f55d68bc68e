"""`reconstruct` against the linear estimate and L1-wavelet FISTA, in PSNR and time.

    python -m benchmarks.imaging.reconstruction set11 FOLDER   # the images, and phi_25.mat
    python -m benchmarks.imaging.reconstruction mri FOLDER     # the slices, and mask_20.mat

Both sets are in github.com/jianzhangcs/ISTA-Net-PyTorch.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.imaging.peers import psnr
from dtam_torch import Denoiser, reconstruct
from dtam_torch.formats import ImageData, list_images, read_array, read_image, write_image
from dtam_torch.operators import FFT, Dense, Operator, Subsample, Wavelet2D
from dtam_torch.operators.algebra import BlockDiagonal

Method = Callable[[Operator, Tensor, tuple[int, ...]], Tensor]
_BLOCK = 33
_FISTA_STEPS = 100
_WAVELETS, _WEIGHTS = ("haar", "sym4"), (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)


def by_blocks(phi: np.ndarray, shape: tuple[int, ...]) -> Operator:
    """Pad with zeros, cut into 33 × 33 blocks, and multiply each by `phi`."""
    rows, columns = (math.ceil(side / _BLOCK) for side in shape)
    places = np.arange(rows * columns * _BLOCK**2).reshape(rows, columns, _BLOCK, _BLOCK)
    padded = places.swapaxes(1, 2).reshape(rows * _BLOCK, -1)
    crop = Subsample(places.size, padded[: shape[0], : shape[1]].ravel())
    return BlockDiagonal(Dense(phi.astype(np.float32)), rows * columns) @ crop.H


def spokes(side: int, rate: float) -> np.ndarray:
    """The fewest evenly spread lines through the origin that cover `rate` of the frequencies."""
    for count in itertools.count(1):
        line = np.outer(
            np.exp(1j * np.pi * np.arange(count) / count), np.arange(-2 * side, 2 * side)
        )
        points = np.rint([line.real / 2, line.imag / 2]).astype(int).reshape(2, -1)
        mask = np.zeros((side, side), bool)
        mask[tuple(points[:, np.abs(points).max(0) < side // 2])] = True
        if mask.mean() >= rate:
            return mask
    raise AssertionError


def linear(A: Operator, y: Tensor, shape: tuple[int, ...]) -> Tensor:
    return A.adjoint(y).real.view(shape)


def fista(
    A: Operator, y: Tensor, shape: tuple[int, ...], wavelet: str, weight: float, shifts: bool
) -> Tensor:
    """A real image, for `‖A‖ ≤ 1`. The weight falls to its value over the first half."""
    basis, random = Wavelet2D(shape, wavelet, 4), np.random.default_rng(0)
    x = ahead = linear(A, y, shape)
    for step in range(_FISTA_STEPS):
        threshold = weight * (0.1 / weight) ** max(1 - 2 * step / _FISTA_STEPS, 0)
        shift = random.integers(16 if shifts else 1, size=2)
        moved = (ahead + linear(A, y - A(ahead.flatten()), shape)).roll(tuple(shift), (0, 1))
        kept = torch.nn.functional.softshrink(basis.adjoint(moved.flatten()), threshold)
        previous, x = x, basis(kept).view(shape).roll(tuple(-shift), (0, 1))
        ahead = x + step / (step + 3) * (x - previous)
    return x


def tuned_fista(A: Operator, y: Tensor, image: Tensor, shifts: bool) -> tuple[str, Method]:
    """The best of the grid on an image that is then scored, which favours FISTA."""
    methods = {
        f"FISTA{', random shifts' * shifts} ({wavelet}, {weight:g})": partial(
            fista, wavelet=wavelet, weight=weight, shifts=shifts
        )
        for wavelet, weight in itertools.product(_WAVELETS, _WEIGHTS)
    }
    return min(methods.items(), key=lambda item: (item[1](A, y, image.shape) - image).norm())


def compare(
    title: str,
    images: dict[str, Tensor],
    operator_for: Callable[[tuple[int, ...]], Operator],
    options: argparse.Namespace,
) -> None:
    generator, problems = torch.Generator().manual_seed(0), []
    for x in images.values():
        A = operator_for(x.shape)
        y = A(x.flatten())
        noise = options.noise / 255 * torch.randn(y.shape, dtype=y.dtype, generator=generator)
        problems.append((A, y + noise, x))

    model, calls = Denoiser.load(), []
    model.register_forward_hook(lambda *_: calls.append(1))
    methods: dict[str, Method] = {"The adjoint": linear}
    if not options.no_peers:
        methods |= dict(tuned_fista(*problems[0], shifts) for shifts in (False, True))
    methods["reconstruct"] = partial(reconstruct, model=model)
    print(f"\n{title}: PSNR in dB, and CPU seconds an image")
    for name, method in methods.items():
        start = time.process_time()
        found = [method(A, y, x.shape).numpy() for A, y, x in problems]
        seconds = (time.process_time() - start) / len(found)
        scores = [psnr(f, x.numpy()) for f, x in zip(found, images.values(), strict=True)]
        each = " ".join(f"{score:.1f}" for score in scores)
        print(f"{name:38} {np.mean(scores):6.2f} {seconds:6.2f} s   each: {each}", flush=True)
    print(f"{len(calls) / len(problems):g} calls of the denoiser an image")
    if options.output:
        for name, image in zip(images, found, strict=True):
            write_image(options.output / f"{name}, {title}.png", ImageData(image[None]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=("set11", "mri"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--percent", type=int, nargs="+", default=[10, 20, 40], help="for mri")
    parser.add_argument("--noise", type=float, default=0, help="in 8-bit steps")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--output", type=Path, help="a folder for the reconstructions")
    options = parser.parse_args()
    images = {
        path.stem: torch.from_numpy(read_image(path).pixels.mean(0))
        for path in list_images(options.folder)
    }
    if options.problem == "set11":
        phi = read_array(options.folder / "phi_25.mat", "phi")
        compare("Set11 at 25%", images, partial(by_blocks, phi), options)
        return
    given = read_array(options.folder / "mask_20.mat", "mask_matrix") != 0
    for percent in options.percent:
        mask = given if percent == 20 else spokes(len(given), percent / 100)
        A = Subsample(mask.size, mask) @ FFT(mask.shape)
        compare(f"MRI at {mask.mean():.1%}", images, lambda _, A=A: A, options)


if __name__ == "__main__":
    main()
