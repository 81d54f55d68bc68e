"""`recover` on wide dictionaries, and on matrices that groups of samples share."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, recover
from dtam_torch.baselines import OMP
from dtam_torch.search import reductions, starts
from dtam_torch.search.local_search import working_sets
from dtam_torch.search.local_search.exchanges import local_search
from dtam_torch.search.task import SearchTask
from tests.problems import gaussian
from tests.search.local_search.local_optima import normal, problem_of


@pytest.fixture(autouse=True)
def wide_from_512_columns(monkeypatch):
    monkeypatch.setattr(working_sets, "_FEWEST", 32)
    monkeypatch.setattr(working_sets, "_LARGEST_TABLEAU", 0)


def clustered(dtype="float32", m=48, n=600, count=40):
    """Atoms and signals around 30 centres, as tokens are."""
    rng = np.random.default_rng(0)
    points = normal(rng, dtype, 30, m)[rng.integers(30, size=n + count)]
    points = torch.from_numpy(points + 0.7 * normal(rng, dtype, n + count, m))
    return points[:n].T, points[n:]


@pytest.mark.parametrize(
    ("dtype", "nonneg", "masked"),
    [("float32", False, False), ("float64", True, True), ("complex64", False, False)],
)
def test_working_sets_fit_about_as_well_as_the_search_of_all_columns(dtype, nonneg, masked):
    A, y = clustered(dtype)
    y[0] = 0
    problem = problem_of(A, y, torch.arange(48) != torch.arange(40)[:, None] if masked else None)
    assert working_sets.is_wide(problem, 8)
    found = working_sets.search_working_sets(problem, 8, nonneg=nonneg, compiled=True)
    whole = local_search(problem, 8, nonneg=nonneg, compiled=True)
    assert found.misfit.sum() < 1.05 * whole.misfit.sum()
    refitted = local_search(problem, 8, found.support, moves=False, compiled=True)
    for name in ("support", "values", "misfit", "inflation"):
        assert_close(getattr(found, name), getattr(refitted, name), rtol=1e-3, atol=1e-4)


def test_quick_beats_omp_and_compares_no_poor_fit_with_all_columns(monkeypatch):
    A, y = clustered()
    monkeypatch.setattr("dtam_torch.search.statistics.local_search", None)
    out = recover(A, y, 8, quick=True)
    assert out.residual_norm.sum() < 0.99 * OMP(A, 8).solve(y).residual_norm.sum()
    assert_close(out.residual_norm, (y - out.x @ A.T).norm(dim=-1))
    assert (out.error > 0.1).all()


@pytest.mark.parametrize("n", [200, 600], ids=["narrow", "wide"])
def test_quick_reports_zero_and_invalid_samples_as_the_whole_search_does(n):
    A, y = clustered(n=n, count=3)
    y[0], y[1, 0] = 0, torch.nan
    with pytest.warns(RuntimeWarning):
        quick, whole = recover(A, y, 8, quick=True), recover(A, y[:2], 8)
    for name in ("x", "status", "noise", "error"):
        assert_close(getattr(quick, name)[:2], getattr(whole, name), equal_nan=True)


def test_a_duplicate_outside_the_working_set_is_noticed():
    A = clustered("float64")[0]
    A[:, 300:320] = A[:, :20]
    x = torch.zeros(40, 600, dtype=A.dtype)
    x[:, 400], x[:, 500] = 1, 1
    x[range(20), range(20)] = 0.5
    out = recover(A, x @ A.T, 3, quick=True)
    exact = out.residual_norm < 1e-9
    assert exact[:20].sum() > 10 and (out.error[:20] > 0.1).all() and (out.error[20:] < 0.01).all()


def test_on_a_random_matrix_only_what_dtam_cannot_explain_is_searched():
    A, _, y = gaussian(128, 600, 8, batch=20, noise=0.01)
    y[10:] = torch.randn(10, 128, generator=torch.manual_seed(0))
    plain, out = DTAMNet(A, 8).solve(y), recover(A, y, 8, quick=True)
    assert_close(out.x[:10], plain.x[:10])
    assert (out.residual_norm <= plain.residual_norm + 1e-9).all()
    assert out.residual_norm[10:].sum() < plain.residual_norm[10:].sum()


def test_a_fine_grid_of_peaks_gets_no_working_sets():
    A = torch.exp(-(((torch.linspace(0, 1, 48)[:, None] - torch.linspace(0, 1, 600)) / 0.05) ** 2))
    assert not working_sets.is_wide(problem_of(A, A.T[:1]), 4)


@pytest.mark.parametrize("n", [200, 600], ids=["narrow", "wide"])
def test_non_negative_codes_fill_their_slots(n, monkeypatch):
    monkeypatch.setattr("dtam_torch.search.stages.is_coherent", lambda task, *_: task.places < 0)
    monkeypatch.setattr(starts, "descend", partial(starts.descend, depth=2))
    A, _, y = gaussian(40, n, 30, batch=20)
    out = recover(A, y, 8, quick=True, nonneg=True)
    assert out.x.min() == 0 and (out.support.sum(-1) == 8).all()


@pytest.mark.parametrize("joint", [False, True])
def test_samples_that_share_a_matrix_are_searched_on_that_one(joint, monkeypatch):
    A = torch.stack([gaussian(12, 20, 1, seed=seed)[0] for seed in range(3)]).requires_grad_()
    generator = torch.manual_seed(0)
    shape = (4, 3, 2) if joint else (4, 3)  # The samples of one matrix are not neighbours.
    y = torch.randn(*shape, 12, dtype=A.dtype, generator=generator)
    options = {"noise": 0.1 + torch.rand(4, 3, generator=generator), "joint": joint, "quick": True}
    options["mask"] = torch.rand(4, 3, *[1] * joint, 12, generator=generator) < 0.9

    def solve():
        out = recover(A, y, 2, **options)
        return out.x, out.support, out.residual_norm, out.noise, torch.autograd.grad(out.x.sum(), A)

    expected, stacks, scale = solve(), [], SearchTask.of
    monkeypatch.setattr(reductions, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(
        SearchTask, "of", lambda r: stacks.append(r.operator.batch_shape) or scale(r)
    )
    assert_close(solve(), expected)
    assert stacks == [()] * 3
