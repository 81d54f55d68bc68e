"""Fixtures that the folders of solver tests share."""

import warnings

import pytest

from tests.problems import BACKENDS


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def no_solver_warnings():
    """An unsolved QP or an unconverged fit fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield
