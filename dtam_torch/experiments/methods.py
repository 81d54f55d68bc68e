"""The solvers of the experiments, set as in the paper."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..baselines import NTP, OMP, PGROTP, ROTP, SP, StOMP
from ..network import DTAMNet

SOLVERS: dict[str, Any] = {
    "DTAM": DTAMNet,
    "PGROTP": PGROTP,
    "NTP": NTP,
    "StOMP": StOMP,
    "SP": SP,
    "OMP": OMP,
    "ROTP": ROTP,
}
# On compressible signals the paper stops once an iteration changes x by at most this times ‖x‖.
MIN_CHANGE = 1e-3


def solve(
    method: str,
    A: Tensor,
    y: Tensor,
    k: int,
    device: torch.device,
    min_change: float | None = None,
    **dtam_options: Any,
) -> dict[str, np.ndarray]:
    """`x (B, n)` and `iterations (B,)` for `y (B, m)`, and the `seconds` that they took."""
    options = dtam_options if method == "DTAM" else {}
    A, y = A.to(device), y.to(device)
    start = time.perf_counter()
    # The paper's OMP always takes its k steps.
    solver = SOLVERS[method](A, k, min_change=None if method == "OMP" else min_change, **options)
    result = solver.solve(y)
    x, iterations = result.x.numpy(force=True), result.iterations.numpy(force=True)
    return {"x": x, "iterations": iterations, "seconds": np.array(time.perf_counter() - start)}


def costs(solved: dict[str, np.ndarray]) -> dict[str, float]:
    """The columns of a table that say how much work `solve` did."""
    iterations, seconds = solved["iterations"].mean(), solved["seconds"].sum()
    return {"mean_iterations": float(iterations), "seconds": float(seconds)}


def seed_of(*key: int) -> int:
    """A seed for one draw, so that no draw depends on which others are made."""
    return int(np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0])


def generator_at(*key: int) -> np.random.RandomState:
    """The generator of `seed_of(*key)`, of a kind whose stream NumPy never changes."""
    return np.random.RandomState(np.random.PCG64(seed_of(*key)))


def decibels(signal_power: float, error_power: float) -> float:
    """The ratio of two powers; infinite for no error."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(np.float64(signal_power) / error_power))
