"""Add salt and pepper to an image, measure its wavelet coefficients, and recover them."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..formats import ImageData, write_image
from ..formats.limits import check_array_size
from ..operators import Gaussian, Wavelet2D
from .journal import Arrays, Jobs, Journal, Run, fingerprint
from .methods import MIN_CHANGE, costs, decibels, generator_at, seed_of, solve
from .results import Row, plot_images, preview, write_table

_WAVELET, _LEVELS = "sym16", 5
_NOISE_DENSITY = 0.08
_GAMMA = 0.4
_COLUMNS_PER_JOB = 256
_BT601 = np.array([0.299, 0.587, 0.114])


def measure(run: Run, image: ImageData) -> list[Row]:
    """Run the experiment, write its results into the run's folder, and return the table."""
    clean = image.pixels
    levels = min(max((min(clean.shape[1:]) - 1).bit_length(), 1), _LEVELS)
    synthesis = Wavelet2D(clean.shape[1:], _WAVELET, levels)
    n = synthesis.coefficient_shape[0]
    m = math.ceil(3 * n / 5)
    k = math.ceil(m / 4)
    check_array_size(Path("the matrix for an image this tall"), (m, n), 4)
    journal = Journal(run, experiment="image", input=fingerprint(clean))

    noisy = add_salt_and_pepper(clean, run.seed)
    coefficients = synthesis.analyze(torch.from_numpy(noisy).flatten(1))
    columns = coefficients.unflatten(1, synthesis.coefficient_shape).mT

    @lru_cache(maxsize=1)
    def matrix(channel: int) -> Tensor:
        return Gaussian(m, n, seed=seed_of(run.seed, channel)).matrix

    def compute(channel: int, batch: Tensor, method: str) -> Arrays:
        A = matrix(channel)
        return solve(method, A, batch @ A.T, k, run.device, MIN_CHANGE, gamma=_GAMMA)

    def jobs(method: str) -> Jobs:
        return {
            f"{method}-channel{channel}-{i}": partial(compute, channel, batch, method)
            for channel, plane in enumerate(columns)
            for i, batch in enumerate(plane.split(_COLUMNS_PER_JOB))
        }

    journal.complete(*map(jobs, run.methods))

    rows: list[Row] = []
    previews = {"original": preview(clean)}

    def record(name: str, pixels: np.ndarray, **work: float | None) -> None:
        suffix = ".png" if image.dtype in ("uint8", "uint16") else ".tif"
        write_image(run.folder / f"{name}{suffix}", image.with_pixels(pixels))
        rows.append({"method": name, "psnr_db": luma_psnr(pixels, clean), **work})
        previews[f"{name}, {rows[-1]['psnr_db']:.2f} dB"] = preview(pixels)

    record("noisy", noisy, mean_iterations=None, seconds=None)
    for method in run.methods:
        saved = journal.joined(jobs(method))
        x = torch.from_numpy(saved["x"]).view(columns.shape).mT.flatten(1)
        record(method, synthesis(x).view(clean.shape).clamp(0, 1).numpy(), **costs(saved))
    write_table(run.folder / "results.csv", rows)
    plot_images(run.folder / "comparison.png", previews)
    return rows


def central_crop(image: ImageData, side: int) -> ImageData:
    """At most `side` × `side` pixels from the middle."""
    starts = [max(length - side, 0) // 2 for length in image.pixels.shape[1:]]
    rows, columns = (slice(start, start + side) for start in starts)
    planes = {name: getattr(image, name) for name in ("pixels", "alpha", "stored", "missing")}
    cropped = {name: each[..., rows, columns] for name, each in planes.items() if each is not None}
    return replace(image, **cropped)


def add_salt_and_pepper(pixels: np.ndarray, seed: int) -> np.ndarray:
    """White pixels in the top four fifths of `(C, H, W)`, and black ones below.

    The positions are drawn with replacement, which gives the PSNR of the paper's noisy image.
    """
    height, width = pixels.shape[1:]
    count = round(_NOISE_DENSITY * height * width)
    rows, columns = np.divmod(generator_at(seed).randint(height * width, size=count), width)
    noisy = pixels.copy()
    noisy[:, rows, columns] = rows < 4 * height // 5
    return noisy


def luma_psnr(pixels: np.ndarray, clean: np.ndarray) -> float:
    """PSNR on the Y of studio-range YCbCr, which spans 219 of 255 levels; `(C, H, W)` in [0, 1]."""
    error = pixels - clean
    luma = np.tensordot(_BT601, error, 1) if len(error) == 3 else error[0].astype(np.float64)
    return decibels(255**2, np.square(219 * luma).mean())
