"""Time DTAMNet away from noiseless, real batches: under noise, complex, small, a matrix per sample.

All are float32. The two sides of a ratio take turns, so that both meet the same machine.
"""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from benchmarks.common import workloads
from benchmarks.common.measuring import measure
from benchmarks.common.workloads import GAUSSIAN, Workload
from benchmarks.solver.speed import Call, as_array, dtam, scikit_learn, spams_omp, use_threads
from dtam_torch import DTAMNet

_TURNS = 3


def in_turns(seconds: float, *calls: Call) -> tuple[list[float], list[np.ndarray]]:
    """Each call's median time, and its result."""
    turns = [[measure(call, seconds / _TURNS) for call in calls] for _ in range(_TURNS)]
    times = [statistics.median(run.seconds for run in runs) for runs in zip(*turns, strict=True)]
    return times, [as_array(run.result) for run in turns[-1]]


def row(name: str, other: str, times: list[float], errors: list[float]) -> str:
    ours, theirs = times
    ratio = f"{theirs / ours:.2f}× the speed" if theirs > ours else f"{ours / theirs:.2f}× the time"
    cells = [name, f"{1000 * ours:.3g} ms", f"{other}, {1000 * theirs:,.4g} ms", ratio]
    return (
        "| "
        + " | ".join(
            [
                *cells,
                " and ".join(
                    f"{error:.2g}" if error < 1e-3 else f"{error:.4f}" for error in errors
                ),
            ]
        )
        + " |"
    )


def noisy(name: str, seconds: float) -> str:
    work = workloads.with_noise(workloads.gaussian(*GAUSSIAN[name], "float32"), decibels=20)
    times, found = in_turns(seconds, dtam(work, "cpu"), spams_omp(work, "cpu"))
    return row(f"{name}, noise at 20 dB", "SPAMS", times, [*map(work.mean_error, found)])


def complex_data(seconds: float) -> str:
    works = [workloads.gaussian(256, 1024, 32, 1000, dtype) for dtype in ("complex64", "float32")]
    dtam(works[0], "cpu", backend="compiled")()
    times, found = in_turns(seconds, *(dtam(work, "cpu") for work in works))
    errors = [work.mean_error(x) for work, x in zip(works, found, strict=True)]
    return row("complex64, 256 × 1024, k = 32, 1,000 signals", "our real case", times, errors)


def one_small_signal(seconds: float) -> str:
    work = workloads.gaussian(64, 256, 8, 200, "float32")
    net, signals = DTAMNet(torch.from_numpy(work.A), work.k), list(torch.from_numpy(work.y))
    work = replace(work, A=np.asfortranarray(work.A))
    peers = [spams_omp(replace(work, y=y[None]), "cpu") for y in work.y]
    times, found = in_turns(seconds, lambda: [*map(net, signals)], lambda: [f() for f in peers])
    times = [total / len(signals) for total in times]
    name = "One 64 × 256 signal, k = 8, on a kept network"
    return row(name, "SPAMS", times, [*map(work.mean_error, found)])


def a_matrix_each(seconds: float) -> str:
    each = [workloads.gaussian(256, 1024, 32, 1, "float32", seed) for seed in range(200)]
    y, x = (np.concatenate([getattr(one, name) for one in each]) for name in "yx")
    work = Workload(np.stack([one.A for one in each]), y, x, 32)

    def loop(peer: Callable[[Workload, str], Call]) -> Call:
        calls = [peer(one, "cpu") for one in each]
        return lambda: [call() for call in calls]

    times, found = in_turns(seconds, dtam(work, "cpu"), loop(spams_omp), loop(scikit_learn))
    best = 1 if times[1] < times[2] else 2
    name, peer = "A matrix each, 200 of 256 × 1024, k = 32", ["SPAMS", "scikit-learn"][best - 1]
    errors = [work.mean_error(found[side]) for side in (0, best)]
    return row(name, f"a loop of {peer}", [times[0], times[best]], errors)


CASES: dict[str, Callable[[float], str]] = {
    "noisy-S2": lambda seconds: noisy("S2", seconds),
    "noisy-S4": lambda seconds: noisy("S4", seconds),
    "complex": complex_data,
    "small": one_small_signal,
    "per-sample": a_matrix_each,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each side")
    options = parser.parse_args()
    use_threads(options.threads)
    dtam(workloads.gaussian(32, 64, 4, 8, "float32"), "cpu", backend="compiled")()
    print("| Workload | DTAMNet | Against | Ratio | Mean relative errors |\n" + "| --- " * 5 + "|")
    for name in options.cases:
        print(CASES[name](options.seconds), flush=True)


if __name__ == "__main__":
    main()
