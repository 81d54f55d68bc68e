"""The shortcuts for exact fits give what the general search does."""

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import recover
from dtam_torch.search import assessment, exact, stages
from tests.problems import gaussian

FIELDS = ("x", "support", "residual_norm", "iterations", "status")


def assert_same(out, expected):
    for name in FIELDS:
        assert_close(getattr(out, name), getattr(expected, name))
    for name in ("noise", "error"):
        assert_close(getattr(out, name), getattr(expected, name), rtol=0.3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("flaw", [None, "duplicate", "sum", "noise", "k", "tiny", "huge"])
def test_probes_accept_only_unique_exact_fits(flaw, dtype, monkeypatch):
    A, x, y = gaussian(400, 500, 6, batch=2, noise=0.01 * (flaw == "noise"), dtype=dtype)
    held, free = (x[0] != 0).nonzero()[:, 0], (x == 0).all(0).nonzero()[-1, 0]
    if flaw in ("duplicate", "sum"):
        A[:, free] = A[:, held[: 3 if flaw == "sum" else 1]].sum(1)
    unit = torch.finfo(dtype).max ** {"tiny": -0.7, "huge": 0.7}.get(flaw, 0)
    arguments = (A * torch.logspace(-1, 1, 500) * unit, y, 6 + (flaw == "k"))
    expected, searches, run = recover(*arguments), [], stages.StagedSearch.run
    monkeypatch.setattr(exact, "_FEWEST_PAIRS", 0)
    monkeypatch.setattr(stages.StagedSearch, "run", lambda s: searches.append(s) or run(s))
    assert_same(recover(*arguments), expected)
    assert bool(searches) == bool(flaw)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_one_term_of_the_error_is_enough_for_clear_fits(dtype, monkeypatch):
    A, _, y = gaussian(64, 256, 5, batch=30, dtype=dtype)
    y[0], y[1], y[2, 0] = 0, A[:, 0], 1
    out = recover(A * torch.logspace(-2, 2, 256), y, 5)
    monkeypatch.setattr(assessment, "CLEAR", torch.inf)
    assert_same(out, recover(A * torch.logspace(-2, 2, 256), y, 5))
