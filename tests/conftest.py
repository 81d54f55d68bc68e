import gc
import itertools
import os
import signal
import sys
from contextlib import suppress
from importlib.util import find_spec

import pytest
import torch
from filelock import FileLock

from dtam_torch.engine import repeats

# With torch and Lightning loaded, each full collection takes a tenth of a second.
gc.set_threshold(50_000, 20, 100)

# A shell's background job inherits a Ctrl-C that is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it on import.

if os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)  # The workers already fill the cores.


@pytest.fixture(autouse=True)
def no_earlier_calls():
    """A repeated call skips its planning, and so whatever a test has patched there."""
    repeats._kept.clear()


def pytest_addoption(parser):
    parser.addoption("--bulk", action="store_true", help="run the tests marked bulk, and no other")


def pytest_configure(config):
    config.addinivalue_line("markers", "bulk: a long test; `make fuzz` runs it")


def pytest_collection_modifyitems(config, items):
    wanted = config.getoption("--bulk")
    others = [item for item in items if bool(item.get_closest_marker("bulk")) != wanted]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if bool(item.get_closest_marker("bulk")) == wanted]
    gc.freeze()  # What the imports have made stays, so no later collection need look at it.


@pytest.fixture(scope="session", autouse=True)
def kernels_compiled_once(tmp_path_factory):
    """The workers share out the kernels, or each would compile them all."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        from dtam_torch.kernel import dispatch
        from dtam_torch.search.local_search import exchanges

        kernels = [dispatch._kernels, dispatch._steps, exchanges._kernels]
        precisions = ["float32", "complex64", "complex128", "float64"]
        jobs = list(enumerate(itertools.product(precisions, kernels)))
        for number, (precision, kernel) in jobs[:: -1 if int(worker[2:]) % 2 else 1]:
            lock = FileLock(tmp_path_factory.getbasetemp().parent / f"{number}.lock")
            with lock, suppress(Exception):  # The tests that need the kernel say why it fails.
                kernel.demand(precision)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """From Python 3.13 on qpth cannot be installed, and the tests that need it are skipped."""
    try:
        return (yield)
    except (Exception, pytest.fail.Exception) as error:
        cause = error
        while cause is not None and getattr(cause, "name", None) != "qpth":
            cause = cause.__cause__ or cause.__context__
        if cause is not None and sys.version_info >= (3, 13) and not find_spec("qpth"):
            pytest.skip("needs qpth")
        raise
