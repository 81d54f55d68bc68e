from pathlib import Path

from tests.kernel.processes import run


def test_the_checked_mode_catches_each_kind_of_overrun():
    code = "from tests.kernel.cpu import overruns; print(overruns.check_every_access())"
    assert run(code, Path(__file__).parents[3], DTAM_CHECK_BOUNDS="1") == "12"
