import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import make_regression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from dtam_torch.sklearn import DTAMRegressor


def regression(n_targets=1, noise=0.1):
    X, y = make_regression(
        80, 120, n_informative=5, n_targets=n_targets, bias=7, noise=noise, random_state=0
    )
    return X, y


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    results = check_estimator(DTAMRegressor())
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


def test_more_coefficients_than_samples():
    X, y = regression()
    assert DTAMRegressor(n_nonzero_coefs=30).fit(X[:10], y[:10]).score(X[:10], y[:10]) > 1 - 1e-9


def test_in_a_pipeline_under_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), DTAMRegressor())
    search = GridSearchCV(pipeline, {"dtamregressor__n_nonzero_coefs": [1, 5, 30]}, cv=3)
    assert search.fit(*regression(noise=3)).best_params_ == {"dtamregressor__n_nonzero_coefs": 5}


@pytest.mark.parametrize(
    "bad", [{"n_nonzero_coefs": 0}, {"n_nonzero_coefs": 121}, {"tol": -1}, {"gamma": 2}]
)
def test_bad_parameters(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        DTAMRegressor(**bad).fit(*regression())
