"""A kernel that cannot be had never takes a call down, and a small call never waits for one."""

import os
import re

import numba
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, learn_dictionary, recover
from dtam_torch.kernel import availability, dispatch
from dtam_torch.kernel.cpu.dtam.network import run_network
from dtam_torch.kernel.cpu.runtime import loader
from dtam_torch.search.local_search import exchanges
from tests.kernel.processes import run
from tests.problems import gaussian

WITHOUT_A_KERNEL = """
import warnings, torch
from dtam_torch import DTAMNet
from dtam_torch.kernel import availability
availability.WORTH_LOADING, availability.WORTH_COMPILING = 0.005, 0.015
A = torch.eye(30, 80)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for y in [A[:, 3], A[:, 3].double()] * 10:
        assert DTAMNet(A, 4)(y).nonzero().tolist() == [[3]]
print(*(warning.message for warning in caught), sep="\\n")
try:
    DTAMNet(A, 4, backend="compiled")(y)
except RuntimeError as error:
    print(error)
"""


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT is set", "libllvmlite is missing"])
def test_without_numba_auto_warns_once_and_compiled_names_the_cause(tmp_path, cause):
    if "missing" in cause:
        (tmp_path / "numba.py").write_text(f"raise OSError({cause!r})")
    disabled = str(int("JIT" in cause))
    warning, error = run(WITHOUT_A_KERNEL, tmp_path, NUMBA_DISABLE_JIT=disabled).splitlines()
    assert cause in warning and "in PyTorch, which is slower" in warning
    assert cause in error and 'backend="compiled"' in error


@pytest.fixture
def new_process(monkeypatch):
    """No kernel is loaded, and none has failed."""
    for module, name in [(dispatch, "_kernels"), (dispatch, "_steps"), (exchanges, "_kernels")]:
        monkeypatch.setattr(module, name, availability.Availability(getattr(module, name)._entry))
    availability._warn_once.cache_clear()


def test_a_failed_compilation_is_not_repeated_unless_demanded(monkeypatch, new_process):
    attempts = []

    def fail(entry, precision, may_compile):
        if entry is run_network:
            attempts.append(may_compile)
        if may_compile:
            raise MemoryError("LLVM ran out\nof memory")

    monkeypatch.setattr(availability, "WORTH_LOADING", 0.005)
    monkeypatch.setattr(availability, "WORTH_COMPILING", 0.02)
    monkeypatch.setattr(loader, "load", fail)
    A, _, y = gaussian(30, 80, 4, batch=2)
    expected = DTAMNet(A, 4, backend="torch")(y)
    with pytest.warns(RuntimeWarning, match=r"\(MemoryError: LLVM ran out\)") as caught:
        for _ in range(12):
            assert_close(DTAMNet(A, 4)(y), expected)
    assert len(caught) == 1 and attempts == [False, True]
    with pytest.raises(RuntimeError, match="LLVM ran out"):
        DTAMNet(A, 4, backend="compiled")(y)


@pytest.mark.parametrize("call", ["recover", "learn_dictionary"])
def test_the_warning_names_no_option_that_its_caller_lacks(monkeypatch, new_process, call):
    def fail(*_):
        raise MemoryError("LLVM ran out")

    monkeypatch.setattr(availability, "WORTH_COMPILING", 0)
    monkeypatch.setattr(loader, "load", fail)
    A, _, y = gaussian(30, 80, 4, batch=20)
    with pytest.warns(RuntimeWarning, match="LLVM ran out.* in PyTorch") as seen:
        recover(A, y, 4, quick=True) if call == "recover" else learn_dictionary(y, 8, 2, steps=1)
    assert len(seen) == 1 and not re.search("layers|backend", str(seen[0].message))


def test_a_small_call_loads_what_another_process_compiled(tmp_path):
    DTAMNet(torch.eye(3), 1, backend="compiled")(torch.ones(3))
    code = """
import torch, dtam_torch
from numba.core import event
from dtam_torch.kernel import availability, dispatch
availability.WORTH_LOADING = 0.001
with event.install_recorder("numba:run_pass") as passes:
    dtam_torch.DTAMNet(torch.randn(30, 80), 4)(torch.randn(30))
print(len(passes.buffer), list(dispatch._kernels._loaded))
"""
    assert run(code, tmp_path) == "0 ['float32']"


def test_a_kernel_from_another_processor_is_neither_loaded_nor_compiled(monkeypatch):
    assert loader.load(run_network, "float32", may_compile=True)
    monkeypatch.setattr(loader, "_function", loader._function.__wrapped__)
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert loader.load(run_network, "float32", may_compile=False) is None


FORK = """
import os, signal, threading, time, torch
from dtam_torch import DTAMNet
from dtam_torch.kernel.cpu.runtime import disk_cache
inside, load = threading.Event(), disk_cache.CachedFunction.load
disk_cache.CachedFunction.load = lambda self: (inside.set(), time.sleep(0.3), load(self))[-1]
solve = lambda: DTAMNet(torch.eye(3), 1, backend="compiled")(torch.ones(3))
threading.Thread(target=solve).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(int(solve().count_nonzero() != 1))
print(os.waitpid(child, 0)[1])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_while_another_thread_builds_the_kernel(tmp_path):
    assert run(FORK, tmp_path) == "0"
