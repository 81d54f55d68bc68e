"""Inputs on which a sparse solver is likely to be slow, or wrong without saying so."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from benchmarks.recover import problems as families
from dtam_torch import Status, recover
from dtam_torch.operators import DCT, Subsample
from dtam_torch.search import stages
from dtam_torch.search.arguments import make_request
from dtam_torch.search.message_passing import spectrum, vamp
from dtam_torch.search.task import SearchTask
from tests.problems import gaussian, relative_error


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA], ids=str)
def test_a_missing_name_among_groups(missing):
    A, _, y = gaussian(12, 24, 3)
    with pytest.raises(ValueError, match="column 23 is missing"):
        recover(A, y, groups=[*"ab" * 11, "c", missing])


@pytest.mark.parametrize("width", [40, 3990])
@pytest.mark.parametrize("k", [1, None])
def test_a_wide_group_does_not_win_by_its_width(k, width):
    A = gaussian(60, width + 10, 1)[0]
    labels = np.maximum(np.arange(width + 10) - width + 2, 0) // 2
    x = torch.from_numpy(labels == 3).double()
    assert_close(recover(A, A @ x, k, groups=labels).x, x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("options", [{}, {"k": 3}, {"noise": 0.05, "mask": np.arange(16) > 0}])
def test_many_snapshots_are_searched_as_few(options, dtype, monkeypatch):
    A, x, _ = gaussian(16, 40, 3, dtype=dtype)
    generator, rows, run = torch.manual_seed(0), [], stages.StagedSearch.run
    X = (x != 0) * torch.randn(2, 3000, 40, dtype=dtype, generator=generator)
    Y = X @ A.T + 0.05 * torch.randn(2, 3000, 16, dtype=dtype, generator=generator)
    monkeypatch.setattr(
        stages.StagedSearch, "run", lambda s: rows.append(len(s.task.problem.y)) or run(s)
    )
    out, kept = recover(A, Y, joint=True, **options), slice("mask" in options, None)
    assert rows == [2 * 16]
    solved = torch.linalg.lstsq(A[kept, x[0] != 0], Y[0, :, kept].T).solution.T
    assert torch.equal(out.support, X != 0)
    assert_close(out.x[0][:, x[0] != 0], solved)
    assert_close(out.noise, torch.full_like(out.noise, 0.05), rtol=0.03, atol=0)
    assert_close(out.error, relative_error(out.x.flatten(1), X.flatten(1)), rtol=0.2, atol=0)


@pytest.mark.parametrize("step", [0.002, 0.01])
def test_a_given_noise_yields_the_few_terms_of_an_equation(step):
    def lorenz(_, u):
        return np.array([10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])

    times = np.arange(0, 10, step)
    path = solve_ivp(lorenz, (0, 10), [-8, 7, 27], t_eval=times, rtol=1e-9, atol=1e-9).y
    slopes, path = (path[:, 2:] - path[:, :-2]) / (2 * step), path[:, 1:-1]
    powers = [p for p in itertools.product(range(5), repeat=3) if sum(p) <= 4]
    library = np.stack([np.prod(path.T**p, axis=1) for p in powers], 1)
    noise = np.sqrt(((slopes - lorenz(0, path)) ** 2).mean(1))
    found = [
        {powers[j] for j in row.nonzero()} for row in recover(library, slopes, noise=noise).support
    ]
    x, y, z, xz, xy = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 0)
    assert found == [{x, y}, {x, y, xz}, {z, xy}]


@pytest.mark.parametrize("quick", [False, True])
def test_a_given_noise_is_reached_on_patches(quick):
    A, clean, y = families.noisy_patches(np.random.default_rng(0), 60, 0.08)
    out = recover(A, y, noise=0.08, quick=quick)
    assert (out.status == Status.CONVERGED).all() and out.residual_norm.max() < 1.25 * 8 * 0.08
    assert np.linalg.norm(out.x.numpy() @ A.T - clean) < np.linalg.norm(y - clean)


def test_an_offset_does_not_hide_a_compressible_signal():
    rng = np.random.default_rng(0)
    tones, basis = torch.from_numpy(families.tones(rng, 4)), DCT(1024).H
    sensing = Subsample(1024, rng.choice(1024, 250, replace=False))
    plain, raised = (
        basis(recover(sensing @ basis, sensing(tones + level), compressible=True).x) - level
        for level in (0, 1e6)
    )
    assert relative_error(raised, tones).mean() < 1.2 * relative_error(plain, tones).mean() < 0.3


@pytest.mark.parametrize("stored", [True, False])
def test_a_compressible_fit_does_not_diverge_on_smooth_spectra(stored, monkeypatch):
    if not stored:
        monkeypatch.setattr(spectrum, "LONGEST_SIDE", 0)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 200)).cumsum(1).cumsum(1)
    y = families.with_noise(rng, (rng.standard_normal((4, 200)) / np.arange(1, 201)) @ A.T, 20)
    x = recover(A[:50], y[:, :50], compressible=True).x.numpy()
    assert np.linalg.norm(y[:, 50:] - x @ A[50:].T) < 0.3 * np.linalg.norm(y[:, 50:])


@pytest.mark.parametrize("options", [{"k": 3}, {"compressible": True}], ids=str)
def test_a_fit_that_is_worse_than_zero_is_discarded(options, monkeypatch):
    def diverged(task, _):
        return task.fit_of(-task.problem.correlate(task.problem.y))

    for name in ("SPARSE", "COMPRESSIBLE"):
        monkeypatch.setattr(
            stages, name, [stages.SearchStage("diverged", lambda _: True, diverged)]
        )
    A, _, y = gaussian(20, 24, 2, batch=2)
    out = recover(A, y, **options)
    assert not out.x.any() and (out.error == 1).all()
    assert_close(out.residual_norm, y.norm(dim=-1))


def test_the_stage_that_won_is_recorded():
    A, x, _ = gaussian(100, 300, 42)
    y = torch.stack([A[:, 0], A @ (x[0] != 0).double()])
    search = stages.StagedSearch(SearchTask.of(make_request(A, y, 42))).run()
    assert search.stages[search.winner[0]].name == "DTAM" != search.stages[search.winner[1]].name


def test_a_noisy_fit_that_two_starts_agree_on_ends_the_search(monkeypatch):
    monkeypatch.setattr(vamp, "linear_step", lambda *_: pytest.fail("it went on"))
    A = families.correlated(0.8)(np.random.default_rng(0), 200, 400)
    y = families.with_noise(np.random.default_rng(1), A[:, ::100].sum(1)[None], 8)
    assert recover(A, y).error > 0.02
