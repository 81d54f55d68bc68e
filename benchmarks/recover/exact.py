"""The largest k at which each solver recovers half of the noiseless trials to 1e-3."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize
from sklearn.linear_model import LogisticRegression

from benchmarks.recover.problems import EXACT, OFFSET, Family
from benchmarks.recover.trials import Record, errors, lars, refitted, timed
from dtam_torch import DTAMNet
from dtam_torch.baselines import SP

Solve = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]
_PROBES = 6
_TIMED_BATCH = 100


def solvers(family: Family, record: Record) -> dict[str, Solve]:
    def nnls(A: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([scipy.optimize.nnls(A, row, maxiter=10**5)[0] for row in y])

    convex = nnls if family.nonneg else lars
    return {
        "recover": lambda A, x, y, k: record.recover(x, A, y, k, nonneg=family.nonneg),
        "DTAMNet": lambda A, x, y, k: DTAMNet(A, k)(y).numpy(),
        "SP": lambda A, x, y, k: SP(A, k)(y).numpy(),
        "BP": lambda A, x, y, k: refitted(A, y, convex(A, y), k),
    }


def problem(family: Family, k: int, count: int, seed: int) -> tuple[np.ndarray, ...]:
    A, x, y = family.draw(k, count, seed)
    return A.astype(family.dtype), x, y.astype(family.dtype)


def successes(family: Family, solve: Solve, k: int, count: int, seed: int) -> np.ndarray:
    A, x, y = problem(family, k, count, seed)
    return errors(solve(A, x, y, k), x) <= 1e-3


def halfway(family: Family, solve: Solve, count: int, seed: int) -> int:
    """Bisect on `k`, and then fit a logistic curve to all the trials."""
    low, high, sizes, results = 0, min(family.most + 1, int(0.6 * family.shape[0])), [], []
    for _ in range(_PROBES):
        k = max((low + high) // 2, 1)
        passed = successes(family, solve, k, count, seed + len(sizes))
        low, high = (k, high) if passed.mean() >= 0.5 else (low, k)
        sizes += [[k / family.shape[0] * 100]] * count
        results += passed.tolist()
    if len(set(results)) == 1 or high > family.most:
        return low
    curve = LogisticRegression(C=100).fit(sizes, results)
    return max(round(-curve.intercept_[0] / curve.coef_[0, 0] * family.shape[0] / 100), 0)


def table(options: Namespace, record: Record) -> Iterator[list[str]]:
    yield [
        "Problem",
        "`recover`",
        "`DTAMNet`",
        "SP",
        "BP",
        "Target",
        "Time at BP's k",
        "Worst case",
    ]
    for name, family in EXACT.items():
        if options.only not in name:
            continue
        fewer = max(family.shape[0] // 200, 1)
        methods, count = solvers(family, record), max(options.trials // fewer, 8)
        limits = {
            key: halfway(family, solve, count, options.seed) for key, solve in methods.items()
        }
        k = max(limits["BP"], 1)
        A, x, y = problem(family, k, _TIMED_BATCH // fewer, options.seed)
        peer = timed(partial(lars, A, y, positive=family.nonneg))[1]
        ours = timed(partial(methods["recover"], A, x, y, k))[1]
        k = int(0.6 * family.shape[0])
        A, x, y = problem(replace(family, gap=1), k, len(y), options.seed)
        worst = timed(partial(methods["recover"], A, x, y, k))[1]
        ratios = (f"{seconds / peer:.2f}×" for seconds in (ours, worst))
        yield [name, *map(str, limits.values()), str(family.target), *ratios]
    if options.only in (name := "`10 + randn(64, 256)`, k = 8: recovered"):
        shares = (
            np.mean([successes(OFFSET, solve, 8, 100, options.seed + seed) for seed in range(5)])
            for solve in solvers(OFFSET, record).values()
        )
        yield [name, *(f"{share:.1%}" for share in shares), "99%", "", ""]
