"""The NumPy routines behind the scikit-learn estimators."""

import numpy as np
import scipy.optimize
import torch

from ..core.checks import check_integer
from ..layer import DTAMLayer
from .descent import descend_constrained
from .options import constant, make_request
from .task import Task


def non_negative_dtam(
    X: np.ndarray, targets: np.ndarray, k: int, depth: int, gamma: float, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients `(n_targets, n_features)` of at least 0, and iterations `(n_targets,)`."""
    switches = {"nonneg": True, "joint": False, "compressible": False}
    request = constant(make_request(X, targets, k, None, None, None, None, **switches))
    task = Task.of(request.operator, request.batch, request.structure, k)
    with torch.no_grad():
        layer = DTAMLayer(gamma, beta)
        fit = descend_constrained(task, k, depth=check_integer("depth", depth, 1), like=layer)
    return task.problem.to_user_scale(fit.rows).numpy(), fit.iterations.numpy()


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


def centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` less each column's mean, and those means."""
    offset = values.mean(axis=0, dtype=np.float64).astype(values.dtype)
    deviations = values - offset
    # A column that is constant up to round-off must become zero: the solver would scale it up.
    constant = np.ptp(values, axis=0) <= 8 * np.finfo(values.dtype).eps * abs(offset)
    return np.where(constant, values.dtype.type(0), deviations), offset
