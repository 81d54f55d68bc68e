"""The examples in the docstrings run, each with the names of its module."""

import doctest
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

from tests.test_layout import FILES

TRAINING = Path(__file__).parents[1] / "training"
SOURCES = FILES | {f"dtam_torch.training.{path.stem}": path for path in TRAINING.glob("*.py")}
MODULES = sorted(name for name, path in SOURCES.items() if ">>>" in path.read_text("utf-8"))
EXPORTED = Path(__file__).parent / "training" / "format_1" / "network.pt"


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXPORTED, tmp_path)  # The example of load_network reads it.
    torch.manual_seed(0)
    failed, attempted = doctest.testmod(import_module(name), verbose=False)
    assert attempted and not failed
