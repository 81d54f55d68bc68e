"""These tests run on CUDA if there is a device, and otherwise in Triton's interpreter."""

import pytest
import torch

from dtam_torch.kernel import dispatch
from tests.kernel.gpu.interpreter import quick_interpreter


@pytest.fixture
def device():
    pytest.importorskip("triton")
    return "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def quicker_interpreter():
    with quick_interpreter():
        yield


@pytest.fixture
def deferred(monkeypatch):
    """The samples that the kernel has left to the CPU, as counts."""
    counts, solve = [], dispatch._solve_on_cpu

    def counted(auto, plan, batch, *rest):
        counts.append(len(batch))
        return solve(auto, plan, batch, *rest)

    monkeypatch.setattr(dispatch, "_solve_on_cpu", counted)
    return counts
