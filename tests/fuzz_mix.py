"""The families of random problems, and how many of each `make fuzz` runs."""

from functools import partial
from unittest.mock import patch

from benchmarks.recover.cells import CELLS
from tests.kernel.gpu import interpreter
from tests.network.definitions import check_against_the_definition
from tests.network.invariants import check_random_problem
from tests.search.local_search.local_optima import check_local_search
from tests.search.random_calls import check_against_the_truth, check_random_call
from tests.search.test_quality import check_cell
from tests.sklearn.random_regressions import check_cross_validation, check_regressor

# For each solver: awkward problems, and tame ones whose iterates must be the definition's.
_SOLVERS = {
    "compiled": (68_000, 10_000),
    "torch": (3000, 600),
    "reference": (200, 50),
    "unroll": (600, 0),
    "static": (400, 0),
    "OMP": (1500, 300),
    "SP": (1500, 300),
    "StOMP": (1500, 300),
    "NTP": (1500, 300),
    "PGROTP": (600, 150),
    "ROTP": (400, 100),
}


def check_on_threads(seed):
    """The kernel shares even a tiny problem among its threads."""
    with (
        patch("dtam_torch.kernel.cpu.runtime.threads._LEAST_THREAD_WORK", 1),
        patch("torch.get_num_threads", lambda: 3),
    ):
        return check_random_problem("compiled", 70_000 + seed)


# A check takes a seed, raises if the answer is wrong, and may return the warnings that it saw.
FAMILIES = {
    **{
        solver + suffix: (partial(check, solver), count)
        for solver, counts in _SOLVERS.items()
        for suffix, check, count in zip(
            ("", "-iterates"),
            (check_random_problem, check_against_the_definition),
            counts,
            strict=True,
        )
        if count
    },
    "triton": (interpreter.check_random_problem, 200),
    "threads": (check_on_threads, 2000),
    "exchanges": (partial(check_local_search, True), 6000),
    "exchanges-torch": (partial(check_local_search, False), 1000),
    "recover": (check_random_call, 1000),
    "recover-truth": (check_against_the_truth, 1000),
    "recover-cells": (check_cell, len(CELLS)),
    "regressor": (check_regressor, 4500),
    "regressor-cv": (check_cross_validation, 200),
}
