import importlib
import shutil
import sys
from pathlib import Path

import pytest

from dtam_torch.kernel import cpu
from dtam_torch.kernel.cpu.dtam import projection
from dtam_torch.kernel.cpu.runtime.disk_cache import fingerprint

ENTRY_MODULES = ["dtam.network", "local_search.search", "dtam.steps"]
FILES = {
    "settings.py": "LIMIT = 1\n",
    "kernel/entry.py": "from .deep.helper import helper\n",
    "kernel/deep/helper.py": "from ...settings import LIMIT\ndef helper(): return LIMIT\n",
}


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Writes a small package with some files changed, and imports its entry module."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write_and_import(folder, changes=()):
        for name, text in (FILES | dict(changes)).items():
            path = tmp_path / folder / "toy" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path / folder)
            return importlib.import_module("toy.kernel.entry")

    return write_and_import


def test_it_follows_code_and_constants_wherever_they_are(imported):
    helper = FILES["kernel/deep/helper.py"]
    original = fingerprint(imported("first"))
    assert fingerprint(imported("moved")) == original
    assert fingerprint(imported("comment", {"settings.py": "LIMIT = 1  # Why.\n"})) == original
    assert fingerprint(imported("constant", {"settings.py": "LIMIT = 2\n"})) != original
    edit = {"kernel/deep/helper.py": helper.replace("return ", "return -")}
    assert fingerprint(imported("code", edit)) != original


def test_a_missing_source_is_not_ignored(imported, tmp_path):
    entry = imported("first")
    shutil.rmtree(tmp_path / "first/toy/kernel/deep")
    with pytest.raises(OSError):
        fingerprint(entry)


def test_it_covers_the_whole_kernel(monkeypatch):
    def named(names):
        return [importlib.import_module(f"{cpu.__name__}.{name}") for name in names]

    entries = named(ENTRY_MODULES)
    originals = [*map(fingerprint, entries)]
    paths = Path(cpu.__file__).parent.rglob("*.py")
    compiled = (path for path in paths if "\n@routine" in path.read_text("utf-8"))
    modules = named(f"{path.parent.name}.{path.stem}" for path in compiled)
    assert len(modules) > 10
    for module, name in [
        (projection, "GRAM_ROUND_OFF"),
        *((module, "ADDED") for module in modules),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, -1, raising=False)
            assert [*map(fingerprint, entries)] != originals, module
