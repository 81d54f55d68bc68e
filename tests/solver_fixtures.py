"""Fixtures that the folders of solver tests share."""

import warnings

import pytest
import torch

from tests.problems import BACKENDS


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def no_solver_warnings():
    """An unsolved QP or an unconverged fit fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "Guards may run slower")  # torch, on Python 3.13.0.
        yield


@pytest.fixture
def matmul_precision():
    """Puts back torch's defaults for float32 products."""
    yield
    torch.set_float32_matmul_precision("highest")
    for scope in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        scope.fp32_precision = "none"
