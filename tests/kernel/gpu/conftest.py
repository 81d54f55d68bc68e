"""These tests run on CUDA if there is a device, and otherwise in Triton's interpreter."""

from functools import cache

import pytest
import torch

from dtam_torch.kernel import dispatch


@pytest.fixture
def device():
    pytest.importorskip("triton")
    return "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def quicker_interpreter(device, monkeypatch):
    """It patches Triton's language at each nested call, though once a launch is enough."""
    from triton.runtime import interpreter

    launch, patch = interpreter.GridExecutor.__call__, interpreter._patch_lang

    def launch_and_patch_once(*args, **kwargs):
        once = cache(lambda module: patch(functions[module]))
        functions = {}

        def patch_once(function):
            functions.setdefault(function.__module__, function)
            return once(function.__module__)

        monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
        return launch(*args, **kwargs)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_and_patch_once)


@pytest.fixture
def deferred(monkeypatch):
    """The samples that the kernel has left to the CPU, as counts."""
    counts, solve = [], dispatch._solve_on_cpu

    def counted(auto, plan, batch, *rest):
        counts.append(len(batch))
        return solve(auto, plan, batch, *rest)

    monkeypatch.setattr(dispatch, "_solve_on_cpu", counted)
    return counts
