"""`DTAMRegressorCV` beside `LassoCV`: test error, features used and CPU time.

    python -m benchmarks.recover.regression DATA

`DATA` is a folder of `.npz` files that each hold `X` and `y`. Without it, only the diabetes data
and the generated problems are run.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from dtam_torch.sklearn import DTAMRegressorCV

# X and y to fit, then X and y to test on.
Trial = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_TEST_ROWS = 500


def held_out_fifth(X: np.ndarray, y: np.ndarray, rng: Generator) -> Trial:
    test, train = np.split(rng.permutation(len(y)), [len(y) // 5])
    X = StandardScaler().fit(X[train]).transform(X)
    return X[train], y[train], X[test], y[test]


def generated(
    m: int, n: int, effects: np.ndarray, snr: float, correlation: float, rng: Generator
) -> Trial:
    """`correlation` is that of neighbouring features, and `snr` a ratio of powers."""
    X = rng.standard_normal((m + _TEST_ROWS, n))
    for j in range(1, n):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    signal = X[:, rng.choice(n, len(effects), replace=False)] @ effects
    y = signal + rng.standard_normal(len(X)) * (signal.std() / np.sqrt(snr) if snr else 1)
    return X[:m], y[:m], X[m:], y[m:]


def problems(data: Path | None) -> dict[str, Callable[[Generator], Trial]]:
    files = {path.stem: np.load(path) for path in sorted(data.glob("*.npz"))} if data else {}
    if data and not files:
        raise SystemExit(f"{data} holds no .npz file")
    X, y = load_diabetes(return_X_y=True)
    products = PolynomialFeatures(include_bias=False).fit_transform(X)
    return {
        **{name: partial(held_out_fifth, file["X"], file["y"]) for name, file in files.items()},
        "diabetes with products": partial(held_out_fifth, products, y),
        "6 effects, 25 dB": partial(generated, 80, 300, np.ones(6), 300, 0),
        "20 effects, 30 dB": partial(generated, 80, 300, np.ones(20), 1000, 0),
        "5 effects, correlated, 8 dB": partial(generated, 100, 1000, np.ones(5), 6, 0.7),
        "4 effects, tall, 6 dB": partial(generated, 400, 30, np.ones(4), 4, 0.3),
        "60 weak effects, 3 dB": partial(generated, 150, 200, np.linspace(-1, 1, 60), 2, 0.5),
        "effects of 1/j, 8 dB": partial(generated, 100, 300, 1 / np.arange(1, 301), 6, 0.5),
        "pure noise": partial(generated, 40, 2000, np.ones(0), 0, 0),
    }


def score(model: LassoCV | DTAMRegressorCV, trial: Trial) -> tuple[float, int, float]:
    X, y, X_test, y_test = trial
    start = time.process_time()
    model.fit(X, y)
    seconds = time.process_time() - start
    return np.mean((model.predict(X_test) - y_test) ** 2), np.count_nonzero(model.coef_), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, nargs="?", help="the folder of real regressions")
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the problems' names")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The Lasso's, on spectra.
    for _ in range(3):  # Loads the kernel.
        score(DTAMRegressorCV(), generated(80, 300, np.ones(30), 1, 0, np.random.default_rng(0)))

    print("| Problem | Test error | Lasso | Ratio | Features | Lasso | Seconds | Lasso |")
    print("| --- " * 8 + "|")
    for name, draw in problems(options.data).items():
        if not any(part in name for part in options.only):
            continue
        trials = [draw(np.random.default_rng([options.seed, i])) for i in range(options.trials)]
        ours, theirs = (
            np.mean([score(kind(), trial) for trial in trials], axis=0)
            for kind in (DTAMRegressorCV, LassoCV)
        )
        print(
            "| {}, {} × {}".format(name, *trials[0][0].shape),
            f"{ours[0]:.3g} | {theirs[0]:.3g} | {ours[0] / theirs[0]:.2f}",
            f"{ours[1]:.1f} | {theirs[1]:.1f} | {ours[2]:.2f} | {theirs[2]:.2f} |",
            sep=" | ",
            flush=True,
        )


if __name__ == "__main__":
    main()
