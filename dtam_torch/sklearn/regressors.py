"""Sparse linear regression, with a given number of features or one found by cross-validation."""

import math
import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_array, check_is_fitted, check_scalar, validate_data

from ..network import DTAMNet
from ..search import recover
from ..search.regression import non_negative_dtam
from .design import Design, as_dense
from .subsets import fewest_within

_DEFAULT_ITERATIONS = 50
_SIZES = 12
# The best of a dozen sizes is ahead by one standard error through chance alone.
_STANDARD_ERRORS = 2
# Whole-numbered weights that average more than this are not taken for counts of rows.
_MOST_REPEATS = 10
_FEATURES: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


class _Linear(RegressorMixin, BaseEstimator):
    coef_: np.ndarray
    intercept_: Any

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values, `(n_samples,)` or `(n_samples, n_targets)`."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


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

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> model = DTAMRegressor(n_nonzero_coefs=2).fit(X, 3 * X[:, 7] - X[:, 50] + 5)
    >>> np.flatnonzero(model.coef_).tolist(), round(float(model.intercept_), 6)
    ([7, 50], 5.0)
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit `y`, `(n_samples,)` or `(n_samples, n_targets)`, with a few columns of `X`.

        `X` may be sparse. `sample_weight`, `(n_samples,)`, multiplies each squared error.
        """
        self._check_parameters()
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_FEATURES)
        y = np.asarray(as_dense(y), dtype=X.dtype)
        sparsity = self._sparsity(X.shape[1])
        design = Design.of(X, y, _check_weights(sample_weight, len(y)), self.fit_intercept)
        coef, iterations = self._solve(design, sparsity)
        coef = coef.astype(X.dtype, copy=False)
        # As in OrthogonalMatchingPursuit, a single column of targets counts as a vector.
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.n_iter_ = int(iterations[0]) if len(coef) == 1 else iterations
        self.intercept_ = design.intercept(self.coef_) if self.fit_intercept else 0.0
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

    def _solve(self, design: Design, sparsity: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients `(n_targets, n_features)` and iterations `(n_targets,)`."""
        X: Any = design.features
        targets = design.targets.reshape(len(design.targets), -1).T
        k = int(min(sparsity or X.shape[1], *X.shape))
        # An iteration may add a single feature, or none while the memory fades.
        depth = self.max_iter or max(_DEFAULT_ITERATIONS, 0 if sparsity else 2 * k)
        tol = None if self.tol is None else math.sqrt(self.tol)
        if self.positive:
            coef, iterations = non_negative_dtam(X, targets, k, int(depth), self.gamma, self.beta)
        else:
            net = DTAMNet(X, k, depth=int(depth), gamma=self.gamma, beta=self.beta, tol=tol)
            found = net.solve(targets)
            coef, iterations = found.x.numpy(), found.iterations.numpy()
        if tol is not None:
            residual_norm = np.empty(len(targets))
            for number, (target, row) in enumerate(zip(targets, coef, strict=True)):
                support = np.flatnonzero(row)
                columns = design.columns(support)
                residual_norm[number] = np.linalg.norm(target - columns @ row[support])
                row[support] = fewest_within(columns, target, row[support], tol, self.positive)
            _warn_if_short(residual_norm, tol, targets)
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

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(40, 100))
    >>> model = DTAMRegressorCV(cv=3).fit(X, 3 * X[:, 7] - X[:, 50])
    >>> np.flatnonzero(model.coef_).tolist()
    [7, 50]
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit `y`, `(n_samples,)`, with a few columns of `X`.

        `X` may be sparse. `sample_weight`, `(n_samples,)`, multiplies each squared error, in
        the held-out folds too. Whole numbers that average at most 10 count as repeated rows.
        """
        plain = DTAMRegressor(fit_intercept=self.fit_intercept, positive=self.positive)
        plain._check_parameters()
        if self.max_nonzero_coefs is not None:
            check_scalar(self.max_nonzero_coefs, "max_nonzero_coefs", Integral, min_val=1)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_FEATURES)
        y = y.astype(X.dtype)
        repeats, weights = _split_weights(_check_weights(sample_weight, len(y)), len(y))

        def rows(index: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray | None]:
            index = np.repeat(np.arange(len(y))[index], repeats[index])
            return X[index], y[index], None if weights is None else weights[index]

        # Taking rows copies X, which most fits can be spared.
        X_all, y_all, w_all = (X, y, weights) if (repeats == 1).all() else rows(np.arange(len(y)))
        design = Design.of(X_all, y_all, w_all, self.fit_intercept)
        A, b = design.features, design.targets
        coef = recover(A, b, nonneg=self.positive).x.numpy()
        proposed = max(int(np.count_nonzero(coef)), 1)
        most = min(self.max_nonzero_coefs or max(X.shape[1] // 10, 2 * proposed), *A.shape)
        grid = np.geomspace(1, most, _SIZES).round().astype(int)
        self.sizes_ = np.union1d(grid, min(proposed, most))

        squares, shares = [], []
        for train, test in check_cv(self.cv).split(X, y):
            if repeats[train].any() and repeats[test].any():
                seen, (X_test, y_test, share) = rows(train), rows(test)
                models = (plain.set_params(n_nonzero_coefs=k).fit(*seen) for k in self.sizes_)
                squares.append(np.stack([(fit.predict(X_test) - y_test) ** 2 for fit in models]))
                shares.append(np.ones_like(y_test) if share is None else share)
        if not squares:
            raise ValueError("No fold of cv has samples of nonzero weight on both of its sides")
        by_fold = zip(squares, shares, strict=True)
        self.mse_path_ = np.stack([np.average(each, 1, share) for each, share in by_fold], axis=1)
        held_out, share = np.concatenate(squares, axis=1), np.concatenate(shares)
        best = np.average(held_out, 1, share).argmin()
        gain = held_out[self.sizes_ == min(proposed, most)][0] - held_out[best]
        if proposed > most or _is_significant(gain, share / share.sum()):
            coef = recover(A, b, int(self.sizes_[best]), nonneg=self.positive).x.numpy()
        self.coef_, self.n_nonzero_coefs_ = coef.astype(X.dtype), int(np.count_nonzero(coef))
        self.intercept_ = float(design.intercept(self.coef_)) if self.fit_intercept else 0.0
        return self


def _check_weights(sample_weight: Any, count: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    given = np.full(count, sample_weight) if isinstance(sample_weight, Real) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape ({count},), but has {weights.shape}")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must have no negative weight, and not all may be zero")
    return weights


def _split_weights(weights: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """How often each row counts, and its weight each time.

    Unlike a fit of a given size, the choice of a size depends on how many samples there are.
    """
    if weights is None:
        return np.ones(count, int), None
    if (weights % 1 == 0).all() and weights.mean() <= _MOST_REPEATS:
        return weights.astype(int), None
    return (weights > 0).astype(int), weights


def _is_significant(gain: np.ndarray, share: np.ndarray) -> bool:
    mean = share @ gain
    return bool(mean > _STANDARD_ERRORS * np.linalg.norm(share * (gain - mean)))


def _warn_if_short(residual_norm: np.ndarray, tol: float, targets: np.ndarray) -> None:
    round_off = 100 * np.finfo(targets.dtype).eps * np.linalg.norm(targets, axis=1)
    if (residual_norm > tol + round_off).any():
        warnings.warn(
            f"The squared residual stopped at {float(residual_norm.max()) ** 2:.3g}, above "
            f"tol = {tol**2:.3g}",
            ConvergenceWarning,
            stacklevel=4,
        )
