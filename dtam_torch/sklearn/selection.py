"""The choice of a regression's size and ridge, by cross-validation and by significance tests."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln

from .design import Design
from .subsets import least_squares, next_fits

# For unit columns. A finer grid does no better, as its least error is then more affected by noise.
ALPHAS = np.array([0, 0.03, 0.1, 0.3, 1, 3])
# The path stops once a size's error is over a ratio times the best so far. For small models the
# ratio lets it cross a plateau, after which a stronger ridge often does better.
SMALL_MODEL_SIZE = 64
_STOP_RATIO, _STOP_RATIO_WHEN_LARGE = 1.5, 0.99
# Required leads, in standard errors. By chance the best of a dozen sizes leads by one. On pure
# noise the best of all sizes and ridges sometimes leads by three, or by four if the rows are few.
_AMONG_SIZES, _AMONG_ALL, _FEW_ROWS = 2, 3, 40
_SIGNIFICANCE = 0.01
_TINY = sys.float_info.min
_ERROR = attrgetter("error")


@dataclass(frozen=True)
class RegressionData:
    """A regression's data. Row `i` counts `repeats[i]` times, each with its weight, if any."""

    X: Any
    y: np.ndarray
    repeats: np.ndarray
    weights: np.ndarray | None
    fit_intercept: bool

    @property
    def shares(self) -> np.ndarray:
        return self.repeats * (1.0 if self.weights is None else self.weights)

    def design(self, rows: np.ndarray | None = None) -> Design:
        rows = np.arange(len(self.y)) if rows is None else rows
        rows = np.repeat(rows, self.repeats[rows])
        # Taking rows copies X, so it is skipped for the fit to all of them.
        X = self.X if np.array_equal(rows, np.arange(len(self.y))) else self.X[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Design.of(X, self.y[rows], weights, self.fit_intercept)


class Model(NamedTuple):
    """A size and a ridge, with their held-out squared errors: the mean, and each row's."""

    size: int
    alpha: float
    error: float
    by_row: np.ndarray


class ValidationPath:
    """Every fold's fits for each of `ALPHAS`, from no feature up, and the best of them so far.

    Attributes:
        sizes: those tried, from 1 up.
        errors: for each of them, `(len(ALPHAS), n_folds)`.
        plain: for each size, 0 included, the model with no ridge.
        best_by_alpha: for each of `ALPHAS`, the model with the least error.
    """

    def __init__(self, data: RegressionData, splits: Iterable[Any], positive: bool) -> None:
        self._data, self._positive, rows = data, positive, np.arange(len(data.y))
        folds = ((rows[train], rows[test]) for train, test in splits)
        self._folds = [fold for fold in folds if all(data.repeats[part].any() for part in fold)]
        if not self._folds:
            raise ValueError("No fold of cv has samples of nonzero weight on both of its sides")
        self._coefs = np.zeros((len(self._folds), len(ALPHAS), data.X.shape[1]))
        held_out = np.concatenate([test for _, test in self._folds])
        self._times_held = np.bincount(held_out, minlength=len(rows))
        self.plain = {0: self._step(0)[0][0]}
        self.best_by_alpha = [self.plain[0]] * len(ALPHAS)
        self.sizes: list[int] = []
        self.errors: list[np.ndarray] = []

    @property
    def best(self) -> Model:
        return min(self.best_by_alpha, key=_ERROR)

    def follow(self, proposed: int, most: int) -> None:
        """Try the `proposed` size, and others up to `most` until the error stops improving."""
        sizes = np.minimum(np.sqrt(2) ** np.arange(2 * most.bit_length() + 1), most)
        for size in np.union1d(sizes.round().astype(int), np.clip(proposed, 1, most)).tolist():
            models, by_fold = self._step(size)
            self.sizes.append(size)
            self.errors.append(by_fold)
            self.plain[size], before = models[0], self.best.error
            self.best_by_alpha = [
                min(pair, key=_ERROR) for pair in zip(self.best_by_alpha, models, strict=True)
            ]
            needed = _STOP_RATIO if size < SMALL_MODEL_SIZE else _STOP_RATIO_WHEN_LARGE
            if size > proposed and min(map(_ERROR, models)) > needed * before:
                break

    def lead_over(self, other: Model) -> float:
        """How many standard errors the best model is ahead of the `other`."""
        share = self._data.shares * (self._times_held > 0)
        share, gain = share / share.sum(), other.by_row - self.best.by_row
        mean = share @ gain
        spread = np.linalg.norm(share * (gain - mean) / np.maximum(self._data.repeats, 1) ** 0.5)
        return float(mean / max(spread, _TINY))

    def refit(self, design: Design, model: Model) -> np.ndarray:
        """The coefficients that the same steps as the folds' lead to on this design."""
        coef, alphas = np.zeros_like(self._coefs[0, :1]), np.array([model.alpha])
        for size in (size for size in self.sizes if size <= model.size):
            coef = next_fits(design, coef, size, alphas, self._positive)
        return coef[0] if model.alpha else least_squares(design, coef[0], self._positive)

    def _step(self, size: int) -> tuple[list[Model], np.ndarray]:
        data, shares, by_fold = self._data, self._data.shares, []
        totals = np.zeros((len(ALPHAS), len(shares)))
        for coef, (train, test) in zip(self._coefs, self._folds, strict=True):
            # Made again for each size, as the folds' designs together would be many copies of X.
            design = data.design(train)
            if size:
                coef[:] = next_fits(design, coef, size, ALPHAS, self._positive)
            predicted = data.X[test] @ coef.T + design.intercept(coef)
            squares = (predicted.T - data.y[test]) ** 2
            np.add.at(totals.T, test, squares.T)
            by_fold.append(np.average(squares, 1, shares[test]))
        errors = totals @ shares / (self._times_held @ shares)
        by_row = totals / np.maximum(self._times_held, 1)
        models = [Model(size, *each) for each in zip(ALPHAS.tolist(), errors, by_row, strict=True)]
        return models, np.stack(by_fold, axis=1)


def choose(
    path: ValidationPath, design: Design, proposal: np.ndarray, centred: bool, independent: bool
) -> Model | None:
    """The model to fit in place of the `proposal`, or None to keep it.

    `independent` is whether the choice of folds implies independent rows.
    """
    size, best, (m, n) = int(np.count_nonzero(proposal)), path.best, design.features.shape
    targets, norms = design.targets.astype(np.float64), design.norms()
    total, empty = float(targets @ targets), path.plain[0]
    misfit = np.square(design.residuals(proposal), dtype=float).sum()
    if not total:
        return empty
    m -= centred
    allowed = size in path.plain
    # With all the rows, the search can find a model that no fold has enough rows to find.
    cv_misfit = total * best.error / max(empty.error, _TINY)
    if allowed and independent and _is_significant(misfit, cv_misfit, size, m, n):
        return None
    single = np.max((design.correlate(design.targets) / np.where(norms > 0, norms, 1)) ** 2)
    significant = _is_significant(total - single, total, 1, m, n)
    significant = significant or _is_significant(misfit, total, size, m, n)
    if not significant and path.lead_over(empty) <= _AMONG_ALL + _FEW_ROWS / max(m, 1):
        return empty
    if allowed and not best.alpha and path.lead_over(path.plain[size]) <= _AMONG_SIZES:
        return None
    # The one-standard-error rule. A fit with less ridge varies more, so it may win by chance.
    stronger = next((model for model in path.best_by_alpha if model.alpha > best.alpha), best)
    return stronger if best.size and path.lead_over(stronger) < 1 else best


def _is_significant(left: float, total: float, k: int, m: int, n: int) -> bool:
    """Whether `left / total` is significantly small, for `k` of `n` features and `m` rows.

    On pure noise, that ratio follows Beta((m − k)/2, k/2) for one set of features. A bound on its
    tail is multiplied by the number of sets (Bonferroni), in logarithms.
    """
    if not 0 < k < m or left >= total:
        return False
    a, b, share = (m - k) / 2, k / 2, max(left / total, _TINY)
    if (decay := share * max((a + b) / (a + 1), 1)) >= 1:
        return False
    tail = a * math.log(share) + b * math.log1p(-share) - math.log(a * (1 - decay)) - betaln(a, b)
    sets = -math.log(n + 1) - betaln(k + 1, n - k + 1)
    return bool(tail + sets < math.log(_SIGNIFICANCE))
