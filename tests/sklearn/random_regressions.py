"""Seeded random fits of the scikit-learn regressors, and what must hold for them."""

import warnings
from unittest.mock import patch

import numpy as np
import scipy.sparse

from dtam_torch.sklearn import DTAMRegressor, DTAMRegressorCV
from tests.network.invariants import check_fit
from tests.network.random_problems import drawer, random_matrix


def random_table(rng, fewest_rows, targets):
    draw = drawer(rng, is_complex=False)
    m, n = np.exp(rng.uniform(np.log([fewest_rows, 1]), np.log([60, 40]))).astype(int)
    X = random_matrix(rng, m, n, draw) + rng.choice([0, 3]) * draw(n)
    y = X @ (draw(n, targets) * (rng.random((n, targets)) < 0.3)) + rng.choice([0, 5])
    y = y + rng.choice([0, 1e-6, 0.1]) * draw(m, targets)
    X = X * 10 ** (rng.uniform(-5, 5) + rng.choice([0, 2]) * rng.uniform(-1, 1, n))
    precision = rng.choice([np.float32, np.float64])
    return X.astype(precision), (y * 10 ** rng.uniform(-5, 5)).astype(precision)


def check_model(model, X, y, most, rng):
    """Fit `y (m, targets)`. Each row of coefficients must be the best ridge on its features."""
    weights = rng.choice([0, 0.5, 1, 3], len(X)) + np.eye(len(X))[:4].sum(0)
    weights, sparse = weights if rng.random() < 0.25 else None, rng.random() < 0.15
    X = X * (rng.random(X.shape) < rng.random(X.shape[1])) if sparse else X
    # A sparse X is then kept so, as a large one is.
    large = patch("dtam_torch.sklearn.design.SMALL_MATRIX_ENTRIES", 0)
    with large, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        given = scipy.sparse.csr_array(X) if sparse else X
        model.fit(given, y[:, 0] if y.shape[1] == 1 else y, sample_weight=weights)
    said = " ".join(str(warning.message) for warning in caught)
    coef, eps = np.atleast_2d(model.coef_), np.finfo(X.dtype).eps
    assert np.count_nonzero(coef, axis=1).max() <= most
    assert not model.positive or coef.min() >= 0
    assert model.fit_intercept or not np.any(model.intercept_)
    root = np.sqrt(np.ones(len(X)) if weights is None else weights)
    design = np.column_stack([X, np.ones(len(X))]) * root[:, None]
    alpha = model.alpha_ if isinstance(model, DTAMRegressorCV) else model.alpha
    means = np.average(X.astype(float), 0, root**2) if model.fit_intercept else 0
    penalty = alpha**0.5 * np.linalg.norm((X - means) * root[:, None], axis=0)
    design = np.vstack([design, np.diag(np.append(penalty, 0))[:-1]])
    intercepts = np.broadcast_to(model.intercept_, len(coef))
    predictions = model.predict(X).reshape(y.shape).T.astype(float)
    for target, values, intercept, predicted in zip(
        y.T * root, coef, intercepts, predictions * root, strict=True
    ):
        residual = np.linalg.norm([*(target - predicted), *(penalty * values)])
        target = np.pad(target, (0, len(values)))
        slack = check_fit(design, target, np.append(values, intercept), residual, 100 * eps)
        if getattr(model, "tol", None) is not None and "stopped at" not in said:
            assert residual <= model.tol**0.5 + slack, "tol is missed in silence"
    return said


def check_regressor(seed):
    rng = np.random.default_rng([seed, 1])
    X, y = random_table(rng, 1, rng.choice([1, 3]))
    k = int(rng.integers(1, X.shape[1] + 1)) if rng.random() < 0.8 else None
    tol = np.square(y[:, 0], dtype=float).sum() * 10 ** rng.uniform(-6, 0)
    model = DTAMRegressor(
        n_nonzero_coefs=k,
        tol=tol if rng.random() < 0.25 else None,
        fit_intercept=rng.random() < 0.7,
        max_iter=int(rng.integers(1, 10)) if rng.random() < 0.5 else None,
        gamma=rng.choice([0.1, 1, rng.uniform(0.01, 1)]),
        beta=rng.choice([0, 0.4, rng.uniform(0, 0.99)]),
        positive=rng.random() < 0.1,
        alpha=10 ** rng.uniform(-4, 1) if rng.random() < 0.3 else 0,
    )
    most = X.shape[1] if model.alpha else min(X.shape)
    most = (k or max(X.shape[1] // 10, 1)) if model.tol is None else most
    return check_model(model, X, y, most, rng)


def check_cross_validation(seed):
    rng = np.random.default_rng([seed, 2])
    X, y = random_table(rng, 6, 1)
    model = DTAMRegressorCV(
        cv=int(rng.integers(2, 4)),
        max_nonzero_coefs=int(rng.integers(1, 6)) if rng.random() < 0.5 else None,
        fit_intercept=rng.random() < 0.7,
        positive=rng.random() < 0.1,
    )
    return check_model(model, X, y, model.max_nonzero_coefs or min(X.shape), rng)
