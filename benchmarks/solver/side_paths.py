"""Time the work around the solver: its gradient, an operator's products, and inpainting.

Each row is a ratio of median times in float32. The two sides take turns, so that a change in the
machine's load meets both.
"""

import argparse
import statistics
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage.restoration import inpaint_biharmonic
from threadpoolctl import threadpool_limits

from benchmarks.common import workloads
from benchmarks.common.measuring import describe_blas
from benchmarks.imaging.peers import photograph, psnr
from benchmarks.solver.matrix_free import products
from dtam_torch import DTAMNet, inpaint

_ROUNDS = 5
_ROUND_SECONDS = 0.1


class Row(NamedTuple):
    """`ours` is timed over `other`, which is called `baseline`."""

    name: str
    ours: Callable[[], Any]
    baseline: str
    other: Callable[[], Any]
    quality: str = ""


def gradient(name: str) -> Row:
    work = workloads.gaussian(*workloads.GAUSSIAN[name], "float32")
    net = DTAMNet(torch.from_numpy(work.A), work.k, backend="compiled")
    y, upstream = torch.from_numpy(work.y).requires_grad_(), torch.randn(work.x.shape)

    def both() -> Any:
        return torch.autograd.grad(net(y), y, upstream)

    return Row(f"{name}, forward and backward in y", both, "Forward", partial(net, y.detach()))


def operator() -> Row:
    ours, peer = products(128, "float32", seed=0)
    difference = np.linalg.norm(ours() - peer()) / np.linalg.norm(peer())
    name = "`Subsample @ FFT @ Wavelet2D` at 128², forward and adjoint"
    return Row(name, ours, "SciPy and PyWavelets", peer, f"They differ by {difference:.0e}")


def overlaid_text(height: int, width: int) -> np.ndarray:
    """Lines of small print, which hide a tenth of the pixels."""
    page, font = Image.new("L", (width, height)), ImageFont.load_default(14)
    line = "The quick brown fox jumps over the lazy dog. " * (2 + width // 200)
    for top in range(4, height, 28):
        ImageDraw.Draw(page).text((-(3 * top % 60), top), line, 255, font)
    return np.asarray(page) > 100


def inpainting(colour: bool) -> Row:
    clean = photograph("astronaut", colour)
    holes = overlaid_text(*clean.shape[-2:])
    ours = partial(inpaint, clean * ~holes, holes)
    peer = partial(inpaint_biharmonic, clean * ~holes, holes, channel_axis=0 if colour else None)
    quality = f"{psnr(ours(), clean):.1f} dB against {psnr(peer(), clean):.1f} dB"
    name = f"Inpainting overlaid text, 512² {'colour' if colour else 'grey'}"
    return Row(name, ours, "Biharmonic", peer, quality)


def rows() -> Iterator[Row]:
    yield from map(gradient, ("S5", "S4", "S2"))
    yield operator()
    yield from map(inpainting, (False, True))


def seconds(*calls: Callable[[], Any]) -> list[float]:
    """The median time of each call. One thread is timed by the CPU's clock, which ignores load."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    timers = [timeit.Timer(call, timer=clock) for call in calls]
    # The first call may compile.
    counts = [max(int(_ROUND_SECONDS / min(timer.repeat(2, 1))), 1) for timer in timers]
    rounds = [
        [timer.timeit(count) / count for timer, count in zip(timers, counts, strict=True)]
        for _ in range(_ROUNDS)
    ]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    threads = parser.parse_args().threads
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    print(*describe_blas(), sep="\n")

    print(f"\nfloat32, cpu, {threads} threads\n")
    print("| | Time | Baseline | Its time | Time over the baseline's | Quality |")
    print("| --- " * 6 + "|")
    for row in rows():
        ours, other = seconds(row.ours, row.other)
        cells = [row.name, f"{1000 * ours:,.2f} ms", row.baseline, f"{1000 * other:,.2f} ms"]
        print("|", " | ".join([*cells, f"{ours / other:.2f}×", row.quality]), "|", flush=True)


if __name__ == "__main__":
    main()
