"""Estimators that an earlier release pickled still predict, and can be fitted again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

SAVED = Path(__file__).parent / "saved" / "regressors_v1.pickle"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_regressors():
    saved = pickle.loads(SAVED.read_bytes())
    X, y = np.array(saved["X"]), np.array(saved["y"])
    assert len(saved["models"]) == 2
    for model, expected in saved["models"]:
        assert_allclose(model.predict(X), expected)
        assert repr(model) == repr(clone(model))
        assert_allclose(model.fit(X, y).predict(X), expected, atol=0.05)
