"""How often each method recovers a Gaussian sparse vector from exact Gaussian measurements."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_integer
from ..formats.limits import check_array_size
from ..operators import Gaussian
from .journal import Arrays, Jobs, Journal, Run, join
from .methods import generator_at, seed_of, solve
from .results import Row, plot_curves, write_table

SUCCESS_ERROR = 1e-3
_MIN_TRIALS_PER_JOB = 10


@dataclass(frozen=True)
class Setup:
    """The settings that determine each trial's problem."""

    m: int
    n: int
    trials_per_matrix: int
    seed: int

    def draw(self, k: int, trials: range) -> list[tuple[Tensor, Tensor]]:
        """Each matrix `(m, n)` of these trials, with its sparse vectors `(B, n)`."""
        problems = []
        for start in trials[:: self.trials_per_matrix]:
            x = np.zeros((min(self.trials_per_matrix, trials.stop - start), self.n), np.float32)
            for trial, row in enumerate(x, start):
                random = generator_at(self.seed, k, trial, 1)
                row[random.choice(self.n, k, replace=False)] = random.standard_normal(k)
            A = Gaussian(self.m, self.n, seed=seed_of(self.seed, k, start, 0)).matrix
            problems.append((A, torch.from_numpy(x)))
        return problems


def measure(run: Run, setup: Setup, sparsities: Sequence[int], trials: int) -> list[Row]:
    """Run the experiment, write its results into the run's folder, and return the table."""
    for k in sparsities:
        check_integer("k", k, 1, min(setup.m, setup.n), f" for a {setup.m} × {setup.n} matrix")
    check_array_size(Path("the matrix"), (setup.m, setup.n), 4)
    journal = Journal(run, experiment="synthetic", **asdict(setup))
    draw = lru_cache(maxsize=1)(setup.draw)

    def compute(k: int, span: range, method: str) -> Arrays:
        parts = []
        for A, x in draw(k, span):
            part = solve(method, A, x @ A.T, k, run.device)
            error = np.linalg.norm(part.pop("x") - x.numpy(), axis=-1)
            parts.append({**part, "error": error / np.linalg.norm(x.numpy(), axis=-1)})
        return join(parts)

    def jobs(k: int, method: str, *spans: range) -> Jobs:
        name = "k{0}-trials{1.start}-{1.stop}-{2}".format
        return {name(k, span, method): partial(compute, k, span, method) for span in spans}

    size = setup.trials_per_matrix * math.ceil(_MIN_TRIALS_PER_JOB / setup.trials_per_matrix)
    spans = [range(start, min(start + size, trials)) for start in range(0, trials, size)]
    journal.complete(*(jobs(k, name, s) for k in sparsities for s in spans for name in run.methods))

    rows = [
        _summary(method, k, journal.joined(jobs(k, method, *spans)))
        for method in run.methods
        for k in sparsities
    ]
    write_table(run.folder / "results.csv", rows)
    title = f"{setup.m} × {setup.n}, {trials} trials per point"
    plot_curves(run.folder / "success.png", rows, "k", "success_percent", title)
    plot_curves(run.folder / "time.png", rows, "k", "seconds_per_trial", title)
    return rows


def half_success(rows: Sequence[Row], method: str) -> float | None:
    """The `k` at which success first falls below 50%, interpolated; None if it never crosses."""
    curve = sorted((row["k"], row["success_percent"]) for row in rows if row["method"] == method)
    for (left, high), (right, low) in pairwise(curve):
        if high >= 50 > low:
            return left + (right - left) * (high - 50) / (high - low)
    return None


def _summary(method: str, k: int, saved: Arrays) -> Row:
    trials, successes = len(saved["error"]), int((saved["error"] <= SUCCESS_ERROR).sum())
    return {
        "method": method,
        "k": k,
        "trials": trials,
        "successes": successes,
        "success_percent": 100 * successes / trials,
        "mean_iterations": float(saved["iterations"].mean()),
        "seconds_per_trial": float(saved["seconds"].sum() / trials),
    }
