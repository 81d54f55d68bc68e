"""Triton's interpreter at a usable speed, and the random problems that are run in it."""

import itertools
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

from tests.network.invariants import check_problem
from tests.network.random_problems import random_problem


@contextmanager
def quick_interpreter():
    """It patches Triton's language at each nested call, though once a launch is enough."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    launch, patch_language = interpreter.GridExecutor.__call__, interpreter._patch_lang

    def launch_and_patch_once(*args, **kwargs):
        once = cache(lambda module: patch_language(functions[module]))
        functions = {}

        def patch_once(function):
            functions.setdefault(function.__module__, function)
            return once(function.__module__)

        with patch.object(interpreter, "_patch_lang", patch_once):
            return launch(*args, **kwargs)

    with patch.object(interpreter.GridExecutor, "__call__", launch_and_patch_once):
        yield


def check_random_problem(seed):
    """The first of the seed's problems that is real and has one matrix, with the default mean."""
    for attempt in itertools.count(100 * seed):
        arrays, options = random_problem(attempt, "triton")
        if np.isrealobj(arrays["y"]) and arrays["A"].ndim == 2:
            break
    arrays = {name: arrays[name] for name in arrays.keys() - {"mask", "x0"}}
    with quick_interpreter():
        from dtam_torch.kernel.gpu.driver import is_interpreted

        if not is_interpreted():
            pytest.skip("Triton compiles for the GPU in this process")
        return check_problem(arrays, options | {"mean": None, "matrix_free": False})
