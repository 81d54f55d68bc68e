"""Learn dictionaries beside `spams.trainDL`, and code patches beside SPAMS' OMP.

The signals are centred 8 × 8 patches of scikit-image's photographs, in float32. Every figure of
quality is for patches that no dictionary was learned from. Times exclude compilation.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import spams
import torch
from skimage import data

from benchmarks.common.measuring import Measurement, measure
from benchmarks.recover import problems
from benchmarks.solver.speed import as_array, use_threads
from dtam_torch import DTAMNet, learn_dictionary, recover

PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "coins", "rocket")
# Penalties for SPAMS, around those at which it does best. Times are divided by that of the first.
PATCH_PENALTIES, PLANTED_PENALTIES = (0.1, 0.07, 0.2), (0.8,)


def patches(rng: np.random.Generator, count: int) -> np.ndarray:
    """`(count, 64)`, each from another place."""
    images = [np.atleast_3d(getattr(data, name)()).mean(-1, np.float32) for name in PHOTOGRAPHS]
    windows = [np.lib.stride_tricks.sliding_window_view(one / 255, (8, 8)) for one in images]
    pool = np.concatenate([one[::2, ::2].reshape(-1, 64) for one in windows])
    chosen = pool[rng.choice(len(pool), count, replace=False)]
    return chosen - chosen.mean(1, keepdims=True)


def omp(A: np.ndarray, Y: np.ndarray, k: int) -> Any:
    return spams.omp(Y.T, A, L=k, eps=0.0, lambda1=0.0, numThreads=torch.get_num_threads()).T


def unit_columns(A: Any) -> np.ndarray:
    """As SPAMS' OMP assumes them."""
    return np.asfortranarray(np.asarray(A) / np.linalg.norm(A, axis=0))


def snr(A: np.ndarray, Y: np.ndarray, codes: Any) -> float:
    return float(20 * np.log10(np.linalg.norm(Y) / np.linalg.norm(Y - as_array(codes) @ A.T)))


def timed(call: Callable[[], Any], seconds: float) -> Measurement:
    """One thread is timed by the CPU's clock, which ignores load."""
    alone = torch.get_num_threads() == 1
    return measure(call, seconds, clock=time.process_time if alone else time.perf_counter)


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def learning(
    name: str,
    Y: np.ndarray,
    n: int,
    k: int,
    penalties: tuple[float, ...],
    score: Callable[[np.ndarray], str],
    seconds: float,
) -> np.ndarray:
    """Print a row for each learner, and return the first of SPAMS' dictionaries."""
    train = partial(
        spams.trainDL, Y.T, K=n, iter=200, numThreads=torch.get_num_threads(), verbose=False
    )
    settings = {f"ℓ₁, λ = {one}": {"mode": 2, "lambda1": one} for one in penalties}
    settings[f"ℓ₀, k = {k}"] = {"mode": 3, "lambda1": k}
    calls = {f"`spams.trainDL`, {label}": partial(train, **own) for label, own in settings.items()}
    calls["`learn_dictionary`"] = partial(learn_dictionary, Y, n, k)
    runs = {learner: timed(call, seconds) for learner, call in calls.items()}
    peer = next(iter(runs.values()))
    for learner, run in runs.items():
        times = f"{run.seconds:.2f} s", f"{run.seconds / peer.seconds:.2f}×"
        print_row(name, learner, *times, score(unit_columns(run.result)))
    return unit_columns(peer.result)


def coding(A: np.ndarray, Y: np.ndarray, k: int, seconds: float) -> None:
    calls = {
        "SPAMS' OMP": lambda: omp(A, Y, k),
        "`DTAMNet`": lambda: DTAMNet(A, k, backend="compiled")(Y),
        "`recover(quick=True)`": lambda: recover(A, Y, k, quick=True).x,
        "`recover`": lambda: recover(A, Y, k).x,
    }
    DTAMNet(A, k, backend="compiled")(Y[:1])
    runs = {solver: timed(call, seconds) for solver, call in calls.items()}
    peer = runs["SPAMS' OMP"]
    for solver, run in runs.items():
        quality = snr(A, Y, run.result)
        times = f"{1000 * run.seconds:,.0f} ms", f"{run.seconds / peer.seconds:.2f}×"
        gain = f"{quality - snr(A, Y, peer.result):+.2f} dB"
        print_row(str(k), solver, *times, f"{quality:.2f} dB", gain)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=3, help="how long to repeat each solver")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    use_threads(options.threads)
    rng = np.random.default_rng(options.seed)
    Y, held_out = np.split(patches(rng, 35_000), [30_000])
    truth = unit_columns(problems.gaussian(rng, 64, 128))
    planted = problems.spikes(rng, 40_000, 128, 16, problems.normal) @ truth.T
    planted = problems.with_noise(rng, planted, 30).astype(np.float32)
    learn_dictionary(Y[:100], 8, 2, steps=1)

    print("\n| Signals | Learner | Time | Over the first | Quality |\n" + "| --- " * 5 + "|")
    A = learning(
        "30,000 patches, 256 atoms, k = 8",
        Y,
        256,
        8,
        PATCH_PENALTIES,
        lambda A: f"{snr(A, held_out, omp(A, held_out, 8)):.2f} dB by OMP",
        options.seconds,
    )
    learning(
        "40,000 from 64 × 128 Gaussian atoms, k = 16, 30 dB",
        planted,
        128,
        16,
        PLANTED_PENALTIES,
        lambda A: f"{(abs(truth.T @ A).max(1) > 0.99).mean():.0%} of the atoms found",
        options.seconds,
    )
    print("\n5,000 patches, in SPAMS' first dictionary\n")
    print("| k | Solver | Time | Over SPAMS' | SNR | Over SPAMS' |\n" + "| --- " * 6 + "|")
    for k in (8, 16):
        coding(A, held_out, k, options.seconds)


if __name__ == "__main__":
    main()
