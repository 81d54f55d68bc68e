"""What `DTAMRegressorCV` chooses, and the folds that it chooses on."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dtam_torch.sklearn import DTAMRegressor, DTAMRegressorCV, selection


def test_many_weak_effects_get_a_ridge_that_beats_least_squares():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=560)
    X, y = factor[:, None] + 3 * rng.normal(size=(560, 150)), factor + 0.2 * rng.normal(size=560)
    model = DTAMRegressorCV(cv=3).fit(X[:60], y[:60])
    assert model.alpha_ > 0 and 10 < model.n_nonzero_coefs_ <= 60
    plain = (DTAMRegressor(n_nonzero_coefs=k).fit(X[:60], y[:60]) for k in (3, 10, 30))
    assert model.score(X[60:], y[60:]) > max(each.score(X[60:], y[60:]) for each in plain)
    chosen = X[:60, model.coef_ != 0]
    chosen /= np.linalg.norm(chosen - chosen.mean(0), axis=0)
    ridge = Ridge(model.alpha_).fit(chosen, y[:60])
    assert_allclose(model.predict(X[:60]), ridge.predict(chosen), atol=1e-7)


def test_the_errors_are_those_of_the_held_out_folds():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4))
    y = X @ [4, 3, 2, 1] + 0.01 * rng.normal(size=60)
    model = DTAMRegressorCV(cv=3).fit(X, y)
    assert model.sizes_.tolist() == [1, 2, 3, 4] and model.alpha_ == 0
    scores = cross_validate(Ridge(0), X, y, cv=3, scoring="neg_mean_squared_error")["test_score"]
    assert_allclose(model.mse_path_[-1], -scores, rtol=1e-4)


def test_a_model_that_only_all_the_rows_reveal_is_kept():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 200))
    model = DTAMRegressorCV(cv=2).fit(X, X[:, :12].sum(1) + 0.01 * rng.normal(size=60))
    assert_allclose(model.coef_, np.arange(200) < 12, atol=0.02)


@pytest.mark.parametrize("draws", [5, pytest.param(100, marks=pytest.mark.bulk)])
def test_pure_noise_gets_no_features(draws):
    tables = (np.random.default_rng(seed).normal(size=(40, 2001)) for seed in range(draws))
    models = [DTAMRegressorCV(cv=3).fit(table[:, 1:], table[:, 0]) for table in tables]
    assert sum(model.n_nonzero_coefs_ > 0 for model in models) <= 1 + 0.08 * draws


@pytest.mark.parametrize(("k", "m", "n"), [(1, 40, 2000), (8, 60, 100), (20, 1000, 30)])
def test_the_bound_on_chance_is_safe_and_close(k, m, n):
    share = stats.beta.ppf(0.01 / special.comb(n, k), (m - k) / 2, k / 2)
    assert not selection._is_significant(1.001 * share, 1, k, m, n)
    assert selection._is_significant(0.98 * share, 1, k, m, n)


@pytest.mark.parametrize(("handicap", "alpha"), [(0.001, 0.3), (0.1, 0.1)])
def test_the_next_ridge_is_taken_within_one_standard_error(handicap, alpha):
    X = np.random.default_rng(0).normal(size=(60, 4))
    samples = selection.RegressionData(X, X[:, 0], np.ones(60, int), None, True)
    path = selection.ValidationPath(samples, KFold(2).split(X), False)
    rows = np.resize([0.1, 0.3], 60)
    path.best_by_alpha[2] = selection.Model(2, 0.1, 0.2, rows)
    path.best_by_alpha[3] = selection.Model(3, 0.3, 0.2 + handicap, rows[::-1] + handicap)
    assert selection.choose(path, samples.design(), np.zeros(4), True, True).alpha == alpha


def grouped():
    """Twelve subjects with ten rows each, which differ by subject but for no reason in X."""
    rng, groups = np.random.default_rng(0), np.tile(np.arange(12), 10)
    table = rng.normal(size=(12, 9))[groups] + 0.01 * rng.normal(size=(120, 9))
    return table[:, 1:], table[:, 0], groups


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_the_folds(routing):
    X, y, groups = grouped()
    with sklearn.config_context(enable_metadata_routing=routing):
        model = DTAMRegressorCV(cv=GroupKFold(3)).fit(X, y, groups=groups)
        listed = DTAMRegressorCV(cv=GroupKFold(3).split(X, y, groups)).fit(X, y)
        with pytest.raises(TypeError, match="gropus"):
            model.fit(X, y, gropus=groups)
    assert_allclose(model.mse_path_, listed.mse_path_)
    mixed = DTAMRegressorCV(cv=KFold(3)).fit(X, y)
    assert mixed.mse_path_.mean(1).min() < model.mse_path_.mean(1).min()
    assert model.score(X, y) < mixed.score(X, y)


def test_groups_and_weights_are_routed_through_a_pipeline():
    (X, y, groups), weights = grouped(), np.linspace(0.5, 2, 120)
    alone = DTAMRegressorCV(cv=GroupKFold(3)).fit(X, y, weights, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        model = DTAMRegressorCV(cv=GroupKFold(3)).set_fit_request(sample_weight=True)
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        make_pipeline(scaler, model).fit(X, y, groups=groups, sample_weight=weights)
    assert_allclose(model.mse_path_, alone.mse_path_, rtol=1e-5)
