"""The kernel's functions compile by Numba's public API where its compiler classes have changed."""

import numba
import numpy as np
import pytest

from dtam_torch.kernel.cpu.linalg.linear import normalise
from dtam_torch.kernel.cpu.llvm import routines, translation
from dtam_torch.kernel.cpu.llvm.pointers import address


@pytest.mark.parametrize(
    "missing", [None, "compiler", "binding"], ids=["none", "typing", "linking"]
)
def test_a_change_in_numbas_internals_costs_only_the_shortcut(monkeypatch, missing):
    monkeypatch.setattr(routines, "_build", translation.translate)
    if missing:
        monkeypatch.setattr(translation, missing, object())

    @routines.routine
    def to_unit(values):
        return normalise(address(values), len(values), 1.0)

    entry = numba.njit(lambda values: to_unit(values))
    values = np.arange(32.0)
    assert routines.with_fallback(lambda: entry(values)) == pytest.approx(np.sqrt(10416))
    np.testing.assert_allclose(values, np.arange(32) / np.sqrt(10416))
    assert (routines._build is translation.translate) == (missing is None)
