"""Sparse features and weighted samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression

from dtam_torch.engine import plan
from dtam_torch.sklearn import DTAMRegressor, DTAMRegressorCV, design

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(1, 2, (120, 60)) * (RANDOM.random((120, 60)) < 0.3)
X[:, 1], X[:, 2], X[:, 3] = 1e6 + RANDOM.normal(size=120), 0.1, 0
Y = X[:, [1, 7, 20]] @ [1, 3, 2] + RANDOM.normal(0, 0.01, 120)
WEIGHTS = RANDOM.uniform(0.2, 3, 120) * (RANDOM.random(120) > 0.1)


@pytest.fixture
def never_dense(monkeypatch):
    for module in (design, plan):
        monkeypatch.setattr(module, "SMALL_MATRIX_ENTRIES", 0)
    monkeypatch.setattr(design.ShiftedSparse, "to_dense", None)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
@pytest.mark.parametrize(
    "model",
    [
        DTAMRegressor(n_nonzero_coefs=3),
        DTAMRegressor(n_nonzero_coefs=3, positive=True),
        DTAMRegressor(n_nonzero_coefs=3, fit_intercept=False),
        DTAMRegressor(tol=0.1),
        DTAMRegressorCV(cv=2, max_nonzero_coefs=3),
    ],
    ids=str,
)
def test_a_sparse_fit_is_least_squares_on_the_true_features(model, weights, never_dense):
    features = sparse.coo_array(X if model.fit_intercept else X - 1e6 * (np.arange(60) == 1))
    y = Y if model.fit_intercept else Y - 1e6
    model.fit(features, y, sample_weight=weights)
    columns = features.toarray()[:, [1, 7, 20]]
    exact = LinearRegression(fit_intercept=model.fit_intercept).fit(columns, y, weights)
    assert np.flatnonzero(model.coef_).tolist() == [1, 7, 20]
    assert_allclose(model.coef_[[1, 7, 20]], exact.coef_, atol=1e-7)
    assert_allclose(model.predict(features), exact.predict(columns), atol=1e-6, rtol=0)


def test_the_centred_operator_is_the_centred_matrix(never_dense):
    weights = WEIGHTS + 0.1
    operator = design.Design.of(sparse.csr_array(X), Y, weights, True).features
    expected = np.sqrt(weights)[:, None] * (X - np.average(X, 0, weights))
    assert_allclose(operator(operator.shift.new_tensor(np.eye(60))).T, expected, atol=1e-8)
    energy = operator.column_energy(operator.shift.new_tensor(WEIGHTS))
    assert_allclose(energy, WEIGHTS @ expected**2, atol=1e-6)
    assert_allclose(operator.gram(np.arange(60)), expected.T @ expected, atol=1e-6)


def test_a_ridge_is_the_same_on_sparse_features(never_dense):
    model = DTAMRegressor(n_nonzero_coefs=3, alpha=0.3)
    dense = model.fit(X, Y, WEIGHTS).coef_
    assert_allclose(model.fit(sparse.csr_array(X), Y, WEIGHTS).coef_, dense, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"n_nonzero_coefs": 3}, {"tol": 0.1}, {"positive": True}, {"alpha": 0.3}]
)
def test_weights_are_repeated_rows(options):
    counts = WEIGHTS.round().astype(int)
    weighted = DTAMRegressor(**options).fit(X, np.c_[Y, 2 * Y], counts)
    repeated = DTAMRegressor(**options).fit(X.repeat(counts, 0), np.c_[Y, 2 * Y].repeat(counts, 0))
    assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-6, rtol=0)


def test_samples_of_no_weight_do_not_count_even_as_a_whole_fold():
    weights = np.where(np.arange(120) < 40, 0, WEIGHTS)
    model = DTAMRegressorCV(cv=3).fit(X, np.where(weights > 0, Y, -5), weights)
    assert_allclose(model.predict(X), Y, atol=0.1, rtol=0)
    assert model.mse_path_.shape[1] == 2


@pytest.mark.parametrize("weights", [-WEIGHTS, 0, WEIGHTS[1:], WEIGHTS * np.nan])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        DTAMRegressor().fit(X, Y, weights)
