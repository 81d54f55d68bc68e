"""DTAM as a scikit-learn estimator. Importing this module needs scikit-learn."""

import math
import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, check_scalar, validate_data

from .network import DTAMNet

__all__ = ["DTAMRegressor"]

_DEFAULT_ITERATIONS = 50


class DTAMRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse linear regression that stands in for `OrthogonalMatchingPursuit`.

    Parameters
    ----------
    n_nonzero_coefs : int, default=None
        The most nonzero coefficients per target. By default a tenth of the features, at least 1.
    tol : float, default=None
        Stop once the *squared* norm of the residual is at most this. Overrides `n_nonzero_coefs`.
    fit_intercept : bool, default=True
        Whether to centre the data and fit an intercept.
    max_iter : int, default=None
        The most iterations. By default 50; with `tol`, enough to bring in every feature.
    gamma, beta : float, default=0.1 and 0.4
        As in `DTAMNet`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : int or ndarray of shape (n_targets,)
    n_nonzero_coefs_ : int, or None when `tol` is set
    """

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        tol: float | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        gamma: float = 0.1,
        beta: float = 0.4,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.gamma = gamma
        self.beta = beta

    def fit(self, X: Any, y: Any) -> Self:
        """Fit `y`, `(n_samples,)` or `(n_samples, n_targets)`, with a few columns of `X`."""
        self._check_parameters()
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[np.float64, np.float32]
        )
        y = np.asarray(y.toarray() if hasattr(y, "toarray") else y, dtype=X.dtype)
        sparsity = self._sparsity(X.shape[1])
        if self.fit_intercept:
            (X, X_offset), (y, y_offset) = _centred(X), _centred(y)
        coef, iterations = self._solve(X, y.reshape(len(y), -1).T, sparsity)
        # As in OrthogonalMatchingPursuit, a single column of targets counts as a vector.
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.n_iter_ = int(iterations[0]) if len(coef) == 1 else iterations
        self.intercept_ = y_offset - self.coef_ @ X_offset if self.fit_intercept else 0.0
        self.n_nonzero_coefs_ = sparsity
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values, `(n_samples,)` or `(n_samples, n_targets)`."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def _check_parameters(self) -> None:
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        for name, kind, least in (
            ("n_nonzero_coefs", Integral, 1),
            ("max_iter", Integral, 1),
            ("tol", Real, 0),
        ):
            if getattr(self, name) is not None:
                check_scalar(getattr(self, name), name, kind, min_val=least)

    def _sparsity(self, n_features: int) -> int | None:
        if self.tol is not None:
            return None
        if self.n_nonzero_coefs is None:
            return max(n_features // 10, 1)
        return check_scalar(self.n_nonzero_coefs, "n_nonzero_coefs", Integral, max_val=n_features)

    def _solve(
        self, X: np.ndarray, targets: np.ndarray, sparsity: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients `(n_targets, n_features)` and iterations `(n_targets,)`."""
        k = int(min(sparsity or X.shape[1], *X.shape))
        # An iteration may add a single feature, or none while the memory fades.
        depth = self.max_iter or max(_DEFAULT_ITERATIONS, 0 if sparsity else 2 * k)
        tol = None if self.tol is None else math.sqrt(self.tol)
        net = DTAMNet(X, k, depth=int(depth), gamma=self.gamma, beta=self.beta, tol=tol)
        found = net.solve(targets)
        coef = found.x.numpy()
        if tol is not None:
            _warn_if_short(found.residual_norm.numpy(), tol, targets)
            coef = np.stack([_pruned(X, *fit, tol) for fit in zip(targets, coef, strict=True)])
        return coef, found.iterations.numpy()


def _warn_if_short(residual_norm: np.ndarray, tol: float, targets: np.ndarray) -> None:
    round_off = 100 * np.finfo(targets.dtype).eps * np.linalg.norm(targets, axis=1)
    if (residual_norm > tol + round_off).any():
        warnings.warn(
            f"The squared residual stopped at {float(residual_norm.max()) ** 2:.3g}, above "
            f"tol = {tol**2:.3g}",
            ConvergenceWarning,
            stacklevel=4,
        )


def _pruned(X: np.ndarray, y: np.ndarray, coef: np.ndarray, tol: float) -> np.ndarray:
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
    if count >= len(ranked):
        return coef
    pruned = np.zeros_like(coef)
    pruned[ranked[:count]] = np.linalg.solve(triangle[:count, :count], triangle[:count, -1])
    return pruned


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` less each column's mean, and those means."""
    # A constant column must become exactly zero: the solver would scale its round-off up.
    constant = (values == values[0]).all(axis=0)
    offset = np.where(constant, values[0], values.mean(axis=0, dtype=np.float64))
    offset = offset.astype(values.dtype)
    return values - offset, offset
