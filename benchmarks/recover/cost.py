"""What `recover` costs over `DTAMNet`: where DTAM succeeds, where all fails, and matrix-free."""

import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from benchmarks.common.measuring import measure
from benchmarks.recover import problems
from benchmarks.recover.trials import Record, errors
from dtam_torch import DTAMNet, recover
from dtam_torch.operators import DCT, Subsample

# Rows, columns, nonzeros, samples, and the SNR in dB if there is noise.
STORED = [
    (800, 4000, 160, 1, None),
    (800, 4000, 160, 1, 30),
    (800, 4000, 160, 256, None),
    (256, 1024, 32, 5000, None),
    (256, 1024, 32, 5000, 20),
    (64, 256, 8, 20000, None),
    (64, 256, 8, 20000, 20),
    (200, 1000, 120, 100, None),
    (200, 1000, 120, 1000, None),
]
# Nonzeros of 2¹⁸ entries from 2¹⁵ DCT samples, and whether `recover` is told how many.
MATRIX_FREE = [(5000, True), (5000, False), (12000, True)]


def compare(A: Any, x: np.ndarray, y: Any, k: int, told: bool = True) -> list[str]:
    calls = [lambda: DTAMNet(A, k)(y), lambda: recover(A, y, k if told else None).x]
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    plain, ours = (measure(call, 1, clock=clock) for call in calls)
    if plain.runs > 1:  # Once more in turn, as the machine's speed drifts.
        again = [measure(call, 1, clock=clock) for call in calls]
        plain, ours = (
            min(pair, key=lambda m: m.seconds) for pair in zip((plain, ours), again, strict=True)
        )
    quality = [f"{errors(m.result.numpy(), x).mean():.1g}" for m in (plain, ours)]
    times = [f"{plain.seconds:.3g}", f"{ours.seconds:.3g}", f"{ours.seconds / plain.seconds:.2f}×"]
    return [*times, f"{ours.megabytes:.0f}", " → ".join(quality)]


def table(options: Namespace, record: Record) -> Iterator[list[str]]:
    yield ["Problem", "`DTAMNet`, s", "`recover`, s", "Ratio", "MB", "Mean error"]
    rng = np.random.default_rng(options.seed)
    for m, n, k, count, decibels in STORED:
        name = f"{m} × {n}, k = {k}, batch {count:,}" + (f", {decibels} dB" if decibels else "")
        if options.only in name:
            A, x = problems.gaussian(rng, m, n), problems.spikes(rng, count, n, k, problems.normal)
            y = problems.with_noise(rng, x @ A.T, decibels) if decibels else x @ A.T
            yield [name, *compare(A.astype("float32"), x, y.astype("float32"), k)]
    A = Subsample(2**18, np.sort(rng.choice(2**18, 2**15, replace=False))) @ DCT(2**18)
    for k, told in MATRIX_FREE:
        name = f"2¹⁵ of 2¹⁸ DCT samples, k = {k:,}" + ("" if told else ", not given")
        if options.only in name:
            x = problems.spikes(rng, 1, 2**18, k, problems.normal).astype("float32")
            yield [name, *compare(A, x, A(torch.from_numpy(x)), k, told)]
