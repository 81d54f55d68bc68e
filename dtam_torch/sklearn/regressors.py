"""Sparse linear regression, with a given number of features or one found by cross-validation."""

import math
import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, LeaveOneOut, RepeatedKFold, ShuffleSplit, check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_array, check_is_fitted, check_scalar, validate_data

from ..network import DTAMNet
from ..search import recover
from .design import Design, as_dense
from .selection import ALPHAS, SMALL_MODEL_SIZE, RegressionData, ValidationPath, choose
from .subsets import fewest_within, non_negative_dtam

_DEFAULT_ITERATIONS = 50
# Any other splitter may have been chosen because the rows are not independent.
_FOLDS_OF_INDEPENDENT_ROWS = (KFold, RepeatedKFold, ShuffleSplit, LeaveOneOut)
# Integer weights that average more than this are not treated as counts of rows.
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
    """Sparse linear regression that can replace `OrthogonalMatchingPursuit`.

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
    alpha : float, default=0.0
        A ridge on the chosen features. It is `Ridge`'s `alpha` for columns of unit norm, whatever
        their scale, so 0.1 shrinks a lone feature by about a tenth. `tol` counts its penalty too.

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

    # For estimators pickled before there were such parameters.
    positive, alpha = False, 0.0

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
        alpha: float = 0.0,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.gamma = gamma
        self.beta = beta
        self.positive = positive
        self.alpha = alpha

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
        if not math.isfinite(check_scalar(self.alpha, "alpha", Real, min_val=0)):
            raise ValueError(f"alpha must be finite, but is {self.alpha}")

    def _sparsity(self, n_features: int) -> int | None:
        if self.tol is not None:
            return None
        if self.n_nonzero_coefs is None:
            return max(n_features // 10, 1)
        return check_scalar(self.n_nonzero_coefs, "n_nonzero_coefs", Integral, max_val=n_features)

    def _solve(self, design: Design, sparsity: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients `(n_targets, n_features)` and iterations `(n_targets,)`."""
        design = design.with_ridge(self.alpha) if self.alpha else design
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
    """Sparse linear regression that finds how many features to use, and how much to shrink them.

    `recover` proposes a model from all the data. Cross-validation then compares it with other
    sizes and with ridges, as in `DTAMRegressor`. If nothing predicts `y` significantly, the model
    has no feature.

    Parameters
    ----------
    cv : int, cross-validation generator or iterable, default=None
        The folds, as everywhere in scikit-learn. By default five.
    max_nonzero_coefs : int, default=None
        The most nonzero coefficients. By default cross-validation tries up to 64, a tenth of the
        features or twice the proposal, whichever is most.
    fit_intercept, positive : bool, default=True and False
        As in `DTAMRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_nonzero_coefs_ : int
    alpha_ : float
        The ridge of the model, as `DTAMRegressor` takes it.
    sizes_ : ndarray of shape (n_sizes,)
        The numbers of features that were compared.
    mse_path_ : ndarray of shape (n_sizes, n_folds)
        Their mean squared errors on each held-out fold, with the ridge `alpha_`.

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fit `y`, `(n_samples,)`, with a few columns of `X`.

        `X` may be sparse. `sample_weight`, `(n_samples,)`, multiplies each squared error, in
        the held-out folds too. Integers that average at most 10 count as repeated rows.
        `params`, such as `groups`, go to the `split` of `cv`.
        """
        DTAMRegressor(fit_intercept=self.fit_intercept, positive=self.positive)._check_parameters()
        if self.max_nonzero_coefs is not None:
            check_scalar(self.max_nonzero_coefs, "max_nonzero_coefs", Integral, min_val=1)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_FEATURES)
        y = y.astype(X.dtype)
        repeats, weights = _split_weights(_check_weights(sample_weight, len(y)), len(y))
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).splitter.split
        cv, data = check_cv(self.cv), RegressionData(X, y, repeats, weights, self.fit_intercept)
        path, design = ValidationPath(data, cv.split(X, y, **params), self.positive), data.design()

        A, b = design.features, design.targets
        coef, self.alpha_ = recover(A, b, nonneg=self.positive).x.numpy(), 0.0
        proposed = int(np.count_nonzero(coef))
        most = self.max_nonzero_coefs or max(SMALL_MODEL_SIZE, X.shape[1] // 10, 2 * proposed)
        path.follow(proposed, int(min(most, *A.shape)))
        independent = isinstance(cv, _FOLDS_OF_INDEPENDENT_ROWS)
        if model := choose(path, design, coef, self.fit_intercept, independent):
            coef, self.alpha_ = path.refit(design, model), model.alpha

        self.sizes_ = np.array(path.sizes)
        self.mse_path_ = np.array(path.errors)[:, np.searchsorted(ALPHAS, self.alpha_)]
        self.coef_, self.n_nonzero_coefs_ = coef.astype(X.dtype), int(np.count_nonzero(coef))
        self.intercept_ = float(design.intercept(self.coef_)) if self.fit_intercept else 0.0
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` takes itself, and what it passes on to `cv`."""
        # `check_cv` would use up a generator of folds.
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        mapping = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=splitter, method_mapping=mapping)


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


def _warn_if_short(residual_norm: np.ndarray, tol: float, targets: np.ndarray) -> None:
    round_off = 100 * np.finfo(targets.dtype).eps * np.linalg.norm(targets, axis=1)
    if (residual_norm > tol + round_off).any():
        warnings.warn(
            f"The squared residual stopped at {float(residual_norm.max()) ** 2:.3g}, above "
            f"tol = {tol**2:.3g}; raise tol= or max_iter=",
            ConvergenceWarning,
            stacklevel=4,
        )
