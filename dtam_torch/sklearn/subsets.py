"""Choosing the features of a regression: more of them along a path, or fewer within `tol`."""

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from ..network import DTAMNet
from ..search.arguments import make_request
from ..search.descent import descend_on_units
from ..search.task import SearchTask
from .design import Design

# A step of the path starts from the last, so it needs few iterations.
_DEPTH, _GAMMA, _BETA = 15, 0.1, 0.4
_SPARE_CANDIDATES = 10
# Lets a Gram matrix of dependent columns be factorised.
_JITTER = 1e-10


def non_negative_dtam(
    X: np.ndarray, targets: np.ndarray, k: int, depth: int, gamma: float, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients `(n_targets, n_features)` of at least 0, and iterations `(n_targets,)`.

    Unlike `DTAMNet(nonneg=True)`, its stopping rule does not count the rows, so a sample weight
    gives the same fit as repeated rows.
    """
    task = SearchTask.of(make_request(X, targets, k, nonneg=True).constant())
    with torch.no_grad():
        fit = descend_on_units(task, k, None, depth, gamma=gamma, beta=beta)
    return task.problem.to_user_scale(task.x(fit)).numpy(), fit.iterations.numpy()


def next_fits(
    design: Design, coef: np.ndarray, k: int, alphas: np.ndarray, positive: bool
) -> np.ndarray:
    """The next step of a path: for each row of `coef` and its ridge, a fit with `k` features.

    DTAM chooses among a working set: the features held, and those most correlated with the
    residual. A Cholesky factor of their Gram matrix replaces the rows and the ridge.
    """
    norms = design.norms()
    norms[norms == 0] = 1
    gradient = design.correlate(design.residuals(coef)) / norms
    score = np.where(coef != 0, np.inf, gradient if positive else abs(gradient))
    width = min(2 * k + _SPARE_CANDIDATES, len(norms))
    working = np.sort(np.argpartition(-score, width - 1)[:, :width])

    union = np.unique(working)
    places, (gram, right) = np.searchsorted(union, working), design.normal_equations(union)
    gram, right = gram / np.outer(norms[union], norms[union]), right / norms[union]
    grams = np.stack([gram[np.ix_(own, own)] for own in places])
    grams[:, *np.diag_indices(width)] += alphas[:, None] + _JITTER
    lower = torch.linalg.cholesky(torch.from_numpy(grams))
    y = torch.linalg.solve_triangular(lower, torch.from_numpy(right[places, None]), upper=False)

    A, y = lower.mT, y[..., 0]
    if positive:
        found = non_negative_dtam(A.numpy(), y.numpy(), k, _DEPTH, _GAMMA, _BETA)[0]
    else:
        start = np.take_along_axis(coef * norms, working, 1)
        found = DTAMNet(A, k, depth=_DEPTH, gamma=_GAMMA, beta=_BETA)(y, x0=start).numpy()
    coef = np.zeros_like(coef)
    np.put_along_axis(coef, working, found, 1)
    return coef / norms


def least_squares(design: Design, coef: np.ndarray, positive: bool) -> np.ndarray:
    """Refit the features of `coef` from the columns, which is more exact than their Gram matrix."""
    support, refitted = np.flatnonzero(coef), np.zeros_like(coef)
    if len(support):
        norms = design.norms()[support]
        solve = scipy.optimize.nnls if positive else scipy.linalg.lstsq
        refitted[support] = solve(design.columns(support) / norms, design.targets)[0] / norms
    return refitted


def fewest_within(
    X: np.ndarray, y: np.ndarray, coef: np.ndarray, tol: float, positive: bool
) -> np.ndarray:
    """Refit on the fewest of the strongest features that keep the residual norm within `tol`.

    An iteration adds several features at once, so the solver reaches `tol` with more than it needs.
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
