import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import orthogonal_mp
from sklearn.utils.estimator_checks import check_estimator

from dtam_torch import learn_dictionary
from dtam_torch.sklearn import DTAMDictionaryLearning
from tests.dictionaries.planted import planted, share_found
from tests.solver_fixtures import no_solver_warnings  # noqa: F401

SAVED = Path(__file__).parent / "saved" / "estimator_v1.pkl"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    results = check_estimator(DTAMDictionaryLearning(max_iter=3))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_it_learns_what_the_function_does_and_codes_better_than_omp():
    X = np.random.default_rng(0).normal(size=(200, 12)).cumsum(1)
    model = DTAMDictionaryLearning(20, 4, max_iter=8, random_state=3).fit(X)
    assert_array_equal(model.components_.T, learn_dictionary(X, 20, 4, steps=8, seed=3))
    codes, theirs = model.transform(X), orthogonal_mp(model.components_.T, X.T, n_nonzero_coefs=4).T
    assert (np.count_nonzero(codes, axis=1) == 4).all() and len(model.get_feature_names_out()) == 20
    errors = [np.linalg.norm(model.inverse_transform(one) - X) for one in (codes, theirs)]
    assert errors[0] < errors[1]
    model.components_ = model.components_ * np.arange(1, 21)[:, None]
    assert_allclose(model.transform(X) * np.arange(1, 21), codes, atol=1e-9)


def test_a_start_positive_codes_and_another_size_for_transform():
    A, X = planted(8, 12, 2, 200, "float64", nonneg=True)
    options = {"dict_init": A.T, "positive_code": True, "transform_n_nonzero_coefs": 1}
    model = DTAMDictionaryLearning(None, 2, max_iter=3, random_state=0, **options).fit(X)
    assert_array_equal(
        model.components_.T, learn_dictionary(X, 12, 2, steps=3, init=A, nonneg=True)
    )
    codes = model.transform(-X)
    assert codes.min() == 0 and np.count_nonzero(codes, axis=1).max() == 1
    with pytest.raises(ValueError, match=r"dict_init must have shape .* \(5, 8\), not \(12, 8\)"):
        model.set_params(n_components=5).fit(X)
    with pytest.raises(ValueError, match="transform_n_nonzero_coefs == 9, must be <= 8"):
        model.set_params(transform_n_nonzero_coefs=9).transform(X)


@pytest.mark.parametrize("most_exact", [8, 1024])
def test_a_pickled_model_learns_on_as_the_original_does(most_exact, monkeypatch):
    monkeypatch.setattr("dtam_torch.dictionaries._MOST_EXACT", most_exact)
    X = planted(8, 12, 2, 200)[1]
    model = DTAMDictionaryLearning(12, 2, random_state=0).partial_fit(X)
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.partial_fit(X).components_, model.partial_fit(X).components_)


@pytest.mark.parametrize("size", [200, 5000])
def test_partial_fit_finds_planted_atoms_in_one_pass(size):
    A, X = planted(16, 24, 3, 15_000)
    model = DTAMDictionaryLearning(24, 3, max_iter=50, random_state=0).partial_fit(0 * X[:5])
    for part in np.split(X, len(X) // size):
        model.partial_fit(part)
    assert share_found(A, model.components_.T) > 0.75


def test_a_refused_call_loses_nothing():
    X = planted(8, 12, 2, 100)[1]
    model = DTAMDictionaryLearning(12, 2, max_iter=3).fit(X)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X * np.nan)
    with pytest.raises(ValueError, match="12 atoms have been learned"):
        model.set_params(n_components=5).partial_fit(X)
    with pytest.raises(ValueError, match="n_nonzero_coefs == 9, must be <= 8"):
        model.set_params(n_components=12, n_nonzero_coefs=9).partial_fit(X)
    with pytest.raises(ValueError, match="8 columns, but there are 12 atoms"):
        model.inverse_transform(X)
    with pytest.raises(ValueError, match="all zeros"):
        model.set_params(n_nonzero_coefs=2).fit(0 * X)
    assert pickle.dumps(model) == before


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_saved_estimator_codes_and_learns_on():
    model, X, codes = pickle.loads(SAVED.read_bytes())
    assert_allclose(model.transform(X), codes, atol=1e-9)
    assert model.get_params()["positive_code"] is False
    atoms, steps = model.components_.copy(), model.n_iter_
    model.partial_fit(X)
    assert model.n_iter_ == steps + 1 and 0 < abs(model.components_ - atoms).max() < 0.2
