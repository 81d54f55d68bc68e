"""DTAM as scikit-learn estimators. Importing this module needs scikit-learn."""

import math
import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, check_scalar, validate_data

from .network import DTAMNet
from .search import recover
from .search.regression import centred, fewest_within, non_negative_dtam

__all__ = ["DTAMRegressor", "DTAMRegressorCV"]

_DEFAULT_ITERATIONS = 50
_SIZES = 12
# The best of a dozen sizes is ahead by one standard error through chance alone.
_STANDARD_ERRORS = 2


class _Linear(RegressorMixin, BaseEstimator):
    coef_: np.ndarray
    intercept_: Any

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values, `(n_samples,)` or `(n_samples, n_targets)`."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_


class DTAMRegressor(MultiOutputMixin, _Linear):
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
    positive : bool, default=False
        Whether to keep every coefficient at 0 or above.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : int or ndarray of shape (n_targets,)
    n_nonzero_coefs_ : int, or None when `tol` is set
    """

    # For estimators pickled before there was such a parameter.
    positive = False

    def __init__(
        self,
        *,
        n_nonzero_coefs: int | None = None,
        tol: float | None = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        gamma: float = 0.1,
        beta: float = 0.4,
        positive: bool = False,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.gamma = gamma
        self.beta = beta
        self.positive = positive

    def fit(self, X: Any, y: Any) -> Self:
        """Fit `y`, `(n_samples,)` or `(n_samples, n_targets)`, with a few columns of `X`."""
        self._check_parameters()
        X, y = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=[np.float64, np.float32]
        )
        y = np.asarray(y.toarray() if hasattr(y, "toarray") else y, dtype=X.dtype)
        sparsity = self._sparsity(X.shape[1])
        if self.fit_intercept:
            (X, X_offset), (y, y_offset) = centred(X), centred(y)
        coef, iterations = self._solve(X, y.reshape(len(y), -1).T, sparsity)
        # As in OrthogonalMatchingPursuit, a single column of targets counts as a vector.
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.n_iter_ = int(iterations[0]) if len(coef) == 1 else iterations
        self.intercept_ = y_offset - self.coef_ @ X_offset if self.fit_intercept else 0.0
        self.n_nonzero_coefs_ = sparsity
        return self

    def _check_parameters(self) -> None:
        for name in ("fit_intercept", "positive"):
            check_scalar(getattr(self, name), name, (bool, np.bool_))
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
        if self.positive:
            coef, iterations = non_negative_dtam(X, targets, k, int(depth), self.gamma, self.beta)
            residual_norm = np.linalg.norm(targets - coef @ X.T, axis=1)
        else:
            net = DTAMNet(X, k, depth=int(depth), gamma=self.gamma, beta=self.beta, tol=tol)
            found = net.solve(targets)
            coef, iterations = found.x.numpy(), found.iterations.numpy()
            residual_norm = found.residual_norm.numpy()
        if tol is not None:
            _warn_if_short(residual_norm, tol, targets)
            fits = zip(targets, coef, strict=True)
            coef = np.stack([fewest_within(X, *fit, tol, self.positive) for fit in fits])
        return coef, iterations


class DTAMRegressorCV(_Linear):
    """Sparse linear regression that finds how many features to use.

    `recover` proposes a model from all the data. Cross-validation then compares its size with
    others, and replaces it where another size is better by more than the noise of that comparison.

    Parameters
    ----------
    cv : int, cross-validation generator or iterable, default=None
        The folds, as everywhere in scikit-learn. By default five.
    max_nonzero_coefs : int, default=None
        The most nonzero coefficients. By default cross-validation tries up to a tenth of the
        features or twice the proposal, whichever is more.
    fit_intercept, positive : bool, default=True and False
        As in `DTAMRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_nonzero_coefs_ : int
    sizes_ : ndarray of shape (n_sizes,)
        The numbers of features that were compared.
    mse_path_ : ndarray of shape (n_sizes, n_folds)
        Their mean squared errors on each held-out fold.
    """

    def __init__(
        self,
        *,
        cv: Any = None,
        max_nonzero_coefs: int | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
    ) -> None:
        self.cv = cv
        self.max_nonzero_coefs = max_nonzero_coefs
        self.fit_intercept = fit_intercept
        self.positive = positive

    def fit(self, X: Any, y: Any) -> Self:
        """Fit `y`, `(n_samples,)`, with a few columns of `X`."""
        plain = DTAMRegressor(fit_intercept=self.fit_intercept, positive=self.positive)
        plain._check_parameters()
        if self.max_nonzero_coefs is not None:
            check_scalar(self.max_nonzero_coefs, "max_nonzero_coefs", Integral, min_val=1)
        X, y = validate_data(
            self, X, y, y_numeric=True, ensure_min_samples=2, dtype=[np.float64, np.float32]
        )
        y = y.astype(X.dtype)
        folds = list(check_cv(self.cv).split(X, y))
        (A, X_offset), (b, y_offset) = (
            centred(v) if self.fit_intercept else (v, 0) for v in (X, y)
        )
        coef = recover(A, b, nonneg=self.positive).x.numpy()
        proposed = max(int(np.count_nonzero(coef)), 1)
        most = min(self.max_nonzero_coefs or max(X.shape[1] // 10, 2 * proposed), *X.shape)
        grid = np.geomspace(1, most, _SIZES).round().astype(int)
        self.sizes_ = np.union1d(grid, min(proposed, most))

        def errors(size: int, train: np.ndarray, test: np.ndarray) -> np.ndarray:
            model = plain.set_params(n_nonzero_coefs=size).fit(X[train], y[train])
            return (model.predict(X[test]) - y[test]) ** 2

        by_fold = [np.stack([errors(size, *fold) for size in self.sizes_]) for fold in folds]
        self.mse_path_ = np.stack([squares.mean(1) for squares in by_fold], axis=1)
        held_out = np.concatenate(by_fold, axis=1)
        best = held_out.mean(1).argmin()
        gain = held_out[self.sizes_ == min(proposed, most)][0] - held_out[best]
        if proposed > most or gain.mean() > _STANDARD_ERRORS * gain.std() / len(gain) ** 0.5:
            coef = recover(A, b, int(self.sizes_[best]), nonneg=self.positive).x.numpy()
        self.coef_, self.n_nonzero_coefs_ = coef, int(np.count_nonzero(coef))
        self.intercept_ = float(y_offset - coef @ X_offset) if self.fit_intercept else 0.0
        return self


def _warn_if_short(residual_norm: np.ndarray, tol: float, targets: np.ndarray) -> None:
    round_off = 100 * np.finfo(targets.dtype).eps * np.linalg.norm(targets, axis=1)
    if (residual_norm > tol + round_off).any():
        warnings.warn(
            f"The squared residual stopped at {float(residual_norm.max()) ** 2:.3g}, above "
            f"tol = {tol**2:.3g}",
            ConvergenceWarning,
            stacklevel=4,
        )
