"""What a fresh process loads and compiles."""

import shutil
from pathlib import Path

import pytest

import dtam_torch
from tests.kernel.processes import run


def test_an_import_and_a_small_call_load_nothing_heavy(tmp_path):
    code = """
import sys, torch, dtam_torch
dtam_torch.DTAMNet(torch.randn(64, 256), 8)(torch.randn(4, 64))
print([name for name in ("numba", "qpth", "matplotlib", "lightning") if name in sys.modules])
"""
    assert run(code, tmp_path) == "[]"


@pytest.mark.bulk
def test_the_kernel_works_with_no_cache_and_the_plainest_processor(tmp_path):
    package = tmp_path / "dtam_torch"
    source = Path(dtam_torch.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder stops even the superuser.
    blocked = package / "kernel" / "cpu" / "dtam" / "__pycache__"
    blocked.touch()
    code = """
import torch, dtam_torch
torch.manual_seed(0)
A = torch.randn(30, 140)
for y in (torch.randn(1, 30), torch.randn(50, 30)):
    kernel, layers = (dtam_torch.DTAMNet(A, 9, backend=b)(y) for b in ("compiled", "torch"))
    torch.testing.assert_close(kernel, layers)
print(dtam_torch.__file__)
"""
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    output = run(code, tmp_path, NUMBA_CPU_NAME="generic", **folders)
    assert output == str(package / "__init__.py") and not list(tmp_path.rglob("*.nbc"))
