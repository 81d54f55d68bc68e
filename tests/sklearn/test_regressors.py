import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import make_regression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from dtam_torch.sklearn import DTAMRegressor, DTAMRegressorCV


def regression(n_targets=1, noise=0.1):
    X, y = make_regression(
        80, 120, n_informative=5, n_targets=n_targets, bias=7, noise=noise, random_state=0
    )
    return X, y


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [DTAMRegressor(), DTAMRegressorCV(cv=2)], ids=str)
def test_check_estimator(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("targets", ["vector", "column", "three"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_stands_in_for_omp(targets, fit_intercept):
    X, y = regression(3 if targets == "three" else 1)
    X, y = (X + 2, y) if fit_intercept else (X, y - 7)
    y = y[:, None] if targets == "column" else y
    ours, theirs = (
        kind(n_nonzero_coefs=5, fit_intercept=fit_intercept).fit(X, y)
        for kind in (DTAMRegressor, OrthogonalMatchingPursuit)
    )
    for name in ("coef_", "intercept_", "n_iter_", "n_nonzero_coefs_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-8)


def test_the_default_is_a_tenth_of_the_features_and_float32_stays():
    X, y = regression(noise=5)
    model = DTAMRegressor().fit(X.astype(np.float32), y)
    assert model.n_nonzero_coefs_ == np.count_nonzero(model.coef_) == 12
    assert model.coef_.dtype == np.float32


@pytest.mark.parametrize("tol", [0.04, 9, 3000])
def test_tol_is_a_squared_norm_and_overrides_the_count(tol):
    X, y = regression(noise=1)
    model = DTAMRegressor(n_nonzero_coefs=1, tol=tol).fit(X, y)
    assert model.n_nonzero_coefs_ is None
    assert np.sum((y - model.predict(X)) ** 2) <= tol
    with pytest.warns(ConvergenceWarning, match="above tol"):
        earlier = DTAMRegressor(tol=tol, max_iter=model.n_iter_ - 1).fit(X, y)
    assert np.sum((y - earlier.predict(X)) ** 2) > tol


def test_tol_keeps_no_more_features_than_omp():
    X, y = make_regression(200, 600, n_informative=25, n_targets=2, noise=1, random_state=0)
    ours, theirs = (kind(tol=240).fit(X, y) for kind in (DTAMRegressor, OrthogonalMatchingPursuit))
    assert (np.count_nonzero(ours.coef_, axis=1) <= np.count_nonzero(theirs.coef_, axis=1)).all()
    assert (np.sum((y - ours.predict(X)) ** 2, axis=0) <= 240).all()
    assert not DTAMRegressor(tol=1e12).fit(X, y).coef_.any()


def test_a_constant_feature_gets_no_weight():
    X, y = regression(noise=5)
    X = np.column_stack([X[:, :6], np.full(len(X), 0.1)])
    model = DTAMRegressor(n_nonzero_coefs=7).fit(X, y)
    assert model.coef_[-1] == 0
    assert_allclose(model.coef_[:-1], LinearRegression().fit(X[:, :-1], y).coef_)


def test_shares_that_sum_to_one_are_a_constant_feature():
    X, y = regression(noise=5)
    shares = np.random.default_rng(0).dirichlet(np.ones(7), len(X)).sum(1)
    assert np.ptp(shares) > 0
    assert (
        DTAMRegressor(n_nonzero_coefs=7).fit(np.column_stack([X[:, :6], shares]), y).coef_[-1] == 0
    )


def test_positive_with_every_feature_is_non_negative_least_squares():
    X, y = make_regression(60, 8, noise=5, bias=3, random_state=0)
    X[:, :3] *= -1
    ours = DTAMRegressor(n_nonzero_coefs=8, positive=True).fit(X, y)
    theirs = LinearRegression(positive=True).fit(X, y)
    assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-8)


def test_positive_with_tol():
    X, y = regression(noise=1)
    model = DTAMRegressor(tol=120, positive=True).fit(X, y)
    assert model.coef_.min() == 0 and np.count_nonzero(model.coef_) <= 6
    assert np.sum((y - model.predict(X)) ** 2) <= 120


@pytest.mark.parametrize("positive", [False, True])
def test_cross_validation_finds_the_features(positive):
    X, y, truth = make_regression(80, 120, n_informative=5, bias=7, coef=True, random_state=0)
    y += np.random.default_rng(0).normal(0, 0.1, len(y))
    model = DTAMRegressorCV(positive=positive, cv=3).fit(X, y)
    assert_allclose([*model.coef_, model.intercept_], [*truth, 7], atol=0.1)
    assert 5 <= model.n_nonzero_coefs_ <= 7 and model.mse_path_.shape == (len(model.sizes_), 3)
    capped = DTAMRegressorCV(max_nonzero_coefs=2, positive=positive, cv=3).fit(
        X, -y * (-1) ** positive
    )
    assert capped.n_nonzero_coefs_ == 2


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("k", [5, 100])
def test_alpha_is_a_ridge_on_the_chosen_columns_at_unit_norm(k, positive):
    X, y = regression(n_targets=2, noise=5)
    X = X * np.geomspace(1e-3, 1e3, 120) + 1
    model = DTAMRegressor(n_nonzero_coefs=k, alpha=0.2, positive=positive).fit(X, y)
    unit = X / np.linalg.norm(X - X.mean(0), axis=0)
    for coef, target, predicted in zip(model.coef_, y.T, model.predict(X).T, strict=True):
        chosen = unit[:, coef != 0]
        assert chosen.shape[1] <= k and (coef.min() == 0 if positive else chosen.shape[1] == k)
        assert_allclose(predicted, Ridge(0.2).fit(chosen, target).predict(chosen), atol=1e-6)


def test_more_coefficients_than_samples():
    X, y = regression()
    assert DTAMRegressor(n_nonzero_coefs=30).fit(X[:10], y[:10]).score(X[:10], y[:10]) > 1 - 1e-9


def test_in_a_pipeline_under_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), DTAMRegressor())
    search = GridSearchCV(pipeline, {"dtamregressor__n_nonzero_coefs": [1, 5, 30]}, cv=3)
    assert search.fit(*regression(noise=3)).best_params_ == {"dtamregressor__n_nonzero_coefs": 5}


@pytest.mark.parametrize(
    "bad",
    [
        {"n_nonzero_coefs": 0},
        {"n_nonzero_coefs": 121},
        {"tol": -1},
        {"gamma": 2},
        {"alpha": -1},
        {"alpha": np.nan},
    ],
)
def test_bad_parameters(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        DTAMRegressor(**bad).fit(*regression())
