"""Choosing the features of a regression."""

import numpy as np
import scipy.optimize


def fewest_within(
    X: np.ndarray, y: np.ndarray, coef: np.ndarray, tol: float, positive: bool
) -> np.ndarray:
    """Refit on the fewest of the strongest features that keep the residual norm within `tol`.

    An iteration adds several features at once, so the solver passes `tol` with some to spare.
    """
    support = np.flatnonzero(coef)
    strength = np.linalg.norm(X[:, support] * coef[support].astype(np.float64), axis=0)
    ranked = support[np.argsort(-strength, kind="stable")]
    system = np.column_stack([X[:, ranked], y]).astype(np.float64)
    triangle = np.asarray(np.linalg.qr(system, mode="r"))
    # The last column from row j down is what the first j features leave of y.
    left = np.cumsum(triangle[::-1, -1] ** 2)[::-1]
    count = int(np.count_nonzero(left > tol**2))
    pruned = np.zeros_like(coef)
    for size in range(count, len(ranked)):
        values, excess = np.linalg.solve(triangle[:size, :size], triangle[:size, -1]), 0.0
        if positive and (values < 0).any():
            values, excess = scipy.optimize.nnls(triangle[:size, :size], triangle[:size, -1])
        if left[size] + excess**2 <= tol**2:
            pruned[ranked[:size]] = values
            return pruned
    return coef
