import os

import numba
import pytest

from dtam_torch.kernel.cpu.runtime.disk_cache import CachedFunction


def double(value):
    return 2 * value


def fresh(variant="here", version="1"):
    """The function as a new process finds it."""
    return CachedFunction(double, (numba.int64,), variant, version)


@pytest.fixture(autouse=True)
def built(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert fresh().load() is None
    assert fresh().build()(2) == fresh().load()(2) == 4


DAMAGE = {
    "truncated": lambda path, data: path.write_bytes(data[: len(data) // 2]),
    "garbled": lambda path, data: path.write_bytes(data[:-9] + b"\xff" * 4 + data[-5:]),
    "deleted": lambda path, data: path.unlink(),
}


@pytest.mark.parametrize("ending", ["nbi", "nbc", "sum"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_not_loaded_and_is_rebuilt(tmp_path, ending, damage):
    (path,) = tmp_path.rglob(f"*.{ending}")
    DAMAGE[damage](path, path.read_bytes())
    assert fresh().load() is None
    assert fresh().build()(3) == fresh().load()(3) == 6


def test_loading_never_compiles_even_where_numba_refuses_intact_files():
    assert CachedFunction(double, (numba.float64,), "here", "1").load() is None


def test_a_new_version_replaces_the_old_and_spares_other_processors(tmp_path):
    assert fresh("elsewhere").load() is None and fresh(version="2").load() is None
    fresh("elsewhere").build()
    fresh(version="2").build()
    assert fresh("elsewhere").load()(1) == 2 and fresh().load() is None
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_nothing_is_kept_without_a_version():
    assert fresh(version=None).build()(1) == 2
    assert fresh(version=None).load() is None


@pytest.mark.parametrize("refused", ["replace", "unlink"])
def test_a_disk_that_refuses_changes_still_leaves_it_compiled(tmp_path, monkeypatch, refused):
    def refuse(*args, **kwargs):
        raise OSError("read-only file system")

    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    function = fresh()
    with monkeypatch.context() as patch:
        patch.setattr(os, refused, refuse)
        assert function.build()(4) == 8
